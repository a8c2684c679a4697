//! Attempts that a busy coordinator begins ahead of time, so that its next groups need not wait for their `Begin`.
//!
//! A spare attempt is pending at its home and has no intent, just like any attempt before its first reservation. Only speed
//! depends on these rules.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::PartitionId;
use crate::tm::format::Attempt;

#[derive(Clone, Debug, Default)]
pub(super) struct SpareAttempts {
    /// The spare attempts, oldest first, each with the time when it was begun.
    attempts: Vec<(Attempt, Duration)>,
    /// When a group with each home last started.
    started_at: BTreeMap<PartitionId, Duration>,
}

impl SpareAttempts {
    /// Takes note that a group with this `home` starts. Returns whether the last did so within `interval`, in which case
    /// another is likely to follow.
    pub(super) fn handle_start(&mut self, home: PartitionId, now: Duration, interval: Duration) -> bool {
        self.started_at.insert(home, now).is_some_and(|at| now - at < interval)
    }

    pub(super) fn add(&mut self, attempt: Attempt, now: Duration) {
        self.attempts.push((attempt, now));
    }

    pub(super) fn take(&mut self, home: PartitionId) -> Option<(Attempt, Duration)> {
        self.attempts.extract_if(.., |(attempt, _)| attempt.home == home).next()
    }

    /// Takes the attempts that no group has needed for `lifetime`.
    pub(super) fn take_unused(&mut self, now: Duration, lifetime: Duration) -> Vec<Attempt> {
        self.attempts
            .extract_if(.., |(_, begun_at)| now - *begun_at >= lifetime)
            .map(|(attempt, _)| attempt)
            .collect()
    }
}
