//! This TM's own uncommitted writes, laid over its store.
//!
//! That is why execution never waits for replication. Everything here carries the length of the entry that
//! it is in, so that an answer which depends on it can wait for that entry.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry as Slot;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use foldhash::HashMap;

use crate::tm::{Entry, Executed, Record, Snapshot, Store};
use crate::{Item, Key, KeyRange, Outcome, TransactionId, Version};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Overlay {
    /// `None` is a deletion.
    items: HashMap<Key, (Option<Item>, Source)>,
    records: HashMap<TransactionId, (Record, u64)>,
}

impl Hash for Overlay {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (BTreeMap::from_iter(&self.items), BTreeMap::from_iter(&self.records)).hash(state);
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
            self.items.insert(key.clone(), (item, Source { entry, version }));
        }
        self.records.insert(executed.id, (executed.record.clone(), entry));
    }

    /// Forgets the entry at `length`, which the store has applied.
    pub(super) fn remove(&mut self, length: u64, entry: &Entry) {
        for Executed { id, writes, .. } in &entry.transactions {
            self.records.remove(id);
            for (key, _) in writes {
                if let Slot::Occupied(slot) = self.items.entry(key.clone())
                    && slot.get().1.entry == length
                {
                    slot.remove();
                }
            }
        }
    }
}
