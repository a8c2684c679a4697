//! A client on an ordinary network: slow links, and hosts that hang.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use dadtkv_client::{Client, Endpoint, KeyRange, Options, Outcome, StatusQuery, Transaction};
use futures_util::future::join_all;
use tokio::time::timeout;

use crate::harness::{Cluster, PATIENCE, Relay, commit, stored, swap, until};

const SLOW: u32 = 2_000_000;
const FAST: u32 = u32::MAX;

async fn secured(tm_count: usize, lm_count: usize) -> Cluster {
    let mut cluster = Cluster::new(tm_count, lm_count, "");
    cluster.secure().await;
    cluster.started().await
}

/// A patient client that tries `endpoints` in their order.
fn client(endpoints: Vec<Endpoint>, adjust: impl FnOnce(&mut Options)) -> Client {
    let mut options = Options::default();
    (options.first, options.timeout) = (Some(endpoints[0].name().to_owned()), PATIENCE);
    adjust(&mut options);
    Client::with_options(endpoints, options).unwrap()
}

#[tokio::test]
async fn two_megabytes_go_up_and_down_a_link_of_two_megabits_a_second() {
    let cluster = secured(1, 1).await;
    let (direct, value) = (cluster.client_at("TM1"), vec![7; 2_000_000]);
    commit(&direct, Transaction::new().write("down", value.clone())).await;
    let relay = Relay::start(&cluster, "TM1", SLOW).await;
    // A transfer takes 8 s, and this limit doubles to at most 6.4 s.
    let slow = || client(vec![relay.endpoint.clone()], |it| it.attempt_timeout = Duration::from_millis(400));
    let read = async |client: &Client, key| {
        let outcome = client.transact(&Transaction::new().read(key)).await.unwrap();
        let Outcome::Committed { reads, .. } = outcome else { panic!("{outcome:?}") };
        assert!(reads[0].as_ref().unwrap().value == value.clone().into());
    };
    let upload = async { commit(&slow(), Transaction::new().write("up", value.clone())).await };
    let download = async { read(&slow(), "down").await };
    let streamed_download = async {
        let client = slow();
        tokio::join!(stored(&client, &["small"]), read(&client, "down"));
    };
    let streamed_uploads = async {
        let (client, part) = (slow(), Transaction::new().write("part", vec![1; 50_000]).add("parts", 1));
        join_all((0..40).map(|_| commit(&client, part.clone()))).await;
    };
    let scan = async {
        let (_, item) = slow().scan(KeyRange::prefix("down")).await.unwrap().next().await.unwrap().unwrap();
        assert!(item.value == value.clone().into());
    };
    tokio::join!(upload, download, streamed_download, streamed_uploads, scan);
    read(&direct, "up").await;
    assert_eq!(stored(&direct, &["parts"]).await, [Some(40)]);
}

#[tokio::test]
async fn a_tm_that_freezes_during_an_upload_is_left() {
    let cluster = Cluster::found(3, 1).await;
    let relay = Relay::start(&cluster, "TM1", SLOW).await;
    // Only the TM's silence can send the call on, since an attempt has all the time there is.
    let client =
        client(vec![relay.endpoint.clone(), cluster.endpoint("TM2")], |it| it.attempt_timeout = PATIENCE);
    commit(&client, swap("k", 1)).await;
    let freeze = async {
        tokio::time::sleep(Duration::from_millis(300)).await;
        cluster.freeze("TM1");
    };
    let (read, ()) = tokio::join!(commit(&client, swap("k", 2).write("large", vec![0; 1_000_000])), freeze);
    assert_eq!(read, [Some(1)]);
}

#[tokio::test]
async fn calls_pay_once_for_a_tm_that_hangs_and_return_when_it_is_back() {
    static AT_TM1: AtomicUsize = AtomicUsize::new(0);
    static ELSEWHERE: AtomicUsize = AtomicUsize::new(0);
    let cluster = secured(2, 1).await;
    let relay = Relay::start(&cluster, "TM1", FAST).await;
    relay.set_hanging(true);
    let client = client(vec![relay.endpoint.clone(), cluster.endpoint("TM2")], |options| {
        options.on_trouble =
            Some(|_, tm, _| _ = if tm == "TM1" { &AT_TM1 } else { &ELSEWHERE }.fetch_add(1, Relaxed));
    });
    until("TM1 to be dialled again and again", async || {
        commit(&client, swap("k", 1)).await;
        relay.connection_count() >= 3 || AT_TM1.load(Relaxed) >= 3
    })
    .await;
    // A call that fails at TM2, as it may on a loaded machine, rightly tries TM1.
    let (at_tm1, elsewhere) = (AT_TM1.load(Relaxed), ELSEWHERE.load(Relaxed));
    assert!(at_tm1 <= 1 + elsewhere, "{at_tm1} attempts failed at TM1, and {elsewhere} at TM2");

    relay.set_hanging(false);
    until("a commit at TM1", async || {
        commit(&client, swap("k", 2)).await;
        cluster.tm_status("TM1").await.commit_count > 0
    })
    .await;
}

#[tokio::test]
async fn a_host_that_hung_in_the_tls_handshake_is_dialled_again() {
    let cluster = secured(1, 1).await;
    let relay = Relay::start(&cluster, "TM1", FAST).await;
    relay.set_hanging(true);
    let client = client(vec![relay.endpoint.clone()], |options| options.attempt_timeout = PATIENCE);
    let mut query = StatusQuery::default();
    query.timeout = PATIENCE;
    let restart = async {
        until("a call, a scan and a status to connect", async || relay.connection_count() >= 3).await;
        relay.set_hanging(false);
    };
    let calls = join_all((0..3).map(|_| commit(&client, Transaction::new().add("k", 1))));
    let status = dadtkv_client::status(&relay.endpoint, &query);
    let all = async { tokio::join!(calls, client.scan(KeyRange::all()), status, restart) };
    let (_, scan, status, ()) = timeout(PATIENCE / 2, all).await.expect("the client to dial again");
    scan.unwrap();
    assert!(status.unwrap_err().to_string().contains("the TLS handshake timed out"));
}

#[tokio::test]
async fn the_members_are_listed_while_an_lm_is_frozen_under_tls() {
    let cluster = secured(1, 2).await;
    cluster.freeze("LM2");
    // LM1 has only a second to answer, which a loaded machine may miss.
    until("the members", async || cluster.control("member --tls certs/admin").await.stdout.contains("LM2"))
        .await;
}
