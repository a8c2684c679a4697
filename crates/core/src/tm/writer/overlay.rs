//! Executes transactions against the store plus this TM's own uncommitted writes.
//!
//! That is why execution never waits for replication. Everything here carries the length of the entry that
//! it is in, so that an answer which depends on it can wait for that entry.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::tm::{Entry, Executed, Store};
use crate::{AbortCause, Item, Key, Outcome, Transaction, TransactionId, Version, limits};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Overlay {
    items: BTreeMap<Key, (Item, u64)>,
    records: BTreeMap<TransactionId, (Arc<Outcome>, u64)>,
    latest: Version,
}

impl Overlay {
    /// The outcome of an earlier run of `id`, and the entry that it waits for.
    pub(super) fn record(&self, store: &Store, id: TransactionId) -> Option<(Arc<Outcome>, u64)> {
        self.records.get(&id).cloned().or_else(|| store.record(id).map(|outcome| (outcome.clone(), 0)))
    }

    /// The outcome of the transaction's reads, and the last entry that they read from.
    pub(super) fn read(&self, store: &Store, transaction: &Transaction) -> (Outcome, u64) {
        let mut last_entry = 0;
        let read = |key| match self.items.get(key) {
            Some((item, entry)) => {
                last_entry = last_entry.max(*entry);
                Some(item.clone())
            }
            None => store.get(key).cloned(),
        };
        let reads: Vec<_> = transaction.reads.iter().map(read).collect();
        let size_bytes: usize = reads.iter().flatten().map(|item| item.value.size_bytes()).sum();
        let outcome = match size_bytes > limits::RESULT_BYTES {
            true => Outcome::Aborted(AbortCause::ResultTooLarge { size_bytes: size_bytes as u64 }),
            false => Outcome::Committed { reads, version: None },
        };
        (outcome, last_entry)
    }

    /// Executes a transaction with writes, as part of the entry `entry`. An abort is recorded too, or a
    /// late copy of the call could commit after the client heard of the abort.
    pub(super) fn write(
        &mut self,
        store: &Store,
        id: TransactionId,
        transaction: &Transaction,
        entry: u64,
    ) -> Executed {
        let (mut outcome, _) = self.read(store, transaction);
        let mut writes = Vec::new();
        if let Outcome::Committed { version, .. } = &mut outcome {
            // The holder of a key has applied every earlier write of it, so this is greater than theirs.
            self.latest = Version(self.latest.max(store.latest_version()).0 + 1);
            *version = Some(self.latest);
            writes.clone_from(&transaction.writes);
            for (key, value) in &writes {
                let item = Item { value: value.clone(), version: self.latest, writer: id };
                self.items.insert(key.clone(), (item, entry));
            }
        }
        let outcome = Arc::new(outcome);
        self.records.insert(id, (outcome.clone(), entry));
        Executed { id, outcome, writes }
    }

    /// Forgets the entry at `length`, which the store has applied.
    pub(super) fn remove(&mut self, length: u64, entry: &Entry) {
        for Executed { id, writes, .. } in &entry.transactions {
            self.records.remove(id);
            for (key, _) in writes {
                if self.items.get(key).is_some_and(|(_, entry)| *entry == length) {
                    self.items.remove(key);
                }
            }
        }
    }
}
