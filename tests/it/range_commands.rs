//! Pages, counts, range deletes and bounded adds on the command line and in the shell.

use dadtkv_client::Transaction;
use serde_json::json;

use crate::access::control;
use crate::harness::{Cluster, Site, commit};
use crate::shell::pipe;

async fn with_keys() -> Cluster {
    let cluster = Cluster::found(1, 1).await;
    let keys = ["a", "k/1", "k/2", "k/3", "z"].into_iter().zip(0..);
    commit(&cluster.client_at("TM1"), keys.fold(Transaction::new(), |it, (key, value)| it.write(key, value)))
        .await;
    cluster
}

#[tokio::test]
async fn scan_pages_in_either_direction_and_counts() {
    let cluster = with_keys().await;
    for (options, printed) in [
        ("k/ --reverse --limit 2", "k/3 = 3\nk/2 = 2\n"),
        ("k/ --reverse --after k/2", "k/1 = 1\n"),
        ("--after k/2 --keys-only", "k/3\nz\n"),
        ("k/ --count", "3\n"),
        ("k/ --count --json", "{\"count\":3}\n"),
        ("--count --reverse --after k/2", "2\n"),
        ("--count --limit 4", "4\n"),
        ("--to b --keys-only --json", "{\"key\":\"a\",\"version\":1}\n"),
    ] {
        assert_eq!(control(&cluster, &format!("scan {options}")).await.exits(0).stdout, printed, "{options}");
    }
}

#[tokio::test]
async fn delete_removes_a_range_and_add_keeps_to_its_bounds() {
    let cluster = with_keys().await;
    assert_eq!(control(&cluster, "delete --from k/2 --to k/3").await.exits(0).stdout, "deleted 1 key\n");
    assert_eq!(control(&cluster, "delete --prefix k/ --json").await.exits(0).json()["deleted"], 2);
    assert_eq!(control(&cluster, "add z -4 --min 0").await.exits(0).stdout, "z = 0\n");
    control(&cluster, "add z -1 --min 0").await.exits(1).mentions(&["adding to z would pass a bound"]);
    let added = control(&cluster, "add new 5 --max 5 --json").await.exits(0).json();
    assert_eq!([&added["outcome"], &added["value"]], [&json!("committed"), &json!(5)]);
    assert_eq!(control(&cluster, "scan --from a").await.exits(0).stdout, "a = 0\nnew = 5\nz = 0\n");
}

#[tokio::test]
async fn unclear_ranges_and_bounds_are_refused_before_any_server_is_needed() {
    let site = Site::new(1, 1);
    for (command, cause) in [
        ("delete --json", "<KEY>"),
        ("delete k --prefix k", "cannot be used with"),
        ("delete --prefix k --to l", "cannot be used with"),
        ("delete --prefix k --if-present", "cannot be used with"),
        ("add k 1 --min 2 --max 1", "--min is greater than --max"),
        ("add k one", "invalid digit"),
    ] {
        control(&site, command).await.exits(2).mentions(&[cause]);
    }
}

#[tokio::test]
async fn the_shell_has_the_same_options_inside_a_transaction_and_outside() {
    let cluster = with_keys().await;
    let lines = "scan k/ 1 --reverse\nrange a z --after k/2 --keys-only\nadd a 2 --min 2 --max 2\ndelete --from k/3\nscan '' --count\n";
    let printed = |deleted| format!("k/3 = 3\n(1 key)\nk/3\n(1 key)\na = 2\n{deleted}\n(3 keys)\n");
    assert_eq!(
        pipe(&cluster, "", &format!("begin\n{lines}abort")).await.exits(0).stdout,
        format!("begun\n{}aborted\n", printed("pending"))
    );
    assert_eq!(pipe(&cluster, "", lines).await.exits(0).stdout, printed("deleted 2 keys"));

    let mistakes = "scan k/ --after\nscan k/ --fast\nadd a 1 --min 1 --min 1\ndelete --prefix a --to b\nscan --count\ndelete --from --to\ndelete --prefix=a\nscan a 1 --limit 2\nrange b a";
    let causes = [
        "needs a value",
        "is not an option",
        "given twice",
        "cannot go with",
        "is taken as a key",
        "\"--from\" needs a value",
        "\"--prefix=a\" is taken",
        "limit is given twice",
        "ends before it starts",
    ];
    pipe(&cluster, "", mistakes).await.exits(2).mentions(&causes);
    assert_eq!(control(&cluster, "scan --count").await.exits(0).stdout, "3\n");
}
