//! Counts the calls that end within a stretch of time.

use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use serde::Serialize;

use crate::{Failure, limits};

/// What the callers saw in a stretch of time. Latencies are those of the commits, to three digits, and are
/// not numbers if there was none.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Figures {
    /// The length of the stretch.
    pub seconds: f64,
    /// The acknowledged commits.
    pub commits: u64,
    /// The acknowledged commits per second.
    pub commits_per_second: f64,
    /// The calls that may or may not have taken effect.
    pub unknown: u64,
    /// The calls that certainly had no effect.
    pub refused: u64,
    /// The median latency.
    pub p50_ms: f64,
    /// The latency that 99% kept to.
    pub p99_ms: f64,
    /// The latency that 99.9% kept to.
    pub p999_ms: f64,
    /// The longest latency.
    pub max_ms: f64,
    /// The longest time in which no caller had a commit. One that began before the stretch counts in full,
    /// and one that is still open counts so far.
    pub longest_gap_ms: f64,
}

pub(crate) struct Meter {
    began_at: Instant,
    last_commit_at: Instant,
    longest_gap: Duration,
    latencies_ns: Histogram<u64>,
    unknown: u64,
    refused: u64,
}

impl Meter {
    pub(crate) fn new(now: Instant) -> Meter {
        let latencies_ns =
            Histogram::new_with_max(limits::LATENCY.as_nanos() as u64, 3).expect("the bounds are valid");
        let longest_gap = Duration::ZERO;
        Meter { began_at: now, last_commit_at: now, longest_gap, latencies_ns, unknown: 0, refused: 0 }
    }

    pub(crate) fn handle_commit(&mut self, called_at: Instant, now: Instant) {
        self.latencies_ns.saturating_record((now - called_at).as_nanos() as u64);
        self.longest_gap = self.longest_gap.max(now - self.last_commit_at);
        self.last_commit_at = now;
    }

    pub(crate) fn handle_failure(&mut self, failure: &Failure) {
        match failure {
            Failure::Refused(_) => self.refused += 1,
            Failure::Unknown(_) => self.unknown += 1,
        }
    }

    pub(crate) fn commits(&self) -> u64 {
        self.latencies_ns.len()
    }

    /// Ends the stretch, and begins the next.
    pub(crate) fn take(&mut self, now: Instant) -> Figures {
        let (seconds, commits) = ((now - self.began_at).as_secs_f64(), self.commits());
        let latency_ms = |quantile| match commits {
            0 => f64::NAN,
            _ => self.latencies_ns.value_at_quantile(quantile) as f64 / 1e6,
        };
        let figures = Figures {
            seconds,
            commits,
            commits_per_second: commits as f64 / seconds,
            unknown: self.unknown,
            refused: self.refused,
            p50_ms: latency_ms(0.5),
            p99_ms: latency_ms(0.99),
            p999_ms: latency_ms(0.999),
            max_ms: latency_ms(1.0),
            longest_gap_ms: self.longest_gap.max(now - self.last_commit_at).as_secs_f64() * 1e3,
        };
        *self = Meter { last_commit_at: self.last_commit_at, ..Meter::new(now) };
        figures
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_counts_while_it_is_open_and_across_stretches() {
        let start = Instant::now();
        let at = |ms| start + Duration::from_millis(ms);
        let mut meter = Meter::new(start);
        meter.handle_commit(at(0), at(100));
        meter.handle_commit(at(100), at(250));
        meter.handle_failure(&Failure::Unknown(String::new()));
        let first = meter.take(at(1000));
        assert_eq!((first.commits_per_second, first.unknown, first.longest_gap_ms), (2.0, 1, 750.0));
        assert_eq!((first.p50_ms.round(), first.max_ms.round()), (100.0, 150.0));

        meter.handle_commit(at(250), at(1250));
        let second = meter.take(at(1500));
        assert_eq!((second.commits, second.unknown, second.longest_gap_ms), (1, 0, 1000.0));
        assert!(meter.take(at(2000)).p50_ms.is_nan());
    }
}
