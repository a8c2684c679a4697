//! What a server has to tell the people who watch it.

use serde::{Deserialize, Serialize};

use crate::lease::Epoch;
use crate::{Key, LogId};

/// A step of the protocol that is worth showing. Nothing depends on an event being seen.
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
        from: crate::TmId,
    },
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
