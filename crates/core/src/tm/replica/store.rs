//! The keys and values that a replica has applied, and its retry records.
//!
//! A store is the result of the entries up to one frontier. Cloning it takes constant time, which is how a
//! checkpoint is pinned while commits go on.
//!
//! Two stores can be merged. Each frontier includes everything that its entries depend on, so their union
//! does too. An item survives the merge unless the other store has applied its write and no longer has it,
//! so a deletion needs no tombstone. A replica therefore takes *any* peer's checkpoint. Waiting for one
//! that covers its own frontier could take forever: with the third replica dead, each of the other two may
//! be ahead on a log whose entries it has already dropped.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::tree::Tree;
use super::{Ledger, Name, Pact, Posting, Row, Snapshot, Stored};
use crate::tm::{Entry, Executed, Record};
use crate::{Frontier, Item, Key, KeyRange, Outcome, TmId, TransactionId, Version, is_restore_mark};

/// The keys and values at one frontier.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Store {
    head: Head,
    items: Tree<Key, Stored>,
    item_bytes: usize,
    records: Tree<TransactionId, Record>,
    record_bytes: usize,
    ledger: Ledger,
    restore_marks: usize,
}

/// The part of a store that does not grow with its contents.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Head {
    applied: Frontier,
    /// The greatest id whose record was dropped.
    floor: Option<TransactionId>,
}

/// A piece of a store, for the disk or for a peer.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Chunk {
    /// The first piece.
    Head(Head),
    /// Some keys.
    Items(Vec<(Key, Stored)>),
    /// Some retry records.
    Records(Vec<(TransactionId, Record)>),
    /// Some intents and decisions.
    Ledger(Vec<(Name, Row)>),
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
    /// At this intent or decision.
    Ledger(Name),
}

impl Head {
    /// The entries that the store is the result of.
    pub fn applied(&self) -> &Frontier {
        &self.applied
    }
}

fn item_bytes(key: &Key, stored: &Stored) -> usize {
    key.footprint_bytes() + stored.value_bytes()
}

impl Store {
    /// The entries that the store is the result of.
    pub fn applied(&self) -> &Frontier {
        &self.head.applied
    }

    /// What `key` holds.
    pub fn get(&self, key: &Key) -> Option<Item> {
        self.items.get(key).map(Stored::item)
    }

    /// The TM that last wrote `key`, if it is present.
    pub(in crate::tm) fn origin(&self, key: &Key) -> Option<TmId> {
        self.items.get(key).map(Stored::origin)
    }

    /// Every key and what it holds, in key order.
    pub fn items(&self) -> impl Iterator<Item = (&Key, Item)> {
        self.items.iter().map(|(key, stored)| (key, stored.item()))
    }

    /// How many keys are present.
    pub fn key_count(&self) -> usize {
        self.items.len()
    }

    /// About how much memory the keys and values take.
    pub fn size_bytes(&self) -> usize {
        self.item_bytes
    }

    /// Whether a restore has begun here, and has not ended.
    pub fn is_restoring(&self) -> bool {
        self.restore_marks > 0
    }

    /// A hash of every key, item, intent and decision, which is the same in every process of one build.
    pub fn digest(&self) -> u64 {
        let mut hasher = foldhash::quality::FixedState::default().build_hasher();
        self.items.iter().for_each(|item| item.hash(&mut hasher));
        self.ledger.rows.iter().for_each(|row| row.hash(&mut hasher));
        hasher.finish()
    }

    /// The outcome of the transaction `id`, if its retry record is here.
    pub fn record(&self, id: TransactionId) -> Option<Arc<Outcome>> {
        // Nearly every id that is asked for is new, and later than all that are here.
        self.records.last_key().filter(|last| id <= **last)?;
        self.records.get(&id).map(|record| record.outcome(id))
    }

    /// An id at or below the floor that has no record may have been executed all the same.
    pub fn floor(&self) -> Option<TransactionId> {
        self.head.floor
    }

    /// What this partition keeps of commits across partitions that have not ended everywhere.
    pub fn pacts(&self) -> impl Iterator<Item = &Pact> {
        self.ledger.iter().map(|(.., pact)| pact)
    }

    pub(in crate::tm) fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    pub(in crate::tm) fn snapshot(&self, range: KeyRange) -> Snapshot {
        Snapshot { items: self.items.clone(), range }
    }

    pub(super) fn footprint_bytes(&self) -> usize {
        self.item_bytes + self.record_bytes
    }

    pub(super) fn apply(&mut self, tm: TmId, length: u64, entry: &Entry) {
        let mut applied_count = 0;
        for posting in &entry.postings {
            let before = &entry.transactions[applied_count..posting.place as usize];
            before.iter().for_each(|executed| self.apply_transaction(tm, executed));
            applied_count += before.len();
            self.apply_posting(tm, posting);
        }
        entry.transactions[applied_count..].iter().for_each(|executed| self.apply_transaction(tm, executed));
        self.head.applied.advance(tm, entry.position(length));
    }

    fn apply_transaction(&mut self, tm: TmId, executed: &Executed) {
        for (key, version, item) in executed.items() {
            self.write(key, version, item.map(|item| Stored::new(item, tm)));
        }
        self.put_record(executed.id, executed.record.clone());
    }

    fn apply_posting(&mut self, tm: TmId, posting: &Posting) {
        let old = self.ledger.post(tm, posting);
        for (key, version, item) in posting.items(old.as_ref()) {
            self.write(key, version, item.map(|item| Stored::logged_at(item, tm, posting.version)));
        }
        if let Some((id, outcome)) = posting.record() {
            self.put_record(id, Record::new(id, outcome));
        }
    }

    fn write(&mut self, key: &Key, version: Version, stored: Option<Stored>) {
        let is_in_order = self.set(key, stored).is_none_or(|old| old.version() < version);
        assert!(is_in_order, "the writes of {key:?} were applied out of order");
    }

    /// Returns what the key held before.
    fn set(&mut self, key: &Key, stored: Option<Stored>) -> Option<Stored> {
        self.item_bytes += stored.as_ref().map_or(0, |stored| item_bytes(key, stored));
        if is_restore_mark(key) {
            self.restore_marks += usize::from(stored.is_some());
            self.restore_marks -= usize::from(self.items.get(key).is_some());
        }
        let old = match stored {
            Some(stored) => self.items.insert(key, stored),
            None => self.items.remove(key),
        };
        old.inspect(|old| self.item_bytes -= item_bytes(key, old))
    }

    fn put_record(&mut self, id: TransactionId, record: Record) {
        self.record_bytes += record.footprint_bytes();
        if let Some(old) = self.records.insert(&id, record) {
            self.record_bytes -= old.footprint_bytes();
        }
    }

    /// Drops the oldest retry records until at most `keep_bytes` are left.
    pub(super) fn trim_records(&mut self, keep_bytes: usize) {
        if self.record_bytes <= keep_bytes {
            return;
        }
        self.records.remove_front(|id, record| {
            let goes = self.record_bytes > keep_bytes;
            if goes {
                self.record_bytes -= record.footprint_bytes();
                self.head.floor = self.head.floor.max(Some(*id));
            }
            goes
        });
    }

    /// Adds everything that `other` has applied.
    pub(super) fn merge(&mut self, other: Store) {
        let own = std::mem::replace(self, other);
        let was_deleted =
            |(key, theirs): &&(Key, Stored)| theirs.is_in(&own.head.applied) && own.items.get(key).is_none();
        for (key, _) in self.items.clone().iter().filter(was_deleted) {
            self.set(key, None);
        }
        // Of two writes to one key, the later one's log has applied the earlier. So a write that the other
        // store has not applied is later than whatever it has.
        for (key, stored) in own.items.iter() {
            if !stored.is_in(&self.head.applied) {
                self.set(key, Some(stored.clone()));
            }
        }
        self.ledger.merge(&self.head.applied, &own.ledger, &own.head.applied);
        self.head.applied.merge(&own.head.applied);
        self.head.floor = self.head.floor.max(own.head.floor);
        for (id, record) in own.records.iter() {
            self.put_record(*id, record.clone());
        }
    }

    /// The chunk at `cursor`, cut once it reaches `budget_bytes`, and where the next one starts.
    pub(in crate::tm) fn chunk(&self, cursor: &Cursor, budget_bytes: usize) -> (Chunk, Option<Cursor>) {
        let first_item = || self.items.iter().next().map(|(key, _)| Cursor::Items(key.clone()));
        let first_row = || self.ledger.rows.iter().next().map(|(name, _)| Cursor::Ledger(*name));
        let first_record =
            || self.records.iter().next().map(|(id, _)| Cursor::Records(*id)).or_else(first_row);
        match cursor {
            Cursor::Head => (Chunk::Head(self.head.clone()), first_item().or_else(first_record)),
            Cursor::Items(key) => {
                let (items, next) = slice(&self.items, key, budget_bytes, item_bytes);
                (Chunk::Items(items), next.map(Cursor::Items).or_else(first_record))
            }
            Cursor::Records(id) => {
                let (records, next) = slice(&self.records, id, budget_bytes, |_, it| it.footprint_bytes());
                (Chunk::Records(records), next.map(Cursor::Records).or_else(first_row))
            }
            Cursor::Ledger(name) => {
                let (rows, next) =
                    slice(&self.ledger.rows, name, budget_bytes, |_, row| row.footprint_bytes());
                (Chunk::Ledger(rows), next.map(Cursor::Ledger))
            }
        }
    }

    /// Lets go of the keys before `cursor`, in a clone that is good only for its later chunks from then on. The
    /// store that it was cloned from then need not copy them when it writes.
    pub(super) fn forget_before(&mut self, cursor: &Cursor) {
        match cursor {
            Cursor::Head | Cursor::Ledger(_) => {}
            Cursor::Items(next) => self.items.remove_front(|key, _| key < next),
            Cursor::Records(next) => {
                self.items = Tree::default();
                self.records.remove_front(|id, _| id < next);
            }
        }
    }

    /// Adds a chunk to a store that is being put together. It is whole only after the last.
    pub(in crate::tm) fn absorb(&mut self, chunk: Chunk) {
        match chunk {
            Chunk::Head(head) => self.head = head,
            Chunk::Items(items) => {
                items.into_iter().for_each(|(key, stored)| _ = self.set(&key, Some(stored)))
            }
            Chunk::Records(records) => records.into_iter().for_each(|(id, it)| self.put_record(id, it)),
            Chunk::Ledger(rows) => {
                rows.into_iter().for_each(|(name, row)| _ = self.ledger.set(name, Some(row)))
            }
        }
    }
}

/// The pairs from `from` on until they reach `budget_bytes`, and the first key left out.
fn slice<K: Ord + Clone, V: Clone>(
    map: &Tree<K, V>,
    from: &K,
    budget_bytes: usize,
    size_bytes: impl Fn(&K, &V) -> usize,
) -> (Vec<(K, V)>, Option<K>) {
    let mut pairs = Vec::new();
    let mut total_bytes = 0;
    for (key, value) in map.iter_from(from) {
        if total_bytes >= budget_bytes && !pairs.is_empty() {
            return (pairs, Some(key.clone()));
        }
        total_bytes += size_bytes(key, value);
        pairs.push((key.clone(), value.clone()));
    }
    (pairs, None)
}
