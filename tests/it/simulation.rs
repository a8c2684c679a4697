//! What only `control run --simulate` does.

use dadtkv_history::Record;
use serde_json::{Value as Json, json};

use crate::harness::Site;

#[tokio::test]
async fn one_seed_gives_the_same_files_byte_for_byte() {
    let root = env!("CARGO_MANIFEST_DIR");
    for folder in [root.to_owned(), format!("{root}/examples/lab/transfers")] {
        let site = Site::copy_of(&folder);
        let first = site.control("run configuration.txt --simulate --out first --json").await.exits(0).json();
        let seed = first["seed"].as_u64().unwrap();
        for (out, seed) in [("again", seed), ("other", seed + 1)] {
            site.control(&format!("run configuration.txt --simulate --seed {seed} --out {out}"))
                .await
                .exits(0);
        }
        for file in ["history.jsonl", "events.jsonl", "steps.jsonl", "transcript.txt"] {
            let [first, again, other] =
                ["first", "again", "other"].map(|out| site.read(&format!("{out}/{file}")));
            assert!(first == again && first != other, "{file} of seed {seed}");
        }
        site.control("verify first/history.jsonl").await.exits(0);
    }
}

#[tokio::test]
async fn a_call_begins_after_the_one_before_it_has_ended() {
    let site = Site::new(1, 1);
    site.write("c.txt", "T () (<\"k\",1>)\nT (\"k\") ()\n");
    site.configure("P c C c.txt\nS 1\nD 1000\n");
    site.control("run configuration.txt --simulate --once --out out").await.exits(0);
    let mut times = Vec::new();
    dadtkv_history::History::read_with(site.path("out/history.jsonl"), |record, _| {
        let (Record::Call { at_ns, .. } | Record::End { at_ns, .. }) = record;
        times.push(*at_ns);
    })
    .unwrap();
    assert!(times.len() == 6 && times.is_sorted_by(|one, next| one < next), "{times:?}");
}

#[tokio::test]
async fn a_seed_draws_the_same_on_real_processes_and_each_client_has_its_own_draws() {
    let site = Site::new(1, 1);
    site.write("c.txt", "LET key = 1..1000000000\nT () (<$key,1>)\n");
    site.configure("P c C c.txt\nP d C c.txt\nS 1\nD 600000\nO seed 5\n");
    let store = async |options| {
        site.control(&format!("run configuration.txt --once --json {options}")).await.exits(0).json()["store"]
            .clone()
    };
    let simulated = store("--simulate").await;
    assert_eq!(simulated.as_object().unwrap().len(), 2);
    assert_eq!(store("").await, simulated);
    assert_ne!(store("--simulate --seed 6").await, simulated);
}

#[tokio::test]
async fn options_that_need_the_other_kind_of_run_are_refused() {
    let site = Site::new(1, 1);
    site.configure("S 1\nD 1\nT 0:00\n");
    for options in
        ["--break fsync", "--simulate --live", "--simulate --at-wall-time", "--simulate --break locks"]
    {
        site.control(&format!("run configuration.txt --out out {options}")).await.exits(2);
    }
    assert!(!site.path("out").exists());
}

#[tokio::test]
async fn once_a_stall_is_over_the_commits_that_stood_in_line_hold_up_no_others() {
    let site = Site::partitioned(2, 3, 1);
    site.write("write.txt", "T (\"A.x\") (<\"A.x\",1>,<\"B.y\",2>)\nW 5\n");
    site.write("read.txt", "T (\"A.x\",\"B.y\") ()\nW 20\n");
    let clients = "P a C write.txt\nP b C write.txt\nP c C read.txt\nP d C write.txt\n";
    site.configure(&format!("{clients}S 3\nD 1000\nX 2 TM1 after-decision\n"));
    site.control("run configuration.txt --simulate --seed 1 --out out").await.exits(0);
    let report = dadtkv_report::Run::read(&site.path("out")).unwrap().contents().unwrap();
    let time = |call: &Json, end: &str| call[end].as_f64().unwrap();
    let calls = report["details"]["calls"].as_array().unwrap().iter();
    let slow = Vec::from_iter(calls.filter(|call| time(call, "until") - time(call, "from") >= 100.0));
    let stall_end =
        slow.iter().map(|call| time(call, "until")).reduce(f64::min).expect("the crash stalls the commits");
    assert_eq!(json!(Vec::from_iter(slow.iter().filter(|call| time(call, "from") >= stall_end))), json!([]));
}

#[tokio::test]
async fn a_read_of_many_keys_gets_through_commits_that_keep_overtaking_it() {
    let (site, mut lines) = (Site::partitioned(2, 3, 1), String::new());
    for n in 0..12 {
        site.write(&format!("{n}.txt"), &format!("T (\"A.{n}\",\"B.{n}\") (<\"A.{n}\",1>,<\"B.{n}\",1>)\n"));
        lines += &format!("P c{n} C {n}.txt\nP d{n} C {n}.txt\n");
    }
    let keys = Vec::from_iter((0..12).map(|n| format!("\"B.{n}\""))).join(",");
    site.write("wide.txt", &format!("AT 2\nT ({keys}) ()\nLOOP\n"));
    site.configure(&format!("{lines}P wide C wide.txt\nS 3\nD 300\nE 2 commits wide = 1\n"));
    for seed in 0..3 {
        site.control(&format!("run configuration.txt --simulate --seed {seed} --out {seed}")).await.exits(0);
    }
}
