//! Sends one TM's entries to one replica until it has them all on disk. Writers and sealers both do that.

use std::time::Duration;

use super::context::Context;
use super::replica::LogCopy;
use super::{Receipt, Run};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Feed {
    /// What the replica has said that it holds.
    held: u64,
    /// Where the entries in flight begin.
    unanswered: u64,
    sent: u64,
    /// When the replica last made progress, or was last prodded.
    active_at: Duration,
    /// The last place that sending went back to, and when.
    rewound: Option<(u64, Duration)>,
}

impl Feed {
    /// A feed to a replica that probably has the entries up to `guess`.
    pub(super) fn new(guess: u64, now: Duration) -> Self {
        Feed { held: 0, unanswered: guess, sent: guess, active_at: now, rewound: None }
    }

    pub(super) fn held(&self) -> u64 {
        self.held
    }

    pub(super) fn handle_receipt(&mut self, context: &Context, receipt: Receipt) {
        match receipt {
            Receipt::Holds(length) if length > self.held => {
                self.held = length;
                self.unanswered = self.unanswered.max(length);
                self.sent = self.sent.max(length);
                self.active_at = context.now;
            }
            Receipt::Holds(_) => {}
            Receipt::Lacks(length) => {
                let length = length.max(self.held);
                // Every run that was sent after a lost one brings the same complaint.
                let is_repeat = |(to, at)| to == length && context.since(at) < context.limits.retry;
                if !self.rewound.is_some_and(is_repeat) {
                    (self.unanswered, self.sent) = (length, length);
                    self.rewound = Some((length, context.now));
                }
            }
        }
    }

    /// The next run to send toward the length `end`, which `copy` must hold.
    pub(super) fn poll(&mut self, context: &Context, copy: &LogCopy, end: u64) -> Option<Run> {
        if self.held >= end {
            return None;
        }
        let start = copy.start().length;
        if (start..end).contains(&self.sent)
            && copy.bytes_between(self.unanswered, self.sent) < context.limits.window_bytes
        {
            if self.unanswered == self.sent {
                self.active_at = context.now;
            }
            let run = copy.run(self.sent, end, context.limits.batch_bytes);
            self.sent = run.end();
            return Some(run);
        }
        // Asking where the replica stands is cheap, while sending it all again could bury a slow one. One
        // that needs entries which are gone from here is asked until it has caught up by itself.
        (context.since(self.active_at) >= context.limits.retry).then(|| {
            self.active_at = context.now;
            let length = self.sent.min(end).max(start);
            copy.run(length, length, 0)
        })
    }
}
