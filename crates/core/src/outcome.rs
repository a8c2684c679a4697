//! How a transaction ends.

use serde::{Deserialize, Serialize};

use crate::{Condition, Key, TransactionId, Value, Version, limits};

/// What a read found.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Item {
    /// The value.
    pub value: Value,
    /// The version of the write that put it there.
    pub version: Version,
    /// The transaction that put it there.
    pub writer: TransactionId,
}

/// How a transaction ended. It is final: every retry gets the same one.
///
/// `as_of` places the transaction among the writes of the keys and ranges that it names: it saw those with
/// versions up to that, and no others. Checkers need it, since an absent key has no version to show.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Outcome {
    /// It took effect, once.
    Committed {
        /// One item for each read, in their order. `None` is an absent key.
        reads: Vec<Option<Item>>,
        /// The version of its writes, if it has any.
        version: Option<Version>,
        /// The latest version that it could see.
        as_of: Version,
    },
    /// It had no effect, and never will.
    Aborted {
        /// Why.
        cause: AbortCause,
        /// The latest version that it could see.
        as_of: Version,
    },
}

impl Outcome {
    /// About how much memory it takes as a retry record.
    pub(crate) fn footprint_bytes(&self) -> usize {
        let read_bytes = |read: &Option<Item>| 64 + read.as_ref().map_or(0, |item| item.value.size_bytes());
        128 + match self {
            Outcome::Committed { reads, .. } => reads.iter().map(read_bytes).sum(),
            Outcome::Aborted { cause, .. } => match cause {
                AbortCause::ResultTooLarge { .. } | AbortCause::StoreFull { .. } => 0,
                AbortCause::ConditionFailed { condition, .. } => condition.footprint_bytes(),
                AbortCause::Overflow(key) | AbortCause::NotAnInteger(key) | AbortCause::Claimed(key) => {
                    key.footprint_bytes()
                }
            },
        }
    }
}

/// Why a transaction was aborted.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum AbortCause {
    /// The values that it read are more than [`limits::RESULT_BYTES`].
    #[error("it reads {size_bytes} bytes, and the limit is {}", limits::RESULT_BYTES)]
    ResultTooLarge {
        /// The bytes of those values.
        size_bytes: u64,
    },
    /// A condition does not hold. This is the first such.
    #[error("the condition that {condition} failed")]
    ConditionFailed {
        /// Its place among the transaction's conditions, from 0.
        index: u32,
        /// The condition.
        condition: Condition,
    },
    /// An add to this key would leave the range of a 64-bit signed integer.
    #[error("adding to {0} would overflow a 64-bit integer")]
    Overflow(Key),
    /// An add to this key found bytes.
    #[error("cannot add to {0}, which holds bytes")]
    NotAnInteger(Key),
    /// It is the commit of an interactive transaction, and an older one has claimed this key.
    #[error("an older open transaction has claimed {0}")]
    Claimed(Key),
    /// It does more than read and delete, and a partition that it writes to is past its limit.
    #[error("the store is past its limit of {limit_bytes} bytes, and takes only reads and deletes")]
    StoreFull {
        /// That limit.
        limit_bytes: u64,
    },
}
