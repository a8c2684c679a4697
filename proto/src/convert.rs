//! Between the public messages and `core`'s types.

use dadtkv_core::tm::Unavailable;
use dadtkv_core::{AbortCause, Item, Outcome, Transaction, TransactionId, Value, Version};

use crate::v1::transact_response::Answer;
use crate::v1::unavailable::Cause;
use crate::v1::{self, aborted, value};

/// A message lacks a field that it needs, or has one that only a later version knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0} is missing, or of an unknown kind")]
pub struct Malformed(&'static str);

/// What a TM says to a transaction, with servers by name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// The transaction ended.
    Ended(Outcome),
    /// The TM sends the client elsewhere.
    Unavailable {
        /// Why, unless only a later version knows this cause.
        cause: Option<Unavailable>,
        /// The servers that the TM cannot reach.
        unreachable: Vec<String>,
    },
    /// The TM refuses the id's stamp.
    BadStamp(v1::BadStamp),
}

const CAUSES: [(Unavailable, Cause); 5] = [
    (Unavailable::NoTmMajority, Cause::NoTmMajority),
    (Unavailable::NoLmMajority, Cause::NoLmMajority),
    (Unavailable::CatchingUp, Cause::CatchingUp),
    (Unavailable::BackingOff, Cause::BackingOff),
    (Unavailable::Busy, Cause::Busy),
];

impl From<TransactionId> for v1::TransactionId {
    fn from(TransactionId { stamp_ns, client }: TransactionId) -> Self {
        v1::TransactionId { stamp_ns, client }
    }
}

impl From<v1::TransactionId> for TransactionId {
    fn from(v1::TransactionId { stamp_ns, client }: v1::TransactionId) -> Self {
        TransactionId { stamp_ns, client }
    }
}

impl From<Value> for v1::Value {
    fn from(value: Value) -> Self {
        let kind = match value {
            Value::Integer(integer) => value::Kind::Integer(integer),
            Value::Bytes(bytes) => value::Kind::Bytes(bytes),
        };
        v1::Value { kind: Some(kind) }
    }
}

fn value_of(value: Option<v1::Value>) -> Result<Value, Malformed> {
    Ok(match value.and_then(|value| value.kind).ok_or(Malformed("a value"))? {
        value::Kind::Integer(integer) => Value::Integer(integer),
        // A slice would keep its whole message in memory for as long as the value is stored.
        value::Kind::Bytes(bytes) => Value::from(bytes.to_vec()),
    })
}

impl v1::Write {
    /// A write of `value` to `key`.
    pub fn new(key: &dadtkv_core::Key, value: &Value) -> Self {
        v1::Write { key: key.as_str().to_owned(), value: Some(value.clone().into()) }
    }

    /// The key and the value.
    pub fn into_parts(self) -> Result<(dadtkv_core::Key, Value), Malformed> {
        Ok((self.key.into(), value_of(self.value)?))
    }
}

impl v1::TransactRequest {
    /// The request that runs `transaction` under `id`.
    pub fn new(id: TransactionId, transaction: &Transaction) -> Self {
        v1::TransactRequest {
            id: Some(id.into()),
            reads: transaction.reads.iter().map(|key| key.as_str().to_owned()).collect(),
            writes: transaction.writes.iter().map(|(key, value)| v1::Write::new(key, value)).collect(),
        }
    }

    /// The id and the transaction.
    pub fn into_parts(self) -> Result<(TransactionId, Transaction), Malformed> {
        let mut transaction = Transaction::new();
        transaction.reads = self.reads.into_iter().map(Into::into).collect();
        transaction.writes = self.writes.into_iter().map(v1::Write::into_parts).collect::<Result<_, _>>()?;
        Ok((self.id.ok_or(Malformed("the transaction's id"))?.into(), transaction))
    }
}

impl From<Item> for v1::Item {
    fn from(Item { value, version, writer }: Item) -> Self {
        v1::Item { value: Some(value.into()), version: version.0, writer: Some(writer.into()) }
    }
}

impl TryFrom<v1::Item> for Item {
    type Error = Malformed;

    fn try_from(item: v1::Item) -> Result<Self, Malformed> {
        let writer = item.writer.ok_or(Malformed("the writer of a value"))?.into();
        Ok(Item { value: value_of(item.value)?, version: Version(item.version), writer })
    }
}

impl From<Reply> for v1::TransactResponse {
    fn from(reply: Reply) -> Self {
        let answer = match reply {
            Reply::Ended(Outcome::Committed { reads, version }) => Answer::Committed(v1::Committed {
                reads: reads.into_iter().map(|item| v1::Read { item: item.map(Into::into) }).collect(),
                version: version.map(|version| version.0),
            }),
            Reply::Ended(Outcome::Aborted(cause)) => Answer::Aborted(v1::Aborted {
                cause: match cause {
                    AbortCause::ResultTooLarge { size_bytes } => {
                        Some(aborted::Cause::ResultTooLarge(size_bytes))
                    }
                    _ => None,
                },
            }),
            Reply::Unavailable { cause, unreachable } => {
                let cause = CAUSES.iter().find(|pair| Some(pair.0) == cause).map(|pair| pair.1);
                Answer::Unavailable(v1::Unavailable { cause: cause.unwrap_or_default().into(), unreachable })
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
            Answer::Committed(v1::Committed { reads, version }) => {
                let reads = reads.into_iter().map(|read| read.item.map(Item::try_from).transpose());
                let reads = reads.collect::<Result<_, _>>()?;
                Reply::Ended(Outcome::Committed { reads, version: version.map(Version) })
            }
            Answer::Aborted(aborted) => match aborted.cause.ok_or(Malformed("the cause of an abort"))? {
                aborted::Cause::ResultTooLarge(size_bytes) => {
                    Reply::Ended(Outcome::Aborted(AbortCause::ResultTooLarge { size_bytes }))
                }
            },
            Answer::Unavailable(unavailable) => Reply::Unavailable {
                cause: CAUSES.iter().find(|pair| pair.1 == unavailable.cause()).map(|pair| pair.0),
                unreachable: unavailable.unreachable,
            },
            Answer::BadStamp(bad_stamp) => Reply::BadStamp(bad_stamp),
        })
    }
}
