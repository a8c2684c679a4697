//! Keeps a lasting trouble from flooding the log.

use std::sync::Mutex;
use std::time::Duration;

use tokio::time::Instant;

use crate::limits::LOG_INTERVAL;
use crate::lock;

/// Allows one line in each [`LOG_INTERVAL`].
#[derive(Default)]
pub(crate) struct Throttle(Mutex<Option<Instant>>);

impl Throttle {
    pub(crate) fn allows(&self) -> bool {
        self.allows_every(LOG_INTERVAL)
    }

    pub(crate) fn allows_every(&self, interval: Duration) -> bool {
        let mut last = lock(&self.0);
        let due = last.is_none_or(|last| last.elapsed() >= interval);
        if due {
            *last = Some(Instant::now());
        }
        due
    }
}

/// A throttle for each kind of cause, so that a flood of one kind hides no other.
#[derive(Default)]
pub(crate) struct Refusals(Mutex<std::collections::BTreeMap<String, Throttle>>);

impl Refusals {
    pub(crate) fn allows(&self, cause: &str) -> bool {
        // Causes come from a fixed list but for their numbers, and the cut keeps the rest bounded.
        let kind: String = cause.chars().filter(|c| c.is_ascii_alphabetic()).take(60).collect();
        let mut kinds = crate::lock(&self.0);
        let kind = if kinds.len() < 64 || kinds.contains_key(&kind) { kind } else { String::new() };
        kinds.entry(kind).or_default().allows()
    }
}
