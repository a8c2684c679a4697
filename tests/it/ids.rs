//! Ids that are used wrongly, and answers that must not claim more than is known.

use dadtkv_client::{Client, Endpoint, Error, Options, Tls, Transaction, TransactionId};
use dadtkv_proto::v1::TransactRequest;
use dadtkv_proto::v1::store_client::StoreClient;
use dadtkv_proto::wire::{self, StampRefusal, Verbatim};
use futures_util::future::join_all;
use prost::Message;
use tonic::Code;
use tonic::client::Grpc;
use tonic::transport::Channel;

use crate::harness::{Cluster, PATIENCE, Relay, Site, commit, eventually, integers, stored, swap, until};

#[tokio::test]
async fn a_second_request_under_one_id_is_refused_and_the_first_keeps_its_outcome() {
    let mut cluster = Cluster::at(Site::partitioned(2, 2, 1), "").started().await;
    let client = cluster.client_via("TM1");
    let across = |value| swap("A.across", value).write("B.across", value);
    let mut firsts = Vec::new();
    for (first, second) in
        [(swap("A.k", 1), swap("A.k", 2)), (swap("B.k", 1), swap("B.k", 2)), (across(1), across(2))]
    {
        let id = client.new_id();
        firsts.push((id, client.transact_as(id, &first).await.unwrap(), first, second));
    }
    // The records of a restarted cluster come from its disks.
    for is_restarted in [false, true] {
        for (id, outcome, first, second) in &firsts {
            for tm in ["TM2", "TM3"] {
                let refusal = cluster.client_at(tm).transact_as(*id, second).await.unwrap_err();
                assert!(refusal.to_string().contains("belongs to a different transaction"), "{refusal}");
                assert_eq!(&cluster.client_at(tm).transact_as(*id, first).await.unwrap(), outcome);
            }
        }
        assert_eq!(stored(&client, &["A.k", "B.k", "A.across", "B.across"]).await, [Some(1); 4]);
        if !is_restarted {
            cluster.kill_all();
            cluster.revive_all().await;
        }
    }
}

#[tokio::test]
async fn adds_that_share_ids_count_once_for_each_commit() {
    let cluster = Cluster::found(3, 1).await;
    let client = cluster.client_at("TM1");
    commit(&client, swap("count", 0)).await;
    let (raw, first) = (StoreClient::connect(cluster.url("TM1")).await.unwrap(), client.new_id());
    let add = async |number: u64| {
        let id = TransactionId { stamp_ns: first.stamp_ns + number / 10 * 1_000_000, ..first };
        let transaction = Transaction::new().read("count").add("count", 1).write("last", number as i64);
        raw.clone().transact(TransactRequest::new(id, &transaction)).await
    };
    let (commits, refusals): (Vec<_>, Vec<_>) =
        join_all((0..200).map(add)).await.into_iter().partition(Result::is_ok);
    assert!(
        refusals.iter().all(|it| it.as_ref().unwrap_err().code() == Code::InvalidArgument),
        "{refusals:?}"
    );
    assert_eq!((commits.len(), stored(&client, &["count"]).await), (20, vec![Some(20)]));
}

#[tokio::test]
async fn a_denial_after_a_lost_reply_leaves_the_outcome_unknown() {
    let mut cluster = Cluster::new(3, 1, "");
    cluster.secure().await;
    let cluster = cluster.started().await;
    let relay = Relay::start(&cluster, "TM1", u32::MAX).await;
    let reader = Tls::from_directory(cluster.path("certs/reader")).unwrap();
    let denier = Endpoint::new(&cluster.url("TM2")).unwrap().named("TM2").secured(&reader);
    let mut options = Options::default();
    (options.first, options.timeout) = (Some("TM1".to_owned()), PATIENCE);
    let through_both =
        || Client::with_options(vec![relay.endpoint.clone(), denier.clone()], options.clone()).unwrap();

    // On a slow machine this call too may move on to TM2.
    let transaction = eventually("a transaction that is open at TM1", async || {
        let client = through_both();
        let transaction = client.begin();
        transaction.put("k", 1).await.ok()?;
        // A large call leaves at once, where a small one may first wait for a stream to open.
        transaction.put("padding", vec![0; 300_000]).await.ok()?;
        client.transact(&swap("other", 1)).await.ok().map(|_| transaction)
    })
    .await;
    relay.lose_replies();
    for _ in 0..2 {
        let error = transaction.commit().await.unwrap_err();
        assert!(error.may_have_run() && error.to_string().contains("may only read"), "{error}");
    }
    until("the commit", async || stored(&cluster.client_at("TM3"), &["k"]).await == [Some(1)]).await;
}

/// Runs a transaction under `id`, and writes until the TM has dropped its retry record.
async fn raise_floor(client: &Client, id: TransactionId) {
    commit(client, Transaction::new().write("a", vec![0; 15_000])).await;
    let first = swap("first", 1);
    assert_eq!(integers(&client.transact_as(id, &first).await.unwrap()), [None]);
    // These records are small enough to keep their outcomes, so the oldest records go instead.
    let filler = Transaction::new().read("a").write("b", 1);
    until("the first record to be dropped", async || {
        join_all((0..500).map(|_| client.transact(&filler))).await.into_iter().for_each(|it| _ = it.unwrap());
        client.transact_as(id, &first).await.is_err()
    })
    .await;
}

#[tokio::test]
async fn a_stamp_in_milliseconds_is_named_once_it_is_too_old() {
    let cluster = Cluster::found(1, 1).await;
    let client = cluster.client_at("TM1");
    let now = client.new_id();
    raise_floor(&client, TransactionId { stamp_ns: now.stamp_ns - 60_000_000_000, ..now }).await;

    let (id, write) = (TransactionId { stamp_ns: now.stamp_ns / 1_000_000, ..now }, swap("k", 1));
    let error = client.transact_as(id, &write).await.unwrap_err();
    assert!(error.to_string().contains("milliseconds"), "{error}");

    let mut grpc = Grpc::new(Channel::from_shared(cluster.url("TM1")).unwrap().connect().await.unwrap());
    grpc.ready().await.unwrap();
    let request = tonic::Request::new(TransactRequest::new(id, &write).encode_to_vec());
    let response = grpc.unary(request, wire::TRANSACT.parse().unwrap(), Verbatim).await.unwrap();
    let refusal = StampRefusal::in_response(response.get_ref()).unwrap();
    assert!(refusal.expired && refusal.not_run && refusal.cause.contains("milliseconds"), "{refusal:?}");
}

#[tokio::test]
async fn a_key_that_looks_like_the_mark_of_a_restore_affects_no_other() {
    let cluster = Cluster::found(1, 1).await;
    let client = cluster.client_of(&["TM1"], std::time::Duration::from_secs(20));
    let lookalike = "mine\u{10ffff}#restoring";
    commit(&client, swap(lookalike, 1)).await;
    commit(&client, swap("k", 1)).await;
    assert_eq!(stored(&client, &[lookalike, "k"]).await, [Some(1), Some(1)]);

    let mark = dadtkv_core::restore_mark("");
    // A large write is a single call, and a small one goes on the stream.
    for padding_bytes in [0, 1 << 20] {
        let write = Transaction::new().write(&mark, 1).write("padding", vec![0; padding_bytes]);
        let refusal = client.transact(&write).await.unwrap_err();
        assert!(matches!(&refusal, Error::Refused(cause) if cause.contains("reserved")), "{refusal}");
    }
    cluster.control(&format!("put {} 1", mark.as_str())).await.exits(2).mentions(&["reserved"]);
    assert_eq!(stored(&client, &["k"]).await, [Some(1)]);
}
