//! `control node`, and the directories that it refuses.

use rustix::process::Signal;

use crate::harness::{Cluster, Site, commit, swap};

#[tokio::test]
async fn a_second_process_on_a_directory_is_refused() {
    let cluster = Cluster::found(1, 1).await;
    commit(&cluster.client_at("TM1"), swap("k", 1)).await;
    for name in ["TM1", "LM1"] {
        let second = cluster.control(&format!("node {name} --data data/{name}")).await;
        second.exits(1).mentions(&[&format!("data/{name}"), "another process"]);
    }
    assert_eq!(commit(&cluster.client_at("TM1"), swap("k", 2).read("new")).await, [Some(1), None]);
}

#[tokio::test]
async fn a_server_returns_only_on_its_own_directory() {
    let mut cluster = Cluster::found(2, 1).await;
    commit(&cluster.client_at("TM1"), swap("k", 1)).await;
    let stopped = cluster.take("TM2");
    stopped.signal(Signal::TERM);
    stopped.finish().await.exits(0);

    cluster.control("node TM1 --data data/TM2").await.exits(1).mentions(&["belongs to", "TM2"]);
    cluster.control("node TM2 --data empty").await.exits(1).mentions(&["TM2", "empty directory"]);
    cluster.revive("TM2");
    assert_eq!(commit(&cluster.client_at("TM2"), swap("k", 2)).await, [Some(1)]);
}

#[tokio::test]
async fn a_wrong_name_or_a_taken_port_is_reported() {
    let site = Site::new(1, 1);
    site.control("node TM9 --data data").await.exits(2).mentions(&["TM9", "TM1, LM1"]);
    assert!(!site.path("data").exists());
    let _squatter = std::net::TcpListener::bind(("127.0.0.1", site.port("LM1"))).unwrap();
    site.control("node LM1 --data data").await.exits(1).mentions(&["LM1", "in use"]);
}

#[tokio::test]
async fn a_tm_that_is_told_to_stop_leaves_no_lease_behind() {
    let mut cluster = Cluster::found(3, 1).await;
    commit(&cluster.client_at("TM1"), swap("k", 1)).await;
    let stopped = cluster.take("TM1");
    stopped.signal(Signal::TERM);
    stopped.finish().await.exits(0);
    // Nobody has asked for the key, so only TM1 itself can have had its log sealed.
    assert!(cluster.log("TM1").contains("Sealed"), "{}", cluster.log("TM1"));
    assert_eq!(commit(&cluster.client_at("TM2"), swap("k", 2)).await, [Some(1)]);
}

#[tokio::test]
async fn a_server_may_have_a_name_and_listen_elsewhere() {
    let mut site = Site::new(1, 1);
    site.place("LM1", "localhost");
    // Nobody looks this name up, since no other server runs while TM1 has it.
    site.place("TM1", "tm1.invalid");
    site.control("node TM1 --data data/TM1").await.exits(2).mentions(&["tm1.invalid", "--tls", "--insecure"]);
    site.control("node LM1 --data data/LM1 --listen 0.0.0.0:1")
        .await
        .exits(2)
        .mentions(&["0.0.0.0:1 is not"]);
    assert!(!site.path("data").exists());

    let mut tm = site.start(&format!("node TM1 --data data/TM1 --listen 127.0.0.1:{}", site.port("TM1")));
    tm.says("starting").await;
    drop(tm);
    site.place("TM1", "localhost");
    let cluster = Cluster::at(site, "").started().await;
    assert_eq!(commit(&cluster.client_at("TM1"), swap("k", 1)).await, [None]);
}

#[tokio::test]
async fn a_server_that_no_run_started_takes_no_orders() {
    let mut cluster = Cluster::found(1, 1).await;
    let mut tm = cluster.take("TM1");
    tm.type_line(r#"{"Lift":7}"#);
    commit(&cluster.client_at("TM1"), swap("k", 1)).await;
    assert_eq!(cluster.full_status("TM1").await.slot, 0);
    assert_eq!(tm.stdout(), "");
}
