//! What a client records about each call.

use dadtkv_core::{AbortCause, Item, Key, Outcome, Transaction, TransactionId, Version};
use rustix::time::{ClockId, clock_gettime};

/// The beginning or the end of a call. Its serde form is a line of the file, and needs a format that
/// describes itself, such as JSON.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    /// A client is about to send a transaction. Its retries are part of this one call.
    ///
    /// The record must be safe from the client's death before the transaction is sent. Otherwise
    /// others may read a write that the history knows nothing of.
    Call {
        /// The client's name, for messages.
        client: String,
        /// The transaction's id, which no other call has.
        id: TransactionId,
        /// A time before anything was sent.
        at_ns: u64,
        /// What was asked. Its claim is not recorded.
        transaction: Transaction,
    },
    /// The call has returned. A call with no end counts as [`Ending::Unknown`].
    End {
        /// The id of the call.
        id: TransactionId,
        /// A time after the answer came.
        at_ns: u64,
        /// What the client learned.
        ending: Ending,
    },
}

/// What a client learned of its transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The transaction took effect once, between the call and the end.
    Committed {
        /// One item for each read, in their order. `None` is an absent key.
        reads: Vec<Option<Item>>,
        /// The version of the transaction's writes, if it has any.
        version: Option<Version>,
        /// The latest version that the transaction could see, or [`Ending::UNPLACED`].
        as_of: Version,
        /// All that the transaction's scan found, in key order.
        scanned: Vec<(Key, Item)>,
    },
    /// The transaction had no effect, and never will. If it ran, this has the cause and the latest version that
    /// it could see.
    Aborted(Option<(AbortCause, Version)>),
    /// The transaction may take effect at any time after the call, even after the end, or never.
    Unknown,
}

impl Ending {
    /// The `as_of` of a line that has no `asOf`. No store gives it, since no write could follow.
    pub const UNPLACED: Version = Version(u64::MAX);

    pub(crate) fn placed(as_of: Version) -> Option<Version> {
        (as_of != Ending::UNPLACED).then_some(as_of)
    }
}

/// An outcome does not hold what a scan found, so the caller fills in `scanned`.
impl From<Outcome> for Ending {
    fn from(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Committed { reads, version, as_of } => {
                Ending::Committed { reads, version, as_of, scanned: Vec::new() }
            }
            Outcome::Aborted { cause, as_of } => Ending::Aborted(Some((cause, as_of))),
        }
    }
}

/// The time for a [`Record`]: nanoseconds on the monotonic clock that the processes of a machine share.
pub fn now_ns() -> u64 {
    let now = clock_gettime(ClockId::Monotonic);
    now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64
}
