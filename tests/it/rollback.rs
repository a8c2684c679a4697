//! A member that starts from an older copy of its directory.

use crate::harness::{BRIEFLY, Cluster, commit, stored, swap};
use crate::members::seat;

#[tokio::test]
async fn an_older_copy_is_refused_once_a_peer_can_tell_and_the_write_survives() {
    let mut cluster = Cluster::found(3, 1).await;
    commit(&cluster.client_at("TM1"), swap("k", 1)).await;
    cluster.kill("TM3");
    // This copy is of the same start, as the snapshot of a virtual machine's disk is.
    cluster.freeze("TM2");
    cluster.copy_folder("data/TM2", "snapshot");
    cluster.thaw("TM2");
    commit(&cluster.client_at("TM1"), swap("k", 2)).await;
    cluster.kill("TM2");
    cluster.copy_folder("snapshot", "data/TM2");

    cluster.revive("TM2");
    cluster.ending("TM2").await.exits(2).mentions(&[
        "older copy",
        "writes that it does not have",
        "member replace TM2",
    ]);
    // Without its witnesses, it would now form a quorum with TM3, which has not had the write either.
    cluster.kill_all();
    cluster.control("node TM2 --data data/TM2").await.exits(2).mentions(&["older copy"]);
    ["TM3", "LM1"].iter().for_each(|name| cluster.revive(name));
    cluster
        .client_of(&["TM3"], BRIEFLY)
        .transact(&dadtkv_client::Transaction::new().read("k"))
        .await
        .unwrap_err();

    cluster.revive("TM1");
    assert_eq!(stored(&cluster.client_at("TM3"), &["k"]).await, [Some(2)]);
    std::fs::remove_dir_all(cluster.path("data/TM2")).unwrap();
    seat(&mut cluster, "replace", "TM2").await;
}

#[tokio::test]
async fn peers_remember_across_their_own_restarts_and_a_copy_of_the_whole_cluster_is_good() {
    let mut cluster = Cluster::found(1, 3).await;
    let stop_all = async |cluster: &mut Cluster| {
        for name in cluster.names() {
            cluster.stop(&name).await;
        }
    };
    commit(&cluster.client_at("TM1"), swap("k", 1)).await;
    stop_all(&mut cluster).await;
    cluster
        .names()
        .iter()
        .for_each(|name| cluster.copy_folder(&format!("data/{name}"), &format!("old/{name}")));
    cluster.revive_all().await;
    commit(&cluster.client_at("TM1"), swap("k", 2)).await;
    stop_all(&mut cluster).await;

    cluster.copy_folder("old/LM2", "data/LM2");
    cluster.names().iter().for_each(|name| cluster.revive(name));
    cluster.ending("LM2").await.exits(2).mentions(&["older copy", "a start that it does not remember"]);

    cluster.kill_all();
    cluster
        .names()
        .iter()
        .for_each(|name| cluster.copy_folder(&format!("old/{name}"), &format!("data/{name}")));
    cluster.revive_all().await;
    assert_eq!(stored(&cluster.client_at("TM1"), &["k"]).await, [Some(1)]);
}
