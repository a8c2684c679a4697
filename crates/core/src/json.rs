//! The JSON forms of values and integers.

use std::fmt;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::de::{self, MapAccess, Unexpected, Visitor};
use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Value;

/// A [`Value`] as JSON. An integer is a number. Bytes are a string if they are UTF-8, and otherwise
/// `{"base64": "…"}`. An integer is also read from the form that a [`JsonInteger`] has.
///
/// ```
/// # use dadtkv_core::JsonValue;
/// let values = [7.into(), b"7".to_vec().into(), vec![0xff].into()].map(JsonValue);
/// assert_eq!(serde_json::to_string(&values)?, r#"[7,"7",{"base64":"/w=="}]"#);
/// # Ok::<(), serde_json::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JsonValue(pub Value);

/// An integer as JSON that JavaScript reads whole. It is a number up to 2^53, and past that `{"integer": "…"}`.
///
/// ```
/// # use dadtkv_core::JsonInteger;
/// let integers = [1_i64 << 53, -(1 << 53) - 1].map(JsonInteger);
/// assert_eq!(serde_json::to_string(&integers)?, r#"[9007199254740992,{"integer":"-9007199254740993"}]"#);
/// # Ok::<(), serde_json::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JsonInteger<T>(pub T);

const BASE64_FIELD: &str = "base64";
const INTEGER_FIELD: &str = "integer";

impl<T: Copy + Into<i128>> Serialize for JsonInteger<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let integer: i128 = self.0.into();
        if integer.unsigned_abs() <= 1 << 53 {
            return serializer.serialize_i64(integer as i64);
        }
        serializer.collect_map([(INTEGER_FIELD, integer.to_string())])
    }
}

impl<'de, T: TryFrom<i128>> Deserialize<'de> for JsonInteger<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let integer = deserializer.deserialize_any(IntegerVisitor)?;
        let out_of_range = |_| de::Error::custom(format_args!("the integer {integer} is out of range"));
        integer.try_into().map(JsonInteger).map_err(out_of_range)
    }
}

struct IntegerVisitor;

impl<'de> Visitor<'de> for IntegerVisitor {
    type Value = i128;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"an integer or {"integer": "…"}"#)
    }

    fn visit_i64<E: de::Error>(self, integer: i64) -> Result<i128, E> {
        Ok(integer.into())
    }

    fn visit_u64<E: de::Error>(self, integer: u64) -> Result<i128, E> {
        Ok(integer.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<i128, A::Error> {
        match only_entry(map)? {
            Some((field, digits)) if field == INTEGER_FIELD => digits.parse().map_err(bad_integer),
            _ => Err(de::Error::invalid_value(Unexpected::Map, &self)),
        }
    }
}

fn only_entry<'de, A: MapAccess<'de>>(mut map: A) -> Result<Option<(String, String)>, A::Error> {
    let is_known = |field: &String| [BASE64_FIELD, INTEGER_FIELD].contains(&field.as_str());
    let Some(field) = map.next_key()?.filter(is_known) else { return Ok(None) };
    let first = (field, map.next_value()?);
    Ok(map.next_key::<de::IgnoredAny>()?.is_none().then_some(first))
}

fn bad_integer<E: de::Error>(error: std::num::ParseIntError) -> E {
    E::custom(format_args!("bad integer: {error}"))
}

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

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Value, A::Error> {
        match only_entry(map)? {
            Some((field, digits)) if field == INTEGER_FIELD => {
                digits.parse().map(Value::Integer).map_err(bad_integer)
            }
            Some((field, text)) if field == BASE64_FIELD => BASE64_STANDARD
                .decode(text)
                .map(Value::from)
                .map_err(|error| de::Error::custom(format_args!("bad base64: {error}"))),
            _ => Err(de::Error::invalid_value(Unexpected::Map, &self)),
        }
    }
}
