//! One TM's view of the lease table.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Command, Nonce, Sequence};
use crate::membership::Membership;
use crate::{Frontier, Generation, Key, LogId, TmId};

/// Counts the changes to the lease table. It is the same on every LM.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Revision(pub u64);

/// All that one TM needs to know of the table at one revision.
///
/// A request of its latest log is granted if the table has taken it and it is not among `waits`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Standing {
    /// The revision shown.
    pub revision: Revision,
    /// The maximum over all releases and seals in this TM's partition. It must be applied before a new grant is used.
    pub frontier: Frontier,
    /// The latest log of each TM, in the order of their ids.
    pub logs: Vec<LogState>,
    /// This TM's requests that are not yet granted, oldest first.
    pub waits: Vec<Wait>,
    /// The keys that this TM holds and another wants next, each with its grant.
    pub recalls: Vec<(Key, Sequence)>,
    /// The members. A log that is open here has the voters of its partition as its replicas.
    pub membership: Arc<Membership>,
}

impl Standing {
    /// The latest log of `tm`.
    pub fn log(&self, tm: TmId) -> LogState {
        self.logs.get(tm.index()).copied().unwrap_or_default()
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
            Command::Step { log, sequence, .. } => self.is_sealed(log) || self.log(log.tm).taken >= sequence,
            Command::Seal { log, .. } => self.is_sealed(log),
            Command::Amend(ref amendment) => !self.membership.awaits(amendment),
        }
    }
}

/// The latest log of a TM. All its earlier ones are sealed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct LogState {
    /// Its generation.
    pub generation: Generation,
    /// The start of the TM that opened it.
    pub nonce: Nonce,
    /// Whether it is sealed.
    pub sealed: bool,
    /// The last of its steps that the table took.
    pub taken: Sequence,
    /// The last of those that released keys.
    pub released: Sequence,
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
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Wait {
    /// The request.
    pub request: Sequence,
    /// The other TMs that stand in its way. None does while it waits for its epoch.
    pub blockers: Vec<Blocker>,
}

/// A TM whose latest log stands in the way of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Blocker {
    /// It holds one of the keys, or a range with one in it.
    Holder(TmId),
    /// It has an earlier request for such a key or range.
    Ahead(TmId),
}

impl Blocker {
    /// The TM in the way.
    pub fn tm(self) -> TmId {
        match self {
            Blocker::Holder(tm) | Blocker::Ahead(tm) => tm,
        }
    }
}
