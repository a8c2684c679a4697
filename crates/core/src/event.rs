//! What a server has to tell the people who watch it.

use serde::{Deserialize, Serialize};

use crate::lease::Epoch;
use crate::{Key, KeyRange, LogId, PartitionId, TmId, TransactionId};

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
        /// The epoch's number.
        epoch: Epoch,
        /// How many requests the epoch ordered.
        requests: usize,
    },
    /// This TM began to write a new log.
    Opened {
        /// The new log.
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
        /// The log that is being fenced.
        log: LogId,
        /// Why the TM fences the log.
        cause: FenceCause,
    },
    /// A log that this TM was sealing is sealed, by this TM or a competing sealer.
    Sealed {
        /// The sealed log.
        log: LogId,
    },
    /// This TM learned that its own log is fenced, and dropped its leases.
    Fenced {
        /// The fenced log.
        log: LogId,
    },
    /// This TM lost its quorum of TMs.
    MajorityLost,
    /// This TM has a quorum of TMs in reach again.
    MajorityRegained,
    /// This TM caught up by taking a peer's checkpoint.
    CheckpointReceived {
        /// The peer that sent the checkpoint.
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
        /// What the transaction waits for from now on.
        on: Awaited,
    },
    /// This TM began to use a lease on a whole range.
    GrantedRange {
        /// The range.
        range: KeyRange,
    },
    /// This TM gave back a range lease, or a part of one. Only a traced TM says so.
    ReleasedRange {
        /// The keys that were given back.
        range: KeyRange,
    },
    /// This LM, as the leader, saw an epoch put TMs in line for a key. Only a traced LM says so, and only of an epoch's
    /// first few keys.
    EpochOrdered {
        /// The epoch's number.
        epoch: Epoch,
        /// The key.
        key: Key,
        /// The TMs whose requests for the key the epoch ordered, in that order.
        tms: Vec<TmId>,
    },
    /// This TM, as the coordinator of a two-phase commit, got a vote. Only a traced TM says so.
    Voted {
        /// The transaction.
        id: TransactionId,
        /// The participant.
        partition: PartitionId,
        /// Why the participant votes against the commit, if it does.
        veto: Option<String>,
    },
    /// This TM, as the coordinator of a two-phase commit, learned that the home partition has stored the decision. Only a
    /// traced TM says so.
    Decided {
        /// The transaction.
        id: TransactionId,
        /// Whether the decision is to commit.
        is_commit: bool,
    },
    /// This TM, as the coordinator of a two-phase commit, gave up an attempt that has no decision. Only a traced TM says so.
    Abandoned {
        /// The transaction.
        id: TransactionId,
    },
}

impl Event {
    /// Whether only a traced server gives this event.
    pub fn needs_tracing(&self) -> bool {
        use Event::*;
        matches!(
            self,
            Released { .. }
                | ReleasedRange { .. }
                | Waiting { .. }
                | EpochOrdered { .. }
                | Voted { .. }
                | Decided { .. }
                | Abandoned { .. }
        )
    }
}

/// What a transaction waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Awaited {
    /// The transaction has just come from its client, and waits for its turn.
    Turn,
    /// The transaction waits for the TM that it was forwarded to.
    Holder(TmId),
    /// The transaction waits for its leases.
    Lease,
    /// The transaction waits for another transaction's two-phase commit to end.
    Intent,
    /// The transaction waits for a quorum to store its entry or to confirm its read.
    Majority,
    /// The transaction waits for this partition, which has all its keys or has been silent.
    Partition(PartitionId),
    /// The transaction waits for this home partition to record its attempt or its outcome.
    Home(PartitionId),
    /// The transaction waits for the vote of this partition.
    Vote(PartitionId),
    /// A step of the transaction now has its leases, so the transaction again waits for what its coordinator
    /// last reported.
    Coordinator,
    /// The transaction waits for nothing more, and its client is being answered.
    Nothing,
}

/// Why a TM fences a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum FenceCause {
    /// The log is the TM's own earlier log.
    Own,
    /// The scenario makes the TM suspect the log's writer.
    Suspected,
    /// The log's writer does not answer.
    Silent,
    /// The log's writer answers, but does not release.
    NotReleasing,
    /// The members of the log's partition are changing.
    MemberChange,
}
