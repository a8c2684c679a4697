//! `control explore`, and what `--break` takes away.

use rustix::process::Signal;
use serde_json::{Value as Json, json};

use crate::harness::{Site, until};

fn transfers() -> Site {
    Site::copy_of(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/lab/transfers"))
}

async fn passes(first_seed: u64, runs: u64) {
    let site = transfers();
    let command = format!("explore configuration.txt --runs {runs} --seed {first_seed} --out out --json");
    let found = site.control(&command).await.exits(0).json();
    assert_eq!(
        (&found["runs"], &found["failures"], &found["warnings"]),
        (&json!(runs), &json!([]), &json!([]))
    );
    assert!(found["committed"].as_u64().unwrap() > 20 * runs && !site.path("out").exists(), "{found}");
}

#[tokio::test]
async fn the_transfers_pass_a_few_schedules() {
    passes(0, 10).await;
}

#[tokio::test]
#[ignore = "takes two minutes"]
async fn the_transfers_pass_a_thousand_schedules() {
    for first_seed in (0..1000).step_by(100) {
        passes(first_seed, 100).await;
    }
}

fn fault_lines(configuration: &str) -> Vec<&str> {
    configuration
        .lines()
        .filter(|line| ["F ", "L ", "N ", "X "].iter().any(|it| line.starts_with(it)))
        .collect()
}

/// Explores from one seed after another, and gives the first failure whose `cause` is wanted.
async fn first_failure(site: &Site, options: &str, is_wanted: impl Fn(&str) -> bool) -> Json {
    for seed in 0..300 {
        let command = format!("explore configuration.txt --runs 1 --seed {seed} --out out --json {options}");
        let finished = site.control(&command).await;
        let failure = finished.json()["failures"][0].clone();
        finished.exits(i32::from(!failure.is_null()));
        if failure["cause"].as_str().is_some_and(&is_wanted) {
            assert_eq!(failure["seed"], seed);
            return failure;
        }
    }
    panic!("no schedule fails with {options}")
}

async fn shows_an_anomaly(safeguard: &str) {
    let site = transfers();
    // The kinds of violation are the only causes that start with a capital.
    let failure =
        first_failure(&site, &format!("--break {safeguard}"), |it| it.starts_with(char::is_uppercase)).await;
    let path = failure["configuration"].as_str().unwrap();
    ["configuration.txt", "teller.txt", "auditor.txt"]
        .iter()
        .for_each(|it| std::fs::remove_file(site.path(it)).unwrap());

    let replay = site.control(&format!("run {path} --simulate --out replay --json")).await.exits(1).json();
    assert_eq!((&replay["strictlySerializable"], &replay["break"]), (&json!(false), &json!(safeguard)));
    assert_eq!(replay["seed"], failure["seed"]);
    assert!(site.read("replay/report.html").contains(failure["cause"].as_str().unwrap()));

    site.control(&format!("run {path}")).await.exits(2).mentions(&[safeguard, "--simulate"]);
    site.write(path, &site.read(path).replace(&format!("O break {safeguard}\n"), ""));
    site.control(&format!("run {path} --simulate")).await.exits(0);
}

#[tokio::test]
async fn without_fsync_a_schedule_fails_and_replays() {
    shows_an_anomaly("fsync").await;
}

#[tokio::test]
async fn without_fencing_a_schedule_fails_and_replays() {
    shows_an_anomaly("fencing").await;
}

#[tokio::test]
async fn without_retry_ids_a_schedule_fails_and_replays() {
    shows_an_anomaly("retry-ids").await;
}

#[tokio::test]
async fn a_failure_is_shrunk_until_no_fault_can_go() {
    let site = Site::new(1, 1);
    site.write("c.txt", "T () (<\"k\",1>)\nEXPECT committed\nW 500\n");
    // A client gives up after four slots, which no single fault outlasts.
    site.configure("P c C c.txt\nS 8\nD 3000\nE 1 commits = 0\n");
    let failure =
        first_failure(&site, "", |cause| cause.contains("c.txt:2: EXPECT committed does not hold")).await;
    let path = failure["configuration"].as_str().unwrap();
    let text = site.read(path);
    assert!(
        !text.contains("commits") && (2..=3).contains(&failure["faultCount"].as_u64().unwrap()),
        "{text}"
    );
    site.control(&format!("run {path} --simulate")).await.exits(1);
    for line in fault_lines(&text).into_iter().filter(|line| !line.ends_with("=N")) {
        site.write(path, &text.replacen(&format!("{line}\n"), "", 1));
        site.control(&format!("run {path} --simulate")).await.exits(0);
    }
}

#[tokio::test]
async fn an_expectation_that_no_schedule_tests_is_a_warning() {
    let site = Site::new(1, 1);
    site.write("c.txt", "AT 9\nT () ()\nEXPECT committed\n");
    site.configure("P c C c.txt\nS 3\nD 100\n");
    site.control("explore configuration.txt --runs 3").await.exits(0).mentions(&["c.txt:3", "never tested"]);
    site.configure("S 3\nD 100\n");
    site.control("explore configuration.txt").await.exits(2).mentions(&["no client"]);
}

#[tokio::test]
async fn faults_that_meet_no_transaction_or_meet_the_setup_are_a_warning() {
    let site = Site::new(1, 1);
    site.configure("P c C c.txt\nS 3\nD 100\n");
    for (script, warning) in [
        ("T () (<\"k\",1>)\nLOOP\n", "faults begin in slot 2, when the scripts have no transaction left"),
        ("AT 3\nT () (<\"k\",1>)\nLOOP\n", "go on until slot 3, and no later slot is left for faults"),
    ] {
        site.write("c.txt", script);
        site.control("explore configuration.txt --runs 1 --seed 0").await.exits(0).mentions(&[warning]);
    }
}

#[tokio::test]
async fn an_interrupted_simulation_still_gets_its_verdict() {
    let site = Site::new(1, 1);
    site.write("c.txt", "T () (<\"k\",1>)\nW 1000\n");
    site.configure("P c C c.txt\nS 1000000\nD 1000000\n");
    let run = site.start("run configuration.txt --simulate --json");
    until("a commit", async || run.stderr().contains("committed: ")).await;
    run.signal(Signal::INT);
    let run = run.finish().await.exits(1).json();
    assert_eq!(
        (&run["failures"], &run["strictlySerializable"]),
        (&json!(["the run was interrupted"]), &json!(true))
    );
}
