//! Work that one TM sends another, and what becomes of it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Answer, Progress, Unavailable, Work};
use crate::{Outcome, ServerId};

/// Numbers the forwards, or the errands, of one start of a TM.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ForwardId(pub u64);

/// Work on its way to the TM that seems to hold its keys, or to the partition that has them.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Forward {
    /// Pairs it with its [`Verdict`].
    pub number: ForwardId,
    /// The work.
    pub work: Work,
}

/// What became of a [`Forward`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Verdict {
    /// It ended, with all the proof that a client would have been given.
    Ended(Arc<Outcome>),
    /// It has to wait for an older interactive transaction.
    Claimed,
    /// It has to wait for a restore.
    Restoring,
    /// Some other TM should see to it. It may still take effect here.
    Refused,
    /// It is a step, and was taken.
    Stepped(Progress),
    /// It is an errand that has come before, and is under way.
    Working,
    /// It has waited long for an intent, whose home has these servers out of reach.
    Undecided(Vec<ServerId>),
    /// As [`Answer::BadStamp`].
    #[allow(missing_docs, reason = "the answer explains them")]
    BadStamp { expired: bool, good_stamp_ns: u64, clock_ns: u64 },
}

impl Verdict {
    /// What a client is told of it, if it is for a client at all.
    pub(super) fn into_answer(self) -> Option<Answer> {
        let unavailable = |cause, unreachable| Answer::Unavailable { cause, unreachable };
        Some(match self {
            Verdict::Ended(outcome) => Answer::Ended(outcome),
            Verdict::Claimed => unavailable(Unavailable::Claimed, Vec::new()),
            Verdict::Restoring => unavailable(Unavailable::Restoring, Vec::new()),
            Verdict::Undecided(unreachable) => unavailable(Unavailable::Undecided, unreachable),
            Verdict::BadStamp { expired, good_stamp_ns, clock_ns } => {
                Answer::BadStamp { expired, good_stamp_ns, clock_ns }
            }
            Verdict::Refused | Verdict::Stepped(_) | Verdict::Working => return None,
        })
    }

    pub(super) fn footprint_bytes(&self) -> usize {
        match self {
            Verdict::Ended(outcome) | Verdict::Stepped(Progress::Decided(outcome)) => {
                outcome.footprint_bytes()
            }
            Verdict::Stepped(Progress::Voted(vote)) => vote.footprint_bytes(),
            _ => size_of::<Verdict>(),
        }
    }
}
