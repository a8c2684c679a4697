//! `control node`, and the directories that it refuses.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::harness::{Cluster, Port, Site, commit, metrics_page, swap, until};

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
    cluster.stop("TM2").await;

    cluster.control("node TM1 --data data/TM2").await.exits(2).mentions(&["belongs to", "TM2"]);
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
    cluster.stop("TM1").await;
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

#[tokio::test]
async fn a_new_directory_and_its_files_are_for_their_owner_alone() {
    let mut cluster = Cluster::new(1, 1, "");
    cluster.write("umask.sh", r#"umask 022; exec "$@""#);
    cluster.names().iter().for_each(|name| cluster.revive_under("sh umask.sh", name));
    commit(&cluster.client_at("TM1"), swap("k", 1)).await;
    cluster.kill_all();
    for directory in cluster.names().iter().map(|name| cluster.path("data").join(name)) {
        let files = fs::read_dir(&directory).unwrap().map(|entry| entry.unwrap().path());
        for path in files.chain([directory]) {
            assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o077, 0, "{path:?}");
        }
    }
}

#[tokio::test]
async fn one_process_runs_a_tm_and_an_lm_and_either_outlasts_the_other() {
    let (mut site, port) = (Site::new(3, 3), Port::claim());
    site.secure().await;
    let command = |host: u8| format!("node TM{host} LM{host} --data data --tls certs --listen 127.0.0.1");
    let first = site.start(&format!("{} --metrics 127.0.0.1:{}", command(1), port.number));
    let [_second, third] = [2, 3].map(|host| site.start(&command(host)));
    let control = async |command: &str| site.control(&format!("{command} --tls certs/admin")).await.exits(0);
    control("health --wait-ms 80000").await;
    commit(&site.client_at("TM3"), swap("k", 1)).await;
    for series in
        ["ready{server=\"TM1\"} 1", "ready{server=\"LM1\"} 1", "flush_seconds_count{server=\"LM1\"}"]
    {
        until(series, async || metrics_page(port.number).await.contains(series)).await;
    }

    third.signal(Signal::TERM);
    third.finish().await.exits(0).mentions(&["Sealed"]);
    site.write("data/TM3/identity", "");
    let mut third = site.start(&command(3));
    third.says("TM3 starts again at the next SIGHUP").await;
    until("LM3 to serve", async || site.status("LM3").await.is_some_and(|it| it.ready)).await;
    fs::remove_dir_all(site.path("data/TM3")).unwrap();
    control("member replace TM3").await;
    third.signal(Signal::HUP);
    control("health --wait-ms 80000").await;
    assert_eq!(commit(&site.client_at("TM3"), swap("k", 2)).await, [Some(1)]);

    drop(first);
    ["TM1", "LM1"].iter().for_each(|name| site.write(&format!("data/{name}/identity"), ""));
    site.control(&command(1)).await.exits(2).mentions(&["member replace TM1", "member replace LM1"]);
    site.control("node TM1 LM1 --data data/TM1").await.exits(2).mentions(&["its parent"]);
    site.control("node TM1 TM1 --data data").await.exits(2).mentions(&["twice"]);
    site.control("node TM1 LM1 --data data --listen 127.0.0.1:1").await.exits(2).mentions(&["share a port"]);
}
