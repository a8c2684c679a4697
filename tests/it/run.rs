//! `control run`, from the configuration to the verdict.

use serde_json::{Value as Json, json};

use crate::harness::{Cluster, Site};

/// Checks the verdict, and that the counts of a report add up.
#[track_caller]
fn assert_good(report: &Json) {
    assert_eq!((&report["strictlySerializable"], &report["replicasAgree"]), (&json!(true), &json!(true)));
    let commits = |tally: &Json| tally["committed"].as_u64().unwrap();
    assert_eq!(report["clients"].as_object().unwrap().values().map(commits).sum::<u64>(), commits(report));
    let slots = report["slots"].as_array().unwrap();
    assert_eq!(slots.iter().map(commits).sum::<u64>(), commits(report));
    assert!(slots.iter().zip(1..).all(|(slot, number)| slot["slot"] == number), "{report}");
}

async fn demo(epochs: &str) {
    let site = Site::copy_of(env!("CARGO_MANIFEST_DIR"));
    let run =
        site.control(&format!("run configuration.txt --speed 3 --epochs {epochs} --out out --json")).await;
    let told = ["TM1 is killed", "TM1 starts again", "LM1 is killed", "LM1 starts again", "TM2 suspects TM1"];
    let report = run.exits(0).mentions(&told).json();
    assert_good(&report);
    assert_eq!(report["slots"].as_array().unwrap().len(), 10);
    assert_eq!(site.control("verify out/history.jsonl --json").await.exits(0).json()["violationCount"], 0);
    for name in site.names() {
        assert!(site.read(&format!("out/logs/{name}.log")).contains("starting"), "{name}");
    }
}

#[tokio::test]
async fn the_demo_gets_a_good_verdict_on_demand() {
    demo("on-demand").await;
}

#[tokio::test]
async fn the_demo_gets_a_good_verdict_per_slot() {
    demo("per-slot").await;
}

/// Each client writes a key of its own and one that all share, once.
async fn contend(tm_count: usize, lm_count: usize, client_count: usize) {
    let site = Site::new(tm_count, lm_count);
    let mut rest = "S 1\nD 600000\n".to_owned();
    let mut store = json!({"shared": 5});
    for n in 0..client_count {
        let script =
            format!("T (\"shared\",\"never\") (<\"shared\",5>,<\"k{n}\",{n}>)\nW 1\nT (\"k{n}\") ()\n");
        site.write(&format!("c{n}.txt"), &script);
        rest += &format!("P c{n} C c{n}.txt\n");
        store[format!("k{n}")] = n.into();
    }
    site.configure(&rest);
    let report = site.control("run configuration.txt --once --json").await.exits(0).json();
    assert_good(&report);
    assert_eq!(report["committed"], 2 * client_count);
    assert_eq!((&report["aborted"], &report["unknown"]), (&json!(0), &json!(0)));
    assert_eq!((&report["clients"]["c0"]["committed"], &report["store"]), (&json!(2), &store));
    let out = report["out"].as_str().unwrap();
    assert!(out.starts_with("runs/") && site.path(out).join("history.jsonl").exists(), "{out}");
}

#[tokio::test]
async fn tiers_of_one_and_two_servers_run() {
    contend(1, 1, 2).await;
    contend(2, 2, 3).await;
}

#[tokio::test]
async fn twenty_processes_run_with_five_servers_in_each_tier() {
    contend(5, 5, 10).await;
}

#[tokio::test]
async fn a_run_with_no_majority_commits_nothing_and_still_ends() {
    let site = Site::new(3, 1);
    site.write("c.txt", "T () (<\"k\",1>)\n");
    site.configure("P c C c.txt\nS 2\nD 200\nF 1 N C C N\n");
    let report = site.control("run configuration.txt --json").await.exits(0).json();
    assert_good(&report);
    assert_eq!((&report["committed"], &report["store"]), (&json!(0), &json!({})));
}

#[tokio::test]
async fn a_script_that_loops_fast_does_not_flood_the_terminal() {
    let site = Site::new(1, 1);
    site.write("c.txt", "T (\"k\") (<\"k\",1>)\n");
    site.configure("P c C c.txt\nS 2\nD 500\n");
    let began = std::time::Instant::now();
    let run = site.control("run configuration.txt").await.exits(0);
    let is_commit = |line: &&str| line.contains("committed: ");
    assert!(run.stdout.lines().filter(is_commit).count() as u64 <= 5 + began.elapsed().as_secs(), "{run:?}");
    assert!(run.stdout.contains("Slot 2 of 2") && run.stdout.ends_with("good\n"), "{run:?}");
}

#[tokio::test]
async fn other_hosts_are_replaced_by_loopback_and_never_looked_up() {
    let site = Site::new(1, 1);
    site.write("c.txt", "T () (<\"k\",1>)\n");
    // No name under .invalid resolves, so a run that used one could not commit.
    let servers = format!("P TM1 T one.invalid:{0}\nP LM1 L two.invalid:{0}\n", site.port("TM1"));
    site.write("configuration.txt", &(servers + "P c C c.txt\nS 1\nD 600000\n"));
    let run = site.control("run configuration.txt --once --out out --json").await.exits(0);
    assert_eq!(run.json()["store"], json!({"k": 1}));
    assert_eq!(run.stderr.matches("127.0.0.1 replaces the host of TM1, LM1").count(), 1, "{run:?}");
    // This file is all that the children know of addresses.
    let given = site.read("out/servers.txt");
    assert!(given.lines().all(|line| line.contains("http://127.0.0.1:")), "{given}");
}

#[tokio::test]
async fn a_port_in_use_is_reported_by_name() {
    let site = Site::new(2, 1);
    site.configure("S 1\nD 100\n");
    let _squatter = std::net::TcpListener::bind(("127.0.0.1", site.port("TM2"))).unwrap();
    let port = site.port("TM2").to_string();
    site.control("run configuration.txt").await.exits(1).mentions(&["TM2", &port, "in use"]);
    site.control("up configuration.txt --data data").await.exits(1).mentions(&["TM2", &port, "in use"]);
}

#[tokio::test]
async fn another_cluster_on_the_same_ports_is_not_taken_for_the_run_s_own() {
    let cluster = Cluster::found(3, 3).await;
    cluster.write("c.txt", "T () (<\"k\",1>)\n");
    cluster.configure("P c C c.txt\nS 1\nD 100\n");
    for attempt in 0..3 {
        for command in ["run configuration.txt --out", "up configuration.txt --data"] {
            let folder = format!("{}-{attempt}", &command[..2]);
            let refused =
                cluster.control(&format!("{command} {folder}")).await.exits(1).mentions(&["in use"]);
            assert_eq!(refused.stdout, "");
        }
    }
    assert_eq!(cluster.tm_status("TM1").await.key_count, 0);
}

#[tokio::test]
async fn the_folder_of_an_earlier_run_is_not_overwritten() {
    let site = Site::new(1, 1);
    site.configure("S 1\nD 1\nT 00:00:00\n");
    site.control("run configuration.txt --out out --at-wall-time").await.exits(0).mentions(&["has passed"]);
    site.control("run configuration.txt --out out").await.exits(2).mentions(&["earlier run"]);
}
