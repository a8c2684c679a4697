//! This TM's own uncommitted writes, laid over its store.
//!
//! The overlay is why execution never waits for replication. Everything in it carries the length of the entry that
//! it is in, so that an answer which depends on it can wait for that entry.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry as Slot;
use std::hash::{Hash, Hasher};

use foldhash::HashMap;

use crate::range_map::RangeMap;
use crate::tm::format::{
    Attempt, Committed, Executed, Fingerprint, RetryRecord, TwoPhaseChange, TwoPhaseKey, TwoPhaseRow,
};
use crate::tm::state::{Changes, Kept, Recall, Store, TwoPhaseTable};
use crate::{Item, Key, KeyRange, Lifetime, TmId, Transaction, TransactionId, Version};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Overlay {
    /// `None` is a deletion.
    pub(super) items: HashMap<Key, (Option<Item>, Source)>,
    /// The lifetimes that were written, each with its write. One is out of date unless `items` has that same write.
    lifetimes: BTreeMap<Key, (Lifetime, Source)>,
    /// The ranges that were emptied. Any of `items` in one of them was written afterwards.
    pub(super) deleted: RangeMap<Source>,
    /// The retry records under each id, with the last entry that has one of them.
    records: HashMap<TransactionId, (Kept, u64)>,
    /// The rows of the two-phase table that have changed, each with its last entry.
    changed_rows: BTreeMap<TwoPhaseKey, u64>,
    /// What those changes have left.
    two_phase: TwoPhaseTable,
    /// The last entry that sets the mark of a restore.
    marked_in: Option<u64>,
}

impl Hash for Overlay {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (BTreeMap::from_iter(&self.items), BTreeMap::from_iter(&self.records)).hash(state);
        (&self.lifetimes, &self.deleted, &self.changed_rows, &self.two_phase, self.marked_in).hash(state);
    }
}

/// An uncommitted write: its entry, and its version. The default is no write at all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Source {
    pub(crate) entry: u64,
    pub(crate) version: Version,
}

impl Overlay {
    /// What the retry records say of the request with `id` and `fingerprint`, and the entry that this waits for.
    pub(crate) fn recall(
        &self,
        store: &Store,
        id: TransactionId,
        fingerprint: Option<Fingerprint>,
    ) -> Option<(Recall, u64)> {
        let own = self.records.get(&id).map(|(kept, entry)| (kept.recall(id, fingerprint), *entry));
        let applied = || store.retry_records().get(id).map(|kept| (kept.recall(id, fingerprint), 0));
        match own {
            None | Some((Recall::OtherRequest, _)) => applied().or(own),
            found => found,
        }
    }

    /// Adds a transaction of the entry `entry`.
    pub(crate) fn insert(&mut self, store: &Store, executed: &Executed, entry: u64) {
        if let Some(committed) = executed.committed() {
            self.insert_writes(store, committed, Source { entry, version: committed.version });
        }
        self.insert_record(executed.id, executed.record.clone(), entry);
    }

    fn insert_writes(&mut self, store: &Store, committed: Committed<'_>, source: Source) {
        for range in committed.range_deletes {
            self.items.retain(|key, _| !range.includes(key));
            self.deleted.insert(range, source);
        }
        committed.items().for_each(|(key, item)| self.set(store, key, item, source));
        for (key, lifetime) in committed.expiry.iter().flat_map(|it| &it.lifetimes) {
            self.lifetimes.insert(key.clone(), (lifetime.clone(), source));
        }
    }

    /// Whether any key may expire.
    pub(super) fn may_have_lifetimes(&self, store: &Store) -> bool {
        store.expiring_count() > 0 || !self.lifetimes.is_empty()
    }

    /// When `key` expires, as of the uncommitted writes.
    pub(crate) fn lifetime<'a>(&'a self, store: &'a Store, key: &Key) -> Option<&'a Lifetime> {
        match self.items.get(key) {
            _ if !self.may_have_lifetimes(store) => None,
            Some((_, source)) => self.lifetimes.get(key).filter(|(_, its)| its == source).map(|(it, _)| it),
            None => store.lifetime(key).filter(|_| self.deleted.get(key).is_none()),
        }
    }

    fn insert_record(&mut self, id: TransactionId, record: RetryRecord, entry: u64) {
        match self.records.entry(id) {
            Slot::Vacant(slot) => _ = slot.insert((Kept::One(record), entry)),
            Slot::Occupied(mut slot) => _ = slot.insert((slot.get().0.with(record), entry)),
        }
    }

    fn remove_record(&mut self, id: TransactionId, length: u64) {
        if let Slot::Occupied(slot) = self.records.entry(id)
            && slot.get().1 == length
        {
            slot.remove();
        }
    }

    fn set(&mut self, store: &Store, key: &Key, item: Option<Item>, source: Source) {
        if key == store.restore_mark() && item.is_some() {
            self.marked_in = Some(source.entry);
        }
        self.items.insert(key.clone(), (item, source));
    }

    pub(crate) fn is_restoring(&self, store: &Store) -> bool {
        store.is_restoring() || self.marked_in.is_some()
    }

    /// Whether any two-phase commit may have an intent here.
    pub(crate) fn may_have_intents(&self, store: &Store) -> bool {
        store.two_phase().len() + self.two_phase.len() > 0
    }

    /// Whether `transaction` has to keep out of a store that is half restored.
    pub(crate) fn waits_for_restore(&self, store: &Store, transaction: &Transaction) -> bool {
        let names_any = || transaction.keys().next().is_some() || transaction.ranges().next().is_some();
        self.is_restoring(store) && names_any() && !transaction.keys().any(|key| key == store.restore_mark())
    }

    /// The row that the two-phase table has under `key`, as of the uncommitted changes.
    pub(crate) fn two_phase_row<'a>(
        &'a self,
        store: &'a Store,
        key: &TwoPhaseKey,
    ) -> Option<&'a TwoPhaseRow> {
        if self.changed_rows.contains_key(key) { &self.two_phase } else { store.two_phase() }.get(key)
    }

    /// An attempt whose intent keeps `transaction` from running.
    pub(crate) fn conflict(&self, store: &Store, transaction: &Transaction) -> Option<Attempt> {
        let is_unchanged =
            |attempt: &Attempt| !self.changed_rows.contains_key(&TwoPhaseKey::Intent(*attempt));
        store
            .two_phase()
            .conflict(transaction, is_unchanged)
            .or_else(|| self.two_phase.conflict(transaction, |_| true))
    }

    /// Adds a change to the two-phase table from `tm`'s entry `entry`. Returns how many transactions take effect with it.
    pub(super) fn insert_two_phase(
        &mut self,
        store: &Store,
        tm: TmId,
        change: &TwoPhaseChange,
        entry: u64,
    ) -> u32 {
        let (old, mut count) = (self.two_phase_row(store, &change.key).map(|row| row.record.clone()), 0);
        for committed in change.committed(change.committed_intent(old).as_ref()) {
            self.insert_writes(store, committed, Source { entry, version: change.version });
            count += 1;
        }
        if let Some((id, record)) = change.retry_record() {
            self.insert_record(id, record, entry);
        }
        self.two_phase.apply(tm, change);
        self.changed_rows.insert(change.key, entry);
        count
    }

    /// Forgets an entry that the store has applied.
    pub(super) fn remove(&mut self, changes @ &Changes { length, .. }: &Changes) {
        // One pass over the tables costs less than a look-up for each write of a large entry.
        if changes.entry.transactions.len() > (self.items.capacity() + self.records.capacity()) / 32 {
            return self.remove_up_to(length);
        }
        self.marked_in.take_if(|entry| *entry <= length);
        self.lifetimes.retain(|_, (_, source)| source.entry > length);
        for (key, _) in changes.committed().flat_map(|committed| committed.writes) {
            if let Slot::Occupied(slot) = self.items.entry(key.clone())
                && slot.get().1.entry == length
            {
                slot.remove();
            }
        }
        for range in changes.committed().flat_map(|committed| committed.range_deletes) {
            self.deleted.remove_if(range, |source| source.entry == length);
        }
        changes.entry.transactions.iter().for_each(|executed| self.remove_record(executed.id, length));
        for change in &changes.entry.two_phase {
            if let Some((id, _)) = change.retry_record() {
                self.remove_record(id, length);
            }
            if self.changed_rows.get(&change.key) == Some(&length) {
                self.changed_rows.remove(&change.key);
                self.two_phase.set(change.key, None);
            }
        }
    }

    /// Forgets every entry up to `length`, which the store has applied or has got from a checkpoint.
    pub(super) fn remove_up_to(&mut self, length: u64) {
        self.marked_in.take_if(|entry| *entry <= length);
        self.lifetimes.retain(|_, (_, source)| source.entry > length);
        self.items.retain(|_, (_, source)| source.entry > length);
        self.deleted.remove_if(&KeyRange::all(), |source| source.entry <= length);
        self.records.retain(|_, (_, entry)| *entry > length);
        for (key, _) in self.changed_rows.extract_if(.., |_, entry| *entry <= length) {
            self.two_phase.set(key, None);
        }
    }
}
