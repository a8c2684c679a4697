//! The entries that the directories of one partition hold and have not applied.

use std::collections::BTreeMap;

use super::salvaged::Salvaged;
use crate::tm::format::{Entry, TwoPhaseChange, TwoPhaseKey, TwoPhaseRecord};
use crate::tm::replication::LogCopy;
use crate::tm::state::{Seals, Store};
use crate::{Frontier, Generation, Key, Position, TmId};

#[derive(Debug, Default)]
pub(super) struct Tails {
    /// For each TM, the copy that goes furthest. Whatever it lacks of another copy lies past a seal.
    copies: BTreeMap<TmId, LogCopy>,
    fenced: BTreeMap<TmId, Generation>,
    /// The decided positions that any directory knows. A later generation does not say where an earlier one ended, so all are kept.
    decided: Vec<(TmId, Position)>,
    seals: Seals,
}

impl Tails {
    pub(super) fn add(&mut self, copies: Vec<LogCopy>, known: &Frontier) {
        self.decided.extend(known.iter());
        for (tm, copy) in (0..).map(TmId).zip(copies) {
            self.decided.push((tm, copy.decided()));
            for entry in (copy.start().length + 1..=copy.length()).map(|length| copy.entry(length)) {
                self.decided.extend(entry.after.iter());
                self.seals.extend(entry.seals.iter().flatten().copied());
            }
            let fenced = self.fenced.entry(tm).or_default();
            *fenced = copy.fenced().max(*fenced);
            if self.copies.get(&tm).is_none_or(|best| best.last() < copy.last()) {
                self.copies.insert(tm, copy);
            }
        }
    }

    /// Applies to the merged `store` all the entries that can be kept.
    pub(super) fn apply_to(mut self, store: Store) -> Salvaged {
        self.seals.extend(store.seals().iter());
        let (mut known, mut result) = (Frontier::default(), Salvaged { store, ..Salvaged::default() });
        for (tm, position) in
            self.decided.drain(..).chain(self.seals.iter().map(|seal| (seal.log.tm, seal.end)))
        {
            known.advance(tm, position);
            self.copies.entry(tm).or_default().learn(position);
        }
        while self
            .copies
            .iter()
            .fold(false, |any, (&tm, copy)| any | apply_decided(&mut result.store, tm, copy))
        {}

        let mut undecided = Vec::from_iter(&self.copies);
        undecided
            .sort_by_key(|(tm, copy)| self.fenced.get(tm).is_some_and(|it| *it >= copy.last().generation));
        for (&tm, copy) in undecided {
            let sealed = self.seals.get(tm).map_or(Generation(0), |seal| seal.log.generation);
            // A later log opens only once the one before it is sealed.
            let is_sealed =
                copy.last().generation <= sealed || copy.last().generation < known.get(tm).generation;
            for length in copy.decided().length + 1..=copy.length() {
                let (entry, store) = (copy.entry(length), &mut result.store);
                if is_sealed
                    || store.applied().get(tm).length + 1 != length
                    || !store.applied().covers(&entry.after)
                {
                    result.dropped_entries += copy.length() + 1 - length;
                    break;
                } else if conflicts(store, tm, entry) {
                    result.conflicting_entries += copy.length() + 1 - length;
                    break;
                }
                store.apply(tm, length, entry);
                result.kept_entries += 1;
                result.fenced_entries +=
                    u64::from(self.fenced.get(&tm).is_some_and(|it| *it >= entry.generation));
            }
        }
        result.count_missing(&known);
        result
    }
}

/// Applies the decided entries of `tm` whose predecessors are applied, and returns whether there was one.
fn apply_decided(store: &mut Store, tm: TmId, copy: &LogCopy) -> bool {
    let before = store.applied().get(tm).length;
    for length in before + 1..=copy.decided().length {
        if !store.applied().covers(&copy.entry(length).after) {
            break;
        }
        store.apply(tm, length, copy.entry(length));
    }
    store.applied().get(tm).length > before
}

/// Whether `store` has a write that the next `entry` of `tm` would overwrite, and that its writer had not seen.
fn conflicts(store: &Store, tm: TmId, entry: &Entry) -> bool {
    let mut seen = entry.after.clone();
    seen.advance(tm, store.applied().get(tm));
    let is_changed = |key: &Key| !store.is_written_within(key, &seen);
    let conflicts = |(place, change): (usize, &TwoPhaseChange)| {
        let row = store.two_phase().get(&change.key);
        let is_made_here = || entry.two_phase[..place].iter().any(|earlier| earlier.key == change.key);
        let has_lost_intent = change.commit.is_some() && row.is_none() && !is_made_here();
        let mut records =
            change.record.iter().chain(row.map(|row| &row.record).filter(|_| change.commit.is_some()));
        let has_changed_key = matches!(change.key, TwoPhaseKey::Intent(_))
            && records
                .any(|it| matches!(it, TwoPhaseRecord::Intent(it) if it.written_keys().any(is_changed)));
        row.is_some_and(|row| !row.is_in(&seen)) || has_lost_intent || has_changed_key
    };
    entry.transactions.iter().flat_map(|executed| &executed.writes).any(|(key, _)| is_changed(key))
        || entry.two_phase.iter().enumerate().any(conflicts)
}
