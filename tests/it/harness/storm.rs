//! Kills, freezes and restarts servers and the whole cluster, at random.
//!
//! `STORM_SECONDS` sets the length and `STORM_SEED` the seed, which decides the faults and the transactions
//! but not how they interleave.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use tokio::time::{sleep, timeout};

use super::Cluster;

/// In every so many steps, the whole cluster is killed once and frozen once.
const ROUND_STEPS: u32 = 24;
/// The longest wait for commits between two steps, since none may be possible.
const LONGEST_CALM: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Killed,
    Frozen,
}

#[derive(Debug, Default)]
pub(crate) struct Faults {
    kills: u32,
    freezes: u32,
    whole_restarts: u32,
    whole_freezes: u32,
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} is no number")))
}

/// The storm's length, and the source of all its chance.
pub(crate) fn settings() -> (Duration, StdRng) {
    let (seconds, seed) = (setting("STORM_SECONDS", 15), setting("STORM_SEED", 1));
    println!("storm: STORM_SEED={seed} STORM_SECONDS={seconds}");
    (Duration::from_secs(seconds), StdRng::seed_from_u64(seed))
}

fn heal(cluster: &mut Cluster, name: &str, fault: Fault) {
    match fault {
        Fault::Killed => cluster.revive(name),
        Fault::Frozen => cluster.thaw(name),
    }
}

/// Makes faults for `length`, and then ends them all. `progress` waits for some more commits.
pub(crate) async fn inject_faults(
    cluster: &mut Cluster,
    random: &mut StdRng,
    length: Duration,
    progress: impl AsyncFn(),
) -> Faults {
    let (end, names) = (Instant::now() + length, cluster.names());
    let (mut counts, mut struck) = (Faults::default(), BTreeMap::<&str, Fault>::new());
    for step in (1..).take_while(|_| Instant::now() < end) {
        // Some faults meet a cluster that is at work, and the rest one that is still recovering.
        if random.random_bool(0.5) {
            drop(timeout(LONGEST_CALM, progress()).await);
        }
        sleep(Duration::from_millis(random.random_range(10..700))).await;
        cluster.assert_none_died();
        let name = names.choose(random).unwrap().as_str();
        // A tier is mostly left its quorum, since little happens without one.
        let is_spared = struck.keys().any(|other| other[..1] == name[..1]) && random.random_ratio(7, 8);
        if step % ROUND_STEPS == ROUND_STEPS / 4 {
            cluster.kill_all();
            struck.clear();
            names.iter().for_each(|name| cluster.revive(name));
            counts.whole_restarts += 1;
        } else if step % ROUND_STEPS == 0 {
            let awake = names.iter().filter(|name| !struck.contains_key(name.as_str()));
            awake.clone().for_each(|name| cluster.freeze(name));
            sleep(Duration::from_millis(random.random_range(100..2000))).await;
            awake.for_each(|name| cluster.thaw(name));
            counts.whole_freezes += 1;
        } else if struck.contains_key(name) || struck.len() > 2 || is_spared {
            let name = *struck.keys().choose(random).unwrap();
            heal(cluster, name, struck.remove(name).unwrap());
        } else if random.random_bool(0.5) {
            cluster.kill(name);
            struck.insert(name, Fault::Killed);
            counts.kills += 1;
        } else {
            cluster.freeze(name);
            struck.insert(name, Fault::Frozen);
            counts.freezes += 1;
        }
    }
    struck.into_iter().for_each(|(name, fault)| heal(cluster, name, fault));
    counts
}

/// Checks that the replicas agree, and that no server has died or panicked.
pub(crate) async fn assert_no_damage(cluster: &mut Cluster) {
    cluster.assert_replicas_agree().await;
    cluster.assert_none_died();
    // A panic in a task or a thread need not end its process.
    cluster
        .names()
        .iter()
        .for_each(|name| assert!(!cluster.log(name).contains("panicked"), "{name} panicked"));
}
