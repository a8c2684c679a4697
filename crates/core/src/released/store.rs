//! The released store and checkpoint, which show their contents in the types of level 1.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock};

use crate::level::frozen::Frozen;
use crate::tm::format::level1::{DiskRecord, Pact};
use crate::tm::state;
use crate::{Frontier, Item, Key, Outcome, TransactionId};

/// A [`state::Store`], whose methods these are.
#[derive(Clone, Debug, Default)]
pub struct Store {
    store: state::Store,
    /// [`Store::pacts`] lends records of level 1, so they need an owner.
    pacts: OnceLock<Vec<Pact>>,
}

#[allow(missing_docs, reason = "the current store explains them")]
impl Store {
    pub(super) fn of(store: &state::Store) -> Self {
        Store { store: store.clone(), pacts: OnceLock::new() }
    }

    pub fn applied(&self) -> &Frontier {
        self.store.applied()
    }

    pub fn get(&self, key: &Key) -> Option<Item> {
        self.store.get(key)
    }

    pub fn items(&self) -> impl Iterator<Item = (&Key, Item)> {
        self.store.items()
    }

    pub fn key_count(&self) -> usize {
        self.store.key_count()
    }

    pub fn size_bytes(&self) -> usize {
        self.store.size_bytes()
    }

    pub fn is_restoring(&self) -> bool {
        self.store.is_restoring()
    }

    pub fn digest(&self) -> u64 {
        self.store.digest()
    }

    pub fn record(&self, id: TransactionId) -> Option<Arc<Outcome>> {
        self.store.record(id)
    }

    pub fn floor(&self) -> Option<TransactionId> {
        self.store.floor()
    }

    /// [`state::Store::two_phase_records`], in the form of level 1.
    pub fn pacts(&self) -> impl Iterator<Item = &Pact> {
        self.pacts.get_or_init(|| self.store.two_phase_records().map(Pact::of_current).collect()).iter()
    }
}

impl PartialEq for Store {
    fn eq(&self, other: &Self) -> bool {
        self.store == other.store
    }
}

impl Eq for Store {}

impl Hash for Store {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.store.hash(hasher);
    }
}

/// A [`state::Checkpoint`] whose records have the form of level 1.
#[derive(Clone, Debug)]
pub struct Checkpoint {
    /// See [`state::Checkpoint::is_barrier`].
    pub is_barrier: bool,
    records: state::Checkpoint,
}

impl Checkpoint {
    pub(super) fn of(records: state::Checkpoint) -> Self {
        Checkpoint { is_barrier: records.is_barrier, records }
    }
}

impl Iterator for Checkpoint {
    type Item = DiskRecord;

    fn next(&mut self) -> Option<DiskRecord> {
        self.records.next().as_ref().map(DiskRecord::of_current)
    }
}
