//! When to repeat a call whose answer may be large.
//!
//! Each repeat queues another copy of the answer. At a fixed pace, those would bury a slow link, so the
//! wait doubles until answers come within it.

use std::time::Duration;

use super::context::Context;

/// How often the wait may double.
const DOUBLINGS: u32 = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Resend {
    called_at: Option<Duration>,
    doublings: u32,
}

impl Resend {
    pub(super) fn longest_wait(context: &Context) -> Duration {
        context.limits.retry * (1 << DOUBLINGS)
    }

    fn wait(&self, context: &Context) -> Duration {
        context.limits.retry * (1 << self.doublings)
    }

    pub(super) fn is_out(&self) -> bool {
        self.called_at.is_some()
    }

    /// Gives up on the call that is out, if it has waited long enough. Returns whether it did.
    pub(super) fn expire(&mut self, context: &Context) -> bool {
        let has_expired = self.called_at.is_some_and(|at| context.since(at) >= self.wait(context));
        if has_expired {
            *self = Resend { called_at: None, doublings: DOUBLINGS.min(self.doublings + 1) };
        }
        has_expired
    }

    pub(super) fn handle_called(&mut self, context: &Context) {
        self.called_at = Some(context.now);
    }

    pub(super) fn handle_answered(&mut self, context: &Context) {
        if self.called_at.take().is_some_and(|at| context.since(at) < self.wait(context) / 4) {
            self.doublings = self.doublings.saturating_sub(1);
        }
    }
}
