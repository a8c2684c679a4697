//! How an interactive transaction tells others what it is working on.
//!
//! Safety does not depend on claims, since a commit requires that all the transaction read is unchanged. But
//! that check alone lets short transactions starve a long one. So an interactive transaction claims each key
//! that it touches, and a younger transaction may not commit against a claim. Claims expire unless they are
//! renewed, and a crash may lose them, which costs only fairness.

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use crate::{Key, TransactionId};

/// Names an interactive transaction over all its retries, and ranks it: the smaller is the older.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode,
)]
#[cbor(transparent)]
pub struct Age(#[n(0)] pub TransactionId);

/// What a key is claimed for. Two claims conflict unless both are for reading.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode)]
#[cbor(flat)]
#[rustfmt::skip]
pub enum Access {
    /// The key was read.
    #[n(0)] Read,
    /// The key will be written.
    #[n(1)] Write,
}

/// Makes a one-shot transaction a step of an interactive one. If the step is aborted, all the claims go.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[rustfmt::skip]
pub struct Claim {
    /// The interactive transaction.
    #[n(0)] pub age: Age,
    /// How often the transaction has been run before. A late step of an earlier attempt leaves the claims
    /// alone.
    #[n(1)] pub attempt: u32,
    /// What the step does to its claims.
    #[n(2)] pub action: ClaimAction,
}

/// What a step does to the claims of its interactive transaction.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[cbor(flat)]
#[rustfmt::skip]
pub enum ClaimAction {
    /// Claims what the step reads or scans, for reading.
    #[n(0)] Read,
    /// Claims these keys for writing.
    #[n(1)] Write(#[n(0)] Vec<Key>),
    /// Keeps the claims from expiring.
    #[n(2)] Renew,
    /// Drops the claims. The step is aborted if it conflicts with the claim of an older transaction.
    #[n(3)] Commit,
    /// Drops the claims. Whoever uses one of these keys next sees that at once, and others a moment later.
    #[n(4)] Drop(#[n(0)] Vec<Key>),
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
