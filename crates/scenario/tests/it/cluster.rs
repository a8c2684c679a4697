//! The servers alone, and their move onto one machine.

use std::io;

use dadtkv_scenario::{Cluster, Server};

use crate::folder::{Folder, assert_only};

fn addresses(cluster: &Cluster) -> Vec<String> {
    cluster.servers().iter().map(Server::address).collect()
}

#[test]
fn a_cluster_needs_no_slots_and_no_scripts() {
    let folder = Folder::new();
    let cluster = folder.cluster("P t T Db.Example:1\nP c C missing\nP l L [0::1]:2\nF 1 N").unwrap();
    assert_eq!(cluster.to_string(), "P t T http://db.example:1\nP l L http://[::1]:2\n");
    assert_only(
        &folder.cluster("P t T a:1\nP l L a:2\nO u T a:3").unwrap_err().problems,
        Some(3),
        "kind of line",
    );
}

#[test]
fn the_demo_has_three_of_each_and_reads_back() {
    let demo = Cluster::demo();
    let ports: Vec<_> = demo.servers().iter().map(|server| server.port).collect();
    assert_eq!(ports, [10001, 10002, 10003, 10011, 10012, 10013]);
    assert_eq!(demo.server("LM2").unwrap().to_string(), "P LM2 L http://127.0.0.1:10012");
    assert_eq!(Folder::new().cluster(demo.to_string()).unwrap(), demo);
}

#[test]
fn local_hosts_need_no_notice_and_no_port() {
    let mut cluster = Folder::new().cluster("P a T localhost:1\nP b T 127.0.0.2:1\nP c L [::1]:1").unwrap();
    assert_eq!(cluster.localize(|| panic!("no port collides")).unwrap(), None);
    assert_eq!(addresses(&cluster), ["127.0.0.1:1", "127.0.0.2:1", "[::1]:1"]);
}

const SPREAD: &str = "P a T a.example:1\nP b T localhost:1\nP c L 192.0.2.1:1\nP d L 0.0.0.0:2\nS 1\nD 1";

#[test]
fn other_hosts_move_and_give_way_to_local_ones() {
    let mut cluster = Folder::new().cluster(SPREAD).unwrap();
    let mut offers = [2, 7, 7, 8].into_iter();
    let notice = cluster.localize(|| Ok(offers.next().unwrap())).unwrap().unwrap();
    assert_eq!(addresses(&cluster), ["127.0.0.1:7", "127.0.0.1:1", "127.0.0.1:8", "127.0.0.1:2"]);
    assert!(notice.contains("host of a, c, d,") && notice.ends_with("port of a, c"), "{notice}");

    let plan = Folder::new().plan(SPREAD);
    assert_eq!(plan["servers"][0]["url"], "http://127.0.0.1:1");
    assert_eq!(plan["warnings"], serde_json::json!([notice]));
}

#[test]
fn with_no_free_port_the_cluster_is_unchanged() {
    let written = Folder::new().cluster(SPREAD).unwrap();
    let mut cluster = written.clone();
    assert_eq!(cluster.localize(|| Err(io::Error::other("none"))).unwrap_err().to_string(), "none");
    assert_eq!(cluster.localize(|| Ok(2)).unwrap_err().kind(), io::ErrorKind::AddrInUse);
    assert_eq!(cluster, written);
}
