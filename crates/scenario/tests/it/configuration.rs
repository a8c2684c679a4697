//! Each form of a configuration's lines, each warning and each error.

use dadtkv_core::limits::TIER_SERVERS;
use dadtkv_scenario::limits;
use serde_json::json;

use crate::folder::{BASE, Folder, assert_only};

#[test]
fn the_plan_has_the_documented_json() {
    let folder = Folder::new();
    folder.write("idle.txt", "T (\"a\") (<\"c\",10>)\nW 500\nS");
    assert_eq!(
        folder.plan(format!("{BASE}T 9:05:00\nF 3 N N C (TM1,TM2)")),
        json!({
            "servers": [
                {"name": "TM1", "type": "TM", "url": "http://127.0.0.1:10001"},
                {"name": "TM2", "type": "TM", "url": "http://127.0.0.1:10002"},
                {"name": "LM1", "type": "LM", "url": "http://127.0.0.1:10011"},
            ],
            "clients": [{
                "name": "c1",
                "commands": [{"reads": ["a"], "writes": {"c": 10}}, {"waitMs": 500}, {"status": true}],
            }],
            "slotCount": 10, "slotMs": 1000, "wallTime": "09:05:00",
            "slots": [{"slot": 3, "crashed": ["LM1"], "suspicions": [["TM1", "TM2"]]}],
            "warnings": [],
        })
    );
}

#[test]
fn each_form_reads_like_the_clean_file() {
    let folder = Folder::new();
    let clean = format!("{BASE}T 09:05:00\nF 3 N C N (TM1,TM2) (LM1,TM1)\n");
    let wanted = folder.plan(&clean);
    for (from, to) in [
        ("\n", "  # note\n\n\t"),
        ("\n", "#note\n"),
        (" ", "\t \u{a0}"),
        ("P TM1 T", "p TM1 t"),
        ("P c1 C", "p c1 c"),
        ("S 10\nD 1000\nT", "d1000\ns 10\nt"),
        ("F 3 N C N", "f3 n c n"),
        ("http://", ""),
        ("http://localhost:10001", "HTTP://LocalHost:10001/"),
        ("09:05:00", "9:05:00"),
        ("09:05:00", "9:05"),
        (" (", "("),
        (") (", "), ("),
        ("(TM1,TM2)", "( TM1 , TM2 )"),
        ("(TM1,TM2)", "(TM1 TM2)"),
        ("(TM1,TM2)", "(TM1.TM2)"),
        ("(TM1,TM2)", "(TM1. TM2)"),
        ("(TM1,TM2)", "(TM1 . TM2)"),
        ("(TM1,TM2)", "(tm1,tm2) (TM1,TM2)"),
    ] {
        assert!(clean.contains(from));
        assert_eq!(folder.plan(clean.replace(from, to)), wanted, "{from:?} as {to:?}");
    }
    let (processes, rest) = clean.split_at(clean.find("S 10").unwrap());
    let reordered: Vec<_> = rest.lines().rev().chain(processes.lines()).collect();
    assert_eq!(folder.plan(reordered.join("\n")), wanted);
}

#[test]
fn states_last_and_suspicions_do_not() {
    let scenario = Folder::new().scenario(format!("{BASE}F 5 N N N\nF 2 C N C (TM2,TM1)")).unwrap();
    let crashed: Vec<_> = (1..=6).map(|slot| scenario.slot(slot).crashed.join(" ")).collect();
    assert_eq!(crashed, ["", "TM1 LM1", "TM1 LM1", "TM1 LM1", "", ""]);
    let suspected: Vec<_> = (1..=3).map(|slot| scenario.slot(slot).suspected_by("TM2").join(" ")).collect();
    assert_eq!(suspected, ["", "TM1", ""]);
    assert!(scenario.slot(2).suspected_by("TM1").is_empty());
}

#[test]
fn states_follow_the_lines_of_servers_whatever_their_tier() {
    let text = "P l L a:1\nP c C idle\nP t.1 T a:2\nP t.2 T a:3\nS 1\nD 1\nF 1 N C N (t.1.t.2) (t.2,l)";
    assert_eq!(
        Folder::new().plan(text)["slots"],
        json!([{"slot": 1, "crashed": ["t.1"], "suspicions": [["t.1", "t.2"], ["t.2", "l"]]}])
    );
}

#[test]
fn each_warning_names_its_line_and_what_is_done() {
    let folder = Folder::new();
    fn slot(slot: u32, crashed: &[&str], pairs: &[[&str; 2]]) -> serde_json::Value {
        json!({"slot": slot, "crashed": crashed, "suspicions": pairs})
    }
    for (lines, line, cause, slots) in [
        ("S 10", 7, "line 5 already gives the same slot count", vec![]),
        ("F 11 C C C\nF 12 N N N", 7, "2 `F` lines lie past the last slot", vec![]),
        ("F 10 F N f", 7, "is read as `C`", vec![slot(10, &["TM1", "LM1"], &[])]),
        ("F 1 N N N (TM1,TM1)", 7, "cannot suspect itself", vec![slot(1, &[], &[])]),
        (
            "F 1 N N N (TM1,TM2)\nF 1 N N N (TM2,TM1)",
            8,
            "the suspicions of both apply",
            vec![slot(1, &[], &[["TM1", "TM2"], ["TM2", "TM1"]])],
        ),
    ] {
        let text = format!("{BASE}{lines}");
        assert_only(&folder.scenario(&text).unwrap().warnings, Some(line), cause);
        assert_eq!(folder.plan(&text)["slots"], json!(slots));
    }
}

#[test]
fn each_bad_line_is_one_error() {
    let folder = Folder::new();
    for (line, cause) in [
        ("servers: 3", "expected a kind of line, but found `servers:`"),
        ("W 500", "expected a kind of line"),
        ("P", "expected a name"),
        ("P TM3 Q a:1", "expected T (transaction manager)"),
        ("P TM3 T", "expected the server's URL"),
        ("P TM3 T a:1 b:2", "expected the end of the line"),
        ("P c2 C # note", "expected the path"),
        (&format!("P c2 C {}", "x".repeat(limits::PATH_BYTES + 1)), "path is longer"),
        ("P TM1 T a:1", "already used on line 1"),
        ("P tm2 C idle.txt", "already used on line 2"),
        ("P a/b T a:1", "holds `/`"),
        ("P a\\b C idle.txt", "holds `\\`"),
        ("P .. C idle.txt", "starts with"),
        ("P -x C idle.txt", "starts with"),
        (&format!("P {} T a:1", "x".repeat(limits::NAME_BYTES + 1)), "longer than the limit"),
        ("P TM3 T LOCALHOST:10001", "`TM1` already has the address localhost:10001"),
        ("P TM3 T https://a:1", "scheme `https` is not supported"),
        ("P TM3 T http://a", "has no port"),
        ("P TM3 T [::1]", "has no port"),
        ("P TM3 T :1", "has no host"),
        ("P TM3 T a:0", "from 1 to 65535"),
        ("P TM3 T a:70000", "from 1 to 65535"),
        ("P TM3 T a:1/path", "more than a host and a port"),
        ("P TM3 T ::1:80", "`[::1]:80`"),
        ("P TM3 T 127.0.0.256:1", "not a host name"),
        ("P TM3 T a..b:1", "not a host name"),
        ("S 11", "line 5 already gives a different slot count"),
        ("S 0", "out of range"),
        ("S 99999999999", "out of range"),
        ("D 0", "the slot length `0` is out of range"),
        ("D 1.5", "a whole number"),
        ("D 1,000", "a whole number"),
        ("T 24:00:00", "not a time of day"),
        ("T 9:05:00 PM", "expected the end of the line"),
        ("F", "expected the slot"),
        ("F 0 N N N", "the slot `0` is out of range"),
        ("F N N N", "a whole number"),
        ("F 1 N N", "2 states for 3 servers"),
        ("F 99 N N N N", "4 states for 3 servers"),
        ("F 1 N X N", "`X` is not a state"),
        ("F 1 N N N (TM1,TM9)", "no server named `TM9`"),
        ("F 1 N N N (TM9.TM1)", "no server named `TM9`"),
        ("F 1 N N N (c1,TM1)", "`c1` is a client"),
        ("F 1 N N N (TM1)", "names two servers"),
        ("F 1 N N N (TM1,TM2,LM1)", "names two servers"),
        ("F 1 N N N (TM1,TM2", "to close the suspicion"),
        ("F 1 N N N (TM1,TM2) N", "to open a suspicion"),
    ] {
        assert_only(&folder.scenario(format!("{BASE}{line}")).expect_err(line).problems, Some(7), cause);
    }
    let twice = folder.scenario(format!("{BASE}F 1 N N N\nF 1 C N N")).unwrap_err();
    assert_only(&twice.problems, Some(8), "line 7 already gives different states");
}

#[test]
fn what_is_missing_is_named() {
    let folder = Folder::new();
    for (from, to, cause) in [
        ("S 10", "", "no slot count"),
        ("D 1000", "", "no slot length"),
        (" L ", " T ", "no lease manager"),
        (" T ", " L ", "no transaction manager"),
    ] {
        assert_only(&folder.scenario(BASE.replace(from, to)).unwrap_err().problems, None, cause);
    }
}

#[test]
fn one_mistake_is_reported_once() {
    let folder = Folder::new();
    let good = format!("{BASE}F 1 N N N (TM1,LM1)");
    for (from, to, line, cause) in [
        (":10011", ":port", 3, "the port"),
        ("LM1 L", "LM1 M", 3, "expected T"),
        ("P LM1", "P TM1", 3, "already used"),
        ("S 10", "S ten", 5, "whole number"),
    ] {
        assert_only(&folder.scenario(good.replace(from, to)).unwrap_err().problems, Some(line), cause);
    }
}

#[test]
fn the_counts_of_processes_are_bounded() {
    let folder = Folder::new();
    let with_tms =
        |count| BASE.to_owned() + &(3..=count).map(|n| format!("P TM{n} T a:{n}\n")).collect::<String>();
    let with_clients =
        |count| BASE.to_owned() + &(2..=count).map(|n| format!("P c{n} C idle\n")).collect::<String>();
    for (largest, too_large, cause) in [
        (with_tms(TIER_SERVERS), with_tms(TIER_SERVERS + 1), "limit of 64 TMs"),
        (with_clients(limits::CLIENTS), with_clients(limits::CLIENTS + 1), "limit of 1000 clients"),
    ] {
        folder.scenario(largest).unwrap();
        assert_only(
            &folder.scenario(&too_large).unwrap_err().problems,
            Some(too_large.lines().count()),
            cause,
        );
    }
}
