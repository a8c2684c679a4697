//! The JSON that several routes share. The comments on these types are also their descriptions in the OpenAPI document.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;
use std::time::Duration;

use bytes::Bytes;
use dadtkv_core::limits::TRANSACTION_OPERATIONS;
use dadtkv_core::{Expiry, JsonInteger, JsonValue, Key, Outcome, Response, Transaction, Version};
use http_body_util::Full;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{self, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use tonic::body::Body;

use super::exchange::Reply;

pub(super) fn bytes(body: &impl Serialize) -> Vec<u8> {
    let mut bytes = serde_json::to_vec(body).expect("plain data always encodes");
    bytes.push(b'\n');
    bytes
}

pub(super) fn with_type(body: Body) -> Reply {
    let mut reply = Reply::new(body);
    reply.headers_mut().insert(CONTENT_TYPE, const { HeaderValue::from_static("application/json") });
    reply
}

/// A reply that is small enough for its request's room.
pub(super) fn reply(body: &impl Serialize) -> Reply {
    with_type(Body::new(Full::new(Bytes::from(bytes(body)))))
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(transparent, bound = "T: Copy + Into<i128> + TryFrom<i128>")]
pub(super) struct Integer<T>(pub(super) JsonInteger<T>);

impl From<Version> for Integer<u64> {
    fn from(version: Version) -> Self {
        Integer(JsonInteger(version.0))
    }
}

impl<T> Integer<T> {
    pub(super) fn get(self) -> T {
        self.0.0
    }
}

impl<T> JsonSchema for Integer<T> {
    fn schema_name() -> Cow<'static, str> {
        "Integer".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let digits = json_schema!({"type": "string", "pattern": "^-?[0-9]{1,20}$"});
        json_schema!({
            "description": "A 64-bit integer. One past 2^53 is sent as an object, so that JavaScript gets it whole.",
            "oneOf": [
                {"type": "integer", "format": "int64"},
                {"type": "object", "properties": {"integer": digits}, "required": ["integer"], "additionalProperties": false},
            ],
        })
    }
}

#[derive(Deserialize)]
#[serde(transparent)]
pub(super) struct Value(JsonValue);

impl From<dadtkv_core::Value> for Value {
    fn from(value: dadtkv_core::Value) -> Self {
        Value(JsonValue(value))
    }
}

impl From<Value> for dadtkv_core::Value {
    fn from(Value(JsonValue(value)): Value) -> Self {
        value
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0.0.as_integer() {
            Some(integer) => JsonInteger(integer).serialize(serializer),
            None => self.0.serialize(serializer),
        }
    }
}

impl JsonSchema for Value {
    fn schema_name() -> Cow<'static, str> {
        "Value".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let base64 = json_schema!({"type": "string", "format": "byte"});
        json_schema!({
            "description": "An integer, or bytes. Bytes are a string if they are UTF-8, and otherwise in base64.",
            "oneOf": [
                generator.subschema_for::<Integer<i64>>(),
                {"type": "string"},
                {"type": "object", "properties": {"base64": base64}, "required": ["base64"], "additionalProperties": false},
            ],
        })
    }
}

/// A list of a transaction. It is refused as soon as it is too long, since a short element takes far more memory than text.
pub(super) struct List<T>(pub(super) Vec<T>);

impl<T> Default for List<T> {
    fn default() -> Self {
        List(Vec::new())
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(ListVisitor(PhantomData))
    }
}

struct ListVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for ListVisitor<T> {
    type Value = List<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a list of at most {TRANSACTION_OPERATIONS} elements")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<List<T>, A::Error> {
        let mut list = Vec::new();
        while let Some(element) = elements.next_element()? {
            if list.len() == TRANSACTION_OPERATIONS {
                return Err(de::Error::invalid_length(list.len() + 1, &self));
            }
            list.push(element);
        }
        Ok(List(list))
    }
}

/// Gives the latest write of `transaction` a time to live, if there is one.
pub(super) fn with_ttl(transaction: Transaction, ttl_ms: Option<u64>) -> Transaction {
    ttl_ms.map(Duration::from_millis).map(Expiry::After).into_iter().fold(transaction, Transaction::expiring)
}

/// A key and what it holds.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct Item {
    #[schemars(with = "String")]
    pub(super) key: Key,
    /// The value is null if the key is absent or deleted. A listing of keys only leaves it out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) value: Option<Option<Value>>,
    /// A later write of the key has a greater version.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) version: Option<Integer<u64>>,
    /// What is left of the key's time to live, if it has one. Only a read of the single key gives it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) ttl_ms: Option<u64>,
}

impl Item {
    pub(super) fn new(key: Key, value: Option<dadtkv_core::Value>, version: Option<Version>) -> Self {
        Item { key, value: Some(value.map(Value::from)), version: version.map(Integer::from), ttl_ms: None }
    }

    pub(super) fn read(key: Key, item: Option<&dadtkv_core::Item>) -> Self {
        Item::new(key, item.map(|it| it.value.clone()), item.map(|it| it.version))
    }
}

/// The transaction has taken effect, once.
#[derive(Serialize, JsonSchema)]
pub(super) struct Committed {
    #[schemars(extend("const" = "committed"))]
    outcome: &'static str,
    /// The version of the writes, if there are any.
    #[serde(skip_serializing_if = "Option::is_none")]
    version: Option<Integer<u64>>,
    /// What each of the reads found before the writes, in their order.
    #[serde(skip_serializing_if = "Option::is_none")]
    reads: Option<Vec<Item>>,
    /// How many keys the range deletes removed.
    #[serde(skip_serializing_if = "Option::is_none")]
    deleted: Option<u64>,
}

impl Committed {
    /// The commit of a transaction that has read `keys`, if its route has reads.
    pub(super) fn new(response: &Response, keys: Option<Vec<Key>>) -> Self {
        let (version, items) =
            (version_of(response).map(Integer::from), response.reads().unwrap_or_default());
        let reads = keys
            .map(|keys| keys.into_iter().zip(items).map(|(key, it)| Item::read(key, it.as_ref())).collect());
        Committed { outcome: "committed", version, reads, deleted: response.deleted() }
    }
}

pub(super) fn version_of(response: &Response) -> Option<Version> {
    if let Outcome::Committed { version, .. } = response.outcome { version } else { None }
}

/// The TM can commit.
#[derive(Serialize, JsonSchema)]
pub(super) struct Health {
    pub(super) ready: bool,
}
