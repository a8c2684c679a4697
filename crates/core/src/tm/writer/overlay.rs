//! This TM's own uncommitted writes, laid over its store.
//!
//! That is why execution never waits for replication. Everything here carries the length of the entry that
//! it is in, so that an answer which depends on it can wait for that entry.

use std::collections::hash_map::Entry as Slot;
use std::collections::{BTreeMap, VecDeque};
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use foldhash::HashMap;

use crate::tm::replica::Ledger;
use crate::tm::{Attempt, Entry, Executed, Name, Pact, Posting, Record, Snapshot, Store};
use crate::{Item, Key, KeyRange, Outcome, TmId, Transaction, TransactionId, Version, is_restore_mark};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Overlay {
    /// `None` is a deletion.
    items: HashMap<Key, (Option<Item>, Source)>,
    records: HashMap<TransactionId, (Record, u64)>,
    /// The names of the ledger that were posted to, each with its last entry, and the rows that this left.
    posted: BTreeMap<Name, u64>,
    ledger: Ledger,
    /// The keys that postings wrote, each with its entry.
    posted_keys: VecDeque<(u64, Key)>,
    /// The last entry that sets the mark of a restore.
    marked_in: Option<u64>,
}

impl Hash for Overlay {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (BTreeMap::from_iter(&self.items), BTreeMap::from_iter(&self.records)).hash(state);
        (&self.posted, &self.ledger, &self.posted_keys, self.marked_in).hash(state);
    }
}

/// An uncommitted write: its entry, and its version. The default is no write at all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Source {
    pub(super) entry: u64,
    pub(super) version: Version,
}

/// What one transaction sees.
pub(super) struct View<'a> {
    overlay: &'a Overlay,
    store: &'a Store,
    /// The latest uncommitted write that it has looked at.
    pub(super) source: Source,
}

impl View<'_> {
    pub(super) fn get(&mut self, key: &Key) -> Option<Item> {
        let Some((item, source)) = self.overlay.items.get(key) else { return self.store.get(key) };
        self.source = self.source.max(*source);
        item.clone()
    }

    pub(super) fn snapshot(&mut self, range: &KeyRange) -> Snapshot {
        let mut snapshot = self.store.snapshot(range.clone());
        for (key, (item, source)) in self.overlay.items.iter().filter(|(key, _)| range.includes(key)) {
            self.source = self.source.max(*source);
            snapshot.set(key, item.clone());
        }
        snapshot
    }
}

impl Overlay {
    pub(super) fn view<'a>(&'a self, store: &'a Store) -> View<'a> {
        View { overlay: self, store, source: Source::default() }
    }

    /// The outcome of an earlier run of `id`, and the entry that it waits for.
    pub(super) fn record(&self, store: &Store, id: TransactionId) -> Option<(Arc<Outcome>, u64)> {
        let own = self.records.get(&id).map(|(record, entry)| (record.outcome(id), *entry));
        own.or_else(|| Some((store.record(id)?, 0)))
    }

    /// Adds a transaction of the entry `entry`.
    pub(super) fn insert(&mut self, executed: &Executed, entry: u64) {
        for (key, version, item) in executed.items() {
            self.set(key, item, Source { entry, version });
        }
        self.records.insert(executed.id, (executed.record.clone(), entry));
    }

    fn set(&mut self, key: &Key, item: Option<Item>, source: Source) {
        if is_restore_mark(key) && item.is_some() {
            self.marked_in = Some(source.entry);
        }
        self.items.insert(key.clone(), (item, source));
    }

    /// Whether `transaction` has to keep out of a store that is half restored.
    pub(super) fn waits_for_restore(&self, store: &Store, transaction: &Transaction) -> bool {
        let names_any = || transaction.keys().next().is_some() || transaction.ranges().next().is_some();
        (store.is_restoring() || self.marked_in.is_some())
            && names_any()
            && !transaction.keys().any(is_restore_mark)
    }

    /// The ledger in which `name` is up to date.
    pub(super) fn ledger<'a>(&'a self, store: &'a Store, name: &Name) -> &'a Ledger {
        if self.posted.contains_key(name) { &self.ledger } else { store.ledger() }
    }

    /// An attempt whose intent keeps `transaction` from running.
    pub(super) fn in_the_way_of(&self, store: &Store, transaction: &Transaction) -> Option<Attempt> {
        let stands = |attempt: &Attempt| !self.posted.contains_key(&Name::Intent(*attempt));
        store
            .ledger()
            .in_the_way_of(transaction, stands)
            .or_else(|| self.ledger.in_the_way_of(transaction, |_| true))
    }

    /// Adds a posting of `tm`'s entry `entry`.
    pub(super) fn post(&mut self, store: &Store, tm: TmId, posting: &Posting, entry: u64) {
        let old: Option<Pact> = self.ledger(store, &posting.name).get(&posting.name).cloned();
        for (key, _, item) in posting.items(old.as_ref()) {
            self.set(key, item, Source { entry, version: posting.version });
            self.posted_keys.push_back((entry, key.clone()));
        }
        if let Some((id, outcome)) = posting.record() {
            self.records.insert(id, (Record::new(id, outcome), entry));
        }
        self.ledger.post(tm, posting);
        self.posted.insert(posting.name, entry);
    }

    /// Forgets the entry at `length`, which the store has applied.
    pub(super) fn remove(&mut self, length: u64, entry: &Entry) {
        self.marked_in.take_if(|entry| *entry <= length);
        for Executed { id, writes, .. } in &entry.transactions {
            self.records.remove(id);
            writes.iter().for_each(|(key, _)| self.remove_item(length, key.clone()));
        }
        for posting in &entry.postings {
            if let Some((id, _)) = posting.record() {
                self.records.remove(&id);
            }
            if self.posted.get(&posting.name) == Some(&length) {
                self.posted.remove(&posting.name);
                self.ledger.set(posting.name, None);
            }
        }
        while let Some((_, key)) = self.posted_keys.pop_front_if(|(entry, _)| *entry == length) {
            self.remove_item(length, key);
        }
    }

    fn remove_item(&mut self, length: u64, key: Key) {
        if let Slot::Occupied(slot) = self.items.entry(key)
            && slot.get().1.entry == length
        {
            slot.remove();
        }
    }
}
