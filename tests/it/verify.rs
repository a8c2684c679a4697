//! `control verify` on files that are large in one way or another.

use crate::harness::{Finished, Site};

async fn verify(records: &str) -> Finished {
    let site = Site::new(0, 0);
    site.write("history.jsonl", &format!("{}\n{records}", r#"{"format":"dadtkv-history","version":1}"#));
    site.start_under("prlimit --as=4000000000", "verify history.jsonl --json").finish().await
}

/// The two lines of the transaction `number`, which commits before the next is called.
fn committed(number: usize, call: &str, end: &str) -> String {
    let (id, at) = (format!(r#""id":"{number}-c""#), 2 * number);
    let call = format!(r#"{{"call":{{{id},"atNs":{at},"client":"c",{call}}}}}"#);
    format!("{call}\n{{\"end\":{{{id},\"atNs\":{},\"outcome\":\"committed\",{end}}}}}\n", at + 1)
}

fn writes(count: usize) -> String {
    format!(
        r#""writes":[{}]"#,
        Vec::from_iter((0..count).map(|key| format!(r#"{{"key":"k{key}","value":1}}"#))).join(",")
    )
}

#[tokio::test]
async fn a_line_of_120_mb_is_refused_within_bounded_memory() {
    let reads = format!(r#""reads":[{}null]"#, "null,".repeat(24_000_000));
    verify(&committed(1, r#""reads":["k"]"#, &reads))
        .await
        .exits(2)
        .mentions(&["line 3", "operations and results"]);
}

/// To hold each observation against each key would take ten billion steps, and outlast the harness's patience.
#[tokio::test]
async fn many_observations_of_a_range_with_many_keys_are_judged() {
    const COUNT: usize = 100_000;
    let mut records = String::new();
    for number in 1..=COUNT / 2 {
        records += &committed(number, r#""scan":{"start":""}"#, r#""asOf":1"#);
    }
    records += &committed(COUNT, &writes(COUNT), r#""version":2,"asOf":1"#);
    let unchanged =
        format!(r#""conditions":[{{"unchanged":{{"range":{{"start":""}},"count":{COUNT},"latest":2}}}}]"#);
    for number in 1..=COUNT / 2 {
        records += &committed(COUNT + number, &unchanged, r#""asOf":2"#);
    }
    assert_eq!(verify(&records).await.exits(0).json()["committed"], COUNT + 1);
}

#[tokio::test]
async fn range_deletes_that_stand_for_too_many_writes_are_refused() {
    let delete =
        |number| committed(number, r#""rangeDeletes":[{"start":""}]"#, &format!(r#""version":{number}"#));
    let records =
        committed(1, &writes(20_000), r#""version":1"#) + &String::from_iter((2..20_000).map(delete));
    verify(&records).await.exits(2).mentions(&["range deletes"]);
}
