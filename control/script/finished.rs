//! How one transaction of a script ended, for people and as JSON.

use std::fmt;

use dadtkv_core::{Key, Value};
use dadtkv_history::{Ending, JsonValue};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json, json};

use crate::output;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Outcome {
    Committed,
    Aborted,
    Unknown,
}

impl From<&Ending> for Outcome {
    fn from(ending: &Ending) -> Self {
        match ending {
            Ending::Committed { .. } => Outcome::Committed,
            Ending::Aborted(_) => Outcome::Aborted,
            Ending::Unknown => Outcome::Unknown,
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Outcome::Committed => "committed",
            Outcome::Aborted => "aborted",
            Outcome::Unknown => "unknown",
        })
    }
}

/// The end of a `T` line, or of all that follows a `BEGIN`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Finished {
    pub(crate) at_ns: u64,
    /// The slot in which the transaction began.
    pub(crate) began_in: u32,
    /// The line at which the transaction ended.
    pub(crate) line: usize,
    pub(crate) outcome: Outcome,
    /// Why the transaction did not commit, unless the script asked for its abort.
    pub(crate) cause: Option<String>,
    pub(crate) tm: Option<String>,
    /// What the transaction read, if it committed.
    pub(crate) reads: Vec<(Key, Option<Value>)>,
    pub(crate) writes: Vec<(Key, Value)>,
}

impl Finished {
    pub(crate) fn to_json(&self) -> Json {
        let read = |(key, value): &(Key, Option<Value>)| {
            (key.as_str().to_owned(), json!(value.clone().map(JsonValue)))
        };
        let mut line = json!({"outcome": self.outcome.to_string(), "reads": Map::from_iter(self.reads.iter().map(read))});
        if let Some(cause) = &self.cause {
            line["cause"] = cause.as_str().into();
        }
        line
    }

    /// The ending in words, with at most `limit` of the reads and of the writes.
    pub(crate) fn describe(&self, limit: usize) -> String {
        let (Finished { outcome, reads, writes, .. }, mut parts) = (self, Vec::new());
        if !reads.is_empty() {
            let read = |(key, value): &(_, Option<Value>)| match value {
                Some(value) => format!("{key} = {}", value.brief()),
                None => format!("{key} absent"),
            };
            parts.push(format!(
                "read {}",
                output::list(reads.iter().take(limit).map(read), reads.len() as u64)
            ));
        }
        if !writes.is_empty() {
            let verb = if *outcome == Outcome::Committed { "wrote" } else { "meant to write" };
            let shown = writes.iter().take(limit).map(|(key, value)| format!("{key} = {}", value.brief()));
            parts.push(format!("{verb} {}", output::list(shown, writes.len() as u64)));
        }
        if parts.is_empty() { outcome.to_string() } else { format!("{outcome}: {}", parts.join("; ")) }
    }
}
