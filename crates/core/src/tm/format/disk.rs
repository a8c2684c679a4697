//! The records of a TM's write-ahead log, and the pieces of its checkpoints.

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use super::entry::{EntryBatch, Seal};
use super::history::HistoryChunk;
use super::retry_record::RetryRecord;
use super::stored::Stored;
use super::two_phase::{TwoPhaseKey, TwoPhaseRow};
use crate::{Frontier, Key, LogId, TmId, TransactionId};

/// One record on a TM's disk.
///
/// The disk has entries and fences, since those are what a replica vouches for. It has no leases: a TM that starts
/// again seals its log, which frees them all.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[cbor(flat)]
#[rustfmt::skip]
pub enum DiskRecord {
    /// The replica accepted these entries of this TM.
    #[n(0)] Entries(#[n(0)] TmId, #[n(1)] EntryBatch),
    /// The replica fenced this log.
    #[n(1)] Fence(#[n(0)] LogId),
    /// A piece of the store. Only a checkpoint has such records, before its other ones.
    #[n(2)] Store(#[n(0)] Chunk),
    /// A piece of the history of changes. Only a checkpoint has such records, right after the store.
    #[n(3)] History(#[n(0)] HistoryChunk),
}

/// The part of a store that does not grow with its contents.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[rustfmt::skip]
pub struct Head {
    #[n(0)] pub(crate) applied: Frontier,
    /// The greatest id whose retry record was dropped.
    #[n(1)] pub(crate) floor: Option<TransactionId>,
    /// The quorum time by which retry records were last dropped. Level 1 leaves it out.
    #[serde(skip)]
    #[n(2)] pub(crate) time_ns: Option<u64>,
    /// The latest seal of each TM that the entries have told of. Level 1 leaves them out.
    #[serde(skip)]
    #[n(3)] pub(crate) seals: Option<Vec<Seal>>,
}

impl Head {
    /// The entries that the store is the result of.
    pub fn applied(&self) -> &Frontier {
        &self.applied
    }

    /// The greatest id whose retry record was dropped.
    pub fn floor(&self) -> Option<TransactionId> {
        self.floor
    }
}

/// A piece of a store, for the disk or for a peer.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[cbor(flat)]
#[rustfmt::skip]
pub enum Chunk {
    /// The first piece.
    #[n(0)] Head(#[n(0)] Head),
    /// Some keys.
    #[n(1)] Items(#[n(0)] Vec<(Key, Stored)>),
    /// Some retry records. An id comes more than once if different requests have run under it.
    #[n(2)] Records(#[n(0)] Vec<(TransactionId, RetryRecord)>),
    /// Some rows of the two-phase table.
    #[n(3)] TwoPhase(#[n(0)] Vec<(TwoPhaseKey, TwoPhaseRow)>),
}

/// Where a [`Chunk`] starts.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[cbor(flat)]
#[rustfmt::skip]
pub enum Cursor {
    /// At the beginning of the store.
    #[n(0)] Head,
    /// At this key.
    #[n(1)] Items(#[n(0)] Key),
    /// At this retry record.
    #[n(2)] Records(#[n(0)] TransactionId),
    /// At this row of the two-phase table.
    #[n(3)] TwoPhase(#[n(0)] TwoPhaseKey),
}
