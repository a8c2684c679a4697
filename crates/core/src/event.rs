//! What a server has to tell the people who watch it.

use serde::{Deserialize, Serialize};

use crate::lease::Epoch;
use crate::{Key, LogId, PartitionId, TmId, TransactionId};

/// A step of the protocol that is worth showing. Nothing depends on an event being seen.
///
/// A run stores events as JSON under these names, so the names stay as they are.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Event {
    /// This LM became the leader.
    Elected,
    /// This LM, as the leader, saw an epoch decided.
    EpochDecided {
        /// Its number.
        epoch: Epoch,
        /// How many requests it ordered.
        requests: usize,
    },
    /// This TM began to write a new log.
    Opened {
        /// That log.
        log: LogId,
    },
    /// This TM began to use a lease.
    Granted {
        /// The first few keys.
        keys: Vec<Key>,
        /// How many keys there are.
        key_count: usize,
    },
    /// This TM began to fence a log.
    Fencing {
        /// That log.
        log: LogId,
        /// Why.
        cause: FenceCause,
    },
    /// A log that this TM was sealing is sealed, by this TM or a rival.
    Sealed {
        /// That log.
        log: LogId,
    },
    /// This TM learned that its own log is fenced, and dropped its leases.
    Fenced {
        /// That log.
        log: LogId,
    },
    /// This TM lost its majority of TMs.
    MajorityLost,
    /// This TM has a majority of TMs in reach again.
    MajorityRegained,
    /// This TM caught up by taking a peer's checkpoint.
    CheckpointReceived {
        /// That peer.
        from: TmId,
    },
    /// This TM gave leases back. Only a traced TM says so.
    Released {
        /// The first few keys.
        keys: Vec<Key>,
    },
    /// A transaction began to wait for something else at this TM. Only a traced TM says so.
    Waiting {
        /// The transaction.
        id: TransactionId,
        /// What it waits for from now on.
        on: Awaited,
    },
}

/// What a transaction waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Awaited {
    /// Its turn, having just come from its client.
    Turn,
    /// This TM, to which it was forwarded.
    Holder(TmId),
    /// Its leases.
    Lease,
    /// The end of another's commit across partitions.
    Intent,
    /// A majority, for its entry or its read.
    Majority,
    /// This partition, which has all its keys or has been silent.
    Partition(PartitionId),
    /// This partition, to record its attempt or its outcome.
    Home(PartitionId),
    /// The vote of this partition.
    Vote(PartitionId),
    /// Whatever its coordinator last said, now that a step of it has its leases.
    Coordinator,
    /// Nothing: its client is being answered.
    Nothing,
}

/// Why a TM fences a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum FenceCause {
    /// It is the TM's own earlier log.
    Own,
    /// The scenario makes the TM suspect its writer.
    Suspected,
    /// Its writer does not answer.
    Silent,
    /// Its writer answers, but does not release.
    NotReleasing,
    /// Its partition's members are changing.
    MemberChange,
}
