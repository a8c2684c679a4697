//! The commands that need no cluster, `check` and `verify`, and bad input to all.

use serde_json::{Value as Json, json};

use crate::harness::Site;

#[tokio::test]
async fn check_prints_the_plan_and_contacts_nothing() {
    let site = Site::new(2, 1);
    let listener = std::net::TcpListener::bind(("127.0.0.1", site.port("TM1"))).unwrap();
    listener.set_nonblocking(true).unwrap();
    std::fs::create_dir(site.path("elsewhere")).unwrap();
    site.write("elsewhere/c.txt", "T (\"a\") (<\"c\",10>)\nW 500\nS\n");
    site.configure("P c1 C c\nS 10\nD 1000\nF 3 N N C (TM1,TM2)\n");

    let plan = site.control("check configuration.txt --scripts elsewhere --json").await.exits(0).json();
    let server = |name: &str| json!({"name": name, "type": &name[..2], "url": site.url(name)});
    let commands = json!([{"reads": ["a"], "writes": {"c": 10}}, {"waitMs": 500}, {"status": true}]);
    let expected = json!({
        "servers": [server("TM1"), server("TM2"), server("LM1")],
        "clients": [{"name": "c1", "commands": commands}],
        "slotCount": 10, "slotMs": 1000,
        "slots": [{"slot": 3, "crashed": ["LM1"], "suspicions": [["TM1", "TM2"]]}],
        "warnings": [],
    });
    assert_eq!(plan, expected);
    let text = site.control("check configuration.txt --scripts elsewhere").await.exits(0).stdout;
    assert!(text.contains("TM1 suspects TM2"), "{text}");
    assert!(listener.accept().is_err());
}

#[tokio::test]
async fn a_broken_file_starts_nothing_and_shows_every_problem() {
    let site = Site::new(1, 1);
    site.write("bad.txt", "W 1\nT () (<\"k\",99999999999999999999>)\n");
    site.configure("P c1 C bad.txt\nP c2 C missing.txt\nS 2\nD 0\nF 1 N\nF 2 N N (TM1,TM7)\n");
    let places = ["bad.txt:2", "configuration.txt:4", "txt:6", "txt:7", "txt:8", "missing.txt", "TM7"];
    for command in ["check", "run"] {
        let refused = site.control(&format!("{command} configuration.txt")).await.exits(2).mentions(&places);
        assert_eq!(refused.stdout, "");
    }
    assert!(!site.path("runs").exists());
    site.control("client bad.txt").await.exits(2).mentions(&["bad.txt:2"]);
}

#[tokio::test]
async fn bad_arguments_exit_with_2_and_name_the_cause() {
    let site = Site::new(1, 1);
    site.configure("S 1\nD 1\n");
    for (command, cause) in [
        ("frobnicate", "frobnicate"),
        ("run absent.txt", "absent.txt"),
        ("run configuration.txt --speed 0", "--speed"),
        ("run configuration.txt --speed NaN", "--speed"),
        ("run configuration.txt --epochs never", "per-slot"),
        ("run configuration.txt --at-wall-time", "T line"),
        ("up absent.txt --data data", "absent.txt"),
        ("node TM1 --config absent.txt --data data", "absent.txt"),
        ("client absent.txt", "absent.txt"),
        ("client - --endpoints 127.0.0.1", "port"),
        ("status --config absent.txt", "absent.txt"),
        ("verify absent.jsonl", "absent.jsonl"),
    ] {
        assert_eq!(site.control(command).await.exits(2).mentions(&[cause]).stdout, "", "{command}");
    }
}

/// The two lines of transaction `number`, which commits its writes under that same number as their version.
/// Each read gives the number of the transaction that it saw, or 0. Every value is 5.
fn committed(number: u64, [called_ns, ended_ns]: [u64; 2], reads: &[(&str, u64)], writes: &[&str]) -> String {
    let id = |number| format!("{number}-a");
    let item = |&(_, seen): &(&str, u64)| {
        (seen > 0).then(|| json!({"value": 5, "version": seen, "writer": id(seen)}))
    };
    let call = json!({"call": {
        "id": id(number), "atNs": called_ns, "client": "c",
        "reads": reads.iter().map(|(key, _)| *key).collect::<Json>(),
        "writes": writes.iter().map(|key| json!({"key": key, "value": 5})).collect::<Json>(),
    }});
    let reads: Vec<_> = reads.iter().map(item).collect();
    let mut end =
        json!({"end": {"id": id(number), "atNs": ended_ns, "outcome": "committed", "reads": reads}});
    if !writes.is_empty() {
        end["end"]["version"] = number.into();
    }
    format!("{call}\n{end}\n")
}

const HEADER: &str = "{\"format\":\"dadtkv-history\",\"version\":1}\n";

#[tokio::test]
async fn verify_accepts_a_good_history_and_refuses_a_broken_file() {
    let site = Site::new(0, 0);
    let good = [HEADER, &committed(1, [1, 2], &[], &["x"]), &committed(2, [3, 4], &[("x", 1)], &[])].concat();
    site.write("good", &good);
    let verdict = site.control("verify good --json").await.exits(0).json();
    assert_eq!((&verdict["strictlySerializable"], &verdict["committed"]), (&json!(true), &json!(2)));
    site.write("broken", &good.replacen("\"end\"", "\"fin\"", 1));
    assert_eq!(site.control("verify broken --json").await.exits(2).mentions(&["broken", "3"]).stdout, "");
    site.write("empty", "");
    site.control("verify empty").await.exits(2);
}

#[tokio::test]
async fn verify_rejects_each_anomaly_and_names_the_transactions() {
    let site = Site::new(0, 0);
    let (early, late, whole) = ([1, 2], [3, 4], [1, 4]);
    let seen_again = committed(2, late, &[("x", 1)], &[]).replace("\"version\":1", "\"version\":9");
    for (kind, first, second) in [
        ("staleRead", committed(1, early, &[], &["x"]), committed(2, late, &[("x", 0)], &[])),
        ("lostUpdate", committed(1, whole, &[("x", 0)], &["x"]), committed(2, whole, &[("x", 0)], &["x"])),
        ("writeSkew", committed(1, whole, &[("y", 0)], &["x"]), committed(2, whole, &[("x", 0)], &["y"])),
        (
            "halfTransaction",
            committed(1, whole, &[], &["x", "y"]),
            committed(2, whole, &[("x", 1), ("y", 0)], &[]),
        ),
        ("appliedTwice", committed(1, early, &[], &["x"]), seen_again),
    ] {
        site.write(kind, &[HEADER, &first, &second].concat());
        let verdict = site.control(&format!("verify {kind} --json")).await.exits(1).json();
        assert_eq!(verdict["strictlySerializable"], false);
        assert_eq!(verdict["violations"][0]["kind"], kind);
        let text = site.control(&format!("verify {kind}")).await.exits(1).stdout;
        assert!(text.contains("1-a") && text.contains("2-a"), "{text}");
    }
}
