//! Measures how slow the cluster is just now, so that load is not taken for a fault.
//!
//! Each figure is the longest recent wait for something that did come. It jumps up at once, and halves in
//! about two seconds.

use std::time::Duration;

use super::Round;
use crate::TmId;

/// What is left of a figure after each tick.
const DECAY: f64 = 0.98;

#[derive(Clone, Debug)]
pub(super) struct Pace {
    round_trips: Vec<Gauge<Round>>,
    flush: Gauge<u64>,
    decision: Duration,
    /// A longer wait counts as this long, so that an outage is soon forgotten.
    longest: Duration,
}

/// Times one numbered call at a time.
#[derive(Clone, Copy, Debug, Default)]
struct Gauge<N> {
    timed: Option<(N, Duration)>,
    peak: Duration,
}

impl Pace {
    pub(super) fn new(tm_count: usize, longest: Duration) -> Self {
        let round_trips = vec![Gauge::default(); tm_count];
        Pace { round_trips, flush: Gauge::default(), decision: Duration::ZERO, longest }
    }

    pub(super) fn make_room(&mut self, tm_count: usize) {
        self.round_trips.resize(tm_count, Gauge::default());
    }

    pub(super) fn handle_tick(&mut self) {
        let round_trips = self.round_trips.iter_mut().map(|gauge| &mut gauge.peak);
        for peak in round_trips.chain([&mut self.flush.peak, &mut self.decision]) {
            *peak = peak.mul_f64(DECAY);
        }
    }

    pub(super) fn handle_ping(&mut self, now: Duration, round: Round) {
        self.round_trips.iter_mut().for_each(|gauge| _ = gauge.timed.get_or_insert((round, now)));
    }

    pub(super) fn handle_pong(&mut self, now: Duration, from: TmId, round: Round) {
        let gauge = &mut self.round_trips[from.index()];
        // If a later round is answered first, the timed one was lost, which says nothing about speed.
        if let Some((timed, at)) = gauge.timed.take_if(|(timed, _)| *timed <= round)
            && timed == round
        {
            gauge.peak = gauge.peak.max((now - at).min(self.longest));
        }
    }

    pub(super) fn handle_write(&mut self, now: Duration, write: u64) {
        self.flush.timed.get_or_insert((write, now));
    }

    pub(super) fn handle_flushed(&mut self, now: Duration, count: u64) {
        if let Some((_, at)) = self.flush.timed.take_if(|(timed, _)| *timed <= count) {
            self.flush.peak = self.flush.peak.max((now - at).min(self.longest));
        }
    }

    /// Takes the time that the LMs took to decide a command.
    pub(super) fn handle_decision(&mut self, wait: Duration) {
        self.decision = self.decision.max(wait.min(self.longest));
    }

    pub(super) fn round_trip(&self, tm: TmId) -> Duration {
        self.round_trips[tm.index()].peak
    }

    /// The slowest of all that a commit or a release has to wait for.
    pub(super) fn slowest(&self) -> Duration {
        self.round_trips
            .iter()
            .map(|gauge| gauge.peak)
            .fold(self.flush.peak.max(self.decision), Duration::max)
    }
}
