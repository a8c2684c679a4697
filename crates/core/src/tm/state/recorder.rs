//! Notes what an entry changes, while a store applies it.

use std::sync::Arc;

use super::items::Items;
use crate::limits::LISTED_DELETIONS_BYTES;
use crate::tm::format::{ChangeRecord, Committed, Entry, Stored};
use crate::watch::{Changes, Commit, Place};
use crate::{Key, Lifetime, TmId, Value, is_idempotency_record};

pub(super) struct Recorder {
    record: ChangeRecord,
    /// The point just after the commit that is being applied.
    place: Place,
    /// Where that commit's changes start in the record.
    first: usize,
    /// The bytes of the keys that the entry's range deletes have listed.
    listed_bytes: usize,
    pub(super) ended_sessions: Vec<Key>,
}

impl Recorder {
    /// A recorder for the `entry` that brings the logs of `tm` to `length`.
    pub(super) fn new(tm: TmId, length: u64, entry: &Entry) -> Self {
        let (place, write_count) =
            (Place::new(length - 1, 0), entry.transactions.iter().map(|it| it.writes.len()).sum());
        let changes = Changes {
            commits: Vec::with_capacity(entry.transactions.len()),
            writes: Vec::with_capacity(write_count),
        };
        let record = ChangeRecord { tm, end: place, changes, unlisted: Vec::new() };
        Recorder { record, place, first: 0, listed_bytes: 0, ended_sessions: Vec::new() }
    }

    pub(super) fn begin_commit(&mut self) {
        self.place.offset += 1;
        self.first = self.record.changes.writes.len();
    }

    /// Lists the keys of `items` that the range delete at `index` is about to remove, but for those that are written again.
    pub(super) fn record_range_delete(&mut self, items: &Items, committed: Committed<'_>, index: usize) {
        let (range, writes) = (&committed.range_deletes[index], &mut self.record.changes.writes);
        let is_written_again = |key: &Key| {
            let found = committed.writes.binary_search_by(|(other, _)| other.cmp(key));
            found.is_ok_and(|index| committed.writes[index].1.is_some())
        };
        let (count_before, bytes_before) = (writes.len(), self.listed_bytes);
        for (key, _) in items.within(range.clone(), false).filter(|(key, _)| !is_written_again(key)) {
            self.listed_bytes += key.footprint_bytes();
            if self.listed_bytes > LISTED_DELETIONS_BYTES {
                writes.truncate(count_before);
                (self.listed_bytes, self.record.end) = (bytes_before, self.place);
                return self.record.unlisted.push((self.place, range.clone()));
            }
            writes.push((key.clone(), None));
        }
    }

    /// Takes a write of `key`, which held `old`.
    pub(super) fn record_write(&mut self, key: &Key, value: &Option<Value>, old: Option<&Stored>) {
        if value.is_none() && matches!(old.and_then(Stored::lifetime), Some(Lifetime::Session { .. })) {
            self.ended_sessions.push(key.clone());
        }
        if (value.is_some() || old.is_some()) && !is_idempotency_record(key) {
            self.record.changes.writes.push((key.clone(), value.clone()));
        }
    }

    pub(super) fn end_commit(&mut self, Committed { id, version, range_deletes, expiry, .. }: Committed<'_>) {
        let ChangeRecord { tm, end, changes, .. } = &mut self.record;
        if !range_deletes.is_empty() {
            changes.writes[self.first..].sort_by(|(one, _), (other, _)| one.cmp(other));
        }
        if changes.writes.len() > self.first {
            *end = self.place;
        }
        let is_expiry = expiry.is_some_and(|it| it.is_expiry);
        changes.close_commit(
            Commit { tm: *tm, place: self.place, id, version, is_expiry, count: 0 },
            self.first,
        );
    }

    /// The record, unless the entry has changed nothing.
    pub(super) fn finish(mut self) -> Option<Arc<ChangeRecord>> {
        self.record.changes.commits.shrink_to_fit();
        self.record.changes.writes.shrink_to_fit();
        (self.record.end.offset > 0).then(|| Arc::new(self.record))
    }
}
