//! The latest changes of a partition, in the order in which this replica has applied them.
//!
//! That order follows every conflict, because a replica applies an entry only after all that its writer had applied. Replicas
//! may interleave unrelated entries differently, so a watch's progress is a place in each TM's logs, and not an index here.
//!
//! The history has every change that the store has applied and that its *floor* does not cover.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::limits::WATCH_HISTORY_BYTES;
use crate::tm::format::{ChangeRecord, HistoryChunk};
use crate::watch::{Changes, Commit, Place, Places, WatchError};
use crate::{Frontier, KeyRange};

#[derive(Clone, Debug)]
pub(crate) struct History {
    records: VecDeque<(Arc<ChangeRecord>, usize)>,
    /// How many records have been dropped, which is the number of the first that is kept.
    dropped: u64,
    /// For each TM, the end and the number of each of its records.
    by_tm: Vec<VecDeque<(Place, u64)>>,
    floor: Places,
    size_bytes: usize,
    /// Past this size the oldest records go, but never the latest.
    pub(crate) limit_bytes: usize,
}

/// How much one read of the history may still do.
pub(crate) struct ReadBudget {
    /// The bytes of changes that it may give.
    pub(crate) bytes: usize,
    /// How many commits it may look at, and changes it may give.
    pub(crate) work: usize,
    /// How many records it has passed because its cursor covers them.
    pub(crate) passed: usize,
}

impl Default for History {
    fn default() -> Self {
        let (records, by_tm, floor) = Default::default();
        History { records, dropped: 0, by_tm, floor, size_bytes: 0, limit_bytes: WATCH_HISTORY_BYTES }
    }
}

impl History {
    pub(crate) fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    pub(crate) fn push(&mut self, record: Arc<ChangeRecord>) {
        let (tm, size_bytes) = (record.tm.index(), record.footprint_bytes());
        self.by_tm.resize(self.by_tm.len().max(tm + 1), VecDeque::new());
        self.by_tm[tm].push_back((record.end, self.dropped + self.records.len() as u64));
        self.records.push_back((record, size_bytes));
        self.size_bytes += size_bytes;
        while self.size_bytes > self.limit_bytes && self.records.len() > 1 {
            let (oldest, size_bytes) = self.records.pop_front().expect("there are two records");
            self.by_tm[oldest.tm.index()].pop_front();
            self.floor.advance(oldest.tm, oldest.end);
            (self.dropped, self.size_bytes) = (self.dropped + 1, self.size_bytes - size_bytes);
        }
    }

    /// Starts anew at `applied`, which the store has reached by a checkpoint. What the entries before it changed is unknown.
    pub(crate) fn reset(&mut self, applied: &Frontier) {
        *self = History { floor: applied.into(), limit_bytes: self.limit_bytes, ..History::default() };
    }

    /// The history in pieces of about `chunk_bytes`, which [`absorb`](Self::absorb) puts together again.
    pub(crate) fn chunks(&self, chunk_bytes: usize) -> Vec<HistoryChunk> {
        let mut chunks = vec![HistoryChunk { floor: Some(self.floor.clone()), records: Vec::new() }];
        let mut last_bytes = 0;
        for (record, size_bytes) in &self.records {
            if last_bytes >= chunk_bytes {
                chunks.push(HistoryChunk { floor: None, records: Vec::new() });
                last_bytes = 0;
            }
            chunks.last_mut().expect("there is a first chunk").records.push(record.clone());
            last_bytes += size_bytes;
        }
        chunks
    }

    pub(crate) fn absorb(&mut self, HistoryChunk { floor, records }: HistoryChunk) {
        if let Some(floor) = floor {
            self.floor = floor;
        }
        records.into_iter().for_each(|record| self.push(record));
    }

    /// The index of the first record that has a change which `after` does not cover.
    pub(crate) fn first_after(&self, after: &Places) -> usize {
        let firsts =
            after.iter().map(|(_, place)| place).chain(std::iter::repeat(Place::default())).zip(&self.by_tm);
        let first =
            firsts.filter_map(|(place, ends)| ends.get(ends.partition_point(|(end, _)| *end <= place)));
        first.map(|(_, number)| (number - self.dropped) as usize).min().unwrap_or(self.records.len())
    }

    /// Whether the history has every change after `after`.
    pub(crate) fn reaches(&self, after: &Places) -> bool {
        after.covers(&self.floor)
    }

    /// The records from the index `first` on.
    pub(crate) fn records_from(&self, first: usize) -> impl Iterator<Item = &ChangeRecord> {
        self.records.range(first..).map(|(record, _)| &**record)
    }

    /// The next changes in `range`, and whether those are all. `after` moves past them, and past the other changes on the way.
    /// A commit is never split.
    pub(crate) fn read(
        &self,
        range: &KeyRange,
        after: &mut Places,
        budget: &mut ReadBudget,
    ) -> Result<(Changes, bool), WatchError> {
        if !self.reaches(after) {
            return Err(WatchError::TooOld);
        }
        let mut found = Changes::default();
        for record in self.records_from(self.first_after(after)) {
            let start = after.get(record.tm);
            if record.unlisted.iter().any(|(place, deleted)| *place > start && deleted.overlaps(range)) {
                return if found.is_empty() { Err(WatchError::TooOld) } else { Ok((found, false)) };
            }
            // Records that the cursor covers take no budget, or a watch that is far ahead in one log would never get past them.
            if record.end <= start {
                budget.passed += 1;
                continue;
            }
            for (commit, writes) in record.changes.iter().skip_while(|(commit, _)| commit.place <= start) {
                if budget.bytes == 0 || budget.work == 0 {
                    return Ok((found, false));
                }
                let first = found.writes.len();
                let from_start = &writes[writes.partition_point(|(key, _)| key < range.start())..];
                for write in from_start.iter().take_while(|(key, _)| range.end().is_none_or(|end| key < end))
                {
                    budget.bytes =
                        budget.bytes.saturating_sub(size_of::<Commit>() + Changes::write_bytes(write));
                    found.writes.push(write.clone());
                }
                found.close_commit(*commit, first);
                budget.work = budget.work.saturating_sub(1 + found.writes.len() - first);
                after.advance(record.tm, commit.place);
            }
            after.advance(record.tm, record.end);
        }
        Ok((found, true))
    }
}
