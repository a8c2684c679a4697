//! Where in its own journal a replica has which entries, so that it can serve those that it no longer keeps in memory.
//!
//! The journal's records are numbered from 0, as they were recovered and then written. The index divides them into
//! *stretches*, and notes how long each TM's logs were at the end of each.
//!
//! A journal also has entries that a seal has dropped, and those must never be served. When later entries take their place,
//! every stretch is cut back to the part that stays, and a new stretch begins. So within the lengths that it notes, a stretch
//! has exactly the replica's entries.

use std::collections::VecDeque;
use std::ops::Range;

use crate::TmId;

/// The length of each TM's logs, by its id.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Lengths(pub(super) Vec<u64>);

impl Lengths {
    pub(super) fn get(&self, tm: TmId) -> u64 {
        self.0.get(tm.index()).copied().unwrap_or(0)
    }
}

#[derive(Clone, Debug)]
pub(super) struct Stretch {
    pub(super) records: Range<u64>,
    /// The stretch's place among all the bytes that the index has seen.
    pub(super) bytes: Range<usize>,
    pub(super) ends: Lengths,
}

#[derive(Clone, Debug)]
pub(crate) struct JournalIndex {
    stretch_bytes: usize,
    stretches: VecDeque<Stretch>,
    /// The index has only the entries after these lengths.
    start: Lengths,
    record_count: u64,
    total_bytes: usize,
    ends_stretch: bool,
}

impl JournalIndex {
    pub(super) fn new(stretch_bytes: usize) -> Self {
        let (stretches, start) = Default::default();
        JournalIndex { stretch_bytes, stretches, start, record_count: 0, total_bytes: 0, ends_stretch: false }
    }

    /// Starts anew after `lengths`, which the replica has reached by a checkpoint.
    pub(super) fn reset(&mut self, lengths: impl Iterator<Item = u64>) {
        self.stretches.clear();
        self.start = Lengths(lengths.collect());
    }

    /// Takes note that the entries of `tm` past `length` have been dropped.
    pub(super) fn truncate(&mut self, tm: TmId, length: u64) {
        let all = self.stretches.iter_mut().rev().map(|stretch| &mut stretch.ends).chain([&mut self.start]);
        for lengths in all.take_while(|lengths| lengths.get(tm) > length) {
            lengths.0[tm.index()] = length;
            self.ends_stretch = true;
        }
    }

    /// Takes note of the next record, after which the replica's logs have `lengths`.
    pub(super) fn push(&mut self, size_bytes: usize, lengths: impl Iterator<Item = u64>) {
        let is_full = self.stretches.back().is_none_or(|last| last.bytes.len() >= self.stretch_bytes);
        let (first, offset) = (self.record_count, self.total_bytes);
        if std::mem::take(&mut self.ends_stretch) || is_full {
            self.stretches.push_back(Stretch {
                records: first..first,
                bytes: offset..offset,
                ends: Lengths::default(),
            });
        }
        (self.record_count, self.total_bytes) = (first + 1, offset + size_bytes);
        let last = self.stretches.back_mut().expect("there is a stretch");
        (last.records.end, last.bytes.end) = (self.record_count, self.total_bytes);
        last.ends.0.clear();
        last.ends.0.extend(lengths);
    }

    /// The bytes of all records so far.
    pub(super) fn total_bytes(&self) -> usize {
        self.total_bytes
    }

    /// The first record that the index needs.
    pub(crate) fn first_record(&self) -> u64 {
        self.stretches.front().map_or(self.record_count, |first| first.records.start)
    }

    /// Forgets all but about the last `keep_bytes`.
    pub(super) fn trim(&mut self, keep_bytes: usize) {
        while let Some(first) =
            self.stretches.pop_front_if(|first| self.total_bytes - first.bytes.end >= keep_bytes)
        {
            self.start = first.ends;
        }
    }

    /// The place of the first stretch with an entry that follows any of `held`, unless one of those entries is older than the index.
    fn first_after(&self, held: impl Iterator<Item = (TmId, u64)>) -> Option<usize> {
        held.into_iter().try_fold(self.stretches.len(), |first, (tm, length)| {
            let own = || self.stretches.partition_point(|stretch| stretch.ends.get(tm) <= length);
            (length >= self.start.get(tm)).then(|| first.min(own()))
        })
    }

    /// The bytes from the first entry that follows any of `held` to the end of the journal.
    pub(super) fn bytes_after(&self, held: impl Iterator<Item = (TmId, u64)>) -> Option<usize> {
        Some(
            self.stretches
                .get(self.first_after(held)?)
                .map_or(0, |first| self.total_bytes - first.bytes.start),
        )
    }

    /// About `budget_bytes` of stretches, from the first entry that follows any of `held`.
    pub(super) fn stretches_after(
        &self,
        held: impl Iterator<Item = (TmId, u64)>,
        budget_bytes: usize,
    ) -> Option<Vec<Stretch>> {
        let first = self.first_after(held)?;
        let end = self.stretches.get(first)?.bytes.start + budget_bytes.max(1);
        Some(self.stretches.range(first..).take_while(|stretch| stretch.bytes.start < end).cloned().collect())
    }
}
