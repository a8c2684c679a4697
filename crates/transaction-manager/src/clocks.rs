//! Names the owners of wrong clocks in the log, since the cluster works around them and nothing else would.

use std::time::Duration;

use dadtkv_core::TransactionId;
use dadtkv_proto::wire::StampRefusal;
use metrics::gauge;

use crate::limits::{CLOCK_WARNING_INTERVAL, CLOCK_WARNING_MS};

#[derive(Default)]
pub(crate) struct ClockWarnings {
    /// When this TM last warned of its own clock, and of a client's.
    own_at: Option<Duration>,
    client_at: Option<Duration>,
}

fn is_due(warned_at: &mut Option<Duration>, now: Duration) -> bool {
    let is_due = warned_at.is_none_or(|at| now >= at + CLOCK_WARNING_INTERVAL);
    *warned_at = if is_due { Some(now) } else { *warned_at };
    is_due
}

impl ClockWarnings {
    /// Takes how far this TM's clock is ahead of quorum time, if there is quorum time.
    pub(crate) fn handle_tick(&mut self, now: Duration, error_ns: Option<i64>) {
        let Some(error_ms) = error_ns.map(|error_ns| error_ns / 1_000_000) else { return };
        gauge!("dadtkv_clock_error_milliseconds").set(error_ms as f64);
        if error_ms.abs() >= CLOCK_WARNING_MS && is_due(&mut self.own_at, now) {
            let side = if error_ms > 0 { "ahead of" } else { "behind" };
            tracing::warn!(
                "this TM's clock is {} s {side} those of a quorum of its partition",
                error_ms.abs() / 1000
            );
        }
    }

    pub(crate) fn handle_refusal(&mut self, now: Duration, id: TransactionId, refusal: &StampRefusal) {
        if !refusal.expired && is_due(&mut self.client_at, now) {
            let seconds = id.stamp_ns.saturating_sub(refusal.clock_ns) / 1_000_000_000;
            tracing::warn!(%id, "refused a write whose client's clock is {seconds} s ahead of quorum time");
        }
    }
}
