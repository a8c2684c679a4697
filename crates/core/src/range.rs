//! Ranges of keys.

use std::fmt;
use std::ops::{Bound, RangeBounds};

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use crate::{Key, Version};

/// The keys from a start up to an end, in the order of their UTF-8 bytes.
///
/// ```
/// # use dadtkv_core::KeyRange;
/// assert!(KeyRange::prefix("stock/").includes(&"stock/pears".into()));
/// assert!(!KeyRange::between("a", "b").includes(&"b".into()));
/// ```
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode)]
#[rustfmt::skip]
pub struct KeyRange {
    #[n(0)] start: Key,
    #[n(1)] end: Option<Key>,
}

impl KeyRange {
    /// Every key.
    pub fn all() -> Self {
        Self::starting_at("")
    }

    /// `start` and every key after it.
    pub fn starting_at(start: impl Into<Key>) -> Self {
        KeyRange { start: start.into(), end: None }
    }

    /// The keys from `start` on that come before `end`. There are none if `end` does not come later.
    pub fn between(start: impl Into<Key>, end: impl Into<Key>) -> Self {
        KeyRange { start: start.into(), end: Some(end.into()) }
    }

    /// The keys that begin with `prefix`.
    pub fn prefix(prefix: impl Into<Key>) -> Self {
        let start = prefix.into();
        let mut end = start.as_str().to_owned();
        while let Some(last) = end.pop() {
            if let Some(next) = (last..=char::MAX).nth(1) {
                end.push(next);
                return Self::between(start, end);
            }
        }
        Self::starting_at(start)
    }

    /// The first key that the range can include.
    pub fn start(&self) -> &Key {
        &self.start
    }

    /// The first key after the range, unless the range has no end.
    pub fn end(&self) -> Option<&Key> {
        self.end.as_ref()
    }

    /// Whether `key` lies in the range.
    pub fn includes(&self, key: &Key) -> bool {
        self.contains(key)
    }

    /// The part of the range that follows `key`. The range must include `key`.
    #[must_use]
    pub fn after(&self, key: &Key) -> Self {
        KeyRange { start: successor(key), end: self.end.clone() }
    }

    /// Whether the range can include no key at all.
    pub fn is_empty(&self) -> bool {
        self.end().is_some_and(|end| *end <= self.start)
    }

    /// The keys that are in both ranges.
    #[must_use]
    pub fn intersection(&self, other: &KeyRange) -> Self {
        let end = self.end().into_iter().chain(other.end()).min().cloned();
        KeyRange { start: self.start().max(other.start()).clone(), end }
    }

    /// The range that has only `key`.
    pub fn only(key: impl Into<Key>) -> Self {
        let key = key.into();
        Self::between(&key, successor(&key))
    }

    /// The part of the range up to and including `key`. The range must include `key`.
    pub(crate) fn through(&self, key: &Key) -> Self {
        Self::between(&self.start, successor(key))
    }

    /// The keys from `start` up to `end`, or to the last if there is no `end`.
    pub fn new(start: Key, end: Option<Key>) -> Self {
        KeyRange { start, end }
    }

    /// Whether the range has exactly one key, which is its start.
    pub(crate) fn is_one_key(&self) -> bool {
        self.end().and_then(|end| end.as_str().strip_suffix('\0')) == Some(self.start.as_str())
    }

    pub(crate) fn overlaps(&self, other: &KeyRange) -> bool {
        let start = self.start().max(other.start());
        self.includes(start) && other.includes(start)
    }

    /// Whether every key of `other` is in this range.
    pub(crate) fn covers(&self, other: &KeyRange) -> bool {
        let reaches_end = self.end().is_none_or(|end| other.end().is_some_and(|other| other <= end));
        other.is_empty() || (self.start <= other.start && reaches_end)
    }

    pub(crate) fn footprint_bytes(&self) -> usize {
        self.start.footprint_bytes() + self.end().map_or(0, Key::footprint_bytes)
    }
}

/// The first key after `key`.
fn successor(key: &Key) -> Key {
    [key.as_str(), "\0"].concat().into()
}

impl RangeBounds<Key> for KeyRange {
    fn start_bound(&self) -> Bound<&Key> {
        Bound::Included(&self.start)
    }

    fn end_bound(&self) -> Bound<&Key> {
        // Maps panic at a range that ends before it starts.
        self.end().map_or(Bound::Unbounded, |end| Bound::Excluded(end.max(&self.start)))
    }
}

impl fmt::Display for KeyRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.start.as_str(), &self.end) {
            ("", None) => write!(f, "all keys"),
            (_, None) => write!(f, "the keys from \"{}\" on", self.start),
            (_, Some(end)) => write!(f, "the keys from \"{}\" up to \"{end}\"", self.start),
        }
    }
}

/// Stands for the contents of a range, to tell later whether they have changed.
///
/// A summary is exact, not a hash. Any write to a range that was scanned has a greater version than all that
/// the scan saw, and a change that leaves no such version behind is a deletion, which lowers the count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[rustfmt::skip]
pub struct Summary {
    /// How many keys are present.
    #[n(0)] pub count: u64,
    /// The greatest of their versions, or 0 if there are none.
    #[n(1)] pub latest: Version,
}

impl Summary {
    /// The summary of these keys and `other`'s together, which must have none in common.
    #[must_use]
    pub fn with(self, other: Summary) -> Summary {
        Summary { count: self.count + other.count, latest: self.latest.max(other.latest) }
    }
}

impl FromIterator<Version> for Summary {
    fn from_iter<I: IntoIterator<Item = Version>>(versions: I) -> Self {
        versions.into_iter().fold(Summary::default(), |all, latest| all.with(Summary { count: 1, latest }))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_prefix_includes_just_the_keys_that_start_with_it() {
        let letters = ["", "\0", "a", "b", "\u{7f}", "\u{d7ff}", "\u{e000}", "\u{10ffff}"];
        let pairs: Vec<String> = letters.iter().flat_map(|a| letters.map(|b| format!("{a}{b}"))).collect();
        for prefix in &pairs {
            for key in pairs.iter().flat_map(|pair| letters.map(|c| format!("{pair}{c}"))) {
                let is_included = KeyRange::prefix(prefix.as_str()).includes(&key.as_str().into());
                assert_eq!(is_included, key.starts_with(prefix), "{prefix:?} {key:?}");
            }
        }
    }

    #[test]
    fn a_backward_range_is_empty() {
        let keys: BTreeSet<Key> = ["a", "b", "c"].map(Key::from).into();
        assert_eq!(keys.range(KeyRange::between("c", "a")).count(), 0);
        assert_eq!(keys.range(KeyRange::all().after(&"a".into())).count(), 2);
    }
}
