//! The largest transactions, beside small ones. Load alone causes no seal, no election and no transfer of a checkpoint,
//! and no small write fails.

use std::cell::Cell;
use std::time::{Duration, Instant};

use dadtkv_client::{Client, Transaction, Value};
use futures_util::future::join_all;

use crate::harness::{Cluster, PATIENCE, commit, until};

/// What a server logs when it takes load for a fault, or has fallen behind.
const ALARMS: [&str; 4] = ["Fencing", "MajorityLost", "CheckpointReceived", "elected"];

fn alarms(cluster: &Cluster) -> Vec<String> {
    let lines_of = |name: String| {
        let log = cluster.log(&name);
        let lines = log.lines().filter(|line| ALARMS.iter().any(|alarm| line.contains(alarm)));
        Vec::from_iter(lines.map(|line| format!("{name}: {line}")))
    };
    cluster.names().into_iter().flat_map(lines_of).collect()
}

/// Runs `load` while each TM takes small writes, on a key that it holds and on new ones.
async fn assert_harmless(cluster: &Cluster, load: impl Future) {
    let (before, is_over) = (alarms(cluster), Cell::new(false));
    let write_small = async |tm: String| {
        let (client, mut longest) = (cluster.client_at(&tm), Duration::ZERO);
        for round in (0..).take_while(|_| !is_over.get()) {
            for key in [tm.clone(), format!("{tm}/{round}")] {
                let began = Instant::now();
                commit(&client, Transaction::new().write(key, round)).await;
                longest = longest.max(began.elapsed());
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        println!("the longest small write at {tm} took {longest:?}");
    };
    tokio::join!(join_all(cluster.tms().into_iter().map(write_small)), async {
        let began = Instant::now();
        load.await;
        println!("the load took {:?}", began.elapsed());
        is_over.set(true);
    });
    let new = Vec::from_iter(alarms(cluster).into_iter().filter(|alarm| !before.contains(alarm)));
    assert!(new.is_empty(), "{}", new.join("\n"));
}

/// A client that never leaves `tm`, and waits for each answer however long it takes.
fn patient_client(cluster: &Cluster, tm: &str) -> Client {
    cluster.client_with(&[tm], |options| options.attempt_timeout = PATIENCE)
}

#[tokio::test]
#[ignore = "it writes gigabytes"]
async fn sixteen_callers_that_read_and_write_8_mb_values_raise_no_alarm() {
    let (cluster, value) = (Cluster::found(3, 3).await, Value::from(vec![7; 8_000_000]));
    let tms = cluster.tms();
    let call = async |caller: usize| {
        let client = patient_client(&cluster, &tms[caller % tms.len()]);
        // The second round moves the leases to other TMs.
        for key in [caller, (caller + 1) % 16].map(|key| format!("large/{key}")) {
            let transaction = Transaction::new().read(&key).write(&key, value.clone());
            until("a large commit", async || client.transact(&transaction).await.is_ok()).await;
        }
    };
    assert_harmless(&cluster, join_all((0..16).map(call))).await;
}

#[tokio::test]
#[ignore = "it keeps two cores busy"]
async fn a_transaction_of_4000_long_keys_with_a_common_prefix_raises_no_alarm() {
    let cluster = Cluster::found(3, 3).await;
    let transaction = (0..4000).fold(Transaction::new(), |it, n| it.write(format!("{n:x>4096}"), n));
    assert_harmless(&cluster, async {
        // The second TM recalls every lease.
        for tm in ["TM1", "TM2"] {
            commit(&patient_client(&cluster, tm), transaction.clone()).await;
        }
    })
    .await;
}
