//! What one transaction sees: the store, with this TM's uncommitted writes laid over it.

use foldhash::HashMap;

use super::overlay::{Overlay, Source};
use crate::tm::state::{Snapshot, Store};
use crate::{Item, Key, KeyRange, Lifetime, Page, Projection, Query, Summary, is_idempotency_record};

pub(crate) struct View<'a> {
    pub(super) overlay: &'a Overlay,
    pub(super) store: &'a Store,
    /// For a member of a group, what its keys in the other partitions hold.
    pub(super) elsewhere: Option<&'a HashMap<Key, Option<Item>>>,
    /// The latest uncommitted write that the transaction has looked at.
    pub(crate) source: Source,
    /// The time from which the transaction's times to live count.
    pub(super) start_ns: u64,
    /// Whether ranges include the records of idempotency keys.
    pub(super) shows_records: bool,
}

impl Overlay {
    pub(crate) fn view<'a>(&'a self, store: &'a Store) -> View<'a> {
        View {
            overlay: self,
            store,
            elsewhere: None,
            source: Source::default(),
            start_ns: 0,
            shows_records: false,
        }
    }
}

impl<'a> View<'a> {
    pub(crate) fn get(&mut self, key: &Key) -> Option<Item> {
        if let Some(item) = self.elsewhere.and_then(|items| items.get(key)) {
            return item.clone();
        }
        let (item, source) = match (self.overlay.items.get(key), self.overlay.deleted.get(key)) {
            (Some((item, source)), _) => (item.clone(), source),
            (None, Some(source)) => (None, source),
            (None, None) => return self.store.get(key),
        };
        self.source = self.source.max(*source);
        item
    }

    /// When `key` expires. The caller has looked at the key, or writes it.
    pub(crate) fn lifetime(&self, key: &Key) -> Option<&'a Lifetime> {
        self.overlay.lifetime(self.store, key)
    }

    /// The uncommitted writes of keys in `range`, in order. All that is uncommitted there counts as looked at.
    fn written_in(&mut self, range: &KeyRange) -> Vec<(&'a Key, &'a Option<Item>)> {
        let mut written = Vec::new();
        let is_visible =
            |key: &Key| range.includes(key) && (self.shows_records || !is_idempotency_record(key));
        for (key, (item, source)) in self.overlay.items.iter().filter(|(key, _)| is_visible(key)) {
            self.source = self.source.max(*source);
            written.push((key, item));
        }
        self.overlay.deleted.within(range).for_each(|(_, source)| self.source = self.source.max(*source));
        written.sort_unstable_by_key(|(key, _)| *key);
        written
    }

    pub(crate) fn snapshot(&mut self, range: &KeyRange) -> Snapshot {
        let mut snapshot = self.store.snapshot(range.clone()).showing_records(self.shows_records);
        self.overlay.deleted.within(range).for_each(|(part, _)| snapshot.remove_range(&part));
        self.written_in(range)
            .into_iter()
            .for_each(|(key, item)| snapshot.set(key, item.clone(), self.lifetime(key)));
        snapshot
    }

    /// The parts of `range` whose stored keys the transaction sees, but for those that were written since.
    fn stored_parts(&self, range: &KeyRange) -> impl Iterator<Item = KeyRange> {
        self.overlay.deleted.gaps(range).flat_map(|part| part.visible_parts(self.shows_records))
    }

    /// The summary of `range`, from the store's summaries of the parts between the uncommitted writes.
    pub(crate) fn summary(&mut self, range: &KeyRange) -> Summary {
        let written = self.written_in(range);
        let mut summary: Summary =
            written.iter().filter_map(|(_, item)| Some(item.as_ref()?.version)).collect();
        let mut add = |part: &KeyRange| {
            self.stored_parts(part).for_each(|stored| summary = summary.with(self.store.summary(&stored)))
        };
        let mut rest = range.clone();
        for (key, _) in written {
            add(&KeyRange::between(rest.start(), key));
            rest = rest.after(key);
        }
        add(&rest);
        summary
    }

    pub(crate) fn page(&mut self, query: &Query) -> Page {
        let Query { range, is_reverse, projection, .. } = query;
        if *projection == Projection::Count {
            return Page::of_count(range.clone(), self.summary(range));
        }
        let (mut written, mut parts) = (self.written_in(range), Vec::from_iter(self.stored_parts(range)));
        if *is_reverse {
            written.reverse();
            parts.reverse();
        }
        let mut written = written.into_iter().peekable();
        let mut stored = parts.into_iter().flat_map(|part| self.store.items_in(part, *is_reverse)).peekable();
        query.page_of(std::iter::from_fn(|| {
            loop {
                let comes_first = |(key, _): &(&Key, _)| {
                    stored
                        .peek()
                        .is_none_or(|(other, _)| if *is_reverse { key >= other } else { key <= other })
                };
                let Some((key, item)) = written.next_if(comes_first) else {
                    return stored.next().map(|(key, item)| (key.clone(), item));
                };
                stored.next_if(|(other, _)| *other == key);
                if let Some(item) = item {
                    return Some((key.clone(), item.clone()));
                }
            }
        }))
    }
}
