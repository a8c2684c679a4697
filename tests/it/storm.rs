//! Concurrent clients on shared keys, while servers and the whole cluster are killed, frozen and started again.
//!
//! `STORM_SECONDS` sets the length and `STORM_SEED` the seed, which decides the faults and the transactions
//! but not how they interleave. The clients are paced, so the history grows by at most 100 calls a second.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use dadtkv_client::{Client, Transaction};
use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use tokio::time::{sleep, timeout};

use crate::harness::{Cluster, Witness, until};

const CLIENTS: usize = 6;
const SHARED_KEYS: u32 = 8;
/// The least time between two calls of one client.
const PACE: Duration = Duration::from_millis(60);
/// Short enough that some calls end unknown in a long outage.
const TIMEOUT: Duration = Duration::from_secs(3);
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
struct Faults {
    kills: u32,
    freezes: u32,
    whole_restarts: u32,
    whole_freezes: u32,
}

#[derive(Debug, Default)]
struct Calls {
    commits: u32,
    unknown: u32,
    not_sent: u32,
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} is no number")))
}

/// Most writes are read by their own transaction, so that one which is lost or repeated changes an answer.
fn random_transaction(random: &mut StdRng, client: usize) -> Transaction {
    let mut transaction = Transaction::new();
    let is_read_only = random.random_ratio(1, 4);
    for _ in 0..random.random_range(1..=3) {
        let key = match random.random_bool(0.5) {
            true => format!("shared-{}", random.random_range(0..SHARED_KEYS)),
            false => format!("near-{client}"),
        };
        transaction = match random.random_range(0..8) {
            kind if is_read_only || kind == 0 => transaction.read(key),
            1 => transaction.write(key, random.random::<i64>()),
            _ => transaction.read(key.as_str()).write(key, random.random::<i64>()),
        };
    }
    transaction
}

async fn work(witness: &Witness, client: &Client, index: usize, seed: u64, is_over: &Cell<bool>) -> Calls {
    let (mut random, mut calls) = (StdRng::seed_from_u64(seed), Calls::default());
    while !is_over.get() {
        let call = witness.attempt(client, random_transaction(&mut random, index));
        match tokio::join!(call, sleep(PACE)).0 {
            Ok(()) => calls.commits += 1,
            Err(error) if error.may_have_run() => calls.unknown += 1,
            Err(_) => calls.not_sent += 1,
        }
    }
    calls
}

fn heal(cluster: &mut Cluster, name: &str, fault: Fault) {
    match fault {
        Fault::Killed => cluster.revive(name),
        Fault::Frozen => cluster.thaw(name),
    }
}

/// Makes faults for `length`, and then ends them all.
async fn rage(cluster: &mut Cluster, witness: &Witness, random: &mut StdRng, length: Duration) -> Faults {
    let (end, names) = (Instant::now() + length, cluster.names());
    let (mut counts, mut struck) = (Faults::default(), BTreeMap::<&str, Fault>::new());
    for step in (1..).take_while(|_| Instant::now() < end) {
        // Some faults meet a cluster that is at work, and the rest one that is still recovering.
        if random.random_bool(0.5) {
            drop(timeout(LONGEST_CALM, witness.commits(40)).await);
        }
        sleep(Duration::from_millis(random.random_range(10..700))).await;
        cluster.assert_none_died();
        let name = names.choose(random).unwrap().as_str();
        // A tier is mostly left its majority, since little happens without one.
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

#[tokio::test]
async fn a_storm_of_kills_and_freezes_leaves_a_strictly_serializable_history() {
    let (seconds, seed) = (setting("STORM_SECONDS", 15), setting("STORM_SEED", 1));
    println!("storm: STORM_SEED={seed} STORM_SECONDS={seconds}");
    let mut random = StdRng::seed_from_u64(seed);
    // A TM that is away for a second has then missed more than its peers keep.
    let mut cluster = Cluster::found_with(3, 3, "--checkpoint-bytes 4096").await;
    let (witness, tms, is_over) = (Witness::new(&cluster), cluster.tms(), Cell::new(false));
    let client = |index: usize| cluster.client_of(&[0, 1, 2].map(|step| &*tms[(index + step) % 3]), TIMEOUT);
    let clients: Vec<_> = (0..CLIENTS).map(|index| (client(index), random.random())).collect();

    let work = clients
        .iter()
        .enumerate()
        .map(|(index, (client, seed))| work(&witness, client, index, *seed, &is_over));
    let (calls, faults) = tokio::join!(join_all(work), async {
        let faults = rage(&mut cluster, &witness, &mut random, Duration::from_secs(seconds)).await;
        is_over.set(true);
        faults
    });
    let total = |count: fn(&Calls) -> u32| calls.iter().map(count).sum::<u32>();
    let calls = Calls {
        commits: total(|it| it.commits),
        unknown: total(|it| it.unknown),
        not_sent: total(|it| it.not_sent),
    };

    cluster.revive_all().await;
    for (client, _) in &clients {
        let call = async || witness.attempt(client, random_transaction(&mut random, 0)).await.is_ok();
        until("a client to get through", call).await;
    }
    for tm in &tms {
        witness.judge(&cluster.client_at(tm)).await;
    }
    cluster.assert_replicas_agree().await;
    cluster.assert_none_died();
    // A panic in a task or a thread need not end its process.
    cluster
        .names()
        .iter()
        .for_each(|name| assert!(!cluster.log(name).contains("panicked"), "{name} panicked"));
    let received: usize = tms.iter().map(|tm| cluster.log(tm).matches("CheckpointReceived").count()).sum();
    println!("storm: {calls:?}, {faults:?}, checkpoints received: {received}");
    assert!(calls.commits > 0, "the storm tested nothing");
}
