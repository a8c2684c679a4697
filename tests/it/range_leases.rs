//! Range leases in a real cluster.

use dadtkv_client::{KeyRange, Query, Transaction};
use serde_json::json;

use crate::harness::{Cluster, commit, stored, swap, until};
use crate::pages::listed;

/// A cluster in which TM1 holds all keys under `k/` as one range, of which 2,000 are present.
async fn with_range_lease() -> Cluster {
    let cluster = Cluster::found(3, 1).await;
    commit(
        &cluster.client_at("TM1"),
        (0..2000).fold(Transaction::new(), |it, n| it.write(format!("k/{n:04}"), n)),
    )
    .await;
    assert_eq!(cluster.tm_status("TM1").await.range_leases, [KeyRange::prefix("k/")]);
    cluster
}

#[tokio::test]
async fn new_keys_and_scans_in_a_held_range_need_no_lease_manager() {
    let mut cluster = with_range_lease().await;
    let views = cluster.control("status --json").await.exits(0).stdout;
    assert!(views.contains(&json!([{"start": "k/", "end": "k0"}]).to_string()), "{views}");
    let through = cluster.client_at("TM2");
    assert_eq!(stored(&through, &["k/0007"]).await, [Some(7)]);
    cluster.kill("LM1");
    for client in [cluster.client_at("TM1"), through] {
        commit(&client, Transaction::new().add("k/9999", 1)).await;
        assert_eq!(
            listed(&client, Query::reverse(KeyRange::prefix("k/")).limit(2)).await.unwrap(),
            [9999, 1999]
        );
    }
}

#[tokio::test]
async fn the_range_of_a_dead_holder_passes_on_with_all_its_writes() {
    let mut cluster = with_range_lease().await;
    commit(&cluster.client_at("TM1"), swap("k/5000", 1)).await;
    cluster.kill("TM1");
    let client = cluster.client_at("TM2");
    assert_eq!(commit(&client, swap("k/5000", 2)).await, [Some(1)]);
    assert_eq!(client.count(KeyRange::prefix("k/")).await.unwrap(), 2001);
}

#[tokio::test]
async fn a_scan_over_several_holders_moves_no_lease() {
    let cluster = Cluster::found(3, 1).await;
    for (number, tm) in [(1, "TM1"), (2, "TM2")] {
        commit(&cluster.client_at(tm), swap(&format!("k/{number}"), number)).await;
    }
    // A pause that takes too long falls back on recalling the leases, which a loaded machine can bring about.
    let stays = async || {
        commit(&cluster.client_at("TM1"), swap("k/1", 1)).await;
        commit(&cluster.client_at("TM2"), swap("k/2", 2)).await;
        let leases = async || [cluster.tm_status("TM1").await.leases, cluster.tm_status("TM2").await.leases];
        let before = leases().await;
        assert_eq!(
            listed(&cluster.client_at("TM3"), Query::forward(KeyRange::prefix("k/"))).await.unwrap(),
            [1, 2]
        );
        before.iter().all(|keys| !keys.is_empty()) && leases().await == before
    };
    until("a scan that leaves the leases where they are", stays).await;
}
