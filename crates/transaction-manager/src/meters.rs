//! What a TM tells Prometheus. With no exporter, each of these does nothing.

use std::time::Duration;

use dadtkv_core::tm::node::Node;
use dadtkv_core::tm::output::Answer;
use dadtkv_core::{Event, Outcome};
use metrics::{Counter, Histogram, counter, gauge, histogram};

use crate::watch::Census;

pub(crate) struct Meters {
    /// The count of commits for the status, which must work without an exporter.
    pub(crate) commit_count: u64,
    commits: Counter,
    aborts: Counter,
    refusals: Counter,
    latency: Histogram,
    lease_moves: Counter,
    seals: Counter,
    pub(crate) transfers: Counter,
}

impl Meters {
    pub(crate) fn new() -> Self {
        // A series that begins at its first event would hide that event from `increase`.
        counter!("dadtkv_stalled_clients_total").increment(0);
        counter!("dadtkv_evicted_snapshots_total").increment(0);
        Meters {
            commit_count: 0,
            commits: counter!("dadtkv_commits_total"),
            aborts: counter!("dadtkv_aborts_total"),
            refusals: counter!("dadtkv_refusals_total"),
            latency: histogram!("dadtkv_transaction_seconds"),
            lease_moves: counter!("dadtkv_lease_moves_total"),
            seals: counter!("dadtkv_seals_total"),
            transfers: counter!("dadtkv_store_transfers_total"),
        }
    }

    pub(crate) fn handle_answer(&mut self, answer: &Answer, latency: Duration) {
        let (Answer::Ended(outcome) | Answer::Scanned(outcome, _) | Answer::Pinned(outcome, _)) = answer
        else {
            return self.refusals.increment(1);
        };
        let is_commit = matches!(outcome.outcome, Outcome::Committed { .. });
        self.commit_count += u64::from(is_commit);
        if is_commit { &self.commits } else { &self.aborts }.increment(1);
        self.latency.record(latency);
    }

    pub(crate) fn handle_event(&self, event: &Event) {
        match event {
            Event::Granted { key_count, .. } => self.lease_moves.increment(*key_count as u64),
            Event::GrantedRange { .. } => self.lease_moves.increment(1),
            Event::Sealed { .. } => self.seals.increment(1),
            _ => {}
        }
    }

    pub(crate) fn handle_tick(&self, manager: &Node, watches: &Census) {
        gauge!("dadtkv_ready").set(u8::from(manager.is_ready()));
        gauge!("dadtkv_replica_lag_entries").set(manager.lag() as f64);
        gauge!("dadtkv_writers_slowed").set(u8::from(manager.is_slowed()));
        gauge!("dadtkv_keys").set(manager.store().key_count() as f64);
        gauge!("dadtkv_idempotency_keys").set(manager.store().idempotency_key_count() as f64);
        gauge!("dadtkv_range_leases").set(manager.range_lease_count() as f64);
        gauge!("dadtkv_store_bytes").set(manager.store().size_bytes() as f64);
        gauge!("dadtkv_sessions").set(manager.store().session_count() as f64);
        gauge!("dadtkv_expiring_keys").set(manager.store().expiring_count() as f64);
        counter!("dadtkv_expired_keys_total").absolute(manager.expired_count());
        gauge!("dadtkv_watchers").set(watches.count() as f64);
        gauge!("dadtkv_watch_lag_milliseconds").set(watches.lag().as_millis() as f64);
        gauge!("dadtkv_watch_history_bytes").set(manager.history_bytes() as f64);
    }
}

pub(crate) fn handle_stalled_client() {
    counter!("dadtkv_stalled_clients_total").increment(1);
}

pub(crate) fn handle_evicted_snapshot() {
    counter!("dadtkv_evicted_snapshots_total").increment(1);
}
