//! The lease formats at level 1, which is postcard over the types of release 0.1.0.
//!
//! Postcard goes by position, and these types are that release's public API, so nothing here may ever change.
#![allow(missing_docs, reason = "the current type that each one names explains its fields")]

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::view::{LogState, Wait};
use super::{command, message, view};
use crate::lease::numbers::{Nonce, Revision, Sequence, Slot};
use crate::level::frozen::{frozen, unchanged};
use crate::level::versioned;
use crate::membership::{Amendment, Membership};
use crate::{Frontier, Generation, Key, KeyRange, LmId, LogId, Position, TmId};

/// The level 1 form of [`format::Batch`](crate::lease::format::Batch).
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Batch {
    pub slot: Option<Slot>,
    pub commands: Vec<Command>,
}

/// The level 1 form of [`format::Command`](crate::lease::format::Command).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Command {
    Open { tm: TmId, previous: Generation, nonce: Nonce },
    Step { log: LogId, sequence: Sequence, step: Step },
    Seal { log: LogId, end: Option<Position> },
    Amend(Amendment),
}

/// The level 1 form of [`format::Operation`](crate::lease::format::Operation).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Step {
    Request(Vec<Key>),
    Release { keys: Vec<(Key, Sequence)>, frontier: Frontier },
    Confirm,
    RequestWithRanges(Vec<Key>, Vec<KeyRange>),
    ReleaseRanges { grant: Sequence, frontier: Frontier },
}

/// The level 1 form of [`format::Call`](crate::lease::format::Call).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Call {
    Poll { known: Option<Revision>, watch: bool },
    Propose(Vec<Command>),
}

/// The level 1 form of [`format::Report`](crate::lease::format::Report).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Report {
    pub leader: Option<LmId>,
    pub standing: Option<Standing>,
}

/// The level 1 form of [`format::LeaseView`](crate::lease::format::LeaseView).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Standing {
    pub revision: Revision,
    pub frontier: Frontier,
    pub logs: Vec<LogState>,
    pub waits: Vec<Wait>,
    pub recalls: Vec<(Key, Sequence)>,
    pub membership: Arc<Membership>,
}

versioned!(message::Call: Call, message::Report: Report, command::Batch: Batch, Vec<command::Command>: Vec<Command>);

unchanged!(LogState, Nonce, Revision, Sequence, Slot, Wait);

frozen!(struct Batch => command::Batch { slot, commands });
frozen!(struct Report => message::Report { leader, [standing] view });
frozen!(struct Standing => view::LeaseView { revision, frontier, logs, waits, recalls, membership; ranges });
frozen!(enum Command => command::Command {
    Open => Open { tm, previous, nonce },
    Step => Operate { log, sequence, [step] operation },
    Seal => Seal { log, end },
    Amend => Amend(amendment),
} later RaiseLevel);
frozen!(enum Step => command::Operation {
    Request => Request(keys),
    Release => Release { keys, frontier },
    Confirm => Confirm,
    RequestWithRanges => RequestWithRanges(keys, ranges),
    ReleaseRanges => ReleaseRanges { grant, frontier },
} later RequestAll, ReleaseExclusive);
frozen!(enum Call => message::Call {
    Poll => Poll { known, watch },
    Propose => Propose(commands),
});
