//! What a transaction can ask for from format level 2 on.

use std::ops::{Bound, RangeBounds};

use minicbor::{Decode, Encode};
use serde::{Serialize, Serializer, ser};

use crate::{Change, Expiry, IdempotencyKey, Key, KeyRange, LogId, Query, Transaction};

/// The parts of a [`Transaction`] that a cluster at format level 1 refuses.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct Extensions {
    /// The ranges whose keys are deleted, before the transaction's other writes.
    #[n(0)] pub range_deletes: Vec<KeyRange>,
    /// The bounds of some of the adds, in the order of the writes.
    #[n(1)] pub bounds: Vec<Bounds>,
    /// Whether an abort gives the reads too.
    #[n(2)] pub reads_on_abort: bool,
    /// Makes a step that claims keys for writing a *turn*. It claims its reads too, and reads only once no older claim
    /// conflicts with its own. If that takes long, the step is aborted and keeps its claims.
    #[n(3)] pub is_turn: bool,
    /// The query of a page to read.
    #[n(4)] pub page: Option<Query>,
    /// Has the holder of a read-only transaction's keys track their changes.
    #[n(5)] pub tracking: Option<Tracking>,
    /// When the keys of some of the writes expire. Each comes with the place of its write, in the order of the writes.
    #[n(6)] pub expiries: Vec<(u32, Expiry)>,
    /// Whether the response gives the lifetimes of the keys that are read or listed.
    #[n(7)] pub reads_lifetimes: bool,
    /// Whether the response gives the cursor of the state that the transaction has read.
    #[n(8)] pub reads_cursor: bool,
    /// Marks the transaction by which a TM deletes keys that have expired. No client can send one.
    #[n(9)] pub(crate) is_expiry: bool,
    /// The name under which the transaction takes effect once.
    #[n(10)] pub idempotency_key: Option<IdempotencyKey>,
    /// Marks a transaction whose last write is the record of its idempotency key. No client can send one.
    #[n(11)] pub(crate) keeps_outcome: bool,
    /// Whether the transaction's ranges include the records of idempotency keys, as the scan of a backup does.
    #[n(12)] pub reads_idempotency_records: bool,
    /// Stands for the limited certificate whose read set this step begins or continues. No client can send one.
    #[n(13)] pub(crate) read_set_owner: Option<u64>,
}

static NO_EXTENSIONS: Extensions = Extensions {
    range_deletes: Vec::new(),
    bounds: Vec::new(),
    reads_on_abort: false,
    is_turn: false,
    page: None,
    tracking: None,
    expiries: Vec::new(),
    reads_lifetimes: false,
    reads_cursor: false,
    is_expiry: false,
    idempotency_key: None,
    keeps_outcome: false,
    reads_idempotency_records: false,
    read_set_owner: None,
};

/// The serde form of a transaction is that of level 1, and to drop the extensions would change its meaning.
impl Serialize for Extensions {
    fn serialize<S: Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
        Err(ser::Error::custom("a transaction with extensions has no serde form"))
    }
}

/// The least and the greatest sum that an add may leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct Bounds {
    /// The add's place among the transaction's writes, from 0.
    #[n(0)] pub write: u32,
    /// The least sum.
    #[n(1)] pub min: i64,
    /// The greatest sum.
    #[n(2)] pub max: i64,
}

impl Bounds {
    /// The bounds of the write at the place `write`.
    pub fn new(write: u32, min: i64, max: i64) -> Self {
        Bounds { write, min, max }
    }
}

/// How the step of an interactive transaction shows that the earlier reads are unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[cbor(flat)]
#[rustfmt::skip]
pub enum Tracking {
    /// The step's conditions name all the earlier reads, and the holder begins a read set with them.
    #[n(0)] Begin,
    /// The holder has the earlier reads in this read set, and adds the step's own. If it no longer has the set, the step
    /// is aborted as [untracked](crate::AbortCause::Untracked).
    #[n(1)] Continue(#[n(0)] ReadSetId),
}

/// Names the keys and ranges that one log tracks for an interactive transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct ReadSetId {
    /// The log that holds the leases of all the reads.
    #[n(0)] pub log: LogId,
    /// Numbers the read sets of that log.
    #[n(1)] pub number: u64,
}

impl ReadSetId {
    /// The read set of `log` that has this number.
    pub fn new(log: LogId, number: u64) -> Self {
        ReadSetId { log, number }
    }
}

impl Transaction {
    /// Adds the deletion of every key in `range`. It happens before the other writes, so those can fill the range anew.
    #[must_use]
    pub fn delete_range(mut self, range: KeyRange) -> Self {
        self.extensions_mut().range_deletes.push(range);
        self
    }

    /// Adds `amount` as [`add`](Self::add) does. The transaction is aborted unless the sum is within `bounds`. The sum
    /// counts an absent key as 0, and includes the transaction's earlier writes.
    ///
    /// ```
    /// # use dadtkv_core::Transaction;
    /// let transfer = Transaction::new().add_within("alice", -10, 0..).add("bob", 10);
    /// ```
    #[must_use]
    pub fn add_within(mut self, key: impl Into<Key>, amount: i64, bounds: impl RangeBounds<i64>) -> Self {
        let included = |bound: Bound<&i64>, inward: i64, unbounded: i64| match bound {
            Bound::Included(bound) => Some(*bound),
            Bound::Excluded(bound) => bound.checked_add(inward),
            Bound::Unbounded => Some(unbounded),
        };
        let ends =
            included(bounds.start_bound(), 1, i64::MIN).zip(included(bounds.end_bound(), -1, i64::MAX));
        let ((min, max), write) = (ends.unwrap_or((1, 0)), self.writes.len() as u32);
        self.extensions_mut().bounds.push(Bounds { write, min, max });
        self.add(key, amount)
    }

    /// Reads the first page of `query`, at the same instant as the other reads. A transaction has at most one page.
    #[must_use]
    pub fn read_page(mut self, query: Query) -> Self {
        self.extensions_mut().page = Some(query);
        self
    }

    /// Has an abort give the reads too, so that the caller need not read again to learn what was in the way.
    #[must_use]
    pub fn reads_on_abort(mut self) -> Self {
        self.extensions_mut().reads_on_abort = true;
        self
    }

    /// Has the response give a [cursor](crate::Response::cursor), from which a watch gets every change that the transaction
    /// has not seen, its own writes included. An abort gives the cursor too.
    #[must_use]
    pub fn read_cursor(mut self) -> Self {
        self.extensions_mut().reads_cursor = true;
        self
    }

    /// The transaction's extensions, which are empty if it has none.
    pub fn extensions(&self) -> &Extensions {
        self.extensions.as_deref().unwrap_or(&NO_EXTENSIONS)
    }

    /// The transaction's extensions, to be changed. From then on the transaction needs format level 2.
    pub fn extensions_mut(&mut self) -> &mut Extensions {
        self.extensions.get_or_insert_default()
    }

    /// Whether every bound belongs to an add, and they come in the order of the writes.
    pub fn has_valid_bounds(&self) -> bool {
        let bounds = &self.extensions().bounds;
        let is_of_add = |it: &Bounds| matches!(self.writes.get(it.write as usize), Some((_, Change::Add(_))));
        bounds.iter().all(is_of_add) && bounds.is_sorted_by(|one, next| one.write < next.write)
    }

    /// The bounds of the write at the place `write`.
    pub fn bounds_of(&self, write: usize) -> Option<Bounds> {
        let bounds = &self.extensions().bounds;
        bounds.binary_search_by_key(&write, |it| it.write as usize).ok().map(|index| bounds[index])
    }
}
