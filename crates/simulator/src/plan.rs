//! What a seed decides before its run begins.
//!
//! Each kind of fault and each tiny limit is on in only some runs. With all on at once, little would get
//! far enough to meet the rare states.

use std::time::Duration;

use dadtkv_core::limits::Limits;
use dadtkv_core::{PartitionId, Partitions, Placement};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use crate::nemesis::Fault;
use crate::workload::Workload;
use crate::{Setup, Weather};

#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub(crate) setup: Setup,
    pub(crate) weather: Weather,
    pub(crate) workload: Workload,
    pub(crate) faults: Vec<Fault>,
    /// The mean time between two faults.
    pub(crate) fault_interval: Duration,
    /// The longest that one lasts.
    pub(crate) longest_fault: Duration,
    /// How long faults go on.
    pub(crate) storm: Duration,
    /// With per-slot epochs, the length of a slot.
    pub(crate) slot_length: Option<Duration>,
}

/// Partitions called A, B and so on, from the index of each TM's.
pub fn lettered_partitions(of_tm: &[u16]) -> Partitions {
    let count = of_tm.iter().max().map_or(0, |last| usize::from(*last) + 1);
    let names = ('A'..).take(count).map(String::from).collect();
    Partitions::new(Placement::new(names), of_tm.iter().copied().map(PartitionId).collect())
}

struct Dice(Xoshiro256PlusPlus);

impl Dice {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.0).expect("there are choices")
    }

    fn millis(&mut self, choices: &[u64]) -> Duration {
        Duration::from_millis(self.pick(choices))
    }

    fn limits(&mut self) -> Limits {
        let mut limits = Limits::default();
        let tiny_share = self.pick(&[0.0, 0.3, 0.6]);
        for (limit, tiny) in [
            (&mut limits.waiting_transactions, &[1, 3][..]),
            (&mut limits.waiting_bytes, &[1, 600]),
            (&mut limits.uncommitted_bytes, &[0, 1000]),
            (&mut limits.batch_bytes, &[1, 300, 1500]),
            (&mut limits.window_bytes, &[1, 2000]),
            (&mut limits.backlog_bytes, &[0, 2000]),
            (&mut limits.checkpoint_bytes, &[1, 4000]),
            (&mut limits.record_bytes, &[0, 1000, 5000]),
            (&mut limits.lease_bytes, &[0, 70, 200]),
            (&mut limits.hint_bytes, &[0, 150]),
            (&mut limits.claim_bytes, &[0, 400]),
            (&mut limits.undecided, &[2, 6]),
            (&mut limits.range_requests, &[1]),
            (&mut limits.requests, &[1, 2]),
            (&mut limits.request_bytes, &[1, 300]),
            (&mut limits.retained_bytes, &[0, 1000, 4000]),
            (&mut limits.transfer_retained_bytes, &[0, 8000]),
        ] {
            if self.0.random_bool(tiny_share) {
                *limit = self.pick(tiny);
            }
        }
        // Forwarding keeps leases still, and it is their moves that have the most races.
        limits.forward_bytes = self.pick(&[0, 300, limits.forward_bytes, limits.forward_bytes]);
        limits.follow = self.millis(&[0, 100, 500]);
        limits.stretch = self.pick(&[1, 4]);
        limits.lag_entries = self.pick(&[0, 4, 1024, 1024]);
        limits.claim_lifetime = self.millis(&[100, 500, 3000]);
        limits.pending_lifetime = self.millis(&[400, 1500]);
        limits.stamp_skew = self.millis(&[2000, 600_000]);
        (limits.silence, limits.patience) = (self.millis(&[250, 600]), self.millis(&[300, 600, 1200]));
        limits
    }
}

impl Plan {
    pub(crate) fn draw(seed: u64) -> Self {
        let mut dice = Dice(Xoshiro256PlusPlus::seed_from_u64(seed));
        let tm_count = dice.pick(&[1, 2, 3, 3, 3, 3, 3, 4, 5, 5]);
        let (shared, is_mixed) = (dice.limits(), dice.0.random_bool(0.2));
        let tms = (0..tm_count).map(|_| if is_mixed { dice.limits() } else { shared.clone() }).collect();
        let partitions = Partitions::single(tm_count);
        let setup =
            Setup { seed: dice.0.random(), tms, partitions, lm_count: dice.pick(&[1, 1, 2, 3, 3, 3, 4, 5]) };
        let weather = Weather {
            latency: (Duration::from_micros(50), dice.millis(&[1, 3, 10, 20])),
            flush_time: (Duration::from_micros(100), dice.millis(&[1, 5, 30])),
            loss: dice.pick(&[0.0, 0.0, 0.02, 0.1, 0.25]),
            repetition: dice.pick(&[0.0, 0.0, 0.03, 0.2]),
            lateness: dice.pick(&[0.0, 0.0, 0.03, 0.2]),
            reorders: dice.0.random_bool(0.6),
            secrecy: dice.pick(&[0.0, 0.0, 0.95, 0.995]),
        };
        let workload = Workload {
            client_count: dice.pick(&[1, 2, 3, 4, 6]),
            key_count: dice.pick(&[1, 2, 3, 6, 12]),
            width: dice.pick(&[1, 2, 3]),
            read_only_share: dice.pick(&[0.1, 0.3, 0.6]),
            richness: dice.pick(&[0.0, 0.3, 0.6]),
            scan_share: dice.pick(&[0.0, 0.1, 0.4]),
            interactive_share: dice.pick(&[0.0, 0.0, 0.3, 0.8]),
            locality: dice.pick(&[0.0, 0.7, 0.95]),
            longest_pause: dice.millis(&[100, 300, 600]),
            timeout: dice.millis(&[1500, 10_000]),
            attempt_timeout: dice.millis(&[40, 300, 2000]),
        };
        let plan = Plan {
            setup,
            weather,
            workload,
            faults: Fault::ALL.into_iter().filter(|_| dice.0.random_bool(0.45)).collect(),
            fault_interval: dice.millis(&[40, 150, 500]),
            longest_fault: dice.millis(&[100, 1000, 3000]),
            storm: dice.millis(&[2000, 4000]),
            slot_length: dice.0.random_bool(0.1).then(|| dice.millis(&[50, 300])),
        };
        let plan = match dice.0.random_range(0..100) {
            ..15 => plan.aimed_at_seals(&mut dice),
            15..20 => plan.aimed_at_merges(&mut dice),
            20..23 => plan.aimed_at_merges(&mut dice).split(&mut dice, &[3, 1]),
            23..33 => plan.aimed_at_commits(&mut dice),
            33..55 => {
                let sizes =
                    Vec::from_iter((0..dice.pick(&[2, 2, 3, 4])).map(|_| dice.pick(&[1, 1, 2, 3, 3])));
                plan.split(&mut dice, &sizes)
            }
            _ => plan,
        };
        if dice.0.random_bool(0.2) { plan.with_changes_of_members(&mut dice) } else { plan }
    }

    /// A change needs some calm to get far, and an ambush then strikes while it seals.
    fn with_changes_of_members(mut self, dice: &mut Dice) -> Self {
        self.faults.truncate(dice.pick(&[1, 3, 14]));
        self.faults.extend(vec![Fault::Reshuffle; self.faults.len().max(1)]);
        self.faults.push(dice.pick(&[
            Fault::Ambush,
            Fault::Crash,
            Fault::PowerLossEverywhere,
            Fault::OneWayCut,
        ]));
        (self.fault_interval, self.storm) = (dice.millis(&[80, 200]), dice.millis(&[4000]));
        self
    }

    fn with_tms(&mut self, limits: Limits, count: usize) {
        (self.setup.tms, self.setup.partitions) = (vec![limits; count], Partitions::single(count));
    }

    /// The same on partitions of these sizes, whose TMs stand in any order.
    fn split(mut self, dice: &mut Dice, sizes: &[usize]) -> Self {
        let mut of_tm = Vec::from_iter((0..).zip(sizes).flat_map(|(partition, size)| vec![partition; *size]));
        of_tm.shuffle(&mut dice.0);
        self.setup.tms = self.setup.tms.iter().cycle().take(of_tm.len()).cloned().collect();
        self.setup.partitions = lettered_partitions(&of_tm);
        self.workload.key_count = self.workload.key_count.max(2);
        // If each step of a commit waited several slots for its leases, no client's patience would be enough.
        for limits in self.setup.tms.iter_mut().filter(|_| self.slot_length.is_some()) {
            let Limits { lease_bytes, requests, request_bytes, .. } = Limits::default();
            (limits.lease_bytes, limits.requests, limits.request_bytes) =
                (lease_bytes, requests, request_bytes);
        }
        self
    }

    /// Hasty retries give a transaction rival coordinators, which die at every step while its record is dropped.
    fn aimed_at_commits(mut self, dice: &mut Dice) -> Self {
        let record_bytes = dice.pick(&[0, 1000, Limits::default().record_bytes]);
        self.with_tms(Limits { record_bytes, pending_lifetime: dice.millis(&[400]), ..Limits::default() }, 1);
        (self.workload.client_count, self.workload.key_count) = (4, dice.pick(&[2, 4, 6]));
        (self.workload.locality, self.workload.attempt_timeout) = (0.0, dice.millis(&[40, 300]));
        self.weather.latency.1 = dice.millis(&[1, 3]);
        self.faults =
            vec![Fault::CrashPoint, Fault::CrashPoint, Fault::Bounce, Fault::Freeze, Fault::OneWayCut];
        self.slot_length = None;
        let sizes = dice.pick(&[&[1, 1][..], &[3, 1], &[3, 3], &[1, 1, 1]]);
        self.split(dice, sizes)
    }

    /// Two replicas are each ahead of the other only if they commit apart, and drop entries at once.
    fn aimed_at_merges(mut self, dice: &mut Dice) -> Self {
        let limits =
            Limits { retained_bytes: 0, transfer_retained_bytes: 0, forward_bytes: 0, ..Limits::default() };
        self.with_tms(limits, dice.pick(&[3, 5]));
        (self.workload.client_count, self.workload.key_count, self.workload.locality) = (4, 12, 0.95);
        (self.workload.read_only_share, self.workload.richness, self.workload.scan_share) = (0.1, 0.6, 0.0);
        self.faults = vec![Fault::OneWayCut, Fault::OneWayCut, Fault::OneWayCut, Fault::Bounce];
        (self.fault_interval, self.longest_fault) = (dice.millis(&[60, 150]), dice.millis(&[600]));
        self
    }

    /// Races between rival sealers and a live writer need many things at once, so some runs see to those.
    fn aimed_at_seals(mut self, dice: &mut Dice) -> Self {
        let limits = Limits { forward_bytes: dice.pick(&[0, 0, 0, 1000]), ..Limits::default() };
        self.with_tms(limits, dice.pick(&[3, 5, 5, 5]));
        (self.weather.reorders, self.weather.secrecy) = (true, 0.995);
        (self.workload.client_count, self.workload.key_count) = (6, dice.pick(&[2, 6]));
        (self.workload.read_only_share, self.workload.attempt_timeout) = (0.1, Duration::from_millis(40));
        self.faults = vec![Fault::Siege, Fault::Siege, Fault::Siege, Fault::Ambush];
        (self.fault_interval, self.longest_fault) = (dice.millis(&[60, 150]), dice.millis(&[200, 600]));
        (self.workload.interactive_share, self.slot_length) = (0.0, None);
        self
    }
}
