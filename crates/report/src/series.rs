//! Throughput and latency over time, from every call.

use std::ops::Range;

use serde::Serialize;

use crate::calls::{Call, Outcome};
use crate::limits;

const SHORTEST_STEP_NS: u64 = 200_000_000;

/// The page's times: milliseconds from the start of the run, to the microsecond.
#[derive(Clone, Debug)]
pub(crate) struct Clock(pub(crate) Range<u64>);

pub(crate) fn milliseconds(ns: u64) -> f64 {
    (ns / 1000) as f64 / 1000.0
}

impl Clock {
    /// A time outside the run becomes its start or its end.
    pub(crate) fn at(&self, at_ns: u64) -> f64 {
        milliseconds(at_ns.clamp(self.0.start, self.0.end) - self.0.start)
    }
}

/// A call counts in the step in which it ended. A step in which none did has no latency.
#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Series {
    step: f64,
    at: Vec<f64>,
    committed: Vec<f64>,
    failed: Vec<f64>,
    median: Vec<Option<f64>>,
    slowest: Vec<Option<f64>>,
}

impl Series {
    pub(crate) fn of<'a>(calls: impl Iterator<Item = &'a Call>, clock: &Clock) -> Series {
        let length_ns = clock.0.end - clock.0.start;
        let count = (length_ns / SHORTEST_STEP_NS).clamp(1, limits::POINTS);
        let step_ns = length_ns.div_ceil(count).max(1);
        let mut steps = vec![(0, 0, Vec::new()); count as usize];
        for call in calls {
            let place = (call.time.end.saturating_sub(clock.0.start) / step_ns).min(count - 1);
            let (commit_count, failure_count, lengths) = &mut steps[place as usize];
            *commit_count += usize::from(call.outcome == Outcome::Committed && !call.is_step);
            *failure_count += usize::from(call.outcome != Outcome::Committed && !call.is_step);
            lengths.push(call.length_ns());
        }
        let mut series = Series { step: milliseconds(step_ns), ..Series::default() };
        let rate = |count: usize| (count as f64 * 1e10 / step_ns as f64).round() / 10.0;
        for (place, (commit_count, failure_count, mut lengths)) in (0..).zip(steps) {
            lengths.sort_unstable();
            series.at.push(milliseconds(place * step_ns + step_ns / 2));
            series.committed.push(rate(commit_count));
            series.failed.push(rate(failure_count));
            // The chart's scale is logarithmic, and has no zero.
            let shown = |ns: &u64| milliseconds(*ns.max(&1000));
            series.median.push(lengths.get(lengths.len() / 2).map(shown));
            series.slowest.push(lengths.last().map(shown));
        }
        series
    }
}
