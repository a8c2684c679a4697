//! Plans that arrange the many things which one rare race needs at once.

use std::time::Duration;

use dadtkv_core::limits::Limits;
use rand::RngExt;

use crate::nemesis::Fault;
use crate::plan::{Generator, Plan};

impl Plan {
    /// Hasty retries give a transaction competing coordinators, which die at every step while its record is
    /// dropped.
    pub(crate) fn aimed_at_commits(mut self, rng: &mut Generator) -> Self {
        let record_bytes = rng.pick(&[0, 1000, Limits::default().record_bytes]);
        let (pending_lifetime, stamp_skew) = (rng.millis(&[400]), rng.millis(&[2000]));
        self.with_tms(Limits { record_bytes, pending_lifetime, stamp_skew, ..Limits::default() }, 1);
        (self.workload.client_count, self.workload.key_count) = (4, rng.pick(&[2, 4, 6]));
        (self.workload.locality, self.workload.attempt_timeout) = (0.0, rng.millis(&[40, 300]));
        self.network.latency.1 = rng.millis(&[1, 3]);
        self.faults =
            vec![Fault::CrashPoint, Fault::CrashPoint, Fault::QuickRestart, Fault::Freeze, Fault::OneWayCut];
        self.slot_length = None;
        let sizes = rng.pick(&[&[1, 1][..], &[3, 1], &[3, 3], &[1, 1, 1]]);
        self.split(rng, sizes)
    }

    /// A coordinator with a stalled disk can finish no step of its own, while its intents block a healthy partition.
    /// Only a deadline ends that, which per-slot epochs count in slots.
    pub(crate) fn aimed_at_stuck_steps(mut self, rng: &mut Generator) -> Self {
        self.with_tms(Limits::default(), 1);
        (self.workload.client_count, self.workload.key_count, self.workload.width) = (1, 2, 3);
        (self.workload.locality, self.workload.interactive_share, self.network.loss) = (0.0, 0.0, 0.0);
        self.storm = rng.millis(&[4000]);
        self.faults = vec![Fault::StalledCoordinator];
        (self.fault_interval, self.longest_fault) = (rng.millis(&[500]), rng.millis(&[100]));
        self.slot_length = Some(rng.millis(&[50]));
        self.split(rng, &[1, 3])
    }

    /// Replicas that catch up from journals, in small steps. The journals have entries that seals have dropped, and outlast
    /// checkpoints.
    pub(crate) fn aimed_at_journals(self, rng: &mut Generator) -> Self {
        let mut plan = self.aimed_at_seals(rng);
        let (checkpoint_bytes, batch_bytes) =
            (rng.pick(&[4000, 20_000, 1 << 20]), rng.pick(&[300, 1500, 1 << 20]));
        let window_bytes = rng.pick(&[1, 2000]);
        for limits in &mut plan.setup.tms {
            *limits =
                Limits { retained_bytes: 0, checkpoint_bytes, batch_bytes, window_bytes, ..limits.clone() };
        }
        plan.faults.extend([Fault::Crash, Fault::OneWayCut]);
        plan.longest_fault = rng.millis(&[1000, 3000]);
        plan
    }

    /// Two replicas are each ahead of the other only if they commit apart, and drop entries at once.
    pub(crate) fn aimed_at_merges(mut self, rng: &mut Generator) -> Self {
        let mut limits =
            Limits { retained_bytes: 0, transfer_retained_bytes: 0, forward_bytes: 0, ..Limits::default() };
        // The journal keeps this much for the peers, in stretches of a quarter of a batch.
        (limits.checkpoint_bytes, limits.batch_bytes) = (1, rng.pick(&[300, 1500]));
        if rng.0.random_bool(0.8) {
            (limits.record_bytes, limits.stamp_skew) =
                (rng.pick(&[0, 1000, 3000]), rng.millis(&[2000, 30_000]));
        }
        self.with_tms(limits, rng.pick(&[3, 5]));
        (self.workload.client_count, self.workload.key_count, self.workload.locality) = (4, 12, 0.95);
        (self.workload.read_only_share, self.workload.richness, self.workload.scan_share) = (0.1, 0.6, 0.0);
        self.faults = vec![Fault::OneWayCut, Fault::OneWayCut, Fault::OneWayCut, Fault::QuickRestart];
        (self.fault_interval, self.longest_fault) = (rng.millis(&[60, 150]), rng.millis(&[600]));
        self
    }

    /// The claims of readers overlap without a gap, and either their clocks or the writer's may be wrong by longer than
    /// the writer has.
    pub(crate) fn aimed_at_starvation(mut self, rng: &mut Generator) -> Self {
        const ERROR_US: i64 = 500_000_000;
        self.with_tms(Limits::default(), rng.pick(&[1, 3]));
        (self.workload.client_count, self.workload.key_count, self.workload.has_readers) = (6, 2, true);
        (self.workload.interactive_share, self.workload.longest_thought) = (0.3, rng.millis(&[400]));
        let (writer_us, readers_us) = rng.pick(&[(0, 0), (ERROR_US, 0), (0, -ERROR_US)]);
        self.clock_errors_us = [writer_us].into_iter().chain([readers_us; 5]).collect();
        (self.network.latency.1, self.slot_length) = (rng.millis(&[1, 3]), None);
        if rng.0.random() { self.split(rng, &[1, 1]) } else { self }
    }

    /// Records are dropped all the time, while one client's clock is ahead, and at times its TM's too. The other clocks
    /// stay right, so the floor must stay in the past.
    pub(crate) fn aimed_at_floors(mut self, rng: &mut Generator) -> Self {
        let limits = Limits {
            record_bytes: rng.pick(&[1000, 5000]),
            stamp_skew: rng.millis(&[30_000]),
            ..Limits::default()
        };
        self.with_tms(limits, 3);
        (self.workload.client_count, self.workload.read_only_share) = (rng.pick(&[1, 2, 4]), 0.1);
        let error_s = rng.pick(&[3, 25, 28_800]);
        (self.clock_errors_us, self.tm_clock_error_s) = (vec![error_s * 1_000_000], rng.pick(&[0, error_s]));
        self.faults.retain(|&fault| fault != Fault::ClockJump);
        self
    }

    /// One partition's only TM is ahead, and its client is further ahead. That client's writes to the other partition must be
    /// judged by the time there.
    pub(crate) fn aimed_at_relayed_stamps(mut self, rng: &mut Generator) -> Self {
        self.with_tms(Limits::default(), 1);
        (self.workload.width, self.workload.read_only_share) = (1, 0.1);
        (self.clock_errors_us, self.tm_clock_error_s) = (vec![7_200_000_000], 3600);
        self.faults.retain(|&fault| fault != Fault::ClockJump);
        self.split(rng, &[1, 1])
    }

    /// Two new keys are enough for a TM to ask for their range, from which others then carve keys, while scans and range
    /// deletes meet several holders.
    pub(crate) fn aimed_at_ranges(mut self, rng: &mut Generator) -> Self {
        for limits in &mut self.setup.tms {
            (limits.hint_bytes, limits.forward_bytes) = (16 << 10, rng.pick(&[0, 0, 300, 4000]));
        }
        (self.workload.client_count, self.workload.key_count) =
            (rng.pick(&[3, 4, 6]), rng.pick(&[8, 12, 20]));
        (self.workload.scan_share, self.workload.extension_share) = (rng.pick(&[0.1, 0.4]), 0.9);
        self.faults.truncate(rng.pick(&[0, 2, 14]));
        if rng.0.random_bool(0.3) { self.split(rng, &[3, 2]) } else { self }
    }

    /// A call for another partition has to reach a newcomer in the moment before it becomes a voter.
    pub(crate) fn aimed_at_newcomers(mut self, rng: &mut Generator) -> Self {
        self.with_tms(Limits::default(), 1);
        (self.workload.client_count, self.workload.key_count, self.workload.interactive_share) =
            (12, 12, 0.0);
        (self.workload.longest_pause, self.workload.width, self.workload.scan_share) =
            (rng.millis(&[600]), 1, 0.0);
        (self.network.reorders, self.network.loss, self.network.latency.1) = (true, 0.0, rng.millis(&[20]));
        (self.faults, self.fault_interval, self.storm) =
            (vec![Fault::MemberChange], rng.millis(&[40]), rng.millis(&[4000]));
        self.slot_length = None;
        self.split(rng, &[1, 1])
    }

    /// Races between competing sealers and a live writer need many things at once, so some runs arrange all of
    /// them.
    pub(crate) fn aimed_at_seals(mut self, rng: &mut Generator) -> Self {
        let limits = Limits { forward_bytes: rng.pick(&[0, 0, 0, 1000]), ..Limits::default() };
        self.with_tms(limits, rng.pick(&[3, 5, 5, 5]));
        (self.network.reorders, self.network.secrecy) = (true, 0.995);
        (self.workload.client_count, self.workload.key_count) = (6, rng.pick(&[2, 6]));
        (self.workload.read_only_share, self.workload.attempt_timeout) = (0.1, Duration::from_millis(40));
        self.faults = vec![
            Fault::SuspectedWriter,
            Fault::SuspectedWriter,
            Fault::SuspectedWriter,
            Fault::CrashDuringSeal,
        ];
        (self.fault_interval, self.longest_fault) = (rng.millis(&[60, 150]), rng.millis(&[200, 600]));
        (self.workload.interactive_share, self.slot_length) = (0.0, None);
        self
    }
}
