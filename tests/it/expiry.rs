//! Keys that expire, and sessions.

use std::time::{Duration, Instant};

use dadtkv_client::{
    AbortCause, Client, Error, Expiry, KeyRange, Lifetime, Outcome, SessionState, Transaction,
};
use dadtkv_proto::v1::transactions_client::TransactionsClient;
use dadtkv_proto::v1::{ExecuteRequest, expiry};
use tonic::Code;

use crate::harness::{Cluster, Site, commit, in_time, next_changes, stored, swap, until, until_gone};

const HOUR: Duration = Duration::from_secs(3600);
const MOMENT: Duration = Duration::from_millis(300);

async fn lifetime(client: &Client, key: &str) -> Option<Lifetime> {
    client.get_with_lifetime(key).await.unwrap().expect("the key is present").1.map(|it| it.lifetime)
}

#[tokio::test]
async fn a_key_goes_after_its_time_unless_it_is_put_again_and_a_read_shows_what_is_left() {
    let cluster = Cluster::new(3, 1, "").with_metrics().started().await;
    let client = cluster.client_at("TM2");
    let (mut watch, began_at) = (client.watch(KeyRange::only("brief")).await.unwrap(), Instant::now());
    let both = Transaction::new().write_expiring("saved", 1, MOMENT).write_expiring("brief", 1, MOMENT);
    commit(&client, both.write("saved", 2).add("brief", 1)).await;
    assert!(!next_changes(&mut watch).await.is_expiry);
    assert!(next_changes(&mut watch).await.is_expiry && began_at.elapsed() >= MOMENT);
    assert_eq!(stored(&client, &["brief", "saved"]).await, [None, Some(2)]);

    cluster.control("put long 1 --ttl 1h").await.exits(0);
    cluster.control("add long 1").await.exits(0);
    let left_ms = cluster.control("get long --json").await.exits(0).json()["ttlMs"].as_u64().unwrap();
    assert!((3_000_000..3_610_000).contains(&left_ms), "{left_ms}");
    assert_eq!(cluster.control("get long").await.exits(0).mentions(&["expires in"]).stdout, "2\n");
    until("the metrics", async || {
        let count = async |tm| cluster.metric(tm, "dadtkv_expired_keys_total").await;
        count("TM1").await + count("TM2").await + count("TM3").await == 1.0
            && cluster.metric("TM1", "dadtkv_expiring_keys").await == 1.0
    })
    .await;
}

#[tokio::test]
async fn a_bad_time_to_live_is_refused_with_its_cause() {
    let cluster = Cluster::found(1, 1).await;
    let (client, mut service) =
        (cluster.client_at("TM1"), TransactionsClient::new(cluster.endpoint("TM1").grpc().connect_lazy()));
    for (ttl_ms, cause) in
        [(0, "must be positive"), (-5, "must be positive"), (400_000_000_000, "past the limit")]
    {
        for command in ["put k 1 --ttl TTL", "add k 1 --ttl TTL", "lock k --ttl TTL -- true"] {
            cluster
                .control(&command.replace("TTL", &format!("{ttl_ms}ms")))
                .await
                .exits(2)
                .mentions(&[cause]);
        }
        let mut request =
            ExecuteRequest::new(client.new_id(), &Transaction::new().write_expiring("k", 1, HOUR));
        request.expiries[0].kind = Some(expiry::Kind::TtlMs(ttl_ms));
        let status = service.execute(request).await.unwrap_err();
        assert!(status.code() == Code::InvalidArgument && status.message().contains(cause), "{status}");

        let ttl = Duration::from_millis(ttl_ms.max(0) as u64);
        let put = client.transact(&Transaction::new().write_expiring("k", 1, ttl)).await.unwrap_err();
        for error in [put, client.session(ttl).await.unwrap_err()] {
            assert!(matches!(&error, Error::Refused(message) if message.contains(cause)), "{error}");
        }
    }
    assert_eq!(client.count(KeyRange::all()).await, Ok(0));
}

#[tokio::test]
async fn a_full_store_renews_sessions_and_expires_keys() {
    let cluster = Cluster::found_with(3, 1, "--max-store-bytes 100KB").await;
    let client = cluster.client_via("TM1");
    let session = client.session(Duration::from_secs(2)).await.unwrap();
    commit(&client, Transaction::new().write("large", vec![0; 150_000]).expiring(session.expiry())).await;
    let mut watch = client.watch(KeyRange::only(session.key())).await.unwrap();
    assert!(next_changes(&mut watch).await.changes[0].value.is_some());
    assert!(matches!(
        client.transact(&swap("k", 1)).await,
        Ok(Outcome::Aborted { cause: AbortCause::StoreFull { .. }, .. })
    ));
    session.close().await.unwrap();
    until_gone(&client, "large").await;

    commit(&client, Transaction::new().write_expiring("large", vec![0; 150_000], MOMENT)).await;
    until_gone(&client, "large").await;
    commit(&client, swap("k", 1)).await;
}

#[tokio::test]
async fn deadlines_survive_a_restart_a_new_member_and_a_restore() {
    let mut cluster = Cluster::found_with(1, 1, "--checkpoint-bytes 1").await;
    let client = cluster.client_at("TM1");
    let session = client.session(HOUR).await.unwrap();
    commit(
        &client,
        Transaction::new().write_expiring("long", 1, HOUR).write("attached", 1).expiring(session.expiry()),
    )
    .await;
    let lifetimes = async |client: &Client| {
        [lifetime(client, "long").await.unwrap(), lifetime(client, "attached").await.unwrap()]
    };
    let before = lifetimes(&client).await;
    commit(&client, swap("padding", 1).write_expiring("brief", 1, 10 * MOMENT)).await;
    cluster.control("backup file").await.exits(0);
    cluster.kill_all();
    cluster.revive_all().await;
    assert_eq!(lifetimes(&client).await, before);

    cluster.list("TM2", None);
    cluster.revive("TM2");
    cluster.control("member add TM2").await.exits(0);
    cluster.control("member wait").await.exits(0);
    cluster.control("member remove TM1").await.exits(0);
    assert_eq!(lifetimes(&cluster.client_at("TM2")).await, before);
    until_gone(&cluster.client_at("TM2"), "brief").await;

    let target = Cluster::at(Site::partitioned(2, 1, 1), "").started().await;
    target.control(&format!("restore {}", cluster.path("file").display())).await.exits(0);
    let restored = target.client_at("TM1");
    assert_eq!(lifetimes(&restored).await, before);
    until_gone(&restored, "brief").await;
    commit(&restored, Transaction::new().delete(session.key())).await;
    until_gone(&restored, "attached").await;
    assert_eq!(stored(&restored, &["long", "padding"]).await, [Some(1), Some(1)]);
}

#[tokio::test]
async fn a_live_client_keeps_its_session_through_an_outage_that_is_longer() {
    let mut cluster = Cluster::at(Site::partitioned(2, 1, 1), "").with_metrics().started().await;
    let client = cluster.client_via("TM1");
    let ttl = Duration::from_secs(4);
    let session = client.session(ttl).await.unwrap();
    let attach = |key| Transaction::new().write(key, 1).expiring(session.expiry());
    for key in ["A.k", "B.k"] {
        commit(&client, attach(key)).await;
    }
    let session_count = async |cluster: &Cluster| {
        cluster.metric("TM1", "dadtkv_sessions").await + cluster.metric("TM2", "dadtkv_sessions").await
    };
    until("the metric", async || session_count(&cluster).await == 1.0).await;
    cluster.kill_all();
    let killed_at = Instant::now();
    in_time(session.in_doubt()).await;
    assert_eq!(session.state(), SessionState::InDoubt);
    until("the deadline to pass", async || killed_at.elapsed() > ttl).await;

    cluster.revive_all().await;
    until("a renewal", async || session.state() != SessionState::InDoubt).await;
    assert_eq!(
        (session.state(), stored(&client, &["A.k", "B.k"]).await),
        (SessionState::Live, vec![Some(1); 2])
    );

    commit(&client, Transaction::new().delete(session.key())).await;
    in_time(session.ended()).await;
    until_gone(&client, "").await;
    assert!(matches!(client.transact(&attach("A.k")).await, Ok(Outcome::Aborted { .. })));
}

#[tokio::test]
async fn an_interactive_transaction_gives_lifetimes_too() {
    let cluster = Cluster::found(1, 1).await;
    let client = cluster.client_at("TM1");
    let session = client.session(HOUR).await.unwrap();
    let transaction = client.begin();
    transaction.put_expiring("attached", 1, session.expiry()).await.unwrap();
    for key in ["timed", "permanent"] {
        transaction.put_expiring(key, 1, Expiry::After(HOUR)).await.unwrap();
    }
    transaction.put("permanent", 2).await.unwrap();
    transaction.commit().await.unwrap();
    assert_eq!(lifetime(&client, "attached").await, Some(Lifetime::Attached(session.key().clone())));
    assert!(lifetime(&client, "timed").await.is_some() && lifetime(&client, "permanent").await.is_none());
    drop(session);
    until_gone(&client, "attached").await;
}
