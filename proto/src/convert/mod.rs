//! Between the public messages and `core`'s types: here the parts that requests and replies share.

mod extensions;
mod lifetimes;
mod reply;
mod request;
mod watch;

use dadtkv_core::{Condition, Item, Key, KeyRange, Summary, Test, TransactionId, Value, Version};
pub use reply::Reply;

use crate::v1::{self, condition, value};

/// A message lacks a field that it needs, or has one that only a later version knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0} is missing, or of an unknown kind")]
pub struct Malformed(pub(crate) &'static str);

fn text(key: &Key) -> String {
    key.as_str().to_owned()
}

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

pub(crate) fn value_of(value: Option<v1::Value>) -> Result<Value, Malformed> {
    Ok(match value.and_then(|value| value.kind).ok_or(Malformed("a value"))? {
        value::Kind::Integer(integer) => Value::Integer(integer),
        // A slice would keep its whole message in memory for as long as the value is stored.
        value::Kind::Bytes(bytes) => Value::from(bytes.to_vec()),
    })
}

impl v1::KeyValue {
    /// `key` with its `value`.
    pub fn new(key: &Key, value: &Value) -> Self {
        v1::KeyValue { key: text(key), value: Some(value.clone().into()) }
    }

    /// The key and the value.
    pub fn into_parts(self) -> Result<(Key, Value), Malformed> {
        Ok((self.key.into(), value_of(self.value)?))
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

impl v1::ScannedItem {
    /// `key` with its `item`.
    pub fn new(key: &Key, item: &Item) -> Self {
        v1::ScannedItem { key: text(key), item: Some(item.clone().into()) }
    }

    /// The key and the item.
    pub fn into_parts(self) -> Result<(Key, Item), Malformed> {
        Ok((self.key.into(), self.item.ok_or(Malformed("a scanned item"))?.try_into()?))
    }
}

impl From<&KeyRange> for v1::KeyRange {
    fn from(range: &KeyRange) -> Self {
        v1::KeyRange { start: text(range.start()), end: range.end().map(text) }
    }
}

pub(crate) fn range_of(range: Option<v1::KeyRange>) -> Result<KeyRange, Malformed> {
    Ok(match range.ok_or(Malformed("a range"))? {
        v1::KeyRange { start, end: Some(end) } => KeyRange::between(start, end),
        v1::KeyRange { start, end: None } => KeyRange::starting_at(start),
    })
}

impl From<Summary> for v1::Summary {
    fn from(Summary { count, latest }: Summary) -> Self {
        v1::Summary { count, latest: latest.0 }
    }
}

impl From<v1::Summary> for Summary {
    fn from(v1::Summary { count, latest }: v1::Summary) -> Self {
        Summary { count, latest: Version(latest) }
    }
}

impl From<&Condition> for v1::Condition {
    fn from(condition: &Condition) -> Self {
        let (key, test) = match condition {
            Condition::Key(key, test) => (key, test),
            Condition::Range(range, summary) => {
                let unchanged =
                    condition::Unchanged { range: Some(range.into()), summary: Some((*summary).into()) };
                return v1::Condition {
                    key: String::new(),
                    test: Some(condition::Test::Unchanged(unchanged)),
                };
            }
        };
        let test = match test {
            Test::Absent => Some(condition::Test::Absent(v1::Empty {})),
            Test::Present => Some(condition::Test::Present(v1::Empty {})),
            Test::Equals(value) => Some(condition::Test::Equals(value.clone().into())),
            Test::Version(version) => Some(condition::Test::Version(version.0)),
            Test::AtLeast(bound) => Some(condition::Test::AtLeast(*bound)),
            Test::AtMost(bound) => Some(condition::Test::AtMost(*bound)),
            _ => None,
        };
        v1::Condition { key: text(key), test }
    }
}

impl TryFrom<v1::Condition> for Condition {
    type Error = Malformed;

    fn try_from(v1::Condition { key, test }: v1::Condition) -> Result<Self, Malformed> {
        let test = match test.ok_or(Malformed("the test of a condition"))? {
            condition::Test::Absent(_) => Test::Absent,
            condition::Test::Present(_) => Test::Present,
            condition::Test::Equals(value) => Test::Equals(value_of(Some(value))?),
            condition::Test::Version(version) => Test::Version(Version(version)),
            condition::Test::AtLeast(bound) => Test::AtLeast(bound),
            condition::Test::AtMost(bound) => Test::AtMost(bound),
            condition::Test::Unchanged(condition::Unchanged { range, summary }) => {
                let summary = summary.ok_or(Malformed("the summary of a range"))?;
                return Ok(Condition::Range(range_of(range)?, summary.into()));
            }
        };
        Ok(Condition::Key(key.into(), test))
    }
}
