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

use super::changes::Changes;
use super::snapshot::Snapshot;
use super::tree::Tree;
use super::two_phase_table::TwoPhaseTable;
use crate::tm::format::{
    Chunk, Cursor, Entry, Executed, Head, Intent, Logged, RetryRecord, Stored, TwoPhaseChange, TwoPhaseRecord,
};
use crate::{Frontier, Item, Key, KeyRange, Outcome, TmId, TransactionId, Version, is_restore_mark};

/// The keys and values at one frontier.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Store {
    head: Head,
    items: Tree<Key, Stored>,
    item_bytes: usize,
    records: Tree<TransactionId, RetryRecord>,
    record_bytes: usize,
    two_phase: TwoPhaseTable,
    restore_marks: usize,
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
    pub(crate) fn origin(&self, key: &Key) -> Option<TmId> {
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
        self.digest_while(|| true).expect("the digest is always wanted")
    }

    /// The [`digest`](Self::digest), or `None` as soon as it is no longer wanted.
    pub fn digest_while(&self, mut is_wanted: impl FnMut() -> bool) -> Option<u64> {
        let mut hasher = foldhash::quality::FixedState::default().build_hasher();
        self.items.iter().try_for_each(|item| is_wanted().then(|| item.hash(&mut hasher)))?;
        self.two_phase.rows.iter().for_each(|row| row.hash(&mut hasher));
        Some(hasher.finish())
    }

    /// A clone for looking at, which keeps no retry record in memory.
    #[must_use]
    pub fn without_records(&self) -> Store {
        Store { records: Default::default(), record_bytes: 0, ..self.clone() }
    }

    /// The outcome of the transaction `id`, if its retry record is here.
    pub fn record(&self, id: TransactionId) -> Option<Arc<Outcome>> {
        // Nearly every id that is asked for is new, and later than all that are here.
        self.records.last_key().filter(|last| id <= **last)?;
        self.records.get(&id).map(|record| record.outcome(id))
    }

    /// The greatest id whose retry record was dropped. An id at or below this floor that has no record may have
    /// been executed all the same.
    pub fn floor(&self) -> Option<TransactionId> {
        self.head.floor
    }

    /// What this partition keeps of the two-phase commits that have not ended everywhere.
    pub fn two_phase_records(&self) -> impl Iterator<Item = &TwoPhaseRecord> {
        self.two_phase.iter().map(|(.., record)| record)
    }

    /// How many [`two_phase_records`](Self::two_phase_records) there are.
    pub fn two_phase_record_count(&self) -> usize {
        self.two_phase.len()
    }

    pub(crate) fn two_phase(&self) -> &TwoPhaseTable {
        &self.two_phase
    }

    /// The keys of `range` as they are now.
    pub fn snapshot(&self, range: KeyRange) -> Snapshot {
        Snapshot { items: self.items.clone(), range, size_bytes: self.item_bytes }
    }

    pub(crate) fn footprint_bytes(&self) -> usize {
        self.item_bytes + self.record_bytes
    }

    /// Applies the entry that brings the logs of `writer` to `length`.
    pub(crate) fn apply(&mut self, writer: TmId, length: u64, entry: &Arc<Entry>) -> Changes {
        let mut intents = Vec::new();
        for logged in entry.in_order() {
            match logged {
                Logged::Transaction(executed) => self.apply_transaction(writer, executed),
                Logged::TwoPhase(change) => intents.extend(self.apply_two_phase(writer, change)),
            }
        }
        self.head.applied.advance(writer, entry.position(length));
        Changes { writer, length, entry: entry.clone(), intents }
    }

    fn apply_transaction(&mut self, tm: TmId, executed: &Executed) {
        for (key, version, item) in executed.items() {
            self.write(key, version, item.map(|item| Stored::new(item, tm)));
        }
        self.put_record(executed.id, executed.record.clone());
    }

    /// Returns the intent that the change commits, if any, with the version of its writes.
    fn apply_two_phase(&mut self, tm: TmId, change: &TwoPhaseChange) -> Option<(Arc<Intent>, Version)> {
        if let Some((id, outcome)) = change.retry_record() {
            self.put_record(id, RetryRecord::new(id, outcome));
        }
        let (intent, version) = change.committed_intent(self.two_phase.apply(tm, change))?;
        for (key, item) in intent.items(version) {
            self.write(key, version, item.map(|item| Stored::logged_at(item, tm, change.version)));
        }
        Some((intent, version))
    }

    fn write(&mut self, key: &Key, version: Version, stored: Option<Stored>) {
        let is_in_order = self.set(key, stored).is_none_or(|old| old.version() < version);
        assert!(is_in_order, "the writes of {key:?} were applied out of order");
    }

    /// Replaces or removes what `key` holds, and returns what it held before.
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

    fn put_record(&mut self, id: TransactionId, record: RetryRecord) {
        self.record_bytes += record.footprint_bytes();
        if let Some(old) = self.records.insert(&id, record) {
            self.record_bytes -= old.footprint_bytes();
        }
    }

    /// Drops the oldest retry records until at most `keep_bytes` are left.
    pub(crate) fn trim_records(&mut self, keep_bytes: usize) {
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
    pub(crate) fn merge(&mut self, other: Store) {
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
        self.two_phase.merge(&self.head.applied, &own.two_phase, &own.head.applied);
        self.head.applied.merge(&own.head.applied);
        self.head.floor = self.head.floor.max(own.head.floor);
        for (id, record) in own.records.iter() {
            self.put_record(*id, record.clone());
        }
    }

    /// The chunk at `cursor`, cut once it reaches `budget_bytes`, and where the next one starts.
    pub(crate) fn chunk(&self, cursor: &Cursor, budget_bytes: usize) -> (Chunk, Option<Cursor>) {
        let first_item = || self.items.iter().next().map(|(key, _)| Cursor::Items(key.clone()));
        let first_row = || self.two_phase.rows.iter().next().map(|(name, _)| Cursor::TwoPhase(*name));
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
            Cursor::TwoPhase(name) => {
                let (rows, next) =
                    slice(&self.two_phase.rows, name, budget_bytes, |_, row| row.record.footprint_bytes());
                (Chunk::TwoPhase(rows), next.map(Cursor::TwoPhase))
            }
        }
    }

    /// Lets go of the keys before `cursor`, in a clone that is good only for its later chunks from then on. The
    /// store that it was cloned from then need not copy them when it writes.
    pub(crate) fn forget_before(&mut self, cursor: &Cursor) {
        match cursor {
            Cursor::Head | Cursor::TwoPhase(_) => {}
            Cursor::Items(next) => self.items.remove_front(|key, _| key < next),
            Cursor::Records(next) => {
                self.items = Tree::default();
                self.records.remove_front(|id, _| id < next);
            }
        }
    }

    /// Adds a chunk to a store that is being put together. The store is whole only after the last.
    pub(crate) fn absorb(&mut self, chunk: Chunk) {
        match chunk {
            Chunk::Head(head) => self.head = head,
            Chunk::Items(items) => {
                items.into_iter().for_each(|(key, stored)| _ = self.set(&key, Some(stored)))
            }
            Chunk::Records(records) => records.into_iter().for_each(|(id, it)| self.put_record(id, it)),
            Chunk::TwoPhase(rows) => {
                rows.into_iter().for_each(|(name, row)| _ = self.two_phase.set(name, Some(row)))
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
