//! Founding, and who is kept out afterwards.

use std::fs;
use std::net::TcpListener;

use dadtkv_core::{LmId, ServerId, TmId};
use dadtkv_transport::{CallError, Incoming, Member, Server, Tier};
use futures_util::future::join_all;
use tempfile::TempDir;

use crate::cluster::{Cluster, Peer, assert_refused, soon};
use crate::log;

#[tokio::test(flavor = "multi_thread")]
async fn founders_reach_each_other_as_soon_as_they_have_started() {
    let folder = TempDir::new().unwrap();
    let (members, listeners): (Vec<_>, Vec<_>) = [("t0", Tier::Tm), ("l0", Tier::Lm), ("t1", Tier::Tm)]
        .into_iter()
        .map(|(name, tier)| {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            (Member::new(name, tier, listener.local_addr().unwrap().to_string()), listener)
        })
        .unzip();
    let ids = [ServerId::Tm(TmId(0)), ServerId::Lm(LmId(0)), ServerId::Tm(TmId(1))];
    let peers = join_all(members.iter().zip(listeners).map(async |(member, listener)| {
        let data = folder.path().join(&member.name);
        let server = Server::with_listener(&member.name, members.clone(), &data, listener).await.unwrap();
        let mut peer = Peer::start(server).await.unwrap();
        for other in ids.into_iter().filter(|&other| other != peer.id) {
            peer.network.send(other, "hello".into());
        }
        assert_ne!(peer.message().await.0, peer.message().await.0);
        peer
    }));
    assert_eq!(peers.await.iter().map(|peer| peer.id).collect::<Vec<_>>(), ids);
}

#[tokio::test]
async fn founding_waits_for_the_last_member_and_says_so() {
    let cluster = Cluster::new(&["early", "late"]);
    let (early, late) = tokio::join!(cluster.start("early"), async {
        log::expect("early", r#"waiting for "late""#).await;
        cluster.start("late").await
    });
    early.unwrap().assert_reaches(&mut late.unwrap()).await;
}

#[tokio::test]
async fn members_with_different_configurations_do_not_found() {
    let cluster = Cluster::new(&["narrow", "wide", "extra"]);
    let narrow =
        Server::bind("narrow", cluster.members[..2].to_vec(), &cluster.data("narrow")).await.unwrap();
    tokio::select! {
        _ = Peer::start(narrow) => panic!("narrow stopped waiting"),
        _ = cluster.start("wide") => panic!("wide stopped waiting"),
        () = async {
            log::expect("narrow", r#"its configuration adds lease manager "extra""#).await;
            log::expect("wide", r#"its configuration lacks lease manager "extra""#).await;
        } => {}
    }
}

#[tokio::test]
async fn a_restart_waits_for_nobody() {
    let cluster = Cluster::new(&["a", "b"]);
    let [_, b] = cluster.start_all().await.map(|peer| peer.id);
    let mut a = cluster.start("a").await.unwrap();
    assert!(matches!(a.next().await, Incoming::LinkDown(peer) if peer == b));
}

/// Founds a cluster in which `a` crashed just before it stored the charter, and returns `b`.
async fn found_with_a_crash(cluster: &Cluster) -> Peer {
    let identity = cluster.data("a").join("identity");
    cluster.bind("a").await.unwrap();
    let before = fs::read(&identity).unwrap();
    let [_, b, _] = cluster.start_all().await;
    fs::write(&identity, before).unwrap();
    b
}

#[tokio::test]
async fn a_member_that_crashed_while_founding_joins_through_any_founded_peer() {
    let cluster = Cluster::new(&["a", "b", "c"]);
    let mut b = found_with_a_crash(&cluster).await;
    cluster.start("a").await.unwrap().assert_reaches(&mut b).await;
}

#[tokio::test]
async fn such_a_member_never_runs_under_the_ids_of_a_reordered_configuration() {
    let mut cluster = Cluster::new(&["a", "b", "c"]);
    let _b = found_with_a_crash(&cluster).await;
    cluster.members.swap(0, 1);
    assert_refused(cluster.start("a").await, r#"start "a" again"#);
    assert_eq!(cluster.start("a").await.unwrap().id, ServerId::Tm(TmId(0)));
}

#[tokio::test]
async fn a_member_that_returns_empty_takes_no_part_however_often_it_tries() {
    let cluster = Cluster::new(&["a", "b", "c"]);
    let [_, b, mut c] = cluster.start_all().await;
    fs::remove_dir_all(cluster.data("a")).unwrap();
    for _ in 0..2 {
        assert_refused(cluster.start("a").await, r#""a" has returned with an empty directory"#);
    }
    b.assert_reaches(&mut c).await;
}

#[tokio::test]
async fn a_wiped_quorum_cannot_found_anew() {
    let cluster = Cluster::new(&["a", "b", "c"]);
    let [_, _, _c] = cluster.start_all().await;
    fs::remove_dir_all(cluster.data("a")).unwrap();
    fs::remove_dir_all(cluster.data("b")).unwrap();
    let (a, b) = tokio::join!(cluster.start("a"), cluster.start("b"));
    assert_refused(a, "has returned with an empty directory");
    assert_refused(b, "has returned with an empty directory");
}

/// Starts `name` at its place in `cluster`, on the directory that it has in another cluster.
async fn start_stranger<const N: usize>(cluster: &Cluster, names: [&str; N], name: &str) -> Peer {
    let other = Cluster::new(&names);
    other.start_all::<N>().await;
    fs::remove_dir_all(cluster.data(name)).unwrap();
    fs::rename(other.data(name), cluster.data(name)).unwrap();
    cluster.start(name).await.unwrap()
}

#[tokio::test]
async fn a_server_on_another_clusters_directory_fails_and_the_others_go_on() {
    let names = ["a", "b", "c"];
    let cluster = Cluster::new(&names);
    let [_, b, mut c] = cluster.start_all().await;
    let mut stranger = start_stranger(&cluster, names, "a").await;
    stranger.network.send(c.id, "from a stranger".into());
    while let Some(incoming) = soon(stranger.inbox.recv()).await {
        assert!(matches!(incoming, Incoming::LinkDown(_)), "{incoming:?}");
    }
    assert_refused::<()>(Err(stranger.inbox.failure()), r#"refused as a stranger by ["b", "c"]"#);
    b.assert_reaches(&mut c).await;
}

#[tokio::test]
async fn one_stranger_stops_nobody_and_both_sides_log_it() {
    let names = ["healthy", "foreign"];
    let cluster = Cluster::new(&names);
    let [mut healthy, _] = cluster.start_all().await;
    let stranger = start_stranger(&cluster, names, "foreign").await;
    log::expect("healthy", r#"refused a link: "foreign" belongs to cluster"#).await;
    log::expect("foreign", r#"our link was refused: "foreign" belongs to cluster"#).await;
    log::expect("healthy", r#"our link was refused: "healthy" belongs to cluster"#).await;
    assert_eq!(soon(healthy.network.call(stranger.id, "anyone?".into())).await, Err(CallError::LinkDown));
    assert!(matches!(healthy.next().await, Incoming::LinkDown(_)));
    assert!(matches!(healthy.inbox.failure(), dadtkv_transport::Error::Stopped));
}

#[tokio::test]
async fn a_link_that_reaches_the_wrong_member_is_refused() {
    let mut cluster = Cluster::new(&["confused", "meant", "reached"]);
    let [_, _, _reached] = cluster.start_all().await;
    cluster.members[1].address = cluster.members[2].address.clone();
    let _confused = cluster.start("confused").await.unwrap();
    for server in ["confused", "reached"] {
        log::expect(server, r#"meant for "meant", but reached "reached""#).await;
    }
}
