//! What a run tells and judges, which must be the same on real processes and simulated.

use serde_json::{Value as Json, json};

use crate::harness::{Finished, Site, commit, swap};

/// Runs the configuration in both ways, and gives what each run printed with its transcript.
async fn both_ways(site: &Site, options: &str, code: i32) -> Vec<(Finished, String)> {
    let mut runs = Vec::new();
    for (out, way) in [("simulated", "--simulate"), ("real", "")] {
        drop(std::fs::remove_dir_all(site.path(out)));
        let run = site.control(&format!("run configuration.txt --json --out {out} {way} {options}")).await;
        runs.push((run.exits(code), site.read(&format!("{out}/transcript.txt"))));
    }
    runs
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "no {part:?} in:\n{text}"));
}

#[tokio::test]
async fn once_prints_every_result_and_status_and_a_crashed_server_has_its_slot() {
    let site = Site::new(3, 1);
    let writes = String::from_iter((1..=6).map(|n| format!("T () (<\"k\",{n}>)\nS\n")));
    site.write("c.txt", &format!("{writes}T (\"k\") ()\n"));
    site.configure("P c C c.txt\nV c TM2 only\nS 1\nD 600000\nF 1 TM3=C\n");
    for (run, transcript) in both_ways(&site, "--once", 0).await {
        for text in [&run.stderr, &transcript] {
            assert_eq!(text.matches("(served by TM2)").count(), 7, "{text}");
            assert_eq!(text.matches("; down since slot 1; slot 1\n").count(), 6, "{text}");
            assert_has(text, &["committed: read k = 6"]);
        }
    }
}

#[tokio::test]
async fn a_run_that_ends_before_a_script_or_a_fault_warns() {
    let site = Site::new(1, 1);
    for (script, rest, warning) in [
        ("W 600000\nT () ()\n", "S 1\nD 100", "the run ended before c had finished its script, at c.txt:1"),
        (
            "W 1\n",
            "S 9\nD 600000\nF 2 N N\nN 3 c | TM1",
            "the run ended in slot 1, before the faults from slot 3 on were played",
        ),
        ("W 1\n", "S 1\nD 600000\nX 1 TM1 mid-seal", "the run ended before TM1 could die at mid-seal"),
    ] {
        site.write("c.txt", &format!("{script}LOOP\nT (\"k\") ()\n"));
        site.configure(&format!("P c C c.txt\n{rest}\n"));
        for (run, transcript) in both_ways(&site, "--once", 0).await {
            assert_eq!(run.mentions(&[warning]).json()["warnings"], json!([warning]));
            assert_has(&transcript, &[warning]);
        }
    }
}

#[tokio::test]
async fn a_commit_that_a_split_cuts_off_is_unknown() {
    let site = Site::new(1, 1);
    site.write("c.txt", "BEGIN\nDEPOSIT A.x 5\nAT 2\nCOMMIT\n");
    site.configure("P c C c.txt\nS 30\nD 1000\nN 2-30 c | TM1\n");
    for (run, _) in both_ways(&site, "--once", 0).await {
        assert_eq!(run.json()["clients"]["c"], json!({"committed": 0, "aborted": 0, "unknown": 1}));
    }
}

#[tokio::test]
async fn the_verdict_says_what_is_unconfirmed_or_unknown() {
    let site = Site::partitioned(2, 1, 1);
    site.write("c.txt", "AT 9\nT (\"A.a\",\"B.b\") ()\n");
    for (rest, unconfirmed, unknown, caveat) in [
        ("P c C c.txt\nF 1 TM2=C", json!([]), json!(["B.b"]), "no replica of their partition is alive: B.b"),
        (
            "P c C c.txt\nF 1 LM1=C",
            json!(["A.a", "B.b"]),
            json!([]),
            "no transaction could confirm it: A.a, B.b",
        ),
        (
            "P c C c.txt\nF 1 TM1=C TM2=C",
            json!([]),
            json!(["A.a", "B.b"]),
            "unknown, since no replica is alive",
        ),
        ("", json!([]), json!([]), "unknown, since no script names a key"),
    ] {
        site.configure(&format!("S 1\nD 50\n{rest}\n"));
        for (run, transcript) in both_ways(&site, "", 0).await {
            let run = run.json();
            assert_eq!((&run["unconfirmedKeys"], &run["unknownKeys"]), (&unconfirmed, &unknown));
            assert!(run["storeConfirmed"] == false && run["warnings"].to_string().contains(caveat), "{run}");
            assert!(transcript.contains(caveat) && !transcript.contains("empty"), "{transcript}");
        }
    }
}

#[tokio::test]
async fn each_expectation_has_its_line_and_what_was_found() {
    let site = Site::new(1, 1);
    let lines = [
        "T () (<\"A.a\",3>)",
        "T (\"A.a\",\"b\") ()",
        "EXPECT \"A.a\" = 5",
        "EXPECT sum = 3",
        "EXPECT b = absent",
        "BEGIN\nBALANCE A.a\nWITHDRAW A.none 1\nDEPOSIT A.a 1\nCOMMIT",
        "EXPECT aborted",
        "EXPECT sum = 3",
        "BEGIN\nDEPOSIT A.a 2000000000\nBALANCE A.a\nABORT",
        "BEGIN\nDEPOSIT A.a 4\nBALANCE A.a\nCOMMIT",
        "EXPECT A.a > 6",
    ];
    site.write("c.txt", &lines.join("\n"));
    site.configure("P c C c.txt\nS 2\nD 600000\nE 1 commits c = 3\nE 2 commits = 0\nE end sum A.a z = 8\n");
    let wanted = json!([
        ["configuration.txt", 6, true, "3"],
        ["configuration.txt", 7, false, "never tested"],
        ["configuration.txt", 8, false, "7"],
        ["c.txt", 3, false, "3"],
        ["c.txt", 4, true, "3"],
        ["c.txt", 5, true, "absent"],
        ["c.txt", 11, true, "aborted"],
        ["c.txt", 12, false, "never tested"],
        ["c.txt", 21, true, "7"],
    ]);
    for (run, transcript) in both_ways(&site, "--once", 1).await {
        let (run, row) = (run.json(), |it: &Json| json!([it["file"], it["line"], it["holds"], it["got"]]));
        assert_eq!(Json::from_iter(run["expectations"].as_array().unwrap().iter().map(row)), wanted);
        assert_eq!(
            (&run["committed"], &run["aborted"], &run["strictlySerializable"]),
            (&json!(3), &json!(2), &json!(true))
        );
        assert_has(
            &transcript,
            &[
                "aborted, because there is no account A.none",
                "c.txt:3: EXPECT \"A.a\" = 5 does not hold: got 3",
            ],
        );
        let report =
            dadtkv_report::Run::read(&site.path(run["out"].as_str().unwrap())).unwrap().contents().unwrap();
        assert_eq!(
            (&report["grade"], &report["totals"][0][1], &report["totals"][1][1]),
            (&json!("bad"), &json!("3"), &json!("2"))
        );
    }
}

#[tokio::test]
async fn a_client_that_a_split_parts_from_its_tm_moves_unless_it_is_pinned() {
    let site = Site::new(3, 1);
    site.write("free.txt", "T () (<\"f\",1>)\nEXPECT committed\nLOOP\n");
    site.write("pinned.txt", "T () (<\"p\",1>)\nLOOP\n");
    let clients = "P free C free.txt\nP pinned C pinned.txt\nV free TM1\nV pinned TM1 only\n";
    site.configure(&format!("{clients}S 1\nD 6000\nN 1 free pinned | TM1\nE end f = 1\nE end p = absent\n"));
    for (run, _) in both_ways(&site, "", 0).await {
        let split = "Slot 1 of 1: the network is split into free pinned | TM1\n";
        run.mentions(&[
            split,
            "moves from TM1 to TM",
            "because TM1 cannot be reached",
            "before pinned had finished",
        ]);
    }
}

#[tokio::test]
async fn no_commit_gets_through_between_two_faults() {
    let site = Site::new(1, 1);
    site.write("c.txt", "T () (<\"k\",1>)\nAT 2\nW 800\nT (\"k\") ()\n");
    site.configure("P c C c.txt\nS 3\nD 1500\nF 2 TM1=P\nN 3 c | TM1\nE 2-3 commits = 0\n");
    both_ways(&site, "", 0).await;
}

#[tokio::test]
async fn the_terminal_tells_of_quorums_and_only_all_adds_orders_and_votes() {
    let site = Site::partitioned(2, 1, 1);
    site.write("c.txt", "AT 3\nT () (<\"A.a\",1>,<\"B.b\",1>)\n");
    site.configure("P c C c.txt\nS 900\nD 100\nF 1 TM2=C\nF 2 TM2=N LM1=P\n");
    let details = [
        "gives B.b to TM2",
        "has the vote of partition B on the transaction of c: yes",
        "the decision to commit",
    ];
    for (run, transcript) in both_ways(&site, "--once", 0).await {
        assert!(details.iter().all(|it| !run.stderr.contains(it)), "{run:?}");
        assert_has(&transcript, &details);
        let tms = ["TMs  of partition B lose their quorum", "TMs  of partition B regain their quorum"];
        run.mentions(&tms).mentions(&["LMs  lose their quorum", "LMs  regain their quorum"]);
    }
    both_ways(&site, "--once --all", 0).await.into_iter().for_each(|(run, _)| _ = run.mentions(&details));
}

#[tokio::test]
async fn a_write_from_outside_is_suggested_as_the_cause() {
    let site = Site::new(1, 1);
    site.write("c.txt", "T (\"k\") ()\nW 10\n");
    let mut run = site.endless_slot("P c C c.txt", "--all").await;
    commit(&site.client_at("TM1"), swap("k", 1)).await;
    run.says("read k = 1").await;
    run.signal(rustix::process::Signal::INT);
    assert_has(
        &run.finish().await.exits(1).stdout,
        &["A client that the history does not cover may have written"],
    );
}
