//! Concurrent clients on shared keys, while servers and the whole cluster are killed, frozen and started again.
//!
//! The clients are paced, so the history grows by at most 100 calls a second.

use std::cell::Cell;
use std::time::Duration;

use dadtkv_client::{Client, Transaction};
use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;

use crate::harness::{Cluster, Site, Witness, storm, until};

const CLIENTS: usize = 6;
const SHARED_KEYS: u32 = 8;
/// The least time between two calls of one client.
const PACE: Duration = Duration::from_millis(60);
/// Short enough that some calls end unknown in a long outage.
const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Debug, Default)]
struct Calls {
    commits: u32,
    unknown: u32,
    not_sent: u32,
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

#[tokio::test]
async fn a_storm_of_kills_and_freezes_leaves_a_strictly_serializable_history() {
    run_storm(Site::new(3, 3)).await;
}

#[tokio::test]
async fn two_partitions_come_through_a_storm_with_nothing_undecided() {
    run_storm(Site::partitioned(2, 3, 3)).await;
}

async fn run_storm(site: Site) {
    let (length, mut random) = storm::settings();
    // A TM that is away for a second has then missed more than its peers keep.
    let mut cluster = Cluster::at(site, "--checkpoint-bytes 4096").started().await;
    let (witness, tms, is_over) = (Witness::new(&cluster), cluster.tms(), Cell::new(false));
    let client = |index: usize| {
        let in_turn = tms.iter().map(String::as_str).cycle().skip(index).take(tms.len());
        cluster.client_of(&Vec::from_iter(in_turn), TIMEOUT)
    };
    let clients: Vec<_> = (0..CLIENTS).map(|index| (client(index), random.random())).collect();

    let work = clients
        .iter()
        .enumerate()
        .map(|(index, (client, seed))| work(&witness, client, index, *seed, &is_over));
    let (calls, faults) = tokio::join!(join_all(work), async {
        let faults =
            storm::inject_faults(&mut cluster, &mut random, length, async || witness.commits(40).await).await;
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
    storm::assert_no_damage(&mut cluster).await;
    let received: usize = tms.iter().map(|tm| cluster.log(tm).matches("CheckpointReceived").count()).sum();
    println!("storm: {calls:?}, {faults:?}, checkpoints received: {received}");
    assert!(calls.commits > 0, "the storm tested nothing");
}
