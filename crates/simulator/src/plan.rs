//! What a seed decides before its run begins.
//!
//! Each kind of fault and each tiny limit is on in only some runs. With all on at once, little would get
//! far enough to meet the rare states.

use std::time::Duration;

use dadtkv_core::limits::Limits;
use dadtkv_core::retry::RENEWAL;
use dadtkv_core::{PartitionId, Partitions, Placement};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use crate::nemesis::Fault;
use crate::workload::Workload;
use crate::{NetworkModel, Setup};

#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub(crate) setup: Setup,
    pub(crate) network: NetworkModel,
    pub(crate) workload: Workload,
    pub(crate) faults: Vec<Fault>,
    /// The mean time between two faults.
    pub(crate) fault_interval: Duration,
    /// The longest that a fault lasts.
    pub(crate) longest_fault: Duration,
    /// How long faults go on.
    pub(crate) storm: Duration,
    /// With per-slot epochs, the length of a slot.
    pub(crate) slot_length: Option<Duration>,
    /// Whether the cluster begins at the first format level, with servers of both releases.
    pub(crate) is_upgraded: bool,
    pub(crate) restore: Option<Restore>,
    /// How far the clocks of the first clients are ahead, whatever the faults are.
    pub(crate) clock_errors_us: Vec<i64>,
    /// How far the first TM's clock is ahead from the start.
    pub(crate) tm_clock_error_s: i64,
    /// How many bytes of changes each TM keeps for watches, if not the usual amount.
    pub(crate) history_bytes: Option<usize>,
}

/// How a run that restores a backup does so.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Restore {
    /// How long the other clients wait before they begin. If they come first, the cluster is not empty.
    pub(crate) head_start: Duration,
    pub(crate) longest_pause: Duration,
}

/// What the check of progress allows for a plan's tiny limits. Without any, every client must hear of its commits
/// within one deadline, while the others go on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ProgressRules {
    /// A write that got through counts though its outcome is unknown, and a client waits long before it tries again.
    pub(crate) has_few_records: bool,
    /// Clients get through one after another, so each task that ends starts the deadline anew.
    pub(crate) is_cramped: bool,
    /// Each client stops when it is through.
    pub(crate) stops_rivals: bool,
}

/// Partitions called A, B and so on, from the index of each TM's.
pub fn lettered_partitions(of_tm: &[u16]) -> Partitions {
    let count = of_tm.iter().max().map_or(0, |last| usize::from(*last) + 1);
    let names = ('A'..).take(count).map(String::from).collect();
    Partitions::new(Placement::new(names), of_tm.iter().copied().map(PartitionId).collect())
}

pub(crate) struct Generator(pub(crate) Xoshiro256PlusPlus);

impl Generator {
    pub(crate) fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.0).expect("there are choices")
    }

    pub(crate) fn millis(&mut self, choices: &[u64]) -> Duration {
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
            (&mut limits.hint_bytes, &[0, 150, 16 << 10, 24 << 10]),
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
        // The skew also decides how long retry records stay, which must at times be shorter than a run.
        limits.stamp_skew = self.millis(&[2000, 30_000, 600_000]);
        (limits.tick, limits.heartbeat) = (self.millis(&[50, 50, 30]), self.millis(&[100, 100, 70]));
        (limits.retry, limits.partition_silence) =
            (self.millis(&[150, 150, 80]), self.millis(&[1500, 1500, 900]));
        limits.step_deadline = self.millis(&[5000, 5000, 3000]);
        (limits.silence, limits.patience) = (self.millis(&[250, 600]), self.millis(&[300, 600, 1200]));
        limits
    }
}

impl Plan {
    pub(crate) fn draw(seed: u64) -> Self {
        let mut rng = Generator(Xoshiro256PlusPlus::seed_from_u64(seed));
        let tm_count = rng.pick(&[1, 2, 3, 3, 3, 3, 3, 4, 5, 5]);
        let (shared, is_mixed) = (rng.limits(), rng.0.random_bool(0.2));
        let tms = (0..tm_count).map(|_| if is_mixed { rng.limits() } else { shared.clone() }).collect();
        let partitions = Partitions::single(tm_count);
        let setup =
            Setup { seed: rng.0.random(), tms, partitions, lm_count: rng.pick(&[1, 1, 2, 3, 3, 3, 4, 5]) };
        let network = NetworkModel {
            latency: (Duration::from_micros(50), rng.millis(&[1, 3, 10, 20])),
            flush_time: (Duration::from_micros(100), rng.millis(&[1, 5, 30])),
            loss: rng.pick(&[0.0, 0.0, 0.02, 0.1, 0.25]),
            repetition: rng.pick(&[0.0, 0.0, 0.03, 0.2]),
            lateness: rng.pick(&[0.0, 0.0, 0.03, 0.2]),
            reorders: rng.0.random_bool(0.6),
            secrecy: rng.pick(&[0.0, 0.0, 0.95, 0.995]),
        };
        let workload = Workload {
            client_count: rng.pick(&[1, 2, 3, 4, 6]),
            key_count: rng.pick(&[1, 2, 3, 6, 12]),
            width: rng.pick(&[1, 2, 3]),
            read_only_share: rng.pick(&[0.1, 0.3, 0.6]),
            richness: rng.pick(&[0.0, 0.3, 0.6]),
            scan_share: rng.pick(&[0.0, 0.1, 0.4]),
            interactive_share: rng.pick(&[0.0, 0.0, 0.3, 0.8]),
            extension_share: rng.pick(&[0.0, 0.5, 0.9]),
            expiry_share: rng.pick(&[0.0, 0.0, 0.1, 0.5]),
            idempotent_share: if seed % 4 == 3 { 0.3 } else { 0.0 },
            follower_count: rng.pick(&[0, 0, 1, 2]),
            locker_count: rng.pick(&[0, 0, 0, 0, 0, 0, 2, 3]),
            locality: rng.pick(&[0.0, 0.7, 0.95]),
            longest_pause: rng.millis(&[100, 300, 600]),
            longest_thought: Duration::from_micros(rng.pick(&[1, 1, 20_000])),
            reuse_share: rng.pick(&[0.0, 0.0, 0.0, 0.2]),
            has_readers: false,
            timeout: rng.millis(&[1500, 10_000]),
            attempt_timeout: rng.millis(&[40, 300, 2000]),
        };
        let plan = Plan {
            setup,
            network,
            workload,
            faults: Fault::ALL.into_iter().filter(|_| rng.0.random_bool(0.45)).collect(),
            fault_interval: rng.millis(&[40, 150, 500]),
            longest_fault: rng.millis(&[100, 1000, 3000]),
            storm: rng.millis(&[2000, 4000]),
            slot_length: rng.0.random_bool(0.1).then(|| rng.millis(&[50, 300])),
            is_upgraded: false,
            restore: None,
            clock_errors_us: Vec::new(),
            tm_clock_error_s: 0,
            history_bytes: rng.0.random_bool(0.25).then(|| rng.pick(&[0, 1000, 5000])),
        };
        let plan = match rng.0.random_range(0..100) {
            ..15 => plan.aimed_at_seals(&mut rng),
            15..20 => plan.aimed_at_merges(&mut rng),
            20..23 => plan.aimed_at_merges(&mut rng).split(&mut rng, &[3, 1]),
            23..33 => plan.aimed_at_commits(&mut rng),
            33..55 => {
                let sizes = Vec::from_iter((0..rng.pick(&[2, 2, 3, 4])).map(|_| rng.pick(&[1, 1, 2, 3, 3])));
                plan.split(&mut rng, &sizes)
            }
            55..58 => plan.aimed_at_starvation(&mut rng),
            58..62 => plan.aimed_at_floors(&mut rng),
            62..64 => plan.aimed_at_stuck_steps(&mut rng),
            64 => plan.aimed_at_relayed_stamps(&mut rng),
            65..77 => plan.aimed_at_ranges(&mut rng),
            77..79 => plan.aimed_at_newcomers(&mut rng),
            79..84 => plan.aimed_at_journals(&mut rng),
            _ => plan,
        };
        let plan = match rng.0.random_range(0..100) {
            ..8 => plan.with_restore(&mut rng),
            8..18 => plan.with_small_stores(&mut rng),
            _ => plan,
        };
        let plan = if rng.0.random_bool(0.2) { plan.with_changes_of_members(&mut rng) } else { plan };
        match rng.0.random_range(0..100) {
            ..14 => plan.with_upgrade(&mut rng),
            14..16 => plan.with_newcomers_amid_upgrade(&mut rng),
            _ => plan,
        }
    }

    /// A newcomer has to be still joining when the last of the others is upgraded, which seldom happens by chance.
    fn with_newcomers_amid_upgrade(self, rng: &mut Generator) -> Self {
        let faults = vec![Fault::MemberChange, Fault::UpgradeAroundNewcomer, Fault::UpgradeAroundNewcomer];
        Plan {
            faults,
            fault_interval: rng.millis(&[40]),
            longest_fault: rng.millis(&[3000]),
            ..self.with_upgrade(rng)
        }
    }

    pub(crate) fn progress_rules(&self) -> ProgressRules {
        let (usual, any) =
            (Limits::default(), |is_tiny: &dyn Fn(&Limits) -> bool| self.setup.tms.iter().any(is_tiny));
        let has_few_records = any(&|it| it.record_bytes < usual.record_bytes);
        // Busy TMs take calls in no order, and a commit across partitions keeps its place for long.
        let has_little_room = any(&|it| {
            it.waiting_transactions < usual.waiting_transactions || it.waiting_bytes < usual.waiting_bytes
        });
        let is_cramped = has_few_records || (has_little_room && self.setup.partitions.count() > 1);
        // Only claims protect an interactive transaction from its rivals. They must fit, and last through a slow step.
        let has_slow_steps = self.setup.partitions.count() > 1 || self.slot_length.is_some();
        // A scan that pauses another holder takes about ten messages, one after another.
        let needed_lifetime = if has_slow_steps { RENEWAL } else { 10 * self.network.latency.1 };
        let has_weak_claims =
            any(&|it| it.claim_bytes < usual.claim_bytes || it.claim_lifetime < needed_lifetime);
        // Such a replica takes one step for each flush and round trip, and rivals across partitions can ask for more.
        let has_slow_log =
            self.setup.partitions.count() > 1 && any(&|it| it.backlog_bytes == 0 && it.batch_bytes == 1);
        let stops_rivals =
            is_cramped || has_slow_log || (has_weak_claims && self.workload.interactive_share > 0.0);
        ProgressRules { has_few_records, is_cramped, stops_rivals }
    }

    pub(crate) fn may_fill_store(&self) -> bool {
        self.setup.tms.iter().any(|limits| limits.store_bytes < usize::MAX)
    }

    fn with_restore(mut self, rng: &mut Generator) -> Self {
        let (head_start, longest_pause) = (rng.millis(&[0, 100, 400, 800]), rng.millis(&[1, 100, 400]));
        // A restore takes a cluster with idempotency keys for one that is not empty, which the history cannot tell.
        self.workload.idempotent_share = 0.0;
        self.restore = Some(Restore { head_start, longest_pause });
        self
    }

    /// Stores that fill and empty again as keys come and go. Their limits may differ, as those of real machines do.
    fn with_small_stores(mut self, rng: &mut Generator) -> Self {
        let sizes = [0, 70, 70, 150, 300];
        let (shared, is_mixed) = (rng.pick(&sizes), rng.0.random_bool(0.3));
        for limits in &mut self.setup.tms {
            limits.store_bytes = if is_mixed { rng.pick(&sizes) } else { shared };
        }
        self.workload.richness = 0.6;
        self
    }

    /// Servers change their release often enough for the level to rise while the other faults go on.
    fn with_upgrade(mut self, rng: &mut Generator) -> Self {
        // The first level cannot tell two requests under one id apart, and lets a wrong clock starve its owner.
        (self.workload.reuse_share, self.workload.has_readers) = (0.0, false);
        self.faults.extend(vec![Fault::Upgrade; self.faults.len().max(1)]);
        (self.fault_interval, self.is_upgraded) = (self.fault_interval.min(rng.millis(&[40, 150])), true);
        self
    }

    /// A change needs some calm to get far, and a crash then comes while it seals.
    fn with_changes_of_members(mut self, rng: &mut Generator) -> Self {
        self.faults.truncate(rng.pick(&[1, 3, 14]));
        self.faults.extend(vec![Fault::MemberChange; self.faults.len().max(1)]);
        self.faults.push(rng.pick(&[
            Fault::CrashDuringSeal,
            Fault::Crash,
            Fault::PowerLossEverywhere,
            Fault::OneWayCut,
        ]));
        (self.fault_interval, self.storm) = (rng.millis(&[80, 200]), rng.millis(&[4000]));
        self
    }

    pub(crate) fn with_tms(&mut self, limits: Limits, count: usize) {
        (self.setup.tms, self.setup.partitions) = (vec![limits; count], Partitions::single(count));
    }

    /// Spreads the plan over partitions of these sizes, whose TMs stand in any order.
    pub(crate) fn split(mut self, rng: &mut Generator, sizes: &[usize]) -> Self {
        let mut of_tm = Vec::from_iter((0..).zip(sizes).flat_map(|(partition, size)| vec![partition; *size]));
        of_tm.shuffle(&mut rng.0);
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
}
