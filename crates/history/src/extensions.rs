//! What a history keeps of a call's [extensions](dadtkv_core::Extensions), and of their results.

use std::borrow::Cow;
use std::cell::LazyCell;
use std::ops::Range;

use dadtkv_core::{Details, KeyRange, Page, Projection, Query, Summary, TransactionId};

use crate::history::{Call, Span};
use crate::writes::{Net, Write};
use crate::{History, RecordError, limits};

/// The extensions of one call, but for its bounds, which are with its adds.
#[derive(Clone, Debug)]
pub(crate) struct Extended {
    /// [Disjoint](disjoint), and in order.
    pub(crate) range_deletes: Vec<KeyRange>,
    pub(crate) query: Option<Query>,
    pub(crate) reads_on_abort: bool,
}

/// [`Details`] whose parts are in the arrays of the [`History`].
#[derive(Clone, Debug)]
pub(crate) struct Results {
    line: u64,
    pub(crate) page: Option<FoundPage>,
    pub(crate) deleted: Option<u64>,
    /// A part of [`History::results`].
    pub(crate) reads_at_abort: Option<Span>,
}

#[derive(Clone, Debug)]
pub(crate) struct FoundPage {
    /// A part of [`History::scanned`], in the order of the query.
    pub(crate) items: Span,
    pub(crate) covered: KeyRange,
    pub(crate) summary: Summary,
}

/// The same keys as `ranges`, in ranges that are in order and do not meet.
pub(crate) fn disjoint(mut ranges: Vec<KeyRange>) -> Vec<KeyRange> {
    ranges.sort_by(|one, other| one.start().cmp(other.start()));
    ranges.dedup_by(|next, kept| {
        let meets = kept.end().is_none_or(|end| next.start() <= end);
        if meets {
            let end = kept.end().zip(next.end()).map(|(one, other)| one.max(other).clone());
            *kept = KeyRange::new(kept.start().clone(), end);
        }
        meets
    });
    ranges
}

impl History {
    /// Adds the results of a call's extensions, or refuses them and changes nothing. They count as a record, which must come
    /// after the call's own.
    pub fn push_details(&mut self, id: TransactionId, details: Details) -> Result<(), RecordError> {
        self.push_details_line(id, details, self.next_line())
    }

    pub(crate) fn push_details_line(
        &mut self,
        id: TransactionId,
        details: Details,
        line: u64,
    ) -> Result<(), RecordError> {
        let Details { page, deleted, reads_at_abort, .. } = details;
        let index = self.calls.get_index_of(&id).ok_or(RecordError::EndWithoutCall(id))?;
        if let Some(first) = self.details.get(&index) {
            return Err(RecordError::DetailsTwice(id, first.line));
        }
        let lacks = |is_asked: fn(&Extended) -> bool| !self.extended.get(&index).is_some_and(is_asked);
        if (page.is_some() && lacks(|it| it.query.is_some()))
            || (deleted.is_some() && lacks(|it| !it.range_deletes.is_empty()))
            || (reads_at_abort.is_some() && lacks(|it| it.reads_on_abort))
        {
            return Err(RecordError::UnaskedDetails(id, self.calls[index].line));
        }
        let parts =
            page.as_ref().map_or(0, |page| page.items.len()) + reads_at_abort.as_ref().map_or(0, Vec::len);
        self.count_record(self.elements_with(parts)?);
        let query = self.extended.get(&index).and_then(|it| it.query.as_ref());
        let has_values = query.is_none_or(|query| query.projection == Projection::Items);
        let page = page.map(|Page { items, covered, summary, .. }| FoundPage {
            items: self.keep_scanned(items, has_values),
            covered,
            summary,
        });
        let reads_at_abort = reads_at_abort.map(|reads| self.keep_results(reads));
        self.details.insert(index, Results { line, page, deleted, reads_at_abort });
        Ok(())
    }

    /// The indexes of the keys, in the keys' own order.
    pub(crate) fn sorted_keys(&self) -> Vec<u32> {
        let mut sorted = Vec::from_iter(0..self.keys.len() as u32);
        sorted.sort_unstable_by_key(|&key| &self.keys[key as usize]);
        sorted
    }

    /// The places of those of the `sorted` keys that are in `range`.
    pub(crate) fn places_in(&self, sorted: &[u32], range: &KeyRange) -> Range<usize> {
        let key = |index: &u32| &self.keys[*index as usize];
        let start = sorted.partition_point(|it| key(it) < range.start());
        start..start + sorted[start..].partition_point(|it| range.end().is_none_or(|end| key(it) < end))
    }

    /// Those of the `sorted` keys that are in `range`.
    pub(crate) fn keys_in<'a>(&self, sorted: &'a [u32], range: &KeyRange) -> &'a [u32] {
        &sorted[self.places_in(sorted, range)]
    }

    /// The line of the call whose range deletes pass [`limits::RANGE_DELETED_KEYS`], if one does.
    pub(crate) fn line_past_deletions(&self) -> Option<u64> {
        let (sorted, mut total) = (LazyCell::new(|| self.sorted_keys()), 0);
        let (&index, _) = self.extended.iter().find(|(_, it)| {
            total += it.range_deletes.iter().map(|range| self.places_in(&sorted, range).len()).sum::<usize>();
            total > limits::RANGE_DELETED_KEYS
        })?;
        Some(self.calls[index].line)
    }

    /// The history in which each range delete is a deletion of every key that the history has in that range. Those keys are
    /// known only once the history is complete.
    pub(crate) fn with_ranges_spelled_out(&self) -> Cow<'_, History> {
        let mut deleters = self.extended.iter().filter(|(_, it)| !it.range_deletes.is_empty()).peekable();
        if deleters.peek().is_none() {
            return Cow::Borrowed(self);
        }
        let (mut history, sorted) = (self.clone(), self.sorted_keys());
        for (&index, Extended { range_deletes, .. }) in deleters {
            let Call { writes: span, .. } = &mut history.calls[index];
            let mut writes = self.writes[span.range()].to_vec();
            let deleted = range_deletes.iter().flat_map(|range| self.keys_in(&sorted, range));
            writes.extend(deleted.map(|&key| Write { key, net: Net::Set(None) }));
            // The sort is stable, so a key's own write stays, which has taken the deletion into account.
            writes.sort_by_key(|write| write.key);
            writes.dedup_by_key(|write| write.key);
            *span = Span::append(&mut history.writes, writes);
        }
        Cow::Owned(history)
    }
}
