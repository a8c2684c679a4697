//! The time as a TM sees it, and timeouts that grow with the measured latency. Only progress depends on either.

use std::time::Duration;

use super::latency::LatencyEstimator;
use super::quorum_time::QuorumTime;
use crate::ServerId;
use crate::limits::Limits;

/// A timeout is at least this many times the wait that was measured.
const MARGIN: u32 = 4;

#[derive(Clone, Debug)]
pub(crate) struct Clock {
    /// How long this TM has been running, not counting its own pauses.
    now: Duration,
    wall_ns: u64,
    last_reading: Option<Duration>,
    pub(crate) latency: LatencyEstimator,
    pub(crate) quorum: QuorumTime,
    tick: Duration,
    silence: Duration,
    stretch: u32,
}

impl Clock {
    pub(crate) fn new(limits: &Limits, tm_count: usize) -> Self {
        let (&Limits { tick, silence, stretch, .. }, now) = (limits, Duration::ZERO);
        let latency = LatencyEstimator::new(tm_count, limits.patience);
        let quorum = QuorumTime::new(silence * stretch);
        Clock { now, wall_ns: 0, last_reading: None, latency, quorum, tick, silence, stretch }
    }

    /// Returns whether this TM has been paused for so long that its readings of other clocks are out of date.
    pub(crate) fn handle_reading(&mut self, monotonic: Duration, wall_ns: u64) -> bool {
        let elapsed = self.last_reading.replace(monotonic).map(|last| monotonic.saturating_sub(last));
        // A long gap is a pause of this TM, and says nothing about the silence of others.
        self.advance(elapsed.unwrap_or_default().min(2 * self.tick));
        self.wall_ns = wall_ns;
        elapsed >= Some(self.silence)
    }

    pub(crate) fn advance(&mut self, elapsed: Duration) {
        self.now += elapsed;
    }

    pub(crate) fn now(&self) -> Duration {
        self.now
    }

    /// Nanoseconds since 1970, by the driver's clock.
    pub(crate) fn wall_ns(&self) -> u64 {
        self.wall_ns
    }

    pub(crate) fn since(&self, then: Duration) -> Duration {
        self.now.saturating_sub(then)
    }

    /// `timeout`, or more while round trips, flushes or the LMs are slow.
    pub(crate) fn stretched(&self, timeout: Duration) -> Duration {
        self.stretched_by(timeout, self.latency.slowest())
    }

    fn stretched_by(&self, timeout: Duration, measured: Duration) -> Duration {
        (measured * MARGIN).min(timeout * self.stretch).max(timeout)
    }

    /// How long a silence may last under load.
    pub(crate) fn longest_silence(&self) -> Duration {
        self.silence * self.stretch
    }

    /// Whether `server` has been silent for too long, if it last answered at `heard_at`.
    pub(crate) fn is_silent(&self, server: ServerId, heard_at: Option<Duration>) -> bool {
        let measured = || match server {
            ServerId::Tm(tm) => self.latency.round_trip(tm),
            ServerId::Lm(_) => self.latency.slowest(),
        };
        heard_at.is_none_or(|at| {
            self.since(at) >= self.silence && self.since(at) >= self.stretched_by(self.silence, measured())
        })
    }
}
