//! How a store is cut into chunks, put together again, and merged with another.
//!
//! Each frontier includes everything that its entries depend on, so the union of two does too. An item survives a merge unless
//! the other store has applied its write and no longer has it, so a deletion needs no tombstone. A replica therefore takes
//! *any* peer's checkpoint. Waiting for one that covers its own frontier could take forever: with the third replica dead, each of
//! the other two may be ahead on a log whose entries it has already dropped.

use super::items::{Items, item_bytes};
use super::lifetimes::Lifetimes;
use super::store::Store;
use super::tree::{Summarized, Tree, TreeKey};
use crate::Key;
use crate::tm::format::{Chunk, Cursor, Head, Stored};

impl Store {
    /// Adds everything that `other` has applied.
    pub(crate) fn merge(&mut self, other: Store) {
        // A store that was put together from chunks does not know its partition.
        let (mark, is_restoring) = (self.mark.clone(), other.items.tree.get(&self.mark).is_some());
        let own = std::mem::replace(self, Store { mark, is_restoring, ..other });
        let was_deleted =
            |(key, theirs): &&(Key, Stored)| theirs.is_in(&own.applied) && own.items.tree.get(key).is_none();
        for (key, _) in self.items.tree.clone().iter().filter(was_deleted) {
            self.set(key, None);
        }
        // Of two writes to one key, the later one's log has applied the earlier. So a write that the other
        // store has not applied is later than whatever it has.
        for (key, stored) in own.items.tree.iter() {
            if !stored.is_in(&self.applied) {
                self.set(key, Some(stored.clone()));
            }
        }
        self.two_phase.merge(&self.applied, &own.two_phase, &own.applied);
        self.applied.merge(&own.applied);
        self.records.merge(&own.records);
        self.seals.extend(own.seals.iter());
    }

    /// The chunk at `cursor`, cut once it reaches `budget_bytes`, and where the next one starts.
    pub(crate) fn chunk(&self, cursor: &Cursor, budget_bytes: usize) -> (Chunk, Option<Cursor>) {
        let first_item = || self.items.tree.iter().next().map(|(key, _)| Cursor::Items(key.clone()));
        let first_row = || self.two_phase.rows.iter().next().map(|(name, _)| Cursor::TwoPhase(*name));
        let first_record = || self.records.first_id().map(Cursor::Records).or_else(first_row);
        match cursor {
            Cursor::Head => {
                let head = Head {
                    applied: self.applied.clone(),
                    floor: self.floor(),
                    time_ns: self.records.time_ns(),
                    seals: Some(Vec::from_iter(self.seals.iter())).filter(|seals| !seals.is_empty()),
                };
                (Chunk::Head(head), first_item().or_else(first_record))
            }
            Cursor::Items(key) => {
                let (items, next) = slice(&self.items.tree, key, budget_bytes, item_bytes);
                (Chunk::Items(items), next.map(Cursor::Items).or_else(first_record))
            }
            Cursor::Records(id) => {
                let (records, next) = self.records.slice(*id, budget_bytes);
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
        self.lifetimes = Lifetimes::default();
        match cursor {
            Cursor::Head | Cursor::TwoPhase(_) => {}
            Cursor::Items(next) => self.items.tree.remove_front(|key, _| key < next),
            Cursor::Records(next) => {
                self.items = Items::default();
                self.records.let_go_before(*next);
            }
        }
    }

    /// Is [`absorb`](Self::absorb), but shares the memory of the items that `other` has too.
    pub(crate) fn absorb_beside(&mut self, mut chunk: Chunk, other: &Store) {
        if let Chunk::Items(items) = &mut chunk {
            for (key, stored) in items {
                other.items.tree.get(key).filter(|own| *own == stored).inspect(|own| stored.clone_from(own));
            }
        }
        self.absorb(chunk);
    }

    /// Adds a chunk to a store that is being put together. The store is whole only after the last.
    pub(crate) fn absorb(&mut self, chunk: Chunk) {
        match chunk {
            Chunk::Head(Head { applied, floor, time_ns, seals }) => {
                self.seals.extend(seals.into_iter().flatten());
                self.applied = applied;
                self.records.advance(floor, time_ns);
            }
            Chunk::Items(items) => {
                items.into_iter().for_each(|(key, stored)| _ = self.set(&key, Some(stored)))
            }
            Chunk::Records(records) => records.into_iter().for_each(|(id, it)| self.records.insert(id, it)),
            Chunk::TwoPhase(rows) => {
                rows.into_iter().for_each(|(name, row)| _ = self.two_phase.set(name, Some(row)))
            }
        }
    }
}

/// The pairs from `from` on until they reach `budget_bytes`, and the first key left out.
fn slice<K: TreeKey, V: Summarized>(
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
