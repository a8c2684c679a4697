//! A follower's progress: how far one replica has got with one TM's entries, and what to send it next.
//!
//! Writers and sealers both keep one for each replica, until that replica has all their entries on disk.

use std::time::Duration;

use super::log_copy::LogCopy;
use crate::limits::Limits;
use crate::tm::format::{EntryBatch, Receipt};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct FollowerProgress {
    /// What the replica has said that it holds.
    held: u64,
    /// Where the entries in flight begin.
    unanswered: u64,
    sent: u64,
    /// When the replica last made progress, or was last probed.
    active_at: Duration,
    /// The last place that sending went back to, and when.
    rewound: Option<(u64, Duration)>,
}

impl FollowerProgress {
    /// The progress of a replica that probably has the entries up to `guess`.
    pub(super) fn new(guess: u64, now: Duration) -> Self {
        FollowerProgress { held: 0, unanswered: guess, sent: guess, active_at: now, rewound: None }
    }

    pub(super) fn held(&self) -> u64 {
        self.held
    }

    pub(super) fn bytes_in_flight(&self, copy: &LogCopy) -> usize {
        copy.bytes_between(self.unanswered, self.sent)
    }

    pub(super) fn handle_receipt(&mut self, limits: &Limits, now: Duration, receipt: Receipt) {
        match receipt {
            Receipt::Holds(length) if length > self.held => {
                self.held = length;
                self.unanswered = self.unanswered.max(length);
                self.sent = self.sent.max(length);
                self.active_at = now;
            }
            Receipt::Holds(_) => {}
            Receipt::Lacks(length) => {
                let length = length.max(self.held);
                // Every batch that was sent after a lost one brings the same receipt.
                let is_repeat = |(to, at)| to == length && now - at < limits.retry;
                if !self.rewound.is_some_and(is_repeat) {
                    (self.unanswered, self.sent) = (length, length);
                    self.rewound = Some((length, now));
                }
            }
        }
    }

    /// The next batch to send toward the length `end`, which `copy` must hold.
    pub(super) fn poll(
        &mut self,
        limits: &Limits,
        now: Duration,
        copy: &LogCopy,
        end: u64,
    ) -> Option<EntryBatch> {
        if self.held >= end {
            return None;
        }
        let start = copy.start().length;
        if (start..end).contains(&self.sent) && self.bytes_in_flight(copy) < limits.window_bytes {
            if self.unanswered == self.sent {
                self.active_at = now;
            }
            let batch = copy.batch(self.sent, end, limits.batch_bytes);
            self.sent = batch.end();
            return Some(batch);
        }
        // Asking where the replica stands is cheap, while sending it all again could overload a slow one. A
        // replica that needs entries which are gone from here is asked until it has caught up by itself.
        (now - self.active_at >= limits.retry).then(|| {
            self.active_at = now;
            let length = self.sent.min(end).max(start);
            copy.batch(length, length, 0)
        })
    }
}
