//! What TMs say to each other.
//!
//! Any message may be lost, late or repeated, and may outlive the process that it was meant for. So an
//! answer either states a fact that stays true, or names the start of the TM that called.

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use super::call::{Call, CallNumber, CallResult};
use super::disk::{Chunk, Cursor};
use super::entry::EntryBatch;
use crate::lease::Nonce;
use crate::{Frontier, Generation, Key, KeyRange, LogId, Position, TmId, TransactionId, Version, watch};

/// What a replica did with an [`EntryBatch`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[cbor(flat)]
#[rustfmt::skip]
pub enum Receipt {
    /// The replica has that TM's entries on disk up to this length.
    #[n(0)] Holds(#[n(0)] u64),
    /// The replica did not take the batch. The next one should start after this length.
    #[n(1)] Lacks(#[n(0)] u64),
}

/// Numbers the rounds of heartbeats of one start of a TM.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode,
)]
#[cbor(transparent)]
pub struct Round(#[n(0)] pub u64);

/// Names a checkpoint that a TM keeps in memory while a peer fetches it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[rustfmt::skip]
pub struct TransferId {
    /// The start of the TM that keeps the checkpoint.
    #[n(0)] pub nonce: Nonce,
    /// Numbers the transfers of that start.
    #[n(1)] pub number: u64,
}

/// The large work that a TM has under way. Heartbeats overtake that work, so their round trips do not show it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct Load {
    /// Whether large entries are on their way to the TM that is told.
    #[n(0)] pub is_sending: bool,
    /// Whether a release would have to wait for large entries or large commands.
    #[n(1)] pub delays_releases: bool,
    /// Whether a single transaction or command is so large that a server answers nothing while it encodes or decodes it.
    #[n(2)] pub stalls_servers: bool,
}

/// How far a replica has got that is behind its partition.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct CatchingUp {
    /// The entries that the replica holds, or will hold once it has the checkpoint that it is receiving.
    #[n(0)] pub held: Frontier,
    /// How many chunks of that checkpoint have come.
    #[n(1)] pub chunk_count: Option<u64>,
    /// Whether the writers should slow down if the replica does not gain on them.
    #[n(2)] pub asks_for_slowdown: bool,
}

/// A message between TMs.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[cbor(flat)]
#[rustfmt::skip]
pub enum PeerMessage {
    /// Starts an exchange. No call goes to a suspected TM.
    #[n(0)] Call(#[n(0)] PeerCall),
    /// Answers a call.
    #[n(1)] Answer(#[n(0)] PeerAnswer),
}

impl PeerMessage {
    /// Whether the message is small, and should not wait behind entries. Others take its delay for a fault, or hold back
    /// their own work for it.
    pub fn is_urgent(&self) -> bool {
        use {PeerAnswer::*, PeerCall::*};
        matches!(self, Self::Call(Ping { .. }) | Self::Answer(Pong { .. } | Appended { .. }))
    }
}

/// What one TM asks of another, or of itself.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant explains its fields")]
#[cbor(flat)]
#[rustfmt::skip]
pub enum PeerCall {
    /// A heartbeat, which is also the quorum check behind a read. `known` tells the receiver what is decided. Level 1
    /// has no `catching_up`.
    #[non_exhaustive]
    #[n(0)] Ping { #[n(0)] nonce: Nonce, #[n(1)] round: Round, #[n(2)] known: Frontier, #[n(3)] catching_up: Option<CatchingUp> },
    /// Brings entries from the writer of the log `generation`. A fence stops them.
    #[non_exhaustive]
    #[n(1)] Append { #[n(0)] generation: Generation, #[n(1)] batch: EntryBatch },
    /// Asks a replica to take no more of this log's entries from its writer, and to say how many it has.
    #[non_exhaustive]
    #[n(2)] Fence { #[n(0)] log: LogId },
    /// Asks, for a sealer, for the entries of this log's TM that follow the length `after`, decided or not.
    #[non_exhaustive]
    #[n(3)] Fetch { #[n(0)] log: LogId, #[n(1)] after: u64 },
    /// Brings entries from a sealer. They pass the fence.
    #[non_exhaustive]
    #[n(4)] Copy { #[n(0)] log: LogId, #[n(1)] batch: EntryBatch },
    /// Asks for the decided entries that follow `held`. `known` is what the caller knows to be decided.
    #[non_exhaustive]
    #[n(5)] Pull { #[n(0)] held: Frontier, #[n(1)] known: Frontier },
    /// Asks for the first chunk of a checkpoint, for a caller that has applied this much.
    #[non_exhaustive]
    #[n(6)] BeginTransfer { #[n(0)] applied: Frontier },
    /// Asks for the chunk of a checkpoint at `cursor`.
    #[non_exhaustive]
    #[n(7)] ContinueTransfer { #[n(0)] transfer: TransferId, #[n(1)] cursor: Cursor },
    /// Asks the holder of their keys to run these calls, for this start of the caller.
    #[non_exhaustive]
    #[n(8)] Forward { #[n(0)] nonce: Nonce, #[n(1)] calls: Vec<Call> },
    /// Says that the caller has requested leases on these keys. It gets no answer.
    #[non_exhaustive]
    #[n(9)] Wanted { #[n(0)] keys: Vec<Key> },
    /// Asks the receiver's partition to run these calls, for this start of a coordinator of any partition.
    #[non_exhaustive]
    #[n(10)] Remote { #[n(0)] nonce: Nonce, #[n(1)] calls: Vec<Call> },
    /// Raises a starvation barrier: for a moment, no new attempt gets an intent that writes these keys or
    /// ranges. It gets no answer.
    #[non_exhaustive]
    #[n(11)] Barrier { #[n(0)] keys: Vec<Key>, #[n(1)] ranges: Vec<KeyRange> },
    /// Asks the writer of `log` to apply `frontier`, which has the intent of the pause `number`, and then to say how far
    /// its writes reach.
    #[non_exhaustive]
    #[n(12)] Pause { #[n(0)] log: LogId, #[n(1)] number: Version, #[n(2)] frontier: Frontier },
    /// Asks a replica for the next changes of some watches. Each request has a number within the start `nonce`.
    #[non_exhaustive]
    #[n(13)] Watch { #[n(0)] nonce: Nonce, #[n(1)] requests: Vec<(u64, watch::Request)> },
    /// Says that the sender serves watches, and so wants to hear at once when an entry is decided. It has no answer.
    #[n(14)] Watching,
    /// Says that the entries of `known` are decided. It has no answer.
    #[non_exhaustive]
    #[n(15)] Decided { #[n(0)] known: Frontier },
    /// Asks which of these sessions are absent from the replica's store. If any are, the replica calls `SessionsEnded`.
    #[non_exhaustive]
    #[n(16)] CheckSessions { #[n(0)] sessions: Vec<Key> },
    /// Hints that these sessions have ended. It has no answer.
    #[non_exhaustive]
    #[n(17)] SessionsEnded { #[n(0)] sessions: Vec<Key> },
}

/// The answer to a [`PeerCall`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant explains its fields")]
#[cbor(flat)]
#[rustfmt::skip]
pub enum PeerAnswer {
    /// Answers `Ping`. `fenced` is the latest generation of the caller that the sender has fenced, and `lease_count` is
    /// how many keys the sender holds. `wall_ns` is the sender's clock, for quorum time. Level 1 has neither that nor `load`.
    #[non_exhaustive]
    #[n(0)] Pong {
        #[n(0)] nonce: Nonce,
        #[n(1)] round: Round,
        #[n(2)] known: Frontier,
        #[n(3)] fenced: Generation,
        #[n(4)] lease_count: u64,
        #[n(5)] wall_ns: Option<u64>,
        #[n(6)] load: Option<Load>,
    },
    /// Answers `Append` for a log that was not fenced when the call came.
    #[non_exhaustive]
    #[n(1)] Appended { #[n(0)] generation: Generation, #[n(1)] receipt: Receipt },
    /// Answers `Append` for a fenced log.
    #[non_exhaustive]
    #[n(2)] Refused { #[n(0)] generation: Generation },
    /// Answers `Fence`, once the fence is on disk. `end` is the last entry of that log which the sender holds.
    #[non_exhaustive]
    #[n(3)] Fenced { #[n(0)] log: LogId, #[n(1)] end: Option<Position> },
    /// Answers `Fetch`.
    #[non_exhaustive]
    #[n(4)] Fetched { #[n(0)] log: LogId, #[n(1)] batch: EntryBatch },
    /// Answers `Copy`.
    #[non_exhaustive]
    #[n(5)] Copied { #[n(0)] log: LogId, #[n(1)] receipt: Receipt },
    /// Answers `Pull`. `gone` says that some of the entries are only in a checkpoint now.
    #[non_exhaustive]
    #[n(6)] Pulled { #[n(0)] batches: Vec<(TmId, EntryBatch)>, #[n(1)] gone: bool },
    /// Brings the chunk of a checkpoint at `cursor`, and says where the next one starts.
    #[non_exhaustive]
    #[n(7)] Transferred {
        #[n(0)] transfer: TransferId,
        #[n(1)] cursor: Cursor,
        #[n(2)] chunk: Chunk,
        #[n(3)] next: Option<Cursor>,
    },
    /// Answers some of the calls of one or more `Forward` messages.
    #[non_exhaustive]
    #[n(8)] ForwardResults { #[n(0)] nonce: Nonce, #[n(1)] results: Vec<(CallNumber, CallResult)> },
    /// Answers some of the calls of one or more `Remote` messages.
    #[non_exhaustive]
    #[n(9)] RemoteResults {
        #[n(0)] nonce: Nonce,
        #[n(1)] results: Vec<(CallNumber, CallResult)>,
        #[n(2)] stamps: Option<StampBounds>,
    },
    /// Answers `Pause`. `frontier` has every write that `log` executed before it applied the pause, and `has_waiting` says
    /// whether any of the sender's transactions waits for an intent.
    #[non_exhaustive]
    #[n(10)] Paused { #[n(0)] log: LogId, #[n(1)] number: Version, #[n(2)] frontier: Frontier, #[n(3)] has_waiting: bool },
    /// Answers some requests of a `Watch`, by their numbers.
    #[non_exhaustive]
    #[n(11)] Watched { #[n(0)] nonce: Nonce, #[n(1)] replies: Vec<(u64, watch::Reply)> },
}

/// What a TM's partition judges stamps by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct StampBounds {
    /// The greatest id whose retry record was dropped.
    #[n(0)] pub floor: Option<TransactionId>,
    /// Quorum time as it was last known, or 0.
    #[n(1)] pub time_ns: u64,
    /// The latest that the true time may be, while there is a current quorum time.
    #[n(2)] pub upper_ns: Option<u64>,
}
