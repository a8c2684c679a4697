//! Keys, values and versions.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::fmt;

use bytes::Bytes;
use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use crate::level::cbor;

/// The name of a value: any text. Cloning never allocates.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[serde(transparent)]
#[cbor(transparent)]
pub struct Key(#[cbor(n(0), with = "cbor::text")] SmolStr);

/// The order of `str`. Most keys are short, and a call to `memcmp` costs more than comparing them. Long keys may have
/// a long prefix in common, which `memcmp` passes many times faster.
impl Ord for Key {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let (mut left, mut right) = (self.0.as_bytes(), other.0.as_bytes());
        if left.len() > 64 {
            return left.cmp(right);
        }
        while let (Some((a, left_rest)), Some((b, right_rest))) =
            (left.split_first_chunk(), right.split_first_chunk())
        {
            if a != b {
                return u64::from_be_bytes(*a).cmp(&u64::from_be_bytes(*b));
            }
            (left, right) = (left_rest, right_rest);
        }
        left.iter().cmp(right)
    }
}

impl PartialOrd for Key {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Key {
    /// The key's text.
    #[inline]
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// About how much memory the key takes as part of a map or a list.
    pub(crate) fn footprint_bytes(&self) -> usize {
        self.0.len() + 64
    }
}

impl From<&str> for Key {
    fn from(text: &str) -> Self {
        Key(text.into())
    }
}

impl From<String> for Key {
    fn from(text: String) -> Self {
        Key(text.into())
    }
}

impl From<&String> for Key {
    fn from(text: &String) -> Self {
        Key(text.into())
    }
}

impl From<&Key> for Key {
    fn from(key: &Key) -> Self {
        key.clone()
    }
}

impl Borrow<str> for Key {
    fn borrow(&self) -> &str {
        &self.0
    }
}

/// Shows the key with its control characters escaped, so that it cannot steer a terminal.
impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c.is_control() {
            true => write!(f, "{}", c.escape_default()),
            false => write!(f, "{c}"),
        })
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What a key holds.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Value {
    /// A 64-bit signed integer.
    Integer(i64),
    /// Bytes that the store never looks into.
    Bytes(Bytes),
}

impl Value {
    /// The integer, if the value is one.
    pub fn as_integer(&self) -> Option<i64> {
        match self {
            Value::Integer(integer) => Some(*integer),
            Value::Bytes(_) => None,
        }
    }

    /// The bytes, unless the value is an integer.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        if let Value::Bytes(bytes) = self { Some(bytes) } else { None }
    }

    /// The value as text, or just its size if it would swamp a line.
    pub fn brief(&self) -> String {
        const LONGEST_BYTES: usize = 64;
        match self.size_bytes() {
            ..=LONGEST_BYTES => self.to_string(),
            size_bytes => format!("({size_bytes} bytes)"),
        }
    }

    /// What the value counts toward [`limits`](crate::limits).
    pub fn size_bytes(&self) -> usize {
        match self {
            Value::Integer(_) => 8,
            Value::Bytes(bytes) => bytes.len(),
        }
    }
}

impl From<i64> for Value {
    fn from(integer: i64) -> Self {
        Value::Integer(integer)
    }
}

impl From<Bytes> for Value {
    fn from(bytes: Bytes) -> Self {
        Value::Bytes(bytes)
    }
}

impl From<Vec<u8>> for Value {
    fn from(bytes: Vec<u8>) -> Self {
        Value::Bytes(bytes.into())
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        text.as_bytes().to_vec().into()
    }
}

impl From<String> for Value {
    fn from(text: String) -> Self {
        text.into_bytes().into()
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Value::Integer(integer) => write!(f, "{integer}"),
            Value::Bytes(bytes) => write!(f, "\"{}\"", bytes.escape_ascii()),
        }
    }
}

/// A Lamport clock that orders the writes of one key: a later write has a greater version, even after a
/// deletion.
///
/// All the writes of a transaction share one version. Versions start at 1 and have gaps, and
/// transactions with no key in common may have the same one.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode,
)]
#[serde(transparent)]
#[cbor(transparent)]
pub struct Version(#[n(0)] pub u64);

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_have_the_order_of_their_text() {
        let pieces = ["", "\0", "a", "é", "aaaaaaa", "aaaaaaaa", "baaaaaaa", "aaaaaaab", &"a".repeat(64)];
        let texts = Vec::from_iter(pieces.iter().flat_map(|a| pieces.map(|b| format!("{a}{b}"))));
        for (a, b) in texts.iter().flat_map(|a| texts.iter().map(move |b| (a, b))) {
            assert_eq!(Key::from(a).cmp(&Key::from(b)), a.cmp(b), "{a:?} {b:?}");
        }
    }
}
