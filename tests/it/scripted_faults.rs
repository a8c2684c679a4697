//! What `control run` does with the state `P` and the lines `L` and `X`.

use std::time::{Duration, Instant};

use dadtkv_core::tm::CrashPoint;
use serde_json::json;

use crate::harness::{BRIEFLY, Site, Witness, commit, integers, swap, until};

const RUN: &str = "run configuration.txt --out out --json";

#[tokio::test]
async fn a_tm_dies_at_each_crash_point_and_nothing_is_lost_or_applied_twice() {
    for &point in CrashPoint::ALL.iter().filter(|point| !point.needs_partitions()) {
        let site = Site::new(3, 1);
        // The suspicion is what makes TM1 seal a log.
        let faults = if point == CrashPoint::MidSeal { "F 1 N N N N (TM1,TM2)" } else { "" };
        let run = site.endless_slot(&format!("X 1 TM1 {point}\n{faults}"), "").await;
        let witness = Witness::new(&site);
        let clients = ["TM1", "TM2"].map(|tm| site.client_via(tm));
        let death = async {
            until("TM1 to die", async || run.stdout().contains(&format!("dies at {point}"))).await;
            witness.commits(10).await;
        };
        witness.work_during(&clients, death).await;
        witness.judge(&site.client_at("TM3")).await;
        assert!(site.status("TM1").await.is_none());
    }
}

#[tokio::test]
async fn a_lost_reply_is_retried_at_another_tm_with_one_effect_and_the_first_result() {
    let site = Site::new(3, 1);
    let mut run = site.endless_slot("X 1 TM1 before-reply", "").await;
    commit(&site.client_at("TM2"), swap("k", 1)).await;
    let (client, retried) = (site.client_of(&["TM1"], BRIEFLY), swap("k", 2));
    let id = client.new_id();
    until("TM1 to die", async || {
        client.transact_as(id, &retried).await.expect_err("no reply leaves TM1");
        site.read("out/logs/TM1.log").contains("dying")
    })
    .await;
    run.says("dies at before-reply").await;

    assert_eq!(commit(&site.client_at("TM2"), swap("k", 3)).await, [Some(2)]);
    assert_eq!(integers(&site.client_at("TM3").transact_as(id, &retried).await.unwrap()), [Some(1)]);
    assert_eq!(commit(&site.client_at("TM2"), swap("k", 4)).await, [Some(3)]);
}

#[tokio::test]
async fn a_crash_point_outlasts_a_restart_fires_once_and_leaves_the_tm_down_until_an_n() {
    let site = Site::new(1, 1);
    // The slots leave room for a slow machine, since `--once` ends the run as soon as the script has.
    site.write("c.txt", "T () (<\"k\",1>)\n");
    let later: String = (5..=200).step_by(3).map(|slot| format!("F {slot} N N\n")).collect();
    site.configure(&format!("P c C c.txt\nS 200\nD 300\nX 1 TM1 before-flush\nF 1 C N\nF 2 N N\n{later}"));
    let run = site.control(&format!("{RUN} --once")).await.exits(0);
    assert_eq!((&run.json()["store"], &run.json()["failures"]), (&json!({"k": 1}), &json!([])));

    let [before, after] = run.stderr.split("dies at before-flush").collect::<Vec<_>>()[..] else {
        panic!("not one death in:\n{}", run.stderr)
    };
    assert!(before.contains("TM1 is killed, TM1 will die at before-flush"), "{before}");
    let slots = after.lines().filter_map(|line| line.strip_prefix("Slot ")?.split_once(" of 200: "));
    for (slot, change) in slots {
        let has_line = slot.parse::<u32>().unwrap() % 3 == 2;
        assert_eq!(change, if has_line { "TM1 starts again" } else { "TM1 stays down" }, "{after}");
    }
}

#[tokio::test]
async fn a_freeze_lasts_one_slot_and_every_fault_is_lifted_for_the_verdict() {
    let site = Site::new(3, 1);
    site.write("c.txt", "T (\"k\") (<\"k\",1>)\nW 10\n");
    let faults = "F 1 N N P N\nF 3 N P N N\nF 4 N C P P\nL 4 * * 100 0\nX 4 TM3 before-reply";
    site.configure(&format!("P c C c.txt\nS 4\nD 200\n{faults}\n"));
    let run = site.control("run configuration.txt --out out").await;
    let told = run.exits(0).mentions(&["before TM3 could die"]).stdout;
    for line in [
        "Slot 1 of 4: TM3 is frozen\n",
        "Slot 2 of 4: TM3 resumes\n",
        "Slot 4 of 4: TM2 is killed, TM3 is frozen, LM1 is frozen, any server to any server loses 100%",
        "agree (TM1, TM3)",
    ] {
        assert!(told.contains(line), "no {line:?} in:\n{told}");
    }
    assert!(!told.contains("no transaction could confirm it"), "{told}");
}

#[tokio::test]
async fn a_frozen_server_answers_nothing_and_the_others_go_on() {
    let site = Site::new(3, 1);
    site.configure("S 1\nD 600000\nF 1 P N N N\n");
    let mut run = site.start(RUN);
    run.says("TM1 is frozen").await;
    assert_eq!(commit(&site.client_via("TM1"), swap("k", 1)).await, [None]);
    assert!(site.status("TM1").await.is_none());
    std::net::TcpStream::connect(("127.0.0.1", site.port("TM1"))).expect("it still has its port");
}

#[tokio::test]
async fn link_faults_cut_off_one_tm_and_delay_the_others() {
    let site = Site::new(3, 1);
    let _run = site.endless_slot("L 1 TM1 * 100 0\nL 1 * TM2 0 100", "").await;
    let client = site.client_at("TM2");
    commit(&client, swap("k", 1)).await;
    site.client_of(&["TM1"], BRIEFLY).transact(&swap("k", 2)).await.expect_err("TM1 is not heard");
    let began = Instant::now();
    assert_eq!(commit(&client, swap("k", 3)).await, [Some(1)]);
    assert!(began.elapsed() >= Duration::from_millis(100));
}
