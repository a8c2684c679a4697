//! What a TM asks of the world around it.

use std::sync::Arc;

use super::{Checkpoint, CrashPoint, DiskRecord, PeerMessage, Pin, Snapshot};
use crate::lease::Call;
use crate::membership::Membership;
use crate::{Event, LmId, Outcome, ServerId, TmId};

/// The driver's name for a client's call, to match the answer with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u64);

/// Something for the driver to do.
///
/// `Write` and `Checkpoint` are numbered together from 1, in the order in which they come out. The driver
/// reports how many of them are on disk to [`handle_flushed`](super::TransactionManager::handle_flushed).
#[derive(Clone, Debug)]
pub enum Output {
    /// Send this to another TM. It may be lost.
    ToTm(TmId, PeerMessage),
    /// Send this to an LM. It may be lost.
    ToLm(LmId, Call),
    /// Append this to the log on disk.
    Write(DiskRecord),
    /// Store this in place of all earlier writes.
    Checkpoint(Box<Checkpoint>),
    /// Answer a client. Each ticket gets exactly one answer.
    Reply(Ticket, Answer),
    /// Keep this snapshot for a while, for the TM whose client is to get it.
    Pin(Pin, Snapshot),
    /// Talk to these members from now on.
    Membership(Arc<Membership>),
    /// Tell whoever watches.
    Event(Event),
    /// Die now, and do nothing that follows. It comes only after the TM was given this crash point.
    Crash(CrashPoint),
}

/// What a TM tells a client.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Answer {
    /// The transaction ended, in this call or in an earlier one.
    Ended(Arc<Outcome>),
    /// The transaction has a scan, and committed.
    Scanned(Arc<Outcome>, Snapshot),
    /// The transaction has a scan of other partitions, and committed. What it found is the items of these
    /// snapshots, merged. Any of them may be lost with its TM, and then the scan has to be run again.
    Pinned(Arc<Outcome>, Vec<Pin>),
    /// This TM cannot finish the transaction now. It may still take effect.
    Unavailable {
        /// Why not.
        cause: Unavailable,
        /// The servers that this TM cannot reach.
        unreachable: Vec<ServerId>,
    },
    /// This TM did not run the transaction because of its stamp. An earlier call may have.
    BadStamp {
        /// Whether the stamp is so old that its retry record may be gone, or else far in the future.
        expired: bool,
        /// A stamp that this TM would take now.
        good_stamp_ns: u64,
        /// This TM's wall clock.
        clock_ns: u64,
    },
}

/// Why a TM sends a client elsewhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Unavailable {
    /// It has no majority of TMs in reach.
    #[error("has no majority of transaction managers")]
    NoTmMajority,
    /// It needs a lease, and the LMs decide nothing.
    #[error("needs a lease, and has no majority of lease managers")]
    NoLmMajority,
    /// It is starting, or is behind the others.
    #[error("is starting or catching up")]
    CatchingUp,
    /// Other TMs keep sealing its logs.
    #[error("is backing off, because others keep sealing its log")]
    BackingOff,
    /// It has too much work in flight.
    #[error("is overloaded")]
    Busy,
    /// An older interactive transaction has claimed a key that this one writes. Waiting helps, and another
    /// TM does not.
    #[error("waits for an older open transaction, which has claimed one of the keys")]
    Claimed,
    /// The transaction needs a partition that gives no sign of life.
    #[error("gets no answer from a partition that the transaction needs")]
    NoPartition,
    /// A commit across partitions is slow to end: the transaction's own, or one that has its keys.
    #[error("waits for a commit across partitions")]
    Undecided,
    /// It has been told to stop, or is no voter.
    #[error("is joining, leaving or stopping")]
    OutOfService,
    /// The store has part of a backup.
    #[error("has part of a backup, and serves nothing until `control restore` has finished")]
    Restoring,
}
