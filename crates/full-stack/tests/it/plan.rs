//! What a seed decides before its run begins.

use std::time::Duration;

use dadtkv_core::limits::Limits;
use dadtkv_lease_manager::Options;
use dadtkv_transport::{Member, Tier};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::nemesis::Fault;
use crate::operator::Action;

pub(crate) type SeededRng = rand::rngs::Xoshiro256PlusPlus;

pub(crate) fn pick<T: Clone>(rng: &mut SeededRng, choices: &[T]) -> T {
    choices.choose(rng).expect("there are choices").clone()
}

pub(crate) fn milliseconds(rng: &mut SeededRng, choices: &[u64]) -> Duration {
    Duration::from_millis(pick(rng, choices))
}

/// A cluster.
#[derive(Clone, Debug)]
pub(crate) struct Setup {
    pub(crate) seed: u64,
    pub(crate) partition_count: usize,
    /// The TMs of each partition.
    pub(crate) tm_count: usize,
    pub(crate) lm_count: usize,
    pub(crate) tm_limits: Limits,
    pub(crate) lm_options: Options,
    /// The longest that a packet takes on a healthy link, beyond the link's own delay.
    pub(crate) latency: Duration,
    /// The links that are slow for good, and their round trip.
    pub(crate) slow_links: Option<(Links, Duration)>,
    /// The bytes that a server can write to one connection in a second, if there is a limit.
    pub(crate) bandwidth: Option<usize>,
    /// The chance that a healthy disk finishes a flush in one tick.
    pub(crate) flush_chance: f64,
}

/// A set of links between servers.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Links {
    AmongLms,
    AmongTms,
    BetweenTiers,
    All,
}

impl Links {
    pub(crate) fn includes(self, one: &Member, other: &Member) -> bool {
        match self {
            Links::AmongLms => (one.tier, other.tier) == (Tier::Lm, Tier::Lm),
            Links::AmongTms => (one.tier, other.tier) == (Tier::Tm, Tier::Tm),
            Links::BetweenTiers => one.tier != other.tier,
            Links::All => true,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Workload {
    pub(crate) client_count: usize,
    pub(crate) key_count: usize,
    /// The longest pause of a client between two transactions.
    pub(crate) pause: Duration,
    pub(crate) attempt_timeout: Duration,
}

#[derive(Debug)]
pub(crate) struct Plan {
    pub(crate) setup: Setup,
    pub(crate) workload: Workload,
    /// The kinds of fault in this run. With all kinds at once, little work would get through.
    pub(crate) faults: Vec<Fault>,
    /// The mean time between two faults.
    pub(crate) fault_interval: Duration,
    /// The changes of members, which begin during the faults and follow each other.
    pub(crate) actions: Vec<Action>,
    /// How long faults go on.
    pub(crate) storm: Duration,
}

impl Default for Setup {
    fn default() -> Self {
        Setup {
            seed: 0,
            partition_count: 1,
            tm_count: 3,
            lm_count: 3,
            tm_limits: Limits::default(),
            lm_options: Options::default(),
            latency: Duration::from_millis(5),
            slow_links: None,
            bandwidth: None,
            flush_chance: 1.0,
        }
    }
}

impl Plan {
    pub(crate) fn draw(seed: u64) -> Self {
        let rng = &mut SeededRng::seed_from_u64(seed);
        let partition_count = pick(rng, &[1, 1, 1, 2, 2, 3]);
        // A run's cost grows with the square of its servers.
        let tm_counts = [&[1, 2, 3, 3, 3, 3, 3, 3, 3, 5][..], &[1, 2, 3, 3], &[1, 1, 2]][partition_count - 1];
        let slow_links = [Links::AmongLms, Links::AmongLms, Links::AmongTms, Links::BetweenTiers, Links::All];
        let mut setup = Setup {
            seed: rng.random(),
            partition_count,
            tm_count: pick(rng, tm_counts),
            lm_count: pick(rng, &[1, 2, 3, 3, 3, 3, 3, 3, 3, 5]),
            tm_limits: Limits {
                batch_bytes: pick(rng, &[200, 1 << 20]),
                retained_bytes: pick(rng, &[0, 0, 2000]),
                checkpoint_bytes: pick(rng, &[1, 2000]),
                lease_bytes: pick(rng, &[100, 1 << 20]),
                ..Limits::default()
            },
            lm_options: Options {
                message_bytes: pick(rng, &[100, 1 << 20]),
                snapshot_after_entries: pick(rng, &[1, 4, 16]),
                call_timeout: milliseconds(rng, &[3000, 5000]),
                disk_patience: milliseconds(rng, &[300, 2000]),
                ..Options::default()
            },
            latency: milliseconds(rng, &[5, 5, 20]),
            slow_links: Some((pick(rng, &slow_links), milliseconds(rng, &[170, 450, 560])))
                .filter(|_| rng.random_bool(0.3)),
            bandwidth: None,
            flush_chance: pick(rng, &[1.0, 0.7, 0.3]),
        };
        if let Some((Links::AmongTms | Links::All, _)) = setup.slow_links {
            // A replica that is behind pulls one batch in each round trip, which at one entry a batch takes minutes.
            setup.tm_limits.batch_bytes = Limits::default().batch_bytes;
        }
        let round_trip = setup.slow_links.map_or(Duration::ZERO, |(_, round_trip)| round_trip);
        let workload = Workload {
            client_count: pick(rng, &[2, 3, 4]),
            key_count: pick(rng, &[2, 4, 8]),
            pause: milliseconds(rng, &[100, 300]),
            // An attempt has time for at least a few round trips.
            attempt_timeout: milliseconds(rng, &[300, 2000]).max(4 * round_trip).min(Duration::from_secs(2)),
        };
        let mut faults: Vec<_> = Fault::ALL.into_iter().filter(|_| rng.random_bool(0.4)).collect();
        faults.push(pick(rng, &Fault::ALL));
        let fault_interval = milliseconds(rng, &[250, 600]);
        let actions = (0..pick(rng, &[0, 0, 1, 2])).map(|_| pick(rng, &Action::ALL)).collect();
        // Founding a cluster takes about ten round trips.
        let storm = 10 * round_trip + milliseconds(rng, &[4000, 6000]);
        Plan { setup, workload, faults, fault_interval, actions, storm }
    }
}
