//! How a transaction ends.

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use crate::level::cbor;
use crate::{Condition, Key, TransactionId, Value, Version, limits};

/// What a read found.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[rustfmt::skip]
pub struct Item {
    /// The value.
    #[n(0)] pub value: Value,
    /// The version of the write that put the value there.
    #[n(1)] pub version: Version,
    /// The transaction that put the value there.
    #[n(2)] pub writer: TransactionId,
}

/// How a transaction ended. An outcome is final: every retry gets the same one.
///
/// `as_of` places the transaction among the writes of the keys and ranges that it names: it saw those with
/// versions up to that, and no others. Checkers need it, since an absent key has no version to show.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[cbor(flat)]
#[rustfmt::skip]
pub enum Outcome {
    /// The transaction took effect, once.
    #[n(0)] Committed {
        /// One item for each read, in their order. `None` is an absent key.
        #[cbor(n(0), with = "cbor::exact_list")] reads: Vec<Option<Item>>,
        /// The version of the transaction's writes, if it has any.
        #[n(1)] version: Option<Version>,
        /// The latest version that the transaction could see.
        #[n(2)] as_of: Version,
    },
    /// The transaction had no effect, and never will.
    #[n(1)] Aborted {
        /// Why the transaction was aborted.
        #[n(0)] cause: AbortCause,
        /// The latest version that the transaction could see.
        #[n(1)] as_of: Version,
    },
}

impl Outcome {
    /// About how much memory the outcome takes as a retry record.
    pub(crate) fn footprint_bytes(&self) -> usize {
        128 + match self {
            Outcome::Committed { reads, .. } => reads_bytes(reads),
            Outcome::Aborted { cause, .. } => match cause {
                AbortCause::ResultTooLarge { .. }
                | AbortCause::StoreFull { .. }
                | AbortCause::IdReused
                | AbortCause::IdempotencyKeyReused
                | AbortCause::OutcomeTooLarge { .. }
                | AbortCause::Untracked => 0,
                AbortCause::Repeated(record) => record.size_bytes(),
                AbortCause::ConditionFailed { condition, .. } => condition.footprint_bytes(),
                AbortCause::Overflow(key)
                | AbortCause::NotAnInteger(key)
                | AbortCause::Claimed(key)
                | AbortCause::NoSession(key)
                | AbortCause::OutOfBounds(key) => key.footprint_bytes(),
            },
        }
    }
}

/// About how much memory `reads` take.
pub(crate) fn reads_bytes(reads: &[Option<Item>]) -> usize {
    reads.iter().map(|read| 64 + read.as_ref().map_or(0, |item| item.value.size_bytes())).sum()
}

/// Why a transaction was aborted.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode, thiserror::Error)]
#[non_exhaustive]
#[cbor(flat)]
#[rustfmt::skip]
pub enum AbortCause {
    /// The values that the transaction read are more than [`limits::RESULT_BYTES`].
    #[error("it reads {size_bytes} bytes, and the limit is {}", limits::RESULT_BYTES)]
    #[n(0)] ResultTooLarge {
        /// The bytes of those values.
        #[n(0)] size_bytes: u64,
    },
    /// A condition does not hold. Of several that fail, this names the first.
    #[error("the condition that {condition} failed")]
    #[n(1)] ConditionFailed {
        /// The condition's place among the transaction's conditions, from 0.
        #[n(0)] index: u32,
        /// The condition.
        #[n(1)] condition: Condition,
    },
    /// An add to this key would leave the range of a 64-bit signed integer.
    #[error("adding to {0} would overflow a 64-bit integer")]
    #[n(2)] Overflow(#[n(0)] Key),
    /// An add to this key found bytes.
    #[error("cannot add to {0}, which holds bytes")]
    #[n(3)] NotAnInteger(#[n(0)] Key),
    /// The transaction is the commit of an interactive transaction, and an older one has claimed this key.
    #[error("an older open transaction has claimed {0}")]
    #[n(4)] Claimed(#[n(0)] Key),
    /// The transaction does more than read and delete, and a partition that it writes to is past its limit.
    #[error("the store is past its limit of {limit_bytes} bytes, and takes only reads and deletes")]
    #[n(5)] StoreFull {
        /// The partition's limit, in bytes.
        #[n(0)] limit_bytes: u64,
    },
    /// A different transaction has run under the same id. Servers tell a client so as the refusal of its call.
    #[error("its id belongs to a different transaction, which has already run; give each transaction an id of its own")]
    #[n(6)] IdReused,
    /// An add to this key would leave a sum outside its [bounds](crate::Transaction::add_within).
    #[error("adding to {0} would pass a bound")]
    #[n(7)] OutOfBounds(#[n(0)] Key),
    /// The step names a [read set](crate::Tracking) that its holder no longer has. Its claims stay, and it can be run again
    /// with conditions in place of the read set.
    #[error("its earlier reads are no longer tracked")]
    #[n(8)] Untracked,
    /// The transaction [renews](crate::Expiry::Renewal) this key, which is not a session, or is none any more.
    #[error("the session {0} has ended")]
    #[n(9)] NoSession(#[n(0)] Key),
    /// A different transaction has run under the same [idempotency key](crate::Transaction::idempotent).
    #[error("its idempotency key belongs to a different request, which has already run")]
    #[n(10)] IdempotencyKeyReused,
    /// The transaction has an idempotency key, and what it read is more than [`limits::KEPT_OUTCOME_BYTES`].
    #[error("its outcome has {size_bytes} bytes, and an idempotency key keeps at most {}", limits::KEPT_OUTCOME_BYTES)]
    #[n(11)] OutcomeTooLarge {
        /// About how much memory the outcome would take.
        #[n(0)] size_bytes: u64,
    },
    /// The same transaction has run under its idempotency key, and has left this record. Only logs have this cause, since a
    /// client gets the [first outcome](crate::Response::replayed) in its place.
    #[doc(hidden)]
    #[error("it has already run under its idempotency key")]
    #[n(12)] Repeated(#[n(0)] Value),
}
