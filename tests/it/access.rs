//! `control get`, `put`, `delete` and `scan`.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use dadtkv_client::{Transaction, limits};
use serde_json::json;

use crate::harness::{Cluster, Finished, Site, commit};

/// Long enough that no transaction is given up on a loaded machine.
pub(crate) const PATIENT: &str = "--timeout-ms 90000";

pub(crate) async fn control(site: &Site, command: &str) -> Finished {
    site.control(&command.replacen(' ', &format!(" {PATIENT} "), 1)).await
}

/// For arguments and output that are not plain words and text.
fn bare(site: &Site, verb: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_control"));
    command.current_dir(site.path("")).arg(verb).args(PATIENT.split(' ')).args(arguments);
    command
}

#[track_caller]
fn output_of(command: &mut Command) -> Vec<u8> {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

#[tokio::test]
async fn a_value_is_put_read_and_deleted_as_the_kind_that_was_meant() {
    let cluster = Cluster::found(1, 1).await;
    for (operands, shown, value) in [
        ("10", "10", json!(10)),
        ("-9223372036854775808", "-9223372036854775808", json!(i64::MIN)),
        ("10 --bytes", "\"10\"", json!("10")),
        ("007 --integer", "7", json!(7)),
        ("-1.5", "\"-1.5\"", json!("-1.5")),
        ("-- --pêra", "\"--pêra\"", json!("--pêra")),
    ] {
        let put = control(&cluster, &format!("put --json -5 {operands}")).await.exits(0).json();
        assert_eq!(put["outcome"], "committed");
        assert_eq!(control(&cluster, "get -5").await.exits(0).stdout, format!("{shown}\n"));
        let got = control(&cluster, "get -5 --json").await.exits(0).json();
        assert_eq!(got, json!({"key": "-5", "value": value, "version": put["version"].as_u64().unwrap()}));
    }
    assert_eq!(control(&cluster, "delete -5").await.exits(0).stdout, "committed\n");
    assert_eq!(control(&cluster, "delete -5 --json").await.exits(0).json()["outcome"], "committed");
    assert_eq!(control(&cluster, "get -5").await.exits(1).mentions(&["-5 is absent"]).stdout, "");
    assert_eq!(control(&cluster, "get -5 --json").await.exits(1).json(), json!({"key": "-5", "value": null}));
}

#[tokio::test]
async fn bad_operands_are_refused_with_their_cause_before_any_server_is_needed() {
    let site = Site::new(1, 1);
    site.write("big", &"x".repeat(limits::VALUE_BYTES + 1));
    let long_key = format!("get {}", "k".repeat(limits::KEY_BYTES + 1));
    for (command, cause) in [
        ("put k 007", "would read back as 7; --bytes"),
        ("put k 9223372036854775808", "not a 64-bit signed integer"),
        ("put k ten --integer", "\"ten\" is not a 64-bit signed integer"),
        ("put k", "<VALUE>"),
        ("put k --file missing", "cannot read \"missing\""),
        ("put k --file big", "limit of a value"),
        ("scan a --from b", "cannot be used with"),
        (&long_key, "bytes in a key"),
    ] {
        control(&site, command).await.exits(2).mentions(&[cause]);
    }
}

#[tokio::test]
async fn a_failed_condition_is_named_and_changes_nothing() {
    let cluster = Cluster::found(1, 1).await;
    control(&cluster, "put k 1 --if-present").await.exits(1).mentions(&["k is present"]);
    let version = control(&cluster, "put k -3 --if-absent --json").await.exits(0).json()["version"].clone();
    for (command, condition) in [
        ("put k 2 --if-absent", "k is absent"),
        ("put k 2 --if-equals -3 --bytes", "k equals \"-3\""),
        ("put k 2 --if-present --if-at-least -2", "k is at least -2"),
        ("delete k --if-at-most -4", "k is at most -4"),
        ("delete k --if-version 0", "k has version 0"),
    ] {
        let answer =
            control(&cluster, &format!("{command} --json")).await.exits(1).mentions(&[condition]).json();
        assert_eq!((&answer["outcome"], &answer["condition"]), (&json!("aborted"), &json!(condition)));
    }
    control(&cluster, &format!("put k 4 --if-version {version} --if-equals -3")).await.exits(0);
    control(&cluster, "delete k --if-at-least 4 --if-at-most 4").await.exits(0);
    control(&cluster, "get k").await.exits(1);
}

#[tokio::test]
async fn a_value_comes_from_a_file_or_standard_input_and_goes_back_raw() {
    let cluster = Cluster::found(1, 1).await;
    let contents: Vec<u8> = (0..4_u32 << 20).map(|n| (n.wrapping_mul(0x9e37_79b9) >> 24) as u8).collect();
    std::fs::write(cluster.path("film"), &contents).unwrap();
    control(&cluster, "put film --file film").await.exits(0);
    assert!(output_of(&mut bare(&cluster, "get", &["film", "--raw"])) == contents);

    for (operands, raw) in [("-", "12\n"), ("--file - --integer", "12")] {
        let mut put = cluster.start(&format!("put k {operands} {PATIENT}"));
        put.type_line("12");
        put.finish().await.exits(0);
        assert_eq!(control(&cluster, "get k --raw").await.exits(0).stdout, raw);
    }
}

#[tokio::test]
async fn odd_keys_work_and_nothing_stored_steers_a_terminal() {
    let cluster = Cluster::found(1, 1).await;
    let steering = "\x1b[2J\u{9b}\n";
    for key in ["", "--json", "a b", steering] {
        output_of(&mut bare(&cluster, "put", &["--", key, steering]));
    }
    commit(&cluster.client_at("TM1"), Transaction::new().write("z", vec![0xff])).await;
    let shown = r#""\x1b[2J\u{9b}\n""#;
    let expected = ["\"\"", shown, "--json", "\"a b\""].map(|key| format!("{key} = {shown}\n")).concat();
    assert_eq!(control(&cluster, "scan --to z").await.exits(0).stdout, expected);

    let scan = control(&cluster, "scan --json").await.exits(0);
    assert!(!scan.stdout.contains(|c: char| c.is_control() && c != '\n'), "{:?}", scan.stdout);
    let lines = scan.json_lines();
    assert_eq!((&lines[1]["key"], &lines[1]["value"]), (&json!(steering), &json!(steering)));
    assert_eq!(lines[4]["value"], json!({"base64": "/w=="}));
}

#[tokio::test]
async fn a_scan_takes_a_prefix_or_a_range_and_a_limit_and_survives_a_closed_pipe() {
    let cluster = Cluster::found(1, 1).await;
    let few = Transaction::new().write("b", 3).write("a/2", "two").write("a/1", 1);
    let all = (0..3000).fold(few, |all, n| all.write(format!("m/{n:04}"), vec![b'x'; 500]));
    commit(&cluster.client_at("TM1"), all).await;
    for (options, expected) in [
        ("a/", "a/1 = 1\na/2 = \"two\"\n"),
        ("--from a/2 --to m", "a/2 = \"two\"\nb = 3\n"),
        ("--from b --limit 1", "b = 3\n"),
        ("--limit 0", ""),
        ("--from z --to a", ""),
    ] {
        assert_eq!(control(&cluster, &format!("scan {options}")).await.exits(0).stdout, expected);
    }
    let lines = control(&cluster, "scan m/ --json").await.exits(0).json_lines();
    assert!(lines.iter().map(|line| line["key"].clone()).eq((0..3000).map(|n| json!(format!("m/{n:04}")))));

    let mut scan = bare(&cluster, "scan", &[]).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let first = BufReader::new(scan.stdout.take().unwrap()).lines().next();
    let ended = scan.wait_with_output().unwrap();
    assert_eq!(first.unwrap().unwrap(), "a/1 = 1");
    assert!(ended.status.success() && ended.stderr.is_empty(), "{ended:?}");
}

#[tokio::test]
async fn only_a_write_that_a_tm_may_have_got_is_unknown() {
    let mut cluster = Cluster::found(1, 1).await;
    let try_to =
        async |site: &Site, command| site.control(&format!("{command} --json --timeout-ms 1500")).await;
    cluster.freeze("TM1");
    assert_eq!(try_to(&cluster, "put k 1").await.exits(3).mentions(&["TM1"]).json()["outcome"], "unknown");
    for read in ["get k", "scan"] {
        assert_eq!(try_to(&cluster, read).await.exits(1).json()["outcome"], "aborted");
    }
    cluster.kill("TM1");
    let delete = try_to(&cluster, "delete k").await.exits(1).mentions(&["TM1 cannot be reached"]);
    assert_eq!(delete.json()["outcome"], "aborted");
}
