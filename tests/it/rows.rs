//! `control import` and `control export`.

use std::time::Duration;

use dadtkv_client::{Client, Key, KeyRange, Transaction, Value, limits};
use rustix::process::Signal;

use crate::harness::{Cluster, Site, commit, until};

async fn contents(client: &Client) -> Vec<(Key, Value)> {
    let (mut scan, mut items) = (client.scan(KeyRange::all()).await.unwrap(), Vec::new());
    while let Some((key, item)) = scan.next().await.unwrap() {
        items.push((key, item.value));
    }
    items
}

#[tokio::test]
async fn an_export_and_an_import_give_back_every_key_and_value() {
    let cluster = Cluster::at(Site::partitioned(2, 1, 1), "").started().await;
    let texts = [
        "",
        " ",
        "007",
        "12",
        "=1+1",
        "'=1",
        "'",
        "-5",
        "@a",
        "a,b;c\t\"d\"",
        "a\r\nb\r",
        "\0",
        "\u{feff}é💾",
        "key",
        " a ",
    ];
    let mut all = texts.iter().fold(Transaction::new(), |all, text| all.write(*text, *text));
    all = all.write("A.least", i64::MIN).write("B.most", i64::MAX).write("bytes", Vec::from_iter(0..=255));
    let client = cluster.client_via("TM1");
    commit(
        &client,
        all.write("largest", vec![255; limits::VALUE_BYTES]).write_expiring(
            "lease",
            1,
            Duration::from_secs(3600),
        ),
    )
    .await;
    let before = contents(&client).await;

    for (file, options) in [("all.jsonl", ""), ("all.csv", "--bom")] {
        cluster.control(&format!("export --out {file} {options}")).await.exits(0);
        client.delete_range(KeyRange::all()).await.unwrap();
        assert_eq!(
            cluster.control(&format!("import {file} --json")).await.exits(0).json()["rowCount"],
            before.len()
        );
        assert!(contents(&client).await == before, "{file}");
        let (_, lifetime) = client.get_with_lifetime("lease").await.unwrap().unwrap();
        assert_eq!(lifetime.is_some(), file == "all.jsonl");
    }
    assert_eq!(
        cluster.control("export = --format csv").await.exits(0).stdout,
        "key,value,type\n'=1+1,'=1+1,text\n"
    );

    let mut import = cluster.start("import -");
    import.type_line(&cluster.control("scan A. --json").await.exits(0).stdout.replace("A.least", "copy"));
    import.finish().await.exits(0);
    assert_eq!(client.get_with_lifetime("copy").await.unwrap().unwrap().0.value, i64::MIN.into());
}

#[tokio::test]
async fn csv_as_spreadsheets_save_it_reads_like_a_clean_file() {
    let cluster = Cluster::found(1, 1).await;
    let (client, clean) = (cluster.client_at("TM1"), "key,value\nagent,007\nstock/é,12\n");
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(unit));
    for bytes in [
        clean.into(),
        clean.replace(',', ", ").into(),
        format!("\u{feff}{}", clean.replace(',', ";").replace('\n', "\r\n")).into(),
        utf16(&format!("\u{feff}{}", clean.replace(',', "\t")), u16::to_le_bytes),
        utf16(&format!("\u{feff}{clean}"), u16::to_be_bytes),
        "Stock, as of Monday\n,,\nNote, VALUE ,Key\n,\"007\",agent\n\n,,\nlow,12,stock/é".into(),
    ] {
        std::fs::write(cluster.path("sheet.csv"), bytes).unwrap();
        cluster.control("import sheet.csv").await.exits(0);
        assert_eq!(contents(&client).await, [("agent".into(), "007".into()), ("stock/é".into(), 12.into())]);
        client.delete_range(KeyRange::all()).await.unwrap();
    }
}

#[tokio::test]
async fn each_problem_is_named_by_its_line_and_nothing_is_written() {
    let cluster = Cluster::found(1, 1).await;
    cluster.write("bad.csv", "key,value,type\n\"two\nlines\",1,\n,2,\nc,x,integer\nd,4,float\n");
    let problems =
        ["line 4: the key is empty", "line 5: ", "line 6: the type", "3 problems, so nothing was written"];
    cluster.control("import bad.csv").await.exits(2).mentions(&problems);
    cluster.write(
        "bad.jsonl",
        &format!(
            "{{\"key\":\"a\",\"value\":1}}\n\n{{\"key\":\"b\"}}\n{{\"key\":\"{}\",\"value\":1}}",
            "k".repeat(5000)
        ),
    );
    cluster
        .control("import bad.jsonl")
        .await
        .exits(2)
        .mentions(&["line 3: missing field `value`", "line 4: the key has 5000 bytes"]);
    cluster.write("joined.csv", "key,value\na,1\nKey,Value\nb,\"open\nc,2\nd,5\" pipe\n");
    cluster
        .control("import joined.csv")
        .await
        .exits(2)
        .mentions(&["line 3: the row repeats the header", "line 4: text follows a closing quote"]);
    cluster.control("export --out table.xlsx").await.exits(2).mentions(&[".csv"]);
    cluster.control("import absent.csv --check").await.exits(2).mentions(&["cannot read absent.csv"]);
    assert_eq!(contents(&cluster.client_at("TM1")).await, []);
}

#[tokio::test]
async fn a_row_that_has_expired_leaves_its_key_alone() {
    let cluster = Cluster::found(1, 1).await;
    cluster.control("put k 1").await.exits(0);
    cluster.write("old.jsonl", r#"{"key":"k","value":2,"expiresAtMs":1900000000}"#);
    let import = cluster
        .control("import old.jsonl --json")
        .await
        .exits(0)
        .mentions(&["1 row whose expiresAtMs has passed"]);
    assert_eq!(import.json()["rowCount"], 0);
    assert_eq!(contents(&cluster.client_at("TM1")).await, [("k".into(), 1.into())]);
}

#[tokio::test]
async fn an_import_that_was_interrupted_is_run_again_and_the_last_row_of_a_key_wins() {
    let cluster = Cluster::at(Site::partitioned(2, 1, 1), "").started().await;
    let client = cluster.client_via("TM1");
    // The rows of partition B come last, and wait for its TM.
    let rows =
        (0..30_000).map(|row| format!("{}.{:04},{row}\n", if row < 24_000 { "A" } else { "B" }, row % 3000));
    cluster.write("rows.csv", &format!("key,value\n{}", String::from_iter(rows)));
    cluster.freeze("TM2");
    let import = cluster.start("import rows.csv --via TM1");
    until("the first rows", async || client.count(KeyRange::prefix("A.")).await.unwrap() > 0).await;
    import.signal(Signal::INT);
    import.finish().await.mentions(&["to repeat it is safe"]);
    cluster.thaw("TM2");

    cluster.control("import rows.csv").await.exits(0);
    let values = contents(&client).await.into_iter().map(|(_, value)| value.as_integer().unwrap());
    assert!(values.eq((21_000..24_000).chain(27_000..30_000)));
}
