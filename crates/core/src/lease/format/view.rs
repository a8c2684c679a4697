//! A lease view: one TM's view of the lease table.

use std::sync::Arc;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use super::command::Command;
use crate::lease::numbers::{Nonce, Revision, Sequence};
use crate::level::cbor;
use crate::membership::Membership;
use crate::{Frontier, Generation, Key, KeyRange, LogId, TmId};

/// All that one TM needs to know of the table at one revision.
///
/// A request of its latest log is granted if the table has taken it and it is not among `waits`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct LeaseView {
    /// The revision shown.
    #[n(0)] pub revision: Revision,
    /// The maximum over all releases and seals in this TM's partition. It must be applied before a new grant is used.
    #[n(1)] pub frontier: Frontier,
    /// The latest log of each TM, in the order of their ids.
    #[n(2)] pub logs: Vec<LogState>,
    /// This TM's requests that are not yet granted, oldest first.
    #[n(3)] pub waits: Vec<Wait>,
    /// The keys that this TM holds and another wants next, each with its grant.
    #[n(4)] pub recalls: Vec<(Key, Sequence)>,
    /// The members. A log that is open here has the voters of its partition as its replicas.
    #[cbor(n(5), with = "cbor::shared")] pub membership: Arc<Membership>,
    /// What this TM needs to know about ranges. Level 1 leaves it out.
    #[n(6)] pub ranges: Option<RangeView>,
}

/// The part of a [`LeaseView`] that is about ranges.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct RangeView {
    /// The parts of this TM's range leases that another TM wants next, each with its grant.
    #[n(0)] pub recalls: Vec<(KeyRange, Sequence)>,
    /// This TM's grants of shared ranges that it has not given back.
    #[n(1)] pub shared: Vec<SharedGrant>,
    /// Which TM last asked for a lease on each range, in the order of the ranges.
    #[n(2)] pub hints: Vec<(KeyRange, RangeHint)>,
}

/// Who else is in the ranges of a shared lease, at the revision of its view.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct SharedGrant {
    /// The grant.
    #[n(0)] pub grant: Sequence,
    /// The other TMs whose latest logs hold a key or a range lease in the ranges.
    #[n(1)] pub holders: Vec<TmId>,
    /// Around each of the ranges that has no such holder, the widest range that has none either.
    #[n(2)] pub free: Vec<KeyRange>,
}

/// Names the TM that has a range lease, or soon will. Other TMs may have carved keys out of the range since.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct RangeHint {
    /// The TM.
    #[n(0)] pub tm: TmId,
    /// The revision at which the TM asked.
    #[n(1)] pub revision: Revision,
}

impl LeaseView {
    /// The latest log of `tm`.
    pub fn log(&self, tm: TmId) -> LogState {
        self.logs.get(tm.index()).copied().unwrap_or_default()
    }

    /// The name of the latest log of `tm`.
    pub(crate) fn latest_log(&self, tm: TmId) -> LogId {
        LogId { tm, generation: self.log(tm).generation }
    }

    /// Whether `log` is sealed.
    pub fn is_sealed(&self, log: LogId) -> bool {
        let latest = self.log(log.tm);
        latest.generation > log.generation || (latest.generation == log.generation && latest.sealed)
    }

    /// Whether `command` has had its effect, or can no longer have any.
    pub fn settles(&self, command: &Command) -> bool {
        match *command {
            Command::Open { tm, previous, .. } => {
                self.log(tm).generation > previous || !self.membership.lets_write(tm)
            }
            Command::Operate { log, sequence, .. } => {
                self.is_sealed(log) || self.log(log.tm).taken >= sequence
            }
            Command::Seal { log, .. } => self.is_sealed(log),
            Command::Amend(ref amendment) => !self.membership.awaits(amendment),
            // Only the leader of the LMs proposes a rise, and it looks at its own table.
            Command::RaiseLevel { .. } => false,
        }
    }
}

/// The latest log of a TM. All its earlier ones are sealed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[rustfmt::skip]
pub struct LogState {
    /// The log's generation.
    #[n(0)] pub generation: Generation,
    /// The start of the TM that opened the log.
    #[n(1)] pub nonce: Nonce,
    /// Whether the log is sealed.
    #[n(2)] pub sealed: bool,
    /// The last of the log's operations that the table took.
    #[n(3)] pub taken: Sequence,
    /// The last of the log's operations that released keys.
    #[n(4)] pub released: Sequence,
}

impl Default for LogState {
    fn default() -> Self {
        LogState {
            generation: Generation(0),
            nonce: Nonce(0),
            sealed: true,
            taken: Sequence(0),
            released: Sequence(0),
        }
    }
}

/// A request that is not yet granted.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[rustfmt::skip]
pub struct Wait {
    /// The request.
    #[n(0)] pub request: Sequence,
    /// The other TMs that block the request. None does while it waits for its epoch.
    #[n(1)] pub blockers: Vec<Blocker>,
}

/// A TM whose latest log blocks a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode)]
#[cbor(flat)]
#[rustfmt::skip]
pub enum Blocker {
    /// The TM holds one of the keys, or a range with one in it.
    #[n(0)] Holder(#[n(0)] TmId),
    /// The TM has an earlier request for one of the keys, or for a range with one in it.
    #[n(1)] Ahead(#[n(0)] TmId),
}

impl Blocker {
    /// The TM that blocks the request.
    pub fn tm(self) -> TmId {
        match self {
            Blocker::Holder(tm) | Blocker::Ahead(tm) => tm,
        }
    }
}
