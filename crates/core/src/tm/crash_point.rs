//! The places at which a scenario can make a TM die.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A step of the protocol at which a TM can be told to die.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum CrashPoint {
    /// It has been granted a lease, and has not used it.
    AfterGrant,
    /// It has executed a write, which is on no disk and has been sent nowhere.
    BeforeFlush,
    /// It has flushed an entry of its own, and has sent it nowhere.
    AfterFlush,
    /// A transaction has ended, and its client has not been told.
    BeforeReply,
    /// It has stopped using a lease, and has not told the LMs.
    BeforeRelease,
    /// It has fenced a log on a majority, and has neither copied nor sealed it.
    MidSeal,
}

impl CrashPoint {
    /// Every point, in the order of a transaction's path.
    pub const ALL: &[CrashPoint] = &[
        CrashPoint::AfterGrant,
        CrashPoint::BeforeFlush,
        CrashPoint::AfterFlush,
        CrashPoint::BeforeReply,
        CrashPoint::BeforeRelease,
        CrashPoint::MidSeal,
    ];

    /// Its name in a configuration.
    pub fn name(self) -> &'static str {
        match self {
            CrashPoint::AfterGrant => "after-grant",
            CrashPoint::BeforeFlush => "before-flush",
            CrashPoint::AfterFlush => "after-flush",
            CrashPoint::BeforeReply => "before-reply",
            CrashPoint::BeforeRelease => "before-release",
            CrashPoint::MidSeal => "mid-seal",
        }
    }
}

impl fmt::Display for CrashPoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
