//! What a transaction can require of the store.

use std::fmt;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use crate::{Item, Key, KeyRange, Summary, Value, Version};

/// Something that must hold just before a transaction, or it is aborted.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[cbor(flat)]
#[rustfmt::skip]
pub enum Condition {
    /// The key passes the test.
    #[n(0)] Key(#[n(0)] Key, #[n(1)] Test),
    /// The range still has the contents that a scan found, which this summary stands for.
    #[n(1)] Range(#[n(0)] KeyRange, #[n(1)] Summary),
}

/// What a [`Condition`] requires of one key. An absent key passes only [`Test::Absent`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[non_exhaustive]
#[cbor(flat)]
#[rustfmt::skip]
pub enum Test {
    /// The key has no value.
    #[n(0)] Absent,
    /// The key has a value.
    #[n(1)] Present,
    /// The key has this value.
    #[n(2)] Equals(#[n(0)] Value),
    /// The key has this version, so it has not been written since that was read.
    #[n(3)] Version(#[n(0)] Version),
    /// The key is an integer, and at least this.
    #[n(4)] AtLeast(#[n(0)] i64),
    /// The key is an integer, and at most this.
    #[n(5)] AtMost(#[n(0)] i64),
}

impl Test {
    /// The test that a key passes for as long as it stays as a read found it.
    pub fn unchanged(read: Option<&Item>) -> Self {
        read.map_or(Test::Absent, |item| Test::Version(item.version))
    }

    pub(crate) fn passes(&self, item: Option<&Item>) -> bool {
        let Some(Item { value, version, .. }) = item else { return *self == Test::Absent };
        match self {
            Test::Absent => false,
            Test::Present => true,
            Test::Equals(expected) => value == expected,
            Test::Version(expected) => version == expected,
            Test::AtLeast(bound) => value.as_integer().is_some_and(|integer| integer >= *bound),
            Test::AtMost(bound) => value.as_integer().is_some_and(|integer| integer <= *bound),
        }
    }
}

impl Condition {
    /// The value that the test compares with, if it has one.
    pub(crate) fn value(&self) -> Option<&Value> {
        match self {
            Condition::Key(_, Test::Equals(value)) => Some(value),
            _ => None,
        }
    }

    pub(crate) fn footprint_bytes(&self) -> usize {
        match self {
            Condition::Key(key, _) => key.footprint_bytes() + self.value().map_or(0, Value::size_bytes),
            Condition::Range(range, _) => range.footprint_bytes(),
        }
    }
}

/// Says what must hold.
impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Condition::Key(key, Test::Absent) => write!(f, "{key} is absent"),
            Condition::Key(key, Test::Present) => write!(f, "{key} is present"),
            Condition::Key(key, Test::Equals(value)) => write!(f, "{key} equals {}", value.brief()),
            Condition::Key(key, Test::Version(version)) => write!(f, "{key} has version {version}"),
            Condition::Key(key, Test::AtLeast(bound)) => write!(f, "{key} is at least {bound}"),
            Condition::Key(key, Test::AtMost(bound)) => write!(f, "{key} is at most {bound}"),
            Condition::Range(range, _) => write!(f, "nothing has changed in {range}"),
        }
    }
}
