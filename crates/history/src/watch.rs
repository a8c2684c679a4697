//! What a client records of a watch.

use dadtkv_core::{Key, KeyRange, Placement, TransactionId, Value, Version};

use crate::History;

/// All that one watch has delivered, across any number of TMs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct WatchRecord {
    /// The client's name, for messages.
    pub client: String,
    /// The partitions of the keys. A watch promises order and atomicity within each.
    pub placement: Placement,
    /// The keys that were watched.
    pub range: KeyRange,
    /// Where the watch began.
    pub start: WatchStart,
    /// What the watch has delivered, in that order.
    pub events: Vec<WatchedCommit>,
    /// Whether the watch stayed open until the cluster was quiet, and so must have every change.
    pub is_caught_up: bool,
}

/// Where a watch began.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WatchStart {
    /// The watch began at the present, and was established by this time, in nanoseconds.
    Now(u64),
    /// The watch began at the cursor of this transaction, which read all of its range.
    Read(TransactionId),
}

/// The changes of one transaction, as a watch has delivered them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WatchedCommit {
    /// The transaction.
    pub id: TransactionId,
    /// The version of its writes.
    pub version: Version,
    /// The value that it left in each key. `None` is a deletion.
    pub changes: Vec<(Key, Option<Value>)>,
}

impl WatchRecord {
    /// A watch that has delivered nothing yet.
    pub fn new(client: String, placement: Placement, range: KeyRange, start: WatchStart) -> Self {
        WatchRecord { client, placement, range, start, events: Vec::new(), is_caught_up: false }
    }
}

impl History {
    /// Adds a watch, for [`check`](Self::check) to judge. The history must have every call that wrote in its range, with each
    /// expiry as a call that deletes. A history file has no watches.
    pub fn push_watch(&mut self, watch: WatchRecord) {
        self.watches.push(watch);
    }
}
