//! `control watch`, and `watch` in the shell.

use rustix::process::Signal;
use serde_json::json;

use crate::harness::Cluster;

#[tokio::test]
async fn json_lines_have_the_present_keys_each_transaction_and_cursors_to_resume_from() {
    let cluster = Cluster::found(1, 1).await;
    cluster.control("put a/old 1").await.exits(0);
    let mut watch = cluster.start("watch a/ --initial --json");
    watch.says(r#""changes":[]"#).await;
    for command in ["put b 1", "put a/new text --ttl 1ms"] {
        cluster.control(command).await.exits(0);
    }
    watch.says("expired").await;
    watch.signal(Signal::INT);
    let lines = watch.finish().await.exits(0).json_lines();
    let [initial, put, expiry] = &Vec::from_iter(lines.iter().filter(|it| it["changes"] != json!([])))[..]
    else {
        panic!("{lines:?}")
    };
    assert_eq!(
        **initial,
        json!({"cursor": initial["cursor"].as_str().unwrap(), "changes": [{"key": "a/old", "value": 1, "version": 1}], "initial": true})
    );
    assert_eq!(
        **put,
        json!({"cursor": put["cursor"].as_str().unwrap(), "changes": [{"key": "a/new", "value": "text", "version": 3}]})
    );
    assert_eq!(expiry["changes"], json!([{"key": "a/new", "value": null, "version": 4}]));

    let cursor = initial["cursor"].as_str().unwrap();
    cluster.control("delete a/old").await.exits(0);
    let resumed =
        cluster.control(&format!("watch --from a --to b --after {cursor} --limit 3")).await.exits(0);
    assert_eq!(
        resumed.mentions(&["--after"]).stdout,
        "a/new = \"text\"\na/new has expired\na/old is deleted\n"
    );

    cluster
        .control(&format!("watch --after {}", &cursor[..cursor.len() - 2]))
        .await
        .exits(2)
        .mentions(&["cursor is damaged"]);
    let other = Cluster::found(1, 1).await;
    other
        .control(&format!("watch --after {cursor}"))
        .await
        .exits(1)
        .mentions(&["another cluster", "scan again"]);
}

#[tokio::test]
async fn a_quiet_watch_ends_when_its_reader_has_gone() {
    let cluster = Cluster::found(1, 1).await;
    cluster.control("put k 1").await.exits(0);
    cluster.write("first-line.sh", r#""$@" | head -n 1"#);
    assert_eq!(
        cluster.start_under("sh first-line.sh", "watch --initial").finish().await.exits(0).stdout,
        "k = 1\n"
    );
}

#[tokio::test]
async fn the_shell_watches_and_gives_keys_a_time_to_live() {
    let cluster = Cluster::found(1, 1).await;
    let mut shell = cluster.start("shell");
    for line in [
        "put k 1 --ttl 1h",
        "get k",
        "begin",
        "watch k",
        "add n 2 --ttl 1h",
        "commit",
        "get n",
        "put k 1 --ttl 0s",
        "watch k --initial --limit 1",
    ] {
        shell.type_line(line);
    }
    shell.says("k = 1\n").await;
    cluster.control("put k2 2").await.exits(0);
    let finished =
        shell.finish().await.exits(2).mentions(&["cannot be part of a transaction", "must be positive"]);
    assert_eq!(finished.stdout.matches(" (expires in ").count(), 2, "{}", finished.stdout);
    assert!(finished.stdout.ends_with("k = 1\nk2 = 2\n"), "{}", finished.stdout);
}
