//! Servers that are killed or frozen lose nothing that was acknowledged, and the others go on.

use dadtkv_client::Transaction;

use crate::harness::{Cluster, Witness, commit, eventually, swap, until};

#[tokio::test]
async fn every_acknowledged_write_survives_the_death_of_the_whole_cluster() {
    // Checkpoints are small, so that the kills fall before, in and after them.
    let mut cluster = Cluster::found_with(3, 3, "--checkpoint-bytes 8192").await;
    let witness = Witness::new(&cluster);
    let clients = ["TM1", "TM2", "TM3"].repeat(3).into_iter().map(|tm| cluster.client_via(tm));
    let clients: Vec<_> = clients.collect();
    for reader in ["TM1", "TM2", "TM3"] {
        // The calls end with the cluster, so that no retry can put a lost write back.
        let crash = async {
            witness.commits(100).await;
            cluster.kill_all();
        };
        witness.work_during(&clients, crash).await;
        cluster.revive_all().await;
        witness.judge(&cluster.client_at(reader)).await;
    }
    cluster.assert_replicas_agree().await;
}

#[tokio::test]
async fn an_acknowledged_write_needs_no_return_of_its_writer() {
    let mut cluster = Cluster::found(3, 3).await;
    commit(&cluster.client_at("TM1"), swap("k", 7)).await;
    cluster.kill_all();
    ["TM2", "TM3", "LM2", "LM3"].into_iter().for_each(|name| cluster.revive(name));
    assert_eq!(commit(&cluster.client_via("TM1"), swap("k", 8)).await, [Some(7)]);
}

#[tokio::test]
async fn a_tm_that_was_down_through_a_checkpoint_is_sent_one() {
    let mut cluster = Cluster::found_with(3, 1, "--checkpoint-bytes 4096").await;
    commit(&cluster.client_at("TM3"), swap("early", 1)).await;
    cluster.kill("TM3");
    let (writer, bulk) = (cluster.client_at("TM1"), |n: u8| vec![n; 50_000]);
    // Together they fill several chunks, and each is written so often that the journals no longer have the first.
    for n in (0..50).cycle().take(200) {
        commit(&writer, Transaction::new().write(format!("bulk-{n}"), bulk(n))).await;
    }
    let (id, retried) = (writer.new_id(), swap("early", 2));
    let first = writer.transact_as(id, &retried).await.unwrap();
    commit(&writer, swap("early", 3).write("bulk-50", bulk(50))).await;
    until("the checkpoints", async || {
        ["TM1", "TM2"].iter().all(|tm| cluster.log(tm).contains("writing a checkpoint"))
    })
    .await;

    cluster.revive_all().await;
    cluster.assert_replicas_agree().await;
    assert!(cluster.log("TM3").contains("CheckpointReceived"), "{}", cluster.log("TM3"));

    // What it was sent must serve a retry, and outlast its own restart. Without TM2, a commit waits for TM3's disk.
    cluster.kill("TM2");
    let late = cluster.client_at("TM3");
    assert_eq!(late.transact_as(id, &retried).await.unwrap(), first);
    assert_eq!(commit(&late, swap("early", 4)).await, [Some(3)]);
    cluster.kill_all();
    cluster.revive("TM3");
    let alone = eventually("TM3 to recover", async || {
        Some(cluster.tm_status("TM3").await).filter(|status| status.key_count > 0)
    })
    .await;
    assert_eq!(alone.key_count, 52);
    assert!((0..=50).all(|n| alone.items.contains(&(format!("bulk-{n}").into(), bulk(n).into()))));
}

#[tokio::test]
async fn work_goes_on_while_each_server_in_turn_is_killed() {
    let mut cluster = Cluster::found(3, 3).await;
    let witness = Witness::new(&cluster);
    let clients = ["TM1", "TM2", "TM3"].map(|tm| cluster.client_via(tm));
    let faults = async {
        for name in cluster.names() {
            cluster.kill(&name);
            witness.commits(20).await;
            cluster.revive_all().await;
        }
    };
    witness.work_during(&clients, faults).await;
    witness.judge(&clients[0]).await;
    cluster.assert_replicas_agree().await;
}

#[tokio::test]
async fn a_frozen_holder_is_left_for_another_and_serves_nothing_stale_when_it_wakes() {
    let cluster = Cluster::found(3, 3).await;
    let witness = Witness::new(&cluster);
    let (client, loyal) = (cluster.client_via("TM1"), cluster.client_at("TM1"));
    witness.overwrite(&client, &["k"]).await;
    witness.overwrite(&loyal, &["k"]).await;

    // The first attempt stays in TM1's socket, and is run after its retry and a later write.
    cluster.freeze("TM1");
    witness.overwrite(&client, &["k"]).await;
    witness.overwrite(&client, &["k"]).await;
    let read = witness.commit(&loyal, Transaction::new().read("k"));
    tokio::join!(biased; read, async { cluster.thaw("TM1") });

    assert!(cluster.log("TM1").contains("Fenced"), "{}", cluster.log("TM1"));
    witness.overwrite(&loyal, &["k"]).await;
    witness.judge(&client).await;
    cluster.assert_replicas_agree().await;
}
