//! What a TM tells a client.

use std::sync::Arc;

use crate::tm::format::{CallResult, Pin};
use crate::tm::state::Snapshot;
use crate::{Response, ServerId};

/// The driver's name for a client's call, to match the answer with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u64);

/// What a TM tells a client.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Answer {
    /// The transaction ended, in this call or in an earlier one.
    Ended(Arc<Response>),
    /// The transaction has a scan, and committed.
    Scanned(Arc<Response>, Snapshot),
    /// The transaction has a scan, and committed at other TMs. What it found is the items of these
    /// snapshots, merged. Any of them may be lost with its TM, and then the scan has to be run again.
    Pinned(Arc<Response>, Vec<Pin>),
    /// This TM cannot finish the transaction now. It may still take effect.
    Unavailable {
        /// Why the TM cannot finish the transaction.
        cause: Unavailable,
        /// The servers that this TM cannot reach.
        unreachable: Vec<ServerId>,
    },
    /// This TM did not run the transaction because of its stamp. An earlier call may have.
    BadStamp {
        /// Whether the stamp is so old that its retry record may be gone, or else too far in the future.
        expired: bool,
        /// A stamp that this TM would take now.
        good_stamp_ns: u64,
        /// Quorum time, or this TM's wall clock while it has none.
        clock_ns: u64,
    },
}

impl Answer {
    /// Sends a client elsewhere, for a cause that no other server is to blame for.
    pub(crate) fn unavailable(cause: Unavailable) -> Self {
        Answer::Unavailable { cause, unreachable: Vec::new() }
    }

    /// What a client is told of the result of a call to another TM. Some results are not for clients.
    pub(crate) fn of_result(result: CallResult) -> Option<Self> {
        Some(match result {
            CallResult::Ended(response) => Answer::Ended(response),
            CallResult::Pinned(response, pin) => Answer::Pinned(response, vec![pin]),
            CallResult::Claimed => Answer::unavailable(Unavailable::Claimed),
            CallResult::Restoring => Answer::unavailable(Unavailable::Restoring),
            CallResult::Undecided(unreachable) => {
                Answer::Unavailable { cause: Unavailable::Undecided, unreachable }
            }
            CallResult::BadStamp { expired, good_stamp_ns, clock_ns } => {
                Answer::BadStamp { expired, good_stamp_ns, clock_ns }
            }
            CallResult::Refused
            | CallResult::EndedAsKnown(_)
            | CallResult::Moved(_)
            | CallResult::Stepped(_)
            | CallResult::Working => {
                return None;
            }
        })
    }
}

/// Why a TM sends a client elsewhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Unavailable {
    /// The TM has no quorum of TMs in reach.
    #[error("has no majority of transaction managers")]
    NoTmMajority,
    /// The TM needs a lease, and the LMs decide nothing.
    #[error("needs a lease, and has no majority of lease managers")]
    NoLmMajority,
    /// The TM is starting, or is behind the others.
    #[error("is starting or catching up")]
    CatchingUp,
    /// Other TMs keep sealing this TM's logs.
    #[error("is backing off, because others keep sealing its log")]
    BackingOff,
    /// The TM has too much work in flight.
    #[error("is overloaded")]
    Busy,
    /// An older interactive transaction has claimed a key that this one writes. Waiting helps, and another
    /// TM does not.
    #[error("waits for an older open transaction, which has claimed one of the keys")]
    Claimed,
    /// The transaction needs a partition that gives no sign of life.
    #[error("gets no answer from a partition that the transaction needs")]
    NoPartition,
    /// A two-phase commit is slow to end: the transaction's own, or one that has its keys.
    #[error("waits for a commit across partitions")]
    Undecided,
    /// The TM has been told to stop, or is no voter.
    #[error("is joining, leaving or stopping")]
    OutOfService,
    /// The store has part of a backup.
    #[error("has part of a backup, and serves nothing until `control restore` has finished")]
    Restoring,
}
