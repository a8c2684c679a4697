//! The two-phase table: the intents and decisions of the two-phase commits that have not ended.
//!
//! The table is part of the store, so it outlives lease moves and crashes, and goes into checkpoints. Each row is
//! written under a lease, as a key is, and so two tables merge by the same rule as two stores.

use std::sync::Arc;

use super::tree::Tree;
use crate::tm::format::{Attempt, Intent, TwoPhaseChange, TwoPhaseKey, TwoPhaseRecord, TwoPhaseRow};
use crate::{Access, Frontier, Key, TmId, Transaction, Version};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct TwoPhaseTable {
    pub(super) rows: Tree<TwoPhaseKey, TwoPhaseRow>,
    /// The keys of each intent. `None` is never stored, and is where a key's attempts start.
    by_key: Tree<(Key, Option<Attempt>), Access>,
    /// The intents that have ranges.
    scanners: Tree<Attempt, Arc<Intent>>,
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
        let in_ranges = transaction
            .ranges()
            .flat_map(|range| from(range.start()).take_while(|((key, _), _)| range.includes(key)));
        let seen = transaction.observed_keys().flat_map(on).chain(in_ranges);
        let written = || transaction.writes.iter().map(|(key, _)| key);
        let conflicts = seen.filter(|(_, access)| *access == Access::Write).chain(written().flat_map(on));
        let covers = |intent: &Intent| written().any(|key| intent.ranges.iter().any(|it| it.includes(key)));
        let scanners = self.scanners.iter().filter(|(_, intent)| covers(intent)).map(|(attempt, _)| *attempt);
        conflicts.filter_map(|((_, attempt), _)| *attempt).chain(scanners).find(counts)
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
            let written = intent.writes.iter().map(|(key, _)| (key, Access::Write));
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
