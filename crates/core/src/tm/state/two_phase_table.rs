//! The two-phase table: the intents and decisions of the two-phase commits that have not ended.
//!
//! The table is part of the store, so it outlives lease moves and crashes, and goes into checkpoints. Each row is
//! written under a lease, as a key is, and so two tables merge by the same rule as two stores.

use std::sync::Arc;

use super::tree::{Summarized, Tree, TreeKey};
use crate::tm::format::{Attempt, Intent, TwoPhaseChange, TwoPhaseKey, TwoPhaseRecord, TwoPhaseRow};
use crate::{Access, Frontier, Key, KeyRange, TmId, Transaction, Version};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct TwoPhaseTable {
    pub(super) rows: Tree<TwoPhaseKey, TwoPhaseRow>,
    /// The keys of each intent. `None` is never stored, and is where a key's attempts start.
    by_key: Tree<(Key, Option<Attempt>), Access>,
    /// The intents that have ranges.
    scanners: Tree<Attempt, Arc<Intent>>,
}

type Lock = ((Key, Option<Attempt>), Access);

impl TreeKey for TwoPhaseKey {}
impl TreeKey for Attempt {}
impl Summarized for TwoPhaseRow {}
impl Summarized for Access {}
impl Summarized for Arc<Intent> {}

impl TreeKey for (Key, Option<Attempt>) {
    fn text(&self) -> Option<&[u8]> {
        self.0.text()
    }
}

impl TwoPhaseTable {
    pub(crate) fn get(&self, key: &TwoPhaseKey) -> Option<&TwoPhaseRow> {
        self.rows.get(key)
    }

    /// Each row's key, the version at which it was last written, and its record.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (TwoPhaseKey, Version, &TwoPhaseRecord)> {
        self.rows.iter().map(|(key, row)| (*key, row.version, &row.record))
    }

    pub(crate) fn len(&self) -> usize {
        self.rows.len()
    }

    /// Whether any intent has a range.
    pub(crate) fn has_ranges(&self) -> bool {
        self.scanners.len() > 0
    }

    /// An attempt that `counts`, and whose intent conflicts with `transaction`.
    pub(crate) fn conflict(
        &self,
        transaction: &Transaction,
        counts: impl Fn(&Attempt) -> bool,
    ) -> Option<Attempt> {
        if self.by_key.len() == 0 {
            return None;
        }
        let from = |key: &Key| self.by_key.iter_from(&(key.clone(), None));
        let on = |key| from(key).take_while(move |((other, _), _)| other == key);
        let within = |range| Self::within(from(KeyRange::start(range)), range);
        let seen =
            transaction.observed_keys().flat_map(on).chain(transaction.observed_ranges().flat_map(within));
        let written = || transaction.writes.iter().map(|(key, _)| key);
        let deleted = &transaction.extensions().range_deletes;
        let overwritten = written().flat_map(on).chain(deleted.iter().flat_map(within));
        let conflicts = seen.filter(|(_, access)| *access == Access::Write).chain(overwritten);

        let is_written = |range: &KeyRange| {
            written().any(|key| range.includes(key)) || deleted.iter().any(|other| range.overlaps(other))
        };
        let is_seen = |range: &KeyRange| {
            transaction.observed_keys().any(|key| range.includes(key))
                || transaction.observed_ranges().any(|other| range.overlaps(other))
        };
        let by_range = self.scanners.iter().filter(|(_, intent)| {
            intent.ranges.iter().any(is_written) || intent.range_deletes().iter().any(is_seen)
        });
        let by_key = conflicts.filter_map(|((_, attempt), _)| *attempt);
        by_key.chain(by_range.map(|(attempt, _)| *attempt)).find(counts)
    }

    fn within<'a>(
        locks: impl Iterator<Item = &'a Lock>,
        range: &'a KeyRange,
    ) -> impl Iterator<Item = &'a Lock> {
        locks.take_while(|((key, _), _)| range.includes(key))
    }

    /// Applies a change from the log of `origin`. Returns the record that the row had before.
    pub(crate) fn apply(&mut self, origin: TmId, change: &TwoPhaseChange) -> Option<TwoPhaseRecord> {
        let row = change.record.clone().map(|record| TwoPhaseRow { record, version: change.version, origin });
        self.set(change.key, row)
    }

    /// Replaces or removes a row. Returns the record that it had before.
    pub(crate) fn set(&mut self, name: TwoPhaseKey, row: Option<TwoPhaseRow>) -> Option<TwoPhaseRecord> {
        let old = self.rows.remove(&name).map(|row| row.record);
        if let Some(TwoPhaseRecord::Intent(intent)) = &old {
            intent.leases.iter().for_each(|key| _ = self.by_key.remove(&(key.clone(), Some(intent.attempt))));
            self.scanners.remove(&intent.attempt);
        }
        if let Some(TwoPhaseRow { record: TwoPhaseRecord::Intent(intent), .. }) = &row {
            let written = intent.written_keys().map(|key| (key, Access::Write));
            for (key, access) in intent.leases.iter().map(|key| (key, Access::Read)).chain(written) {
                self.by_key.insert(&(key.clone(), Some(intent.attempt)), access);
            }
            if !intent.ranges.is_empty() {
                self.scanners.insert(&intent.attempt, intent.clone());
            }
        }
        if let Some(row) = row {
            self.rows.insert(&name, row);
        }
        old
    }

    /// Adds `other`. Each table is the result of the frontier beside it.
    pub(super) fn merge(&mut self, applied: &Frontier, other: &TwoPhaseTable, other_applied: &Frontier) {
        for (key, row) in self.rows.clone().iter() {
            if row.is_in(other_applied) && other.rows.get(key).is_none() {
                self.set(*key, None);
            }
        }
        for (key, row) in other.rows.iter().filter(|(_, row)| !row.is_in(applied)) {
            self.set(*key, Some(row.clone()));
        }
    }
}
