//! The JSON form of records and values.
//!
//! These types are the file format, kept apart from those of `core` so that a change there cannot alter
//! it. Unknown fields are refused: to skip a mistyped or a newer one could pass a bad history.

use std::fmt;

use base64::prelude::{BASE64_STANDARD, Engine};
use dadtkv_core::{Item, Key, Transaction, TransactionId, Value, Version};
use serde::de::{self, MapAccess, Unexpected, Visitor};
use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Ending, Record};

/// A [`Value`] as JSON. An integer is a number. Bytes are a string if they are UTF-8, and otherwise
/// `{"base64": "…"}`.
///
/// ```
/// # use dadtkv_history::JsonValue;
/// let values = [7.into(), b"7".to_vec().into(), vec![0xff].into()].map(JsonValue);
/// assert_eq!(serde_json::to_string(&values)?, r#"[7,"7",{"base64":"/w=="}]"#);
/// # Ok::<(), serde_json::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JsonValue(pub Value);

const BASE64_FIELD: &str = "base64";

impl Serialize for JsonValue {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.0 {
            Value::Integer(integer) => serializer.serialize_i64(*integer),
            Value::Bytes(bytes) => match str::from_utf8(bytes) {
                Ok(text) => serializer.serialize_str(text),
                Err(_) => {
                    let mut map = serializer.serialize_map(Some(1))?;
                    map.serialize_entry(BASE64_FIELD, &BASE64_STANDARD.encode(bytes))?;
                    map.end()
                }
            },
        }
    }
}

impl<'de> Deserialize<'de> for JsonValue {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ValueVisitor).map(JsonValue)
    }
}

struct ValueVisitor;

impl<'de> Visitor<'de> for ValueVisitor {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"a 64-bit signed integer, a string or {"base64": "…"}"#)
    }

    fn visit_i64<E: de::Error>(self, integer: i64) -> Result<Value, E> {
        Ok(Value::Integer(integer))
    }

    fn visit_u64<E: de::Error>(self, integer: u64) -> Result<Value, E> {
        let too_large = |_| E::invalid_value(Unexpected::Unsigned(integer), &self);
        integer.try_into().map(Value::Integer).map_err(too_large)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Value, E> {
        Ok(text.as_bytes().to_vec().into())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Value, A::Error> {
        match (map.next_entry::<String, String>()?, map.next_key::<de::IgnoredAny>()?) {
            (Some((field, text)), None) if field == BASE64_FIELD => BASE64_STANDARD
                .decode(text)
                .map(Value::from)
                .map_err(|error| de::Error::custom(format_args!("bad base64: {error}"))),
            _ => Err(de::Error::invalid_value(Unexpected::Map, &self)),
        }
    }
}

/// A [`TransactionId`] as the text that logs and messages show.
pub(crate) mod id_text {
    use super::{Deserialize, Deserializer, Serializer, TransactionId, de};

    pub(crate) fn serialize<S: Serializer>(id: &TransactionId, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(id)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<TransactionId, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase", deny_unknown_fields)]
pub(crate) enum Line {
    Call {
        #[serde(with = "id_text")]
        id: TransactionId,
        at_ns: u64,
        client: String,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        reads: Vec<Key>,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        writes: Vec<JsonWrite>,
    },
    End {
        #[serde(with = "id_text")]
        id: TransactionId,
        at_ns: u64,
        outcome: JsonOutcome,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        reads: Vec<Option<JsonItem>>,
        #[serde(skip_serializing_if = "Option::is_none")]
        version: Option<Version>,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct JsonWrite {
    key: Key,
    value: JsonValue,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct JsonItem {
    value: JsonValue,
    version: Version,
    #[serde(with = "id_text")]
    writer: TransactionId,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum JsonOutcome {
    Committed,
    Aborted,
    Unknown,
}

impl From<Item> for JsonItem {
    fn from(Item { value, version, writer }: Item) -> Self {
        JsonItem { value: JsonValue(value), version, writer }
    }
}

impl From<JsonItem> for Item {
    fn from(JsonItem { value, version, writer }: JsonItem) -> Self {
        Item { value: value.0, version, writer }
    }
}

impl From<Record> for Line {
    fn from(record: Record) -> Self {
        match record {
            Record::Call { client, id, at_ns, transaction: Transaction { reads, writes, .. } } => {
                let writes =
                    writes.into_iter().map(|(key, value)| JsonWrite { key, value: JsonValue(value) });
                Line::Call { id, at_ns, client, reads, writes: writes.collect() }
            }
            Record::End { id, at_ns, ending } => {
                let (outcome, reads, version) = match ending {
                    Ending::Committed { reads, version } => (JsonOutcome::Committed, reads, version),
                    Ending::Aborted => (JsonOutcome::Aborted, Vec::new(), None),
                    Ending::Unknown => (JsonOutcome::Unknown, Vec::new(), None),
                };
                let reads = reads.into_iter().map(|item| item.map(JsonItem::from)).collect();
                Line::End { id, at_ns, outcome, reads, version }
            }
        }
    }
}

impl TryFrom<Line> for Record {
    type Error = &'static str;

    fn try_from(line: Line) -> Result<Self, Self::Error> {
        match line {
            Line::Call { id, at_ns, client, reads, writes } => {
                let mut transaction = Transaction::new();
                transaction.reads = reads;
                transaction.writes = writes.into_iter().map(|write| (write.key, write.value.0)).collect();
                Ok(Record::Call { client, id, at_ns, transaction })
            }
            Line::End { id, at_ns, outcome, reads, version } => {
                let ending = match outcome {
                    JsonOutcome::Committed => {
                        let reads = reads.into_iter().map(|item| item.map(Item::from)).collect();
                        Ending::Committed { reads, version }
                    }
                    _ if !reads.is_empty() || version.is_some() => {
                        return Err("only a committed transaction has reads or a version");
                    }
                    JsonOutcome::Aborted => Ending::Aborted,
                    JsonOutcome::Unknown => Ending::Unknown,
                };
                Ok(Record::End { id, at_ns, ending })
            }
        }
    }
}
