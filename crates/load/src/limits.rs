//! Every bound on a load, with its reason and what happens past it.

use std::time::Duration;

/// The most callers. A TM lets not many more transactions wait. A plan with more is refused.
pub const CALLERS: usize = 10_000;

/// How many callers a workload has unless it is given a number.
pub const DEFAULT_CALLERS: usize = 256;

/// The most keys. Each takes 33 bytes here, and its number has seven digits. A plan with more is refused.
pub const KEYS: usize = 10_000_000;

/// The longest time that a user may ask to have measured, so that a forgotten load ends.
pub const SECONDS: f64 = 3600.0;

/// Reads a time to measure for, which may have a fraction.
pub fn parse_seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=SECONDS).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or_else(|| format!("it must be from 0.01 to {SECONDS}"))
}

/// The most calls of one caller that may fail. The values of unknown writes are kept, and figures mean little
/// by then. One more ends the load with an error.
pub const CALLER_FAILURES: u32 = 1000;

/// How long a caller waits after a failed call, so that a store which refuses at once is not flooded.
pub(crate) const FAILURE_PAUSE: Duration = Duration::from_millis(10);

/// The longest latency that is told apart. A longer one counts as this.
pub(crate) const LATENCY: Duration = Duration::from_secs(600);

/// How many batches are in flight while keys are loaded, read back or deleted.
pub(crate) const BATCHES_IN_FLIGHT: usize = 4;

/// The keys in one such batch for DADTKV: few enough to hold no other transaction up for long.
pub(crate) const BATCH_KEYS: usize = 1000;

/// How long a plain gRPC call may take. After that, its outcome is unknown.
pub(crate) const UNARY_CALL: Duration = Duration::from_secs(10);
