//! What can be asked of the lease table.

use minicbor::{Decode, Encode};

use crate::lease::numbers::{Nonce, Sequence, Slot};
use crate::level::Level;
use crate::membership::Amendment;
use crate::{Frontier, Generation, Key, KeyRange, LogId, Position, TmId};

/// What the LMs agree on at once: one entry of the Raft log.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct Batch {
    /// With per-slot epochs, the leader's slot: requests then wait for a batch of a later slot. With
    /// `None`, every waiting request is decided by this batch.
    #[n(0)] pub slot: Option<Slot>,
    /// The commands, in the order in which they reached the leader.
    #[n(1)] pub commands: Vec<Command>,
}

impl Batch {
    /// A batch of `commands` in `slot`.
    pub fn new(slot: Option<Slot>, commands: Vec<Command>) -> Self {
        Batch { slot, commands }
    }
}

/// One change to the lease table. A command that is late or repeated changes nothing.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant explains its fields")]
#[cbor(flat)]
#[rustfmt::skip]
pub enum Command {
    /// Opens the next log of `tm`, if `previous` is its latest and is sealed, and the membership lets it write.
    /// `nonce` lets the TM tell its own log from one that a late command of an earlier start opened.
    #[non_exhaustive]
    #[n(0)] Open { #[n(0)] tm: TmId, #[n(1)] previous: Generation, #[n(2)] nonce: Nonce },
    /// Takes the operation that `log` has numbered `sequence`, if that is its next one and the log is not sealed.
    #[non_exhaustive]
    #[n(1)] Operate { #[n(0)] log: LogId, #[n(1)] sequence: Sequence, #[n(2)] operation: Operation },
    /// Fixes the final length of `log`, and frees its leases and requests. `end` is its last entry, which a
    /// quorum of TMs must hold, or `None` if it has no entries. The first seal decided wins.
    #[non_exhaustive]
    #[n(2)] Seal { #[n(0)] log: LogId, #[n(1)] end: Option<Position> },
    /// Takes a step of a change of members.
    #[n(3)] Amend(#[n(0)] Amendment),
    /// Raises the cluster's format level to `level`, if the membership still has the number `membership`. Every
    /// member of that membership must have marked its directory. The command has no form at level 1, and is
    /// encoded at `level`.
    #[non_exhaustive]
    #[n(4)] RaiseLevel { #[n(0)] membership: u64, #[n(1)] level: Level },
}

/// What an open log asks of the lease table.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant explains its fields")]
#[cbor(flat)]
#[rustfmt::skip]
pub enum Operation {
    /// Asks for these keys together, held already or not.
    #[n(0)] Request(#[n(0)] Vec<Key>),
    /// Gives `keys` back, each with the grant that is given up, so that a release which crosses a newer grant
    /// is ignored. The next holder must apply `frontier` first.
    #[non_exhaustive]
    #[n(1)] Release { #[n(0)] keys: Vec<(Key, Sequence)>, #[n(1)] frontier: Frontier },
    /// Changes no lease. Seeing it taken shows that a quorum of LMs is at work.
    #[n(2)] Confirm,
    /// Asks for these keys, and for no other log to hold any key in these ranges. Several logs may have
    /// the same range at once, since none writes under it.
    #[n(3)] RequestWithRanges(#[n(0)] Vec<Key>, #[n(1)] Vec<KeyRange>),
    /// Gives back the ranges of `grant`, but not its keys. The next holder of a key in them must apply
    /// `frontier` first.
    #[non_exhaustive]
    #[n(4)] ReleaseRanges { #[n(0)] grant: Sequence, #[n(1)] frontier: Frontier },
    /// Asks for `keys` and for the `shared` ranges as `RequestWithRanges` does, and for range leases on the `exclusive`
    /// ones. With `tolerates_holders`, other logs keep what they hold in the shared ranges, and only get nothing new there.
    #[non_exhaustive]
    #[n(5)] RequestAll {
        #[n(0)] keys: Vec<Key>,
        #[n(1)] shared: Vec<KeyRange>,
        #[n(2)] exclusive: Vec<KeyRange>,
        #[n(3)] tolerates_holders: bool,
    },
    /// Gives back parts of range leases, as `Release` gives back keys.
    #[non_exhaustive]
    #[n(6)] ReleaseExclusive { #[n(0)] ranges: Vec<(KeyRange, Sequence)>, #[n(1)] frontier: Frontier },
}

impl Command {
    /// A [`Command::RaiseLevel`].
    pub fn raise_level(membership: u64, level: Level) -> Self {
        Command::RaiseLevel { membership, level }
    }

    /// About how many bytes the command takes, to bound batches by.
    pub fn size_bytes(&self) -> usize {
        const OVERHEAD: usize = 64;
        match self {
            Command::Operate { operation, .. } => OVERHEAD + operation.size_bytes(),
            Command::Open { .. } | Command::Seal { .. } | Command::Amend(_) | Command::RaiseLevel { .. } => {
                OVERHEAD
            }
        }
    }
}

impl Operation {
    fn size_bytes(&self) -> usize {
        let key_bytes = |keys: &[Key]| keys.iter().map(Key::footprint_bytes).sum::<usize>();
        let range_bytes = |ranges: &[KeyRange]| ranges.iter().map(KeyRange::footprint_bytes).sum::<usize>();
        match self {
            Operation::Request(keys) => key_bytes(keys),
            Operation::Release { keys, .. } => keys.iter().map(|(key, _)| key.footprint_bytes()).sum(),
            Operation::RequestWithRanges(keys, ranges) => key_bytes(keys) + range_bytes(ranges),
            Operation::RequestAll { keys, shared, exclusive, .. } => {
                key_bytes(keys) + range_bytes(shared) + range_bytes(exclusive)
            }
            Operation::ReleaseExclusive { ranges, .. } => {
                ranges.iter().map(|(it, _)| it.footprint_bytes()).sum()
            }
            Operation::Confirm | Operation::ReleaseRanges { .. } => 0,
        }
    }
}
