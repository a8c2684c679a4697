//! The JSON form of a value.

use std::fmt;

use base64::prelude::{BASE64_STANDARD, Engine};
use dadtkv_core::Value;
use serde::de::{self, MapAccess, Unexpected, Visitor};
use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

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
