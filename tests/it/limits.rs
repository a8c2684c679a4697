//! Real use fits within the limits. Past one comes a refusal, and neither load nor a frozen peer makes a
//! server grow.

use dadtkv_client::{Transaction, limits};
use dadtkv_proto::v1::TransactRequest;
use dadtkv_proto::v1::store_client::StoreClient;
use dadtkv_proto::wire;
use futures_util::future::join_all;
use prost::Message;
use tonic::Code;
use tonic::transport::Channel;

use crate::harness::{Cluster, careless, commit, swap, until};

const MIB: usize = 1 << 20;

/// A connection to TM1 that makes none of the library's checks.
async fn raw_client(cluster: &Cluster) -> StoreClient<Channel> {
    let client = StoreClient::connect(cluster.url("TM1")).await.unwrap();
    client.max_decoding_message_size(limits::MESSAGE_BYTES)
}

/// Writes a mebibyte at a time through TM1, once for each of `keys`.
async fn write_mebibytes(cluster: &Cluster, keys: impl Iterator<Item = u8>) {
    let client = cluster.client_at("TM1");
    for key in keys {
        commit(&client, Transaction::new().write(format!("bulk-{key}"), vec![key; MIB])).await;
    }
}

#[tokio::test]
async fn a_transaction_of_ten_thousand_keys_commits_and_its_leases_move() {
    let cluster = Cluster::found(3, 3).await;
    let swap_all = |offset: i64| {
        (0..10_000)
            .fold(Transaction::new(), |it, n| it.read(format!("k{n}")).write(format!("k{n}"), n + offset))
    };
    assert_eq!(commit(&cluster.client_at("TM1"), swap_all(0)).await, [None; 10_000]);
    assert_eq!(commit(&cluster.client_at("TM2"), swap_all(1)).await, Vec::from_iter((0..10_000).map(Some)));
    cluster.assert_replicas_agree().await;
}

#[tokio::test]
async fn a_raw_call_past_any_limit_is_refused_with_the_cause_and_has_no_effect() {
    let cluster = Cluster::found(1, 1).await;
    let (client, mut raw) = (cluster.client_at("TM1"), raw_client(&cluster).await);
    let with_values =
        |sizes: &[usize]| sizes.iter().fold(swap("k", 1), |it, &size| it.write("v", vec![0; size]));
    for (transaction, cause) in [
        (swap("k", 1).read("k".repeat(limits::KEY_BYTES + 1)), "4097 bytes in a key, and the limit is 4096"),
        (
            (1..limits::TRANSACTION_OPERATIONS).fold(swap("k", 1), |it, _| it.read("k")),
            "50001 reads and writes",
        ),
        (with_values(&[limits::VALUE_BYTES + 1]), "bytes in a value"),
        (with_values(&[limits::VALUE_BYTES; 2]), "bytes in a transaction"),
        (with_values(&[limits::VALUE_BYTES; 3]), "bytes in a request"),
    ] {
        let refusal = raw.transact(TransactRequest::new(client.new_id(), &transaction)).await.unwrap_err();
        assert!(refusal.code() == Code::InvalidArgument && refusal.message().contains(cause), "{refusal}");
    }
    let refusal = raw.transact(TransactRequest::default()).await.unwrap_err();
    assert!(
        refusal.code() == Code::InvalidArgument && refusal.message().contains("id is missing"),
        "{refusal}"
    );
    assert_eq!(commit(&client, swap("k", 2)).await, [None]);
}

#[tokio::test]
async fn more_large_requests_than_a_tm_has_room_for_are_told_that_it_is_busy() {
    let cluster = Cluster::found(1, 1).await;
    let client = cluster.client_at("TM1");
    let large = Transaction::new().write("large", vec![1; limits::VALUE_BYTES]);
    let channels = join_all((0..24).map(|_| careless::connect(&cluster, "TM1"))).await;
    // All requests are encoded first. A client that stopped in the middle of one to encode the next would be stalled.
    let request = || TransactRequest::new(client.new_id(), &large).encode_to_vec();
    let call = |channel| careless::call(channel, wire::TRANSACT, None, careless::body(0, &request()));
    let calls = Vec::from_iter(channels.into_iter().map(call));
    // With no lease to be had, each call that is let in stays for a while.
    cluster.freeze("LM1");
    let refusals: Vec<_> = join_all(calls).await.into_iter().filter_map(Result::err).collect();
    assert!((1..24).contains(&refusals.len()), "{refusals:?}");
    let (busy, broken): (Vec<_>, Vec<_>) =
        refusals.iter().partition(|it| it.code() == Code::ResourceExhausted);
    assert!(!busy.is_empty(), "{broken:?}");
    // One thread sends all the requests, and may leave one of them half sent while others lack its room.
    let stalled_count = || cluster.log("TM1").matches("a client that has been stalled").count();
    until(&format!("a stall for each of {broken:?}"), async || stalled_count() >= broken.len()).await;

    cluster.thaw("LM1");
    commit(&client, large.clone()).await;
}

#[tokio::test]
async fn small_requests_for_large_results_take_turns() {
    let cluster = Cluster::found(1, 1).await;
    let (client, raw) = (cluster.client_at("TM1"), raw_client(&cluster).await);
    commit(&client, Transaction::new().write("large", vec![1; 4 * MIB])).await;
    let (before, read) = (cluster.peak_memory_bytes("TM1"), Transaction::new().read("large"));
    let call =
        async |_| drop(raw.clone().transact(TransactRequest::new(client.new_id(), &read)).await.unwrap());
    join_all((0..64).map(call)).await;
    let growth = cluster.peak_memory_bytes("TM1").saturating_sub(before);
    assert!(growth < 128 * MIB, "replies of 256 MiB in all took {} MiB", growth / MIB);
}

#[tokio::test]
async fn a_replica_that_is_frozen_under_load_costs_the_others_no_growth_and_catches_up() {
    let cluster = Cluster::found_with(3, 1, "--checkpoint-bytes 8000000").await;
    let peaks = || ["TM1", "TM2"].map(|tm| cluster.peak_memory_bytes(tm));
    cluster.freeze("TM3");
    // The first part fills what is kept for a replica that lags.
    write_mebibytes(&cluster, (0..32).map(|n| n % 3)).await;
    let before = peaks();
    write_mebibytes(&cluster, (0..96).map(|n| n % 4)).await;
    for (after, before) in peaks().into_iter().zip(before) {
        assert!(after < before + 48 * MIB, "96 MiB of writes took {} MiB", (after - before) / MIB);
    }

    cluster.thaw("TM3");
    cluster.assert_replicas_agree().await;
    assert_eq!(cluster.tm_status("TM3").await.key_count, 4);
}

#[tokio::test]
async fn a_checkpoint_of_100_mb_transfers() {
    let mut cluster = Cluster::found(3, 1).await;
    cluster.kill("TM3");
    write_mebibytes(&cluster, 0..100).await;
    cluster.revive("TM3");
    until("the checkpoint", async || cluster.log("TM3").contains("CheckpointReceived")).await;
    commit(&cluster.client_at("TM3"), swap("k", 1)).await;
    cluster.assert_replicas_agree().await;
}
