//! The places at which a scenario can make a TM die.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A step of the protocol at which a TM can be told to die.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum CrashPoint {
    /// The TM has been granted a lease, and has not used it.
    AfterGrant,
    /// The TM has executed a write, which is on no disk and has been sent nowhere.
    BeforeFlush,
    /// The TM has flushed an entry of its own, and has sent it nowhere.
    AfterFlush,
    /// A transaction has ended, and its client has not been told.
    BeforeReply,
    /// The TM has stopped using a lease, and has not told the LMs.
    BeforeRelease,
    /// The TM has fenced a log on a quorum, and has neither copied nor sealed it.
    MidSeal,
    /// As a coordinator, the TM has begun an attempt, and has asked for no vote.
    BeforeVoteRequests,
    /// As a coordinator, the TM has the first vote, and has not asked for the rest.
    MidVoteRequests,
    /// As a coordinator, the TM has a decision, and has told nobody.
    AfterDecision,
    /// As a coordinator, the TM has told one participant of a decision, and not the rest.
    MidOutcome,
    /// As a participant, the TM has been asked for a vote, and has done nothing about it.
    BeforeVote,
    /// As a participant, the TM has committed an intent, and has not sent the vote.
    AfterVote,
    /// As a participant, the TM has sent its vote, and dies as the outcome arrives.
    BeforeOutcome,
    /// As a participant, the TM has committed an outcome, and has not confirmed that.
    BeforeConfirm,
}

impl CrashPoint {
    /// Every point, in the order of a transaction's path, and then those of a two-phase commit.
    pub const ALL: &[CrashPoint] = &[
        CrashPoint::AfterGrant,
        CrashPoint::BeforeFlush,
        CrashPoint::AfterFlush,
        CrashPoint::BeforeReply,
        CrashPoint::BeforeRelease,
        CrashPoint::MidSeal,
        CrashPoint::BeforeVoteRequests,
        CrashPoint::MidVoteRequests,
        CrashPoint::AfterDecision,
        CrashPoint::MidOutcome,
        CrashPoint::BeforeVote,
        CrashPoint::AfterVote,
        CrashPoint::BeforeOutcome,
        CrashPoint::BeforeConfirm,
    ];

    /// Whether only a two-phase commit reaches this point.
    pub fn needs_partitions(self) -> bool {
        self as u8 >= CrashPoint::BeforeVoteRequests as u8
    }

    /// Whether a TM reaches this point only by executing transactions or steps under leases of its own.
    pub(crate) fn is_reached_by_executing(self) -> bool {
        use CrashPoint::*;
        matches!(self, AfterGrant | BeforeFlush | AfterFlush | BeforeRelease)
    }

    /// Whether a TM may have to take the steps of a two-phase commit itself to reach this point.
    pub(crate) fn is_reached_by_running_steps(self) -> bool {
        use CrashPoint::*;
        self.is_reached_by_executing()
            || matches!(self, BeforeVote | AfterVote | BeforeOutcome | BeforeConfirm)
    }

    /// The point's name in a configuration.
    pub fn name(self) -> &'static str {
        match self {
            CrashPoint::AfterGrant => "after-grant",
            CrashPoint::BeforeFlush => "before-flush",
            CrashPoint::AfterFlush => "after-flush",
            CrashPoint::BeforeReply => "before-reply",
            CrashPoint::BeforeRelease => "before-release",
            CrashPoint::MidSeal => "mid-seal",
            CrashPoint::BeforeVoteRequests => "before-vote-requests",
            CrashPoint::MidVoteRequests => "mid-vote-requests",
            CrashPoint::AfterDecision => "after-decision",
            CrashPoint::MidOutcome => "mid-outcome",
            CrashPoint::BeforeVote => "before-vote",
            CrashPoint::AfterVote => "after-vote",
            CrashPoint::BeforeOutcome => "before-outcome",
            CrashPoint::BeforeConfirm => "before-confirm",
        }
    }
}

impl fmt::Display for CrashPoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
