//! `control bench` against a cluster that holds a user's keys.

use dadtkv_client::KeyRange;
use rustix::process::Signal;

use crate::harness::{Cluster, Site, commit, swap, until};

async fn keys(cluster: &Cluster) -> Vec<String> {
    let mut scan = cluster.client_via("TM1").scan(KeyRange::prefix("")).await.unwrap();
    let mut keys = Vec::new();
    while let Some((key, _)) = scan.next().await.unwrap() {
        keys.push(key.to_string());
    }
    keys
}

#[tokio::test]
async fn every_workload_is_checked_and_leaves_only_the_users_keys() {
    let cluster = Cluster::found(3, 1).await;
    commit(&cluster.client_via("TM1"), swap("bench-mine", 7)).await;
    let report = cluster.control("bench --callers 6 --keys 50 --seconds 0.2 --json").await.exits(0).json();
    assert_eq!(report["tms"], serde_json::json!(["TM1", "TM2", "TM3"]));
    let rows = report["workloads"].as_array().unwrap();
    let count = |row: &serde_json::Value, name| row[name].as_u64().unwrap();
    let key_counts = rows.iter().map(|row| {
        (row["workload"].as_str().unwrap(), count(row, "checkedKeys") + count(row, "uncheckedKeys"))
    });
    let expected =
        [("local", 12), ("localUnary", 12), ("hot", 8), ("uniform", 50), ("read", 12), ("latency", 2)];
    assert_eq!(Vec::from_iter(key_counts), expected);
    assert!(rows.iter().any(|row| count(row, "commits") > 0), "{report}");
    assert_eq!(keys(&cluster).await, ["bench-mine"]);

    let urls = ["LM1", "TM1", "TM2"].map(|name| cluster.url(name)).join(",");
    let command = format!("bench hot --callers 2 --seconds 0.1 --endpoints {urls} --via tm2");
    let table = cluster.control(&command).await.exits(0).mentions(&["calling TM2, with"]).stdout;
    let lines: Vec<&str> = table.lines().collect();
    assert!(lines.len() == 2 && lines[0].contains("p99 ms") && lines[1].starts_with("hot "), "{table}");
    cluster.control("bench --via LM1").await.exits(2).mentions(&["TM1, TM2, TM3"]);
}

#[tokio::test]
async fn every_application_is_checked_and_leaves_no_key() {
    let cluster = Cluster::found(1, 1).await;
    let report = cluster
        .control("bench insert,scan,transfer,counter --callers 3 --seconds 0.2 --json")
        .await
        .exits(0)
        .json();
    let rows = report["workloads"].as_array().unwrap();
    let key_counts = Vec::from_iter(
        rows.iter().map(|row| row["checkedKeys"].as_u64().unwrap() + row["uncheckedKeys"].as_u64().unwrap()),
    );
    assert!(key_counts[0] >= 3 && key_counts[1..] == [50_000, 1000, 1], "{report}");
    assert_eq!(keys(&cluster).await, [""; 0]);
}

#[tokio::test]
async fn an_interrupt_deletes_the_keys() {
    let cluster = Cluster::found(1, 1).await;
    let bench = cluster.start("bench local --callers 4 --seconds 80");
    until("the keys", async || cluster.tm_status("TM1").await.key_count == 8).await;
    bench.signal(Signal::INT);
    bench.finish().await.exits(130);
    assert_eq!(keys(&cluster).await, [""; 0]);
}

#[tokio::test]
async fn a_write_behind_its_back_fails_the_check() {
    let cluster = Cluster::found(1, 1).await;
    let bench = cluster.start("bench read --callers 1 --seconds 80");
    until("the keys", async || cluster.tm_status("TM1").await.key_count == 2).await;
    let key = keys(&cluster).await.remove(0);
    commit(&cluster.client_at("TM1"), swap(&key, -1)).await;
    bench.finish().await.exits(1).mentions(&["the check failed", &format!("{key} holds -1")]);
    assert_eq!(keys(&cluster).await, [""; 0]);
}

#[tokio::test]
async fn bad_arguments_and_a_dead_cluster_are_named() {
    let site = Site::new(1, 1);
    for (arguments, cause) in [
        ("warm", "localUnary"),
        ("--callers 0", "--callers"),
        ("--keys 1", "--keys"),
        ("--seconds NaN", "0.01 to 3600"),
    ] {
        site.control(&format!("bench {arguments}")).await.exits(2).mentions(&[cause]);
    }
    site.control("bench").await.exits(1).mentions(&["no transaction manager answers", "TM1"]);
}
