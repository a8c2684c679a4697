//! What a key may hold, and what conditions and adds make of it.
//!
//! This is the checker's own account of their meaning. It shares no code with the store's.

use dadtkv_core::{Test, Value, Version};

use crate::History;
use crate::writes::{Bounds, Datum, Failure};

/// The integers from `low` to `high`. They are wide enough for any version, and for any sum of adds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Interval {
    pub(super) low: i128,
    pub(super) high: i128,
}

impl Interval {
    const INTEGERS: Interval = Interval { low: i64::MIN as i128, high: i64::MAX as i128 };

    pub(super) fn point(integer: impl Into<i128>) -> Interval {
        let integer = integer.into();
        Interval { low: integer, high: integer }
    }

    /// The least interval that covers both.
    pub(super) fn hull(one: Option<Interval>, other: Option<Interval>) -> Option<Interval> {
        let both = one.into_iter().chain(other);
        both.reduce(|one, other| Interval { low: one.low.min(other.low), high: one.high.max(other.high) })
    }

    pub(super) fn plus(self, other: Interval) -> Interval {
        Interval { low: self.low + other.low, high: self.high + other.high }
    }

    pub(super) fn contains(self, integer: impl Into<i128>) -> bool {
        (self.low..=self.high).contains(&integer.into())
    }

    fn meets(self, other: Interval) -> bool {
        self.low.max(other.low) <= self.high.min(other.high)
    }

    fn covers(self, other: Interval) -> bool {
        self.low <= other.low && other.high <= self.high
    }
}

/// One or more states of a key. For a single state, each `may_*` is exact.
#[derive(Clone, Copy)]
pub(super) enum State {
    Absent,
    Present { content: Content, versions: Interval },
}

#[derive(Clone, Copy)]
pub(super) enum Content {
    Integers(Interval),
    Bytes(u32),
}

/// The integer that an add starts from, if it can start.
pub(super) fn addend(value: Option<Datum>) -> Option<Interval> {
    State::new(value, Interval::point(0)).addends()
}

impl State {
    pub(super) fn new(value: Option<Datum>, versions: Interval) -> State {
        let content = match value {
            None => return State::Absent,
            Some(Datum::Integer(integer)) => Content::Integers(Interval::point(integer)),
            Some(Datum::Bytes(bytes)) => Content::Bytes(bytes),
        };
        State::Present { content, versions }
    }

    /// The versions that the key may have, unless it is absent.
    pub(super) fn versions(self) -> Option<Interval> {
        match self {
            State::Absent => None,
            State::Present { versions, .. } => Some(versions),
        }
    }

    /// Whether `test` may pass, or whether it may fail.
    pub(super) fn may_give(self, history: &History, test: &Test, passes: bool) -> bool {
        let State::Present { content, versions } = self else { return passes == (*test == Test::Absent) };
        let (actual, passing) = match (test, content) {
            (Test::Present, _) => return passes,
            (Test::Version(Version(version)), _) => (versions, Interval::point(*version)),
            (Test::Equals(value), Content::Bytes(bytes)) => {
                return passes == (history.values[bytes as usize] == *value);
            }
            (Test::Equals(Value::Integer(integer)), Content::Integers(actual)) => {
                (actual, Interval::point(*integer))
            }
            (Test::AtLeast(bound), Content::Integers(actual)) => {
                (actual, Interval { low: (*bound).into(), ..Interval::INTEGERS })
            }
            (Test::AtMost(bound), Content::Integers(actual)) => {
                (actual, Interval { high: (*bound).into(), ..Interval::INTEGERS })
            }
            _ => return !passes,
        };
        if passes { passing.meets(actual) } else { !passing.covers(actual) }
    }

    /// Whether adding `sum` within `bounds` may succeed (`None`), or may fail like this.
    pub(super) fn may_add(self, sum: i128, bounds: Bounds, failure: Option<Failure>) -> bool {
        let allowed = Interval { low: bounds.min.into(), high: bounds.max.into() };
        match (self.addends().map(|addends| addends.plus(Interval::point(sum))), failure) {
            (None, _) => failure == Some(Failure::NotAnInteger),
            (Some(totals), None) => allowed.meets(totals),
            (Some(totals), Some(Failure::Overflow)) => !Interval::INTEGERS.covers(totals),
            (Some(totals), Some(Failure::OutOfBounds)) => {
                Interval::INTEGERS.meets(totals) && !allowed.covers(totals)
            }
            (Some(_), Some(Failure::NotAnInteger)) => false,
        }
    }

    /// Whether adding `sum` may leave `total`.
    pub(super) fn may_total(self, sum: i128, total: i64) -> bool {
        self.addends().is_some_and(|addends| addends.contains(i128::from(total) - sum))
    }

    fn addends(self) -> Option<Interval> {
        match self {
            State::Absent => Some(Interval::point(0)),
            State::Present { content: Content::Integers(integers), .. } => Some(integers),
            State::Present { content: Content::Bytes(_), .. } => None,
        }
    }
}
