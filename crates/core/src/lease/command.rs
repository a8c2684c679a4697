//! What can be asked of the lease table.

use serde::{Deserialize, Serialize};

use crate::membership::Amendment;
use crate::{Frontier, Generation, Key, KeyRange, LogId, Position, TmId};

/// Numbers the steps of one log, from 1. A grant has the number of the request that it answers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Sequence(pub u64);

impl Sequence {
    /// The number after this one.
    #[must_use]
    pub fn next(self) -> Self {
        Sequence(self.0 + 1)
    }
}

/// Numbers the decided batches of lease requests, from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Epoch(pub u64);

/// Numbers the periods of a scenario, from 1. Slot 0 is the time before the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Slot(pub u32);

/// A random number that tells one start of a TM from every other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Nonce(pub u64);

/// What the LMs agree on at once: one entry of the openraft log.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Batch {
    /// With per-slot epochs, the leader's slot: requests then wait for a batch of a later slot. With
    /// `None`, every waiting request is decided by this batch.
    pub slot: Option<Slot>,
    /// The commands, in the order in which they reached the leader.
    pub commands: Vec<Command>,
}

/// One change to the lease table. A command that is late or repeated changes nothing.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Command {
    /// Opens the TM's next log, if `previous` is its latest and is sealed, and the membership lets it write.
    Open {
        /// The writer.
        tm: TmId,
        /// The generation that the new log follows.
        previous: Generation,
        /// Lets the TM tell its own log from one that a late command of an earlier start opened.
        nonce: Nonce,
    },
    /// Takes a log's next step, unless the log is sealed.
    Step {
        /// The log.
        log: LogId,
        /// The step's number.
        sequence: Sequence,
        /// The step.
        step: Step,
    },
    /// Fixes a log's final length, and frees its leases and requests. The first seal decided wins.
    Seal {
        /// The log.
        log: LogId,
        /// Its last entry, which a majority of TMs must hold. `None` if it has no entries.
        end: Option<Position>,
    },
    /// Takes a step of a change of members.
    Amend(Amendment),
}

/// What an open log asks of the table.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Step {
    /// Asks for these keys together, held already or not.
    Request(Vec<Key>),
    /// Gives keys back.
    Release {
        /// Each key, with the grant that is given up. A release that crosses a newer grant is ignored.
        keys: Vec<(Key, Sequence)>,
        /// What the next holder must apply first.
        frontier: Frontier,
    },
    /// Changes no lease. Seeing it taken shows that a majority of LMs is at work.
    Confirm,
    /// Asks for these keys, and for no other log to hold any key in these ranges. Several logs may have
    /// the same range at once, since none writes under it.
    RequestWithRanges(Vec<Key>, Vec<KeyRange>),
    /// Gives back the ranges of a grant, but not its keys.
    ReleaseRanges {
        /// The grant.
        grant: Sequence,
        /// What the next holder of a key in them must apply first.
        frontier: Frontier,
    },
}

impl Command {
    /// About how many bytes the command takes, to bound batches by.
    pub fn size_bytes(&self) -> usize {
        const OVERHEAD: usize = 64;
        match self {
            Command::Step { step, .. } => OVERHEAD + step.size_bytes(),
            Command::Open { .. } | Command::Seal { .. } | Command::Amend(_) => OVERHEAD,
        }
    }
}

impl Step {
    pub(crate) fn size_bytes(&self) -> usize {
        match self {
            Step::Request(keys) => keys.iter().map(Key::footprint_bytes).sum(),
            Step::Release { keys, .. } => keys.iter().map(|(key, _)| key.footprint_bytes()).sum(),
            Step::RequestWithRanges(keys, ranges) => keys
                .iter()
                .map(Key::footprint_bytes)
                .chain(ranges.iter().map(KeyRange::footprint_bytes))
                .sum(),
            Step::Confirm | Step::ReleaseRanges { .. } => 0,
        }
    }
}
