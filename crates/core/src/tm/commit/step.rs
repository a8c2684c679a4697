//! The steps of a commit across partitions, and their answers.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::lease::Nonce;
use crate::{
    AbortCause, Item, Key, Outcome, PartitionId, Summary, TmId, Transaction, TransactionId, Version,
};

/// One try at committing a transaction across partitions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Attempt {
    /// The transaction.
    pub id: TransactionId,
    /// The version at which the home recorded it.
    pub number: Version,
    /// The partition that decides it.
    pub home: PartitionId,
    /// A hash of the transaction. A client that uses one id for two must not get a mixture of them.
    pub digest: u64,
}

/// What a partition is asked to do. It travels with a transaction, whose keys are the leases that it needs.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each variant explains its fields")]
pub enum Step {
    /// For the home: begin an attempt, unless one is pending or a transaction that `has_writes` has ended.
    Begin { has_writes: bool, digest: u64 },
    /// For the home: the coordinator is still at work.
    Touch(Attempt),
    /// For a participant: evaluate the transaction that comes with this, leave an intent, and vote.
    Prepare(Attempt),
    /// For the home: end the attempt with `outcome`, if it is still pending. `parts` are the keys that each
    /// participant needs in order to finish.
    Decide { attempt: Attempt, outcome: Arc<Outcome>, has_writes: bool, parts: Vec<(PartitionId, Vec<Key>)> },
    /// For the home: say how the attempt stands.
    Ask(Attempt),
    /// For the home: forget the attempt if it is still pending, and say how it stands.
    Abandon(Attempt),
    /// For the home: the same, unless it has been touched since it had this version.
    Expire(Attempt, Version),
    /// For a participant: end the attempt's intent. With no ruling, the attempt was never decided.
    Finish(Attempt, Option<Ruling>),
    /// For the home: every participant has finished.
    Forget(Attempt),
}

impl Step {
    /// The attempt that it is about, unless it is to begin one.
    pub(in crate::tm) fn attempt(&self) -> Option<Attempt> {
        match *self {
            Step::Begin { .. } => None,
            Step::Touch(attempt)
            | Step::Prepare(attempt)
            | Step::Decide { attempt, .. }
            | Step::Ask(attempt)
            | Step::Abandon(attempt)
            | Step::Expire(attempt, _)
            | Step::Finish(attempt, _)
            | Step::Forget(attempt) => Some(attempt),
        }
    }

    pub(in crate::tm) fn footprint_bytes(&self) -> usize {
        let Step::Decide { outcome, parts, .. } = self else { return 0 };
        outcome.footprint_bytes()
            + parts.iter().flat_map(|(_, keys)| keys).map(Key::footprint_bytes).sum::<usize>()
    }
}

/// All that a participant needs of an outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Ruling {
    /// Whether the writes take effect.
    pub is_commit: bool,
    /// The greatest version among the votes. The writes have the next.
    pub as_of: Version,
}

impl Ruling {
    pub(in crate::tm) fn of(outcome: &Outcome) -> Self {
        let (Outcome::Committed { as_of, .. } | Outcome::Aborted { as_of, .. }) = *outcome;
        Ruling { is_commit: matches!(outcome, Outcome::Committed { .. }), as_of }
    }

    pub(in crate::tm) fn version(self) -> Version {
        Version(self.as_of.0 + 1)
    }
}

/// The answer to a [`Step`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Progress {
    /// The attempt of this number is pending.
    Pending(Version),
    /// The transaction has this outcome.
    Decided(Arc<Outcome>),
    /// The home does not know the attempt. It was abandoned, or else is finished everywhere.
    Gone,
    /// The intent is in place.
    Voted(Box<Vote>),
    /// The intent is gone.
    Finished,
}

/// What one partition found.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Vote {
    /// The version of its intent, which is above that of every write that it saw.
    pub version: Version,
    /// What its part read, or else the first failure there and the place of the write that failed.
    pub result: Result<Vec<Option<Item>>, (AbortCause, u32)>,
    /// Its share of the range of each condition on one, as far as it got.
    pub summaries: Vec<Summary>,
    /// Its share of the scan.
    pub pin: Option<Pin>,
}

impl Vote {
    pub(in crate::tm) fn footprint_bytes(&self) -> usize {
        let reads = self.result.iter().flatten();
        128 + reads.map(|read| 64 + read.as_ref().map_or(0, |item| item.value.size_bytes())).sum::<usize>()
    }
}

/// Names a snapshot that a participant keeps for the coordinator of a scan.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Pin {
    /// The TM that keeps it.
    pub tm: TmId,
    /// Which start of that TM.
    pub nonce: Nonce,
    /// Which of its pins.
    pub number: u64,
}

/// Some leases stand for no key. A user's key of the same name would only share the lease.
const INTERNAL: &str = "\u{10ffff}#";

/// The lease under which a partition's decisions are read and written.
pub(in crate::tm) fn lease_on_decisions(partition: PartitionId) -> Key {
    format!("{INTERNAL}decisions/{}", partition.0).into()
}

/// The lease of an intent that has only ranges. Those are shared, and would not keep two copies of a step
/// from running at once.
pub(in crate::tm) fn lease_on_ranges(partition: PartitionId) -> Key {
    format!("{INTERNAL}ranges/{}", partition.0).into()
}

/// Whether the lease on `key` guards the workings of commits across partitions, and no key of a user.
pub fn is_internal_lease(key: &Key) -> bool {
    key.as_str().starts_with(INTERNAL)
}

/// The leases that a part's intent is finished under.
pub(in crate::tm) fn keys_of_part(part: &Transaction) -> Vec<Key> {
    let mut keys: Vec<Key> = part.keys().cloned().collect();
    keys.sort_unstable();
    keys.dedup();
    keys
}
