//! Exponential backoff for a call whose answer may be large.
//!
//! Each repeat queues another copy of the answer. At a fixed rate those would overload a slow link, so the
//! wait doubles until answers come within it.

use std::time::Duration;

/// How often the wait may double.
const DOUBLINGS: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Resend {
    first_wait: Duration,
    called_at: Option<Duration>,
    doublings: u32,
}

impl Resend {
    pub(super) fn new(first_wait: Duration) -> Self {
        Resend { first_wait, called_at: None, doublings: 0 }
    }

    /// How long an exchange may make no progress before either end gives it up: twice the longest wait.
    pub(super) fn patience(first_wait: Duration) -> Duration {
        2 * first_wait * (1 << DOUBLINGS)
    }

    fn wait(&self) -> Duration {
        self.first_wait * (1 << self.doublings)
    }

    pub(super) fn is_out(&self) -> bool {
        self.called_at.is_some()
    }

    /// Gives up on the call that is out, if it has waited long enough. Returns whether it did.
    pub(super) fn expire(&mut self, now: Duration) -> bool {
        let has_expired = self.called_at.is_some_and(|at| now - at >= self.wait());
        if has_expired {
            (self.called_at, self.doublings) = (None, DOUBLINGS.min(self.doublings + 1));
        }
        has_expired
    }

    pub(super) fn handle_called(&mut self, now: Duration) {
        self.called_at = Some(now);
    }

    pub(super) fn handle_answered(&mut self, now: Duration) {
        if self.called_at.take().is_some_and(|at| now - at < self.wait() / 4) {
            self.doublings = self.doublings.saturating_sub(1);
        }
    }
}
