//! What a TM says to a transaction, as a response.

use dadtkv_core::tm::Unavailable;
use dadtkv_core::{AbortCause, Item, Outcome, Version};

use super::{Malformed, text};
use crate::v1::transact_response::Answer;
use crate::v1::unavailable::Cause;
use crate::v1::{self, aborted};

/// What a TM says to a transaction, with servers by name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// The transaction ended.
    Ended(Outcome),
    /// The TM cannot finish the transaction now.
    Unavailable {
        /// Why the TM cannot finish the transaction, unless only a later version knows this cause.
        cause: Option<Unavailable>,
        /// The servers that the TM cannot reach.
        unreachable: Vec<String>,
        /// The partition of the unreachable servers, if it is one that the transaction waits for.
        partition: Option<String>,
    },
    /// The TM refuses the id's stamp.
    BadStamp(v1::BadStamp),
}

const CAUSES: [(Unavailable, Cause); 10] = [
    (Unavailable::NoTmMajority, Cause::NoTmMajority),
    (Unavailable::NoLmMajority, Cause::NoLmMajority),
    (Unavailable::CatchingUp, Cause::CatchingUp),
    (Unavailable::BackingOff, Cause::BackingOff),
    (Unavailable::Busy, Cause::Busy),
    (Unavailable::Claimed, Cause::Claimed),
    (Unavailable::NoPartition, Cause::NoPartition),
    (Unavailable::Undecided, Cause::Undecided),
    (Unavailable::OutOfService, Cause::OutOfService),
    (Unavailable::Restoring, Cause::Restoring),
];

impl Reply {
    /// The TM cannot finish the transaction now, and no other server is to blame.
    pub fn unavailable(cause: Unavailable) -> Self {
        Reply::Unavailable { cause: Some(cause), unreachable: Vec::new(), partition: None }
    }
}

fn abort_message(cause: AbortCause) -> Option<aborted::Cause> {
    Some(match cause {
        AbortCause::ResultTooLarge { size_bytes } => aborted::Cause::ResultTooLarge(size_bytes),
        AbortCause::ConditionFailed { index, condition } => {
            aborted::Cause::ConditionFailed(aborted::FailedCondition {
                index,
                condition: Some((&condition).into()),
            })
        }
        AbortCause::Overflow(key) => aborted::Cause::Overflow(text(&key)),
        AbortCause::NotAnInteger(key) => aborted::Cause::NotAnInteger(text(&key)),
        AbortCause::Claimed(key) => aborted::Cause::Claimed(text(&key)),
        AbortCause::StoreFull { limit_bytes } => aborted::Cause::StoreFull(limit_bytes),
        _ => return None,
    })
}

fn abort_cause(message: Option<aborted::Cause>) -> Result<AbortCause, Malformed> {
    Ok(match message.ok_or(Malformed("the cause of an abort"))? {
        aborted::Cause::ResultTooLarge(size_bytes) => AbortCause::ResultTooLarge { size_bytes },
        aborted::Cause::ConditionFailed(aborted::FailedCondition { index, condition }) => {
            let condition = condition.ok_or(Malformed("the condition that failed"))?.try_into()?;
            AbortCause::ConditionFailed { index, condition }
        }
        aborted::Cause::Overflow(key) => AbortCause::Overflow(key.into()),
        aborted::Cause::NotAnInteger(key) => AbortCause::NotAnInteger(key.into()),
        aborted::Cause::StoreFull(limit_bytes) => AbortCause::StoreFull { limit_bytes },
        aborted::Cause::Claimed(key) => AbortCause::Claimed(key.into()),
    })
}

impl From<Reply> for v1::TransactResponse {
    fn from(reply: Reply) -> Self {
        let answer = match reply {
            Reply::Ended(Outcome::Committed { reads, version, as_of }) => Answer::Committed(v1::Committed {
                reads: reads.into_iter().map(|item| v1::Read { item: item.map(Into::into) }).collect(),
                version: version.map(|version| version.0),
                as_of: as_of.0,
            }),
            Reply::Ended(Outcome::Aborted { cause, as_of }) => {
                Answer::Aborted(v1::Aborted { cause: abort_message(cause), as_of: as_of.0 })
            }
            Reply::Unavailable { cause, unreachable, partition } => {
                let cause = CAUSES.iter().find(|pair| Some(pair.0) == cause).map(|pair| pair.1);
                Answer::Unavailable(v1::Unavailable {
                    cause: cause.unwrap_or_default().into(),
                    unreachable,
                    partition,
                })
            }
            Reply::BadStamp(bad_stamp) => Answer::BadStamp(bad_stamp),
        };
        v1::TransactResponse { answer: Some(answer) }
    }
}

impl TryFrom<v1::TransactResponse> for Reply {
    type Error = Malformed;

    fn try_from(response: v1::TransactResponse) -> Result<Self, Malformed> {
        Ok(match response.answer.ok_or(Malformed("the answer"))? {
            Answer::Committed(v1::Committed { reads, version, as_of }) => {
                let reads = reads.into_iter().map(|read| read.item.map(Item::try_from).transpose());
                let reads = reads.collect::<Result<_, _>>()?;
                Reply::Ended(Outcome::Committed {
                    reads,
                    version: version.map(Version),
                    as_of: Version(as_of),
                })
            }
            Answer::Aborted(v1::Aborted { cause, as_of }) => {
                Reply::Ended(Outcome::Aborted { cause: abort_cause(cause)?, as_of: Version(as_of) })
            }
            Answer::Unavailable(unavailable) => Reply::Unavailable {
                cause: CAUSES.iter().find(|pair| pair.1 == unavailable.cause()).map(|pair| pair.0),
                unreachable: unavailable.unreachable,
                partition: unavailable.partition,
            },
            Answer::BadStamp(bad_stamp) => Reply::BadStamp(bad_stamp),
        })
    }
}
