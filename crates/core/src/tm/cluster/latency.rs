//! Estimates how slow the cluster is just now, so that load is not taken for a fault.
//!
//! Each estimate is the longest recent wait for something that did come. It jumps up at once, and halves in
//! about two seconds.

use std::time::Duration;

use crate::TmId;
use crate::tm::format::Round;

/// What is left of an estimate after each tick.
const DECAY: f64 = 0.98;

#[derive(Clone, Debug)]
pub(crate) struct LatencyEstimator {
    round_trips: Vec<(Stopwatch<Round>, Duration)>,
    flush: Duration,
    decision: Duration,
    /// A longer wait counts as this long, so that an outage is soon forgotten.
    longest: Duration,
}

/// Times one of a series of numbered operations at a time.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stopwatch<N>(Option<(N, Duration)>);

impl<N: Ord + Copy> Stopwatch<N> {
    /// Begins to time the operation `number`, unless an earlier one is being timed.
    pub(crate) fn start(&mut self, now: Duration, number: N) {
        self.0.get_or_insert((number, now));
    }

    /// Records that the operations up to `done` are over. Returns the timed one and its wait, if it is among them.
    pub(crate) fn stop(&mut self, now: Duration, done: N) -> Option<(N, Duration)> {
        self.0.take_if(|(timed, _)| *timed <= done).map(|(timed, at)| (timed, now - at))
    }
}

impl LatencyEstimator {
    pub(crate) fn new(tm_count: usize, longest: Duration) -> Self {
        let round_trips = vec![Default::default(); tm_count];
        LatencyEstimator { round_trips, flush: Duration::ZERO, decision: Duration::ZERO, longest }
    }

    pub(crate) fn make_room(&mut self, tm_count: usize) {
        self.round_trips.resize(tm_count, Default::default());
    }

    pub(crate) fn handle_tick(&mut self) {
        let round_trips = self.round_trips.iter_mut().map(|(_, peak)| peak);
        for peak in round_trips.chain([&mut self.flush, &mut self.decision]) {
            *peak = peak.mul_f64(DECAY);
        }
    }

    pub(crate) fn handle_ping(&mut self, now: Duration, round: Round) {
        self.round_trips.iter_mut().for_each(|(stopwatch, _)| stopwatch.start(now, round));
    }

    pub(crate) fn handle_pong(&mut self, now: Duration, from: TmId, round: Round) {
        let (stopwatch, peak) = &mut self.round_trips[from.index()];
        // If a later round is answered first, the timed one was lost, which says nothing about speed.
        if let Some((_, wait)) = stopwatch.stop(now, round).filter(|(timed, _)| *timed == round) {
            *peak = wait.min(self.longest).max(*peak);
        }
    }

    /// Takes the time that a write waited for the disk.
    pub(crate) fn handle_flush(&mut self, wait: Duration) {
        self.flush = self.flush.max(wait.min(self.longest));
    }

    /// Takes the time that the LMs took to decide a command.
    pub(crate) fn handle_decision(&mut self, wait: Duration) {
        self.decision = self.decision.max(wait.min(self.longest));
    }

    pub(crate) fn round_trip(&self, tm: TmId) -> Duration {
        self.round_trips[tm.index()].1
    }

    /// The longest of the estimates, since a commit or a release may have to wait for any of them.
    pub(crate) fn slowest(&self) -> Duration {
        self.round_trips.iter().map(|(_, peak)| *peak).fold(self.flush.max(self.decision), Duration::max)
    }
}
