//! Members that move to new addresses with their directories.

use crate::harness::{Cluster, commit, swap, until};
use crate::members::seat;

/// A cluster in which a TM and an LM have been replaced.
async fn with_newcomers() -> Cluster {
    let mut cluster = Cluster::found(3, 3).await;
    commit(&cluster.client_at("TM1"), swap("k", 0)).await;
    for name in ["TM3", "LM3"] {
        cluster.wipe(name);
        seat(&mut cluster, "replace", name).await;
    }
    cluster
}

#[tokio::test]
async fn a_whole_cluster_moves_with_the_members_that_were_replaced() {
    let mut cluster = with_newcomers().await;
    cluster.kill_all();
    cluster.names().iter().for_each(|name| cluster.relocate(name));
    // The quorums need both newcomers.
    ["TM2", "TM3", "LM2", "LM3"].iter().for_each(|name| cluster.revive(name));
    assert_eq!(commit(&cluster.client_at("TM2"), swap("k", 1)).await, [Some(0)]);
}

#[tokio::test]
async fn each_member_moves_while_the_others_run_with_the_old_configuration() {
    let mut cluster = with_newcomers().await;
    for (name, value) in cluster.names().iter().zip(0..) {
        cluster.stop(name).await;
        cluster.relocate(name);
        cluster.revive(name);
        cluster.control("health --wait-ms 80000").await.exits(0);
        assert_eq!(commit(&cluster.client_at("TM3"), swap("k", value + 1)).await, [Some(value)]);
        let address = cluster.url(name).replace("http://", "");
        let is_listed =
            |line: &str| line.starts_with(name) && line.contains(&address) && line.ends_with("up");
        until("the new address", async || cluster.control("member").await.stdout.lines().any(is_listed))
            .await;
    }
    cluster.logs("TM1", "\"LM3\" is at").await;
}
