//! The keys and values that a replica has applied, and its retry records.
//!
//! A store is the result of the entries up to one frontier. Cloning it takes constant time, which is how a
//! checkpoint is pinned while commits go on.
//!
//! Two stores can be merged. Each frontier includes everything that its entries depend on, so their union
//! does too, and of two writes to one key the later has the greater version. A replica therefore takes
//! *any* peer's checkpoint. Waiting for one that covers its own frontier could take forever: with the
//! third replica dead, each of the other two may be ahead on a log whose entries it has already dropped.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;

use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use crate::tm::{Entry, Executed};
use crate::{Frontier, Item, Key, Outcome, Position, TmId, TransactionId, Version};

/// The keys and values at one frontier.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Store {
    head: Head,
    items: OrdMap<Key, Item>,
    item_bytes: usize,
    records: OrdMap<TransactionId, Arc<Outcome>>,
    record_bytes: usize,
}

/// The part of a store that does not grow with its contents.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Head {
    applied: Frontier,
    /// The greatest version applied.
    latest: Version,
    /// The greatest id whose record was dropped.
    floor: Option<TransactionId>,
}

/// A piece of a store, for the disk or for a peer.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Chunk {
    /// The first piece.
    Head(Head),
    /// Some keys.
    Items(Vec<(Key, Item)>),
    /// Some retry records.
    Records(Vec<(TransactionId, Arc<Outcome>)>),
}

/// Where a [`Chunk`] starts.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Cursor {
    /// At the beginning.
    Head,
    /// At this key.
    Items(Key),
    /// At this retry record.
    Records(TransactionId),
}

impl Head {
    /// The entries that the store is the result of.
    pub fn applied(&self) -> &Frontier {
        &self.applied
    }
}

fn item_bytes(key: &Key, item: &Item) -> usize {
    key.footprint_bytes() + item.value.size_bytes()
}

impl Store {
    /// The entries that the store is the result of.
    pub fn applied(&self) -> &Frontier {
        &self.head.applied
    }

    /// What `key` holds.
    pub fn get(&self, key: &Key) -> Option<&Item> {
        self.items.get(key)
    }

    /// Every key and what it holds, in key order.
    pub fn items(&self) -> impl ExactSizeIterator<Item = (&Key, &Item)> {
        self.items.iter()
    }

    /// A hash of every key and item, which is the same in every process of one build.
    pub fn digest(&self) -> u64 {
        let mut hasher = foldhash::quality::FixedState::default().build_hasher();
        self.items.iter().for_each(|item| item.hash(&mut hasher));
        hasher.finish()
    }

    /// The outcome of the transaction `id`, if its retry record is here.
    pub fn record(&self, id: TransactionId) -> Option<&Arc<Outcome>> {
        self.records.get(&id)
    }

    /// An id at or below the floor that has no record may have been executed all the same.
    pub fn floor(&self) -> Option<TransactionId> {
        self.head.floor
    }

    pub(in crate::tm) fn latest_version(&self) -> Version {
        self.head.latest
    }

    pub(super) fn footprint_bytes(&self) -> usize {
        self.item_bytes + self.record_bytes
    }

    pub(super) fn apply(&mut self, tm: TmId, length: u64, entry: &Entry) {
        for Executed { id, outcome, writes } in &entry.transactions {
            if let Outcome::Committed { version: Some(version), .. } = **outcome {
                self.head.latest = self.head.latest.max(version);
                for (key, value) in writes {
                    self.put_item(key.clone(), Item { value: value.clone(), version, writer: *id });
                }
            }
            self.put_record(*id, outcome.clone());
        }
        self.head.applied.advance(tm, Position { generation: entry.generation, length });
    }

    fn put_item(&mut self, key: Key, item: Item) {
        self.item_bytes += item_bytes(&key, &item);
        let version = item.version;
        if let Some(old) = self.items.insert(key.clone(), item) {
            assert!(old.version <= version, "the writes of {key:?} were applied out of order");
            self.item_bytes -= item_bytes(&key, &old);
        }
    }

    fn put_record(&mut self, id: TransactionId, outcome: Arc<Outcome>) {
        self.record_bytes += outcome.footprint_bytes();
        if let Some(old) = self.records.insert(id, outcome) {
            self.record_bytes -= old.footprint_bytes();
        }
    }

    /// Drops the oldest retry records until at most `keep_bytes` are left.
    pub(super) fn trim_records(&mut self, keep_bytes: usize) {
        while self.record_bytes > keep_bytes {
            let id = self.records.get_min().expect("bytes were counted").0;
            self.record_bytes -= self.records.remove(&id).expect("it was just seen").footprint_bytes();
            self.head.floor = self.head.floor.max(Some(id));
        }
    }

    /// Adds everything that `other` has applied.
    pub(super) fn merge(&mut self, other: Store) {
        let own = std::mem::replace(self, other);
        self.head.applied.merge(&own.head.applied);
        self.head.latest = self.head.latest.max(own.head.latest);
        self.head.floor = self.head.floor.max(own.head.floor);
        for (key, item) in own.items {
            if self.get(&key).is_none_or(|theirs| theirs.version < item.version) {
                self.put_item(key, item);
            }
        }
        for (id, outcome) in own.records {
            self.put_record(id, outcome);
        }
    }

    /// The chunk at `cursor`, cut once it reaches `budget_bytes`, and where the next one starts.
    pub(in crate::tm) fn chunk(&self, cursor: &Cursor, budget_bytes: usize) -> (Chunk, Option<Cursor>) {
        let first_item = || self.items.get_min().map(|(key, _)| Cursor::Items(key.clone()));
        let first_record = || self.records.get_min().map(|(id, _)| Cursor::Records(*id));
        match cursor {
            Cursor::Head => (Chunk::Head(self.head.clone()), first_item().or_else(first_record)),
            Cursor::Items(key) => {
                let (items, next) = slice(&self.items, key, budget_bytes, item_bytes);
                (Chunk::Items(items), next.map(Cursor::Items).or_else(first_record))
            }
            Cursor::Records(id) => {
                let (records, next) = slice(&self.records, id, budget_bytes, |_, it| it.footprint_bytes());
                (Chunk::Records(records), next.map(Cursor::Records))
            }
        }
    }

    /// Adds a chunk to a store that is being put together. It is whole only after the last.
    pub(in crate::tm) fn absorb(&mut self, chunk: Chunk) {
        match chunk {
            Chunk::Head(head) => self.head = head,
            Chunk::Items(items) => items.into_iter().for_each(|(key, item)| self.put_item(key, item)),
            Chunk::Records(records) => records.into_iter().for_each(|(id, it)| self.put_record(id, it)),
        }
    }
}

/// The pairs from `from` on until they reach `budget_bytes`, and the first key left out.
fn slice<K: Ord + Clone, V: Clone>(
    map: &OrdMap<K, V>,
    from: &K,
    budget_bytes: usize,
    size_bytes: impl Fn(&K, &V) -> usize,
) -> (Vec<(K, V)>, Option<K>) {
    let mut pairs = Vec::new();
    let mut total_bytes = 0;
    for (key, value) in map.range(from.clone()..) {
        if total_bytes >= budget_bytes && !pairs.is_empty() {
            return (pairs, Some(key.clone()));
        }
        total_bytes += size_bytes(key, value);
        pairs.push((key.clone(), value.clone()));
    }
    (pairs, None)
}
