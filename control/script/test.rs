//! Holds an expectation against what was found.

use dadtkv_core::{Key, Value};
use dadtkv_scenario::{Comparison, Expected};
use serde::{Deserialize, Serialize};

use super::{Finished, Outcome};

/// Whether an expectation held, and what was found.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Test {
    pub(crate) holds: bool,
    pub(crate) got: String,
}

impl Test {
    pub(crate) fn of_number(comparison: Comparison, number: Option<i128>) -> Test {
        Test { holds: comparison.holds(number), got: number.map_or("absent".to_owned(), |it| it.to_string()) }
    }

    /// Tests a value, or a sum in which an absent key counts as 0, given the keys that the expectation is about.
    pub(crate) fn of_values<'a>(
        expected: &Expected,
        found: impl Iterator<Item = (&'a Key, Option<&'a Value>)>,
    ) -> Test {
        let integers = found.map(|(key, value)| match value {
            Some(Value::Bytes(_)) => Err(format!("bytes in {key}")),
            _ => Ok(value.and_then(Value::as_integer).map(i128::from)),
        });
        match (expected, integers.collect::<Result<Vec<_>, _>>()) {
            (Expected::Sum { comparison, .. }, Ok(all)) => {
                Test::of_number(*comparison, Some(all.iter().flatten().sum()))
            }
            (Expected::Value { comparison, .. }, Ok(all)) if !all.is_empty() => {
                Test::of_number(*comparison, all[0])
            }
            (_, found) => {
                Test { holds: false, got: found.err().unwrap_or_else(|| "no read of that key".to_owned()) }
            }
        }
    }

    /// Tests a script's `last` transaction. What it read is tested only if it committed.
    pub(super) fn of_transaction(expected: &Expected, last: &Finished) -> Option<Test> {
        let of_outcome = |wanted| Test { holds: last.outcome == wanted, got: last.outcome.to_string() };
        let reads = last.reads.iter().rev().map(|(key, value)| (key, value.as_ref()));
        Some(match expected {
            Expected::Committed => of_outcome(Outcome::Committed),
            Expected::Aborted => of_outcome(Outcome::Aborted),
            _ if last.outcome != Outcome::Committed => return None,
            Expected::Value { key, .. } => Test::of_values(expected, reads.filter(|(read, _)| *read == key)),
            _ => Test::of_values(expected, reads),
        })
    }
}
