//! No client gets all of anything that a server has, and one that stalls is disconnected.

use std::iter::repeat_n;

use dadtkv_client::{KeyRange, Transaction, Unavailable, limits};
use dadtkv_proto::v1::store_client::StoreClient;
use dadtkv_proto::v1::{TransactRequest, answer};
use dadtkv_proto::{Reply, wire};
use futures_util::future::join_all;
use tokio::time::timeout;

use crate::harness::careless::{connect, freeze_while_reading, stop_sending, stream_of};
use crate::harness::{BRIEFLY, Bystander, Cluster, PATIENCE, commit, swap, until};

const MIB: usize = 1 << 20;
const DISCONNECTED: &str = "disconnected a client";

#[tokio::test]
async fn a_client_that_freezes_with_200_large_reads_at_each_tm_holds_nobody_up() {
    let cluster = Cluster::found(3, 1).await;
    let mut frozen = Vec::new();
    for tm in cluster.tms() {
        let bystander = Bystander::at(&cluster, &tm).await;
        commit(bystander.client(), Transaction::new().write(&tm, vec![0; MIB])).await;
        frozen.push(bystander.beside(freeze_while_reading(&cluster, &tm, &tm, 200)).await);
    }
}

#[tokio::test]
async fn eight_unread_streams_hold_nobody_up_on_one_connection_or_on_many() {
    let mut cluster = Cluster::found(1, 1).await;
    let bystander = Bystander::at(&cluster, "TM1").await;
    commit(bystander.client(), Transaction::new().write("large", vec![0; limits::VALUE_BYTES])).await;
    let reads = || repeat_n(Transaction::new().read("large"), 10);
    let leave_unread = async |channel| stream_of(&channel, bystander.client(), reads()).await;

    let shared = connect(&cluster, "TM1").await;
    let _on_one = bystander.beside(join_all(repeat_n(shared, 8).map(leave_unread))).await;
    let channels = join_all((0..8).map(|_| connect(&cluster, "TM1"))).await;
    let _on_many = bystander.beside(join_all(channels.into_iter().map(leave_unread))).await;
    cluster.logs("TM1", DISCONNECTED).await;
}

#[tokio::test]
async fn requests_that_stop_half_way_give_their_room_to_others_and_a_paused_scan_is_spared() {
    let cluster = Cluster::found(1, 1).await;
    let bystander = Bystander::at(&cluster, "TM1").await;
    let (client, bulk_key) = (bystander.client(), |n| format!("bulk/{n:02}"));
    commit(client, (0..15).map(bulk_key).fold(Transaction::new(), |it, key| it.write(key, vec![0; MIB])))
        .await;
    let mut paused = client.scan(KeyRange::prefix("bulk/")).await.unwrap();
    // After this the scan could not be resumed, and it counts as stalled before any other client does.
    commit(client, Transaction::new().delete(bulk_key(0))).await;
    tokio::time::sleep(BRIEFLY).await;

    let mut stalled = bystander.beside(stop_sending(&cluster, "TM1", wire::TRANSACT, 32, 4 * MIB)).await;
    commit(bystander.client(), Transaction::new().write("large", vec![0; limits::VALUE_BYTES])).await;
    assert!(timeout(PATIENCE, stalled.join_next()).await.unwrap().unwrap().unwrap().is_err());
    for _ in 0..15 {
        assert!(paused.next().await.unwrap().is_some());
    }
}

#[tokio::test]
async fn a_flood_of_transactions_that_wait_leaves_room_for_those_of_others() {
    const CALLS: usize = 6000;
    let cluster = Cluster::found(1, 1).await;
    let (client, flood) = (cluster.client_at("TM1"), connect(&cluster, "TM1").await);
    let mut bystander = StoreClient::new(connect(&cluster, "TM1").await);
    commit(&client, swap("held", 0)).await;
    // With no lease to be had, each call that is let in stays for a while.
    cluster.freeze("LM1");
    let flood = join_all((0..4).map(async |_| {
        let mut answers = stream_of(&flood, &client, repeat_n(swap("new", 1), CALLS)).await.unwrap();
        let mut count = 0;
        while count < CALLS {
            let answers = answers.message().await.unwrap().unwrap().answers;
            assert!(answers.iter().all(|it| matches!(it.result, Some(answer::Result::Response(_)))));
            count += answers.len();
        }
    }));
    // The library would hide a refusal by trying again.
    let work = async {
        loop {
            let response = bystander.transact(TransactRequest::new(client.new_id(), &swap("held", 1))).await;
            let reply = Reply::try_from(response.unwrap().into_inner()).unwrap();
            assert_ne!(reply, Reply::unavailable(Unavailable::Busy));
        }
    };
    tokio::select! {
        answered = timeout(PATIENCE, flood) => drop(answered.unwrap()),
        () = work => {}
    }
}

#[tokio::test]
async fn stalled_calls_for_the_status_of_an_lm_are_bounded_and_hold_nobody_up() {
    let mut cluster = Cluster::found(1, 1).await;
    let _stalled = stop_sending(&cluster, "LM1", wire::STATUS, 20, 1000).await;
    cluster.lm_status("LM1").await;
    cluster.logs("LM1", DISCONNECTED).await;
}

#[tokio::test]
#[ignore = "it waits for 20 s"]
async fn a_stalled_client_is_disconnected_even_if_nobody_waits_and_an_idle_one_is_not() {
    let cluster = Cluster::found(1, 1).await;
    let client = cluster.client_at("TM1");
    commit(&client, Transaction::new().write("large", vec![0; MIB])).await;
    let reads = |count| repeat_n(Transaction::new().read("large"), count);
    let (idle, deaf) = (connect(&cluster, "TM1").await, connect(&cluster, "TM1").await);
    let mut idle = stream_of(&idle, &client, reads(1)).await.unwrap();
    idle.message().await.unwrap();
    let _unread = stream_of(&deaf, &client, reads(50)).await.unwrap();
    for path in [wire::TRANSACT, wire::TRANSACT_MANY] {
        tokio::spawn(stop_sending(&cluster, "TM1", path, 1, 1000).await.join_all());
    }
    let count = || cluster.log("TM1").matches(DISCONNECTED).count();
    until("three disconnections", async || count() >= 3).await;
    assert!(timeout(BRIEFLY, idle.message()).await.is_err() && count() == 3);
}
