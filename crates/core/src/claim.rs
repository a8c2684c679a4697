//! How an interactive transaction tells others what it is working on.
//!
//! Its safety needs none of this, since its commit requires that all it read is unchanged. But that alone
//! lets short transactions starve a long one. So it claims each key that it touches, and a younger
//! transaction may not commit against a claim. Claims expire unless they are renewed, and a crash may lose
//! them, which costs only fairness.

use serde::{Deserialize, Serialize};

use crate::{Key, TransactionId};

/// Names an interactive transaction over all its retries, and ranks it: the smaller is the older.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Age(pub TransactionId);

/// What a key is claimed for. Two claims conflict unless both are for reading.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Access {
    /// It was read.
    Read,
    /// It will be written.
    Write,
}

/// Makes a one-shot transaction a step of an interactive one. If the step is aborted, all the claims go.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Claim {
    /// The interactive transaction.
    pub age: Age,
    /// How often it has been run before. A late step of an earlier attempt leaves the claims alone.
    pub attempt: u32,
    /// What the step does to its claims.
    pub action: ClaimAction,
}

/// What a step does to the claims of its interactive transaction.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum ClaimAction {
    /// Claims what the step reads or scans, for reading.
    Read,
    /// Claims these keys for writing.
    Write(Vec<Key>),
    /// Keeps the claims from expiring.
    Renew,
    /// Drops the claims. The step is aborted if it conflicts with the claim of an older transaction.
    Commit,
    /// Drops the claims. Whoever uses one of these keys next sees that at once, and others a moment later.
    Drop(Vec<Key>),
}

impl ClaimAction {
    /// The keys whose leases the action needs. Claims travel in the log, and so move with the leases.
    pub(crate) fn keys(&self) -> &[Key] {
        match self {
            ClaimAction::Write(keys) | ClaimAction::Drop(keys) => keys,
            ClaimAction::Read | ClaimAction::Renew | ClaimAction::Commit => &[],
        }
    }
}
