//! `control client`.

use serde_json::json;

use crate::harness::{Cluster, Site, until};

/// Long enough that no transaction is given up on a loaded machine.
const PATIENT: &str = "--timeout-ms 90000";

#[tokio::test]
async fn a_script_gives_one_line_of_json_for_each_transaction() {
    let cluster = Cluster::found(1, 1).await;
    cluster.write("s.txt", "T (\"a\") (<\"a\",1>)\nW 1\nS\nT (\"a\",\"b\") ()\nT () (<\"é, #\",-9>)\n");
    let client = cluster.control(&format!("client s.txt --once --json {PATIENT}")).await.exits(0);
    let expected = [json!({"a": null}), json!({"a": 1, "b": null}), json!({})];
    assert_eq!(client.json_lines(), expected.map(|reads| json!({"outcome": "committed", "reads": reads})));

    let mut looping = cluster.start("client s.txt");
    until("a third pass", async || looping.stdout().matches("wrote é, # = -9").count() >= 3).await;
    looping.says("LM1 leads").await;
}

#[tokio::test]
async fn standard_input_is_answered_line_by_line_and_past_a_bad_line() {
    let cluster = Cluster::found(1, 1).await;
    let mut client = cluster.start(&format!("client - --json {PATIENT}"));
    client.type_line("T () (<\"k\",1>)");
    client.says(r#"{"outcome":"committed","reads":{}}"#).await;
    client.type_line("T (\"k\") (<\"k\",1.5>)");
    client.says("1.5").await;
    client.type_line("T (\"k\") ()");
    client.says(r#"{"outcome":"committed","reads":{"k":1}}"#).await;
    assert_eq!(client.finish().await.exits(2).json_lines().len(), 2);
}

#[tokio::test]
async fn a_script_transfers_draws_and_expects() {
    let cluster = Cluster::found(1, 1).await;
    let script = "T () (<\"A.a\",50>)\nAT 3\nLET n = 1..40\nBEGIN\nWITHDRAW A.a $n\nDEPOSIT B.b $n\nBALANCE A.a\nCOMMIT\n\
                  BEGIN\nWITHDRAW A.a 50\nCOMMIT\nEXPECT aborted\nBEGIN\nABORT\n";
    cluster.write("s.txt", script);
    let client = cluster.control(&format!("client s.txt --once --seed 1 --json {PATIENT}")).await.exits(0);
    let lines = client.mentions(&["plays no scenario", "A.a would end negative"]).json_lines();
    assert_eq!(
        Vec::from_iter(lines.iter().map(|it| &it["outcome"])),
        ["committed", "committed", "aborted", "aborted"]
    );

    let mut piped = cluster.start(&format!("client - --seed 1 --json {PATIENT}"));
    script.lines().for_each(|line| piped.type_line(line));
    assert_eq!(piped.finish().await.exits(0).json_lines(), lines);

    let mut piped = cluster.start(&format!("client - --json {PATIENT}"));
    ["BEGIN", "WITHDRAW A.a 1", "DEPOSIT B.b 1x", "COMMIT", "T (\"A.a\") ()"]
        .iter()
        .for_each(|it| piped.type_line(it));
    let after_mistake = piped.finish().await.exits(2).json_lines();
    assert_eq!((&after_mistake[0]["outcome"], &after_mistake[1]), (&json!("aborted"), &lines[1]));

    for (script, cause) in [
        ("T (\"A.a\") ()\nEXPECT sum = 50\n", "s.txt:2: EXPECT sum = 50 does not hold"),
        (
            "BEGIN\nBALANCE A.none\nCOMMIT\nEXPECT aborted\nEXPECT sum = 0\n",
            "s.txt:5: the expectation was never tested",
        ),
        ("BEGIN\nBALANCE A.none\nCOMMIT\nT () ()\nEXPECT committed\n", "there is no account A.none"),
    ] {
        cluster.write("s.txt", script);
        cluster.control(&format!("client s.txt --once {PATIENT}")).await.exits(1).mentions(&[cause]);
    }
}

#[tokio::test]
async fn via_chooses_the_first_tm_by_name_or_url_and_a_dead_one_is_passed_over() {
    let mut cluster = Cluster::found(3, 1).await;
    let urls: Vec<String> = cluster.tms().iter().map(|tm| cluster.url(tm)).collect();
    let endpoints = format!("--endpoints {}", urls.join(","));
    let write = async |cluster: &Cluster, key: &str, options: &str| {
        cluster.write("s.txt", &format!("T () (<\"{key}\",1>)\n"));
        cluster.control(&format!("client s.txt --once {PATIENT} {options}")).await
    };
    let by_url = format!("--via {}", urls[0]);
    for (options, tm) in [("--via TM2", "TM2"), (&by_url, "TM1"), (&format!("{endpoints} --via TM3"), "TM3")]
    {
        // A slow TM may send its client on, so one try proves nothing against it.
        until(options, async || {
            write(&cluster, tm, options).await.exits(0);
            cluster.tm_status(tm).await.leases.contains(&tm.into())
        })
        .await;
    }
    write(&cluster, "k", "--via LM1").await.exits(2).mentions(&["LM1", "TM1, TM2, TM3"]);

    cluster.kill("TM3");
    write(&cluster, "k", "--via TM3").await.exits(0);
    write(&cluster, "k", &format!("{endpoints} --via TM3")).await.exits(0).mentions(&["warning", "TM3"]);
}

#[tokio::test]
async fn with_no_server_a_transaction_is_aborted_and_each_tm_is_named() {
    let site = Site::new(2, 1);
    site.write("s.txt", "T () (<\"k\",1>)\n");
    let client = site.control("client s.txt --once --json --timeout-ms 1500").await.exits(1);
    let client = client.mentions(&["TM1 cannot be reached", "TM2 cannot be reached"]);
    assert_eq!(client.json()["outcome"], "aborted");
}

#[tokio::test]
async fn a_transaction_that_a_frozen_tm_may_have_got_is_unknown() {
    let cluster = Cluster::found(1, 1).await;
    cluster.freeze("TM1");
    cluster.write("s.txt", "T () (<\"k\",1>)\n");
    let client = cluster.control("client s.txt --once --json --timeout-ms 1500").await.exits(1);
    assert_eq!(client.mentions(&["TM1 does not answer"]).json()["outcome"], "unknown");
}
