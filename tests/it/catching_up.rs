//! How a TM that was away, or is new, gets what it lacks.

use std::convert::Infallible;

use dadtkv_client::{Client, Transaction};
use futures_util::future::join_all;

use crate::harness::{Cluster, commit, stored};
use crate::members::seat;

const KEYS: usize = 160;

/// Overwrites one key of 100 kB, and counts that.
async fn write(client: &Client, index: usize) {
    let transaction = Transaction::new().write(format!("large-{}", index % KEYS), vec![index as u8; 100_000]);
    commit(client, transaction.add("count", 1)).await;
}

/// A cluster with 16 MB, whose TMs keep half a megabyte of entries in memory.
async fn filled() -> Cluster {
    let cluster = Cluster::new(3, 1, "--checkpoint-bytes 1000000").with_metrics().started().await;
    let client = cluster.client_at("TM1");
    for index in 0..KEYS {
        write(&client, index).await;
    }
    cluster.assert_replicas_agree().await;
    cluster
}

fn transfer_count(cluster: &Cluster, tm: &str) -> usize {
    cluster.log(tm).matches("CheckpointReceived").count()
}

async fn served_bytes(cluster: &Cluster) -> f64 {
    let served = async |tm| cluster.metric(tm, "dadtkv_journal_served_bytes_total").await;
    served("TM1").await + served("TM2").await
}

#[tokio::test]
async fn a_tm_that_was_away_fetches_what_it_missed_and_is_ready_only_then() {
    let mut cluster = filled().await;
    cluster.stop("TM3").await;
    let (client, before) =
        (cluster.client_at("TM1"), (transfer_count(&cluster, "TM3"), served_bytes(&cluster).await));
    for index in 1..=60 {
        write(&client, index).await;
    }
    let applied = cluster.tm_status("TM1").await.applied;
    cluster.revive_all().await;
    // Once its peers are frozen, TM3 gets nothing that it did not have when it said that it was ready.
    ["TM1", "TM2"].iter().for_each(|tm| cluster.freeze(tm));
    assert_eq!(cluster.tm_status("TM3").await.applied["TM1"], applied["TM1"]);
    ["TM1", "TM2"].iter().for_each(|tm| cluster.thaw(tm));
    assert_eq!(transfer_count(&cluster, "TM3"), before.0);
    assert!(served_bytes(&cluster).await - before.1 >= 5e6);

    cluster.stop("TM2").await;
    write(&client, 0).await;
    assert_eq!(stored(&cluster.client_at("TM3"), &["count"]).await, [Some(KEYS as i64 + 61)]);
}

#[tokio::test]
async fn a_replacement_takes_one_transfer_and_ends_under_a_full_load() {
    let mut cluster = filled().await;
    let client = cluster.client_at("TM1");
    cluster.wipe("TM3");
    let before = transfer_count(&cluster, "TM3");
    let load = async |writer: usize| -> Infallible {
        loop {
            write(&client, writer + usize::from(rand::random::<u8>())).await;
        }
    };
    tokio::select! {
        () = seat(&mut cluster, "replace", "TM3") => {}
        _ = join_all((0..4).map(load)) => unreachable!(),
    }
    assert_eq!(transfer_count(&cluster, "TM3"), before + 1);
    assert_eq!(cluster.metric("TM3", "dadtkv_store_transfers_total").await, 1.0);
    cluster.assert_replicas_agree().await;
}
