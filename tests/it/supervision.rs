//! `run` and `up` notice the death of a child, and leave no child behind.

use std::os::unix::ffi::OsStrExt;

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{Process, Site, until};

const RUN: &str = "run configuration.txt --out out --json";
const UP: &str = "up configuration.txt --data out";

/// The live processes that were given a path in the site's `out`, with the last argument of each.
fn children(site: &Site) -> Vec<(Pid, String)> {
    let out = site.path("").canonicalize().unwrap().join("out");
    let look = |entry: std::fs::DirEntry| {
        let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?;
        let command = std::fs::read(entry.path().join("cmdline")).ok()?;
        let mut words = command.strip_suffix(b"\0")?.split(|byte| *byte == 0);
        let is_child = words.clone().any(|word| word.starts_with(out.as_os_str().as_bytes()));
        is_child.then_some((pid, String::from_utf8_lossy(words.next_back()?).into_owned()))
    };
    std::fs::read_dir("/proc").unwrap().flatten().filter_map(look).collect()
}

fn signal_server(site: &Site, name: &str, signal: Signal) {
    kill_process(children(site).into_iter().find(|(_, last)| last == name).unwrap().0, signal).unwrap();
}

/// Starts `command`, and returns once it is under way.
async fn under_way(site: &Site, command: &str) -> Process {
    site.write("c.txt", "T (\"k\") (<\"k\",1>)\nW 10\n");
    site.configure("P c C c.txt\nS 1\nD 600000\n");
    let mut process = site.start(command);
    process.says(if command == RUN { "committed: " } else { "is ready" }).await;
    assert_eq!(children(site).len(), site.names().len() + usize::from(command == RUN));
    process
}

#[tokio::test]
async fn an_interrupted_run_gives_its_verdict_so_far_and_leaves_nothing() {
    for signal in [Signal::INT, Signal::TERM] {
        let site = Site::new(1, 1);
        let run = under_way(&site, RUN).await;
        run.signal(signal);
        let report = run.finish().await.exits(1).mentions(&["interrupted"]).json();
        assert!(report["strictlySerializable"] == true && report["committed"] != 0, "{report}");
        assert_eq!(children(&site), []);
    }
}

#[tokio::test]
async fn an_interrupted_up_leaves_nothing() {
    for signal in [Signal::INT, Signal::TERM] {
        let site = Site::new(1, 1);
        let up = under_way(&site, UP).await;
        signal_server(&site, "LM1", Signal::STOP);
        up.signal(signal);
        up.finish().await.exits(0);
        assert_eq!(children(&site), []);
    }
}

#[tokio::test]
async fn not_even_a_frozen_child_outlives_a_killed_supervisor() {
    for command in [RUN, UP] {
        let site = Site::new(1, 1);
        let supervisor = under_way(&site, command).await;
        signal_server(&site, "LM1", Signal::STOP);
        supervisor.signal(Signal::KILL);
        assert_eq!(supervisor.finish().await.code, None);
        until("the children to go", async || children(&site).is_empty()).await;
    }
}

#[tokio::test]
async fn a_server_that_dies_unasked_ends_the_run_and_is_named() {
    let site = Site::new(3, 1);
    let run = under_way(&site, RUN).await;
    signal_server(&site, "TM2", Signal::KILL);
    let report = run.finish().await.exits(1).mentions(&["TM2 died unasked", "TM2.log"]).json();
    assert_eq!(report["strictlySerializable"], true);
    assert_eq!(children(&site), []);
}

#[tokio::test]
async fn up_names_a_server_that_dies_and_ends_with_the_last() {
    let site = Site::new(1, 1);
    let mut up = under_way(&site, UP).await;
    signal_server(&site, "LM1", Signal::KILL);
    up.says("LM1 died unasked").await;
    signal_server(&site, "TM1", Signal::KILL);
    up.finish().await.exits(1).mentions(&["TM1 died unasked"]);
}
