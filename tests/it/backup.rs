//! `control backup` and `control restore`, and the library behind them.

use std::cell::Cell;
use std::convert::Infallible;
use std::fs;

use dadtkv_backup::{Backup, Error, Restore, save};
use dadtkv_client::{Client, Key, KeyRange, Transaction, Value};
use futures_util::future::join_all;

use crate::harness::{BRIEFLY, Cluster, Site, commit, stored, swap, until};

const ACCOUNTS: usize = 40;

pub(crate) async fn contents(client: &Client) -> Vec<(Key, Value)> {
    let (mut scan, mut items) = (client.scan(KeyRange::all()).await.unwrap(), Vec::new());
    while let Some((key, item)) = scan.next().await.unwrap() {
        items.push((key, item.value));
    }
    items
}

/// A cluster with a backup of itself in `file`, which has two keys.
async fn backed_up() -> Cluster {
    let cluster = Cluster::found(1, 1).await;
    commit(&cluster.client_at("TM1"), swap("k", 1).write("bytes", vec![0xff; 100])).await;
    cluster.control("backup file").await.exits(0);
    cluster
}

#[tokio::test]
async fn a_backup_taken_during_transfers_has_their_sum_in_a_cluster_of_another_shape() {
    let source = Cluster::at(Site::partitioned(2, 2, 1), "").started().await;
    let (clients, count) = (source.clients(4), Cell::new(0));
    let account = |index: usize| format!("account-{}", index % ACCOUNTS);
    commit(&clients[0], (0..ACCOUNTS).fold(Transaction::new(), |it, index| it.write(account(index), 100)))
        .await;
    let transfer = async |client: &Client| -> Infallible {
        loop {
            let [from, to] = rand::random::<[u8; 2]>().map(|index| account(index.into()));
            commit(client, Transaction::new().add(from, -7).add(to, 7).add("transfers", 1)).await;
            count.update(|count| count + 1);
        }
    };
    let backup = async {
        until("transfers", async || count.get() >= 20).await;
        let acknowledged = count.get();
        assert_eq!(source.control("backup file --json").await.exits(0).json()["keyCount"], ACCOUNTS + 1);
        acknowledged
    };
    let acknowledged = tokio::select! {
        acknowledged = backup => acknowledged,
        _ = join_all(clients.iter().map(transfer)) => unreachable!(),
    };

    let target = Cluster::at(Site::partitioned(3, 1, 1), "").started().await;
    target.control(&format!("restore {}", source.path("file").display())).await.exits(0);
    let mut amounts =
        Vec::from_iter(contents(&target.client_at("TM1")).await.iter().map(|it| it.1.as_integer().unwrap()));
    assert!(amounts.pop().unwrap() >= acknowledged, "the snapshot is older than the command");
    assert_eq!((amounts.len(), amounts.iter().sum()), (ACCOUNTS, 100 * ACCOUNTS as i64));
}

#[tokio::test]
async fn versions_after_a_restore_are_above_those_given_after_the_backup() {
    let version = async |cluster: &Cluster, key| {
        cluster.control(&format!("get {key} --json")).await.exits(0).json()["version"].as_u64().unwrap()
    };
    let mut source = backed_up().await;
    // The second round restores a cluster that was itself restored.
    for _ in 0..2 {
        for value in 0..20 {
            commit(&source.client_at("TM1"), swap("k", value)).await;
        }
        let (last, target) =
            (version(&source, "k").await, Cluster::at(Site::partitioned(2, 1, 1), "").started().await);
        fs::copy(source.path("file"), target.path("file")).unwrap();
        target.control("restore file").await.exits(0);
        for key in ["A.new", "B.new"] {
            target.control(&format!("put {key} 1")).await.exits(0);
        }
        for key in ["k", "bytes", "A.new", "B.new"] {
            assert!(version(&target, key).await > last, "{key}");
        }
        source = target;
    }
}

#[tokio::test]
async fn a_bad_file_and_a_cluster_with_data_are_refused_before_anything_changes() {
    let (source, target) = (backed_up().await, Cluster::found(1, 1).await);
    let whole = fs::read(source.path("file")).unwrap();
    let changed =
        |place: usize| [&whole[..place], &[whole[place].wrapping_add(2)], &whole[place + 1..]].concat();
    let files = [
        (whole[..whole.len() - 1].to_vec(), "cut short"),
        (changed(whole.len() - 1), "damaged"),
        (changed(8), "format version 3"),
        (changed(0), "not a backup"),
    ];
    for (bytes, cause) in files {
        fs::write(target.path("file"), bytes).unwrap();
        target.control("restore file").await.exits(2).mentions(&[cause]);
        assert_eq!(contents(&target.client_at("TM1")).await, []);
    }

    commit(&source.client_at("TM1"), swap("k", 2)).await;
    source.control("restore file").await.exits(1).mentions(&["has data"]);
    assert_eq!(stored(&source.client_at("TM1"), &["k"]).await, [Some(2)]);
    source.control("backup configuration.txt").await.exits(1).mentions(&["is not a backup"]);
}

#[tokio::test]
async fn a_backup_that_fails_leaves_the_last_one() {
    let mut cluster = backed_up().await;
    let before = fs::read(cluster.path("file")).unwrap();
    cluster.kill("TM1");
    cluster.control("backup file --timeout-ms 300").await.exits(1).mentions(&["no backup was written"]);
    assert_eq!(fs::read(cluster.path("file")).unwrap(), before);
}

#[tokio::test]
async fn a_restore_that_broke_off_serves_nothing_until_it_is_run_again() {
    let source = backed_up().await;
    let other = source.path("other").display().to_string();
    source.control(&format!("backup {other}")).await.exits(0);
    for index in 0..12 {
        commit(
            &source.client_at("TM1"),
            Transaction::new().write(format!("large-{index}"), vec![index; 1 << 20]),
        )
        .await;
    }
    source.control("backup file").await.exits(0);
    let restore = format!("restore {}", source.path("file").display());

    // The limit stops it part of the way, whatever the timing.
    let mut target = Cluster::found_with(1, 1, "--max-store-bytes 2MB").await;
    target.control(&restore).await.exits(1).mentions(&["has not finished", "limit"]);
    target.kill("TM1");
    let _unlimited = target.start("node TM1 --data data/TM1");
    until("the TM", async || target.status("TM1").await.is_some_and(|it| it.ready)).await;
    assert!(target.tm_status("TM1").await.restoring);
    let refusal = target.client_of(&["TM1"], BRIEFLY).transact(&swap("k", 5)).await.unwrap_err();
    assert!(refusal.to_string().contains("restore"), "{refusal}");
    target.control("backup part --timeout-ms 700").await.exits(1);
    target.control(&format!("restore {other}")).await.exits(1).mentions(&["another backup"]);

    target.control(&restore).await.exits(0);
    assert!(contents(&target.client_at("TM1")).await == contents(&source.client_at("TM1")).await);
}

#[tokio::test]
async fn the_library_reports_progress_and_tells_its_refusals_apart() {
    let (source, target) = (Cluster::found(1, 1).await, Cluster::found(1, 1).await);
    let (from, to) = (source.client_at("TM1"), target.client_at("TM1"));
    commit(&from, swap("a", 1).write("b", 2)).await;
    let mut reports = Vec::new();
    assert_eq!(save(&from, source.path("file"), |it| reports.push((it.done, it.total))).await.unwrap(), 2);
    assert_eq!(reports, [(0, 2), (1, 2), (2, 2)]);
    save(&from, source.path("other"), |_| {}).await.unwrap();
    assert!(matches!(save(&from, source.path("data"), |_| {}).await, Err(Error::Write { .. })));
    assert!(matches!(Backup::open(source.path("configuration.txt")), Err(Error::BadFile(_))));

    let begin = |name| Restore::begin(to.clone(), Backup::open(source.path(name)).unwrap());
    let (first, second) = (begin("file").await.unwrap(), begin("file").await.unwrap());
    assert!(matches!(begin("other").await, Err(Error::OtherBackup)));
    reports.clear();
    first.finish(|it| reports.push((it.done, it.total))).await.unwrap();
    assert_eq!(reports, [(0, 2), (2, 2)]);

    commit(&to, swap("a", 5)).await;
    assert!(matches!(second.finish(|_| {}).await, Err(Error::FinishedElsewhere)));
    assert!(matches!(begin("file").await, Err(Error::NotEmpty)));
    assert_eq!(stored(&to, &["a", "b"]).await, [Some(5), Some(2)]);
}

#[tokio::test]
async fn a_backup_goes_through_a_pipe() {
    let (source, target) = (Cluster::found(1, 1).await, Cluster::found(1, 1).await);
    source.control("put k 7").await.exits(0);
    source.write("pipe.sh", &format!(r#""$@" | "$1" restore - --endpoints {} --json"#, target.url("TM1")));
    assert_eq!(source.start_under("sh pipe.sh", "backup -").finish().await.exits(0).json()["keyCount"], 1);
    assert_eq!(target.control("get k").await.exits(0).stdout, "7\n");
    target.control("restore -").await.exits(2);
}

#[tokio::test]
async fn a_backup_goes_to_a_named_pipe_and_is_checked_with_no_cluster() {
    let mut cluster = backed_up().await;
    let script = r#"set -e; mkfifo pipe; cat pipe > piped & "$1" backup pipe; wait; test -p pipe
        "$1" backup /dev/stdout > redirected; cat piped > pipe & "$1" restore --check pipe"#;
    cluster.write("pipe.sh", script);
    cluster.start_under("sh pipe.sh", "").finish().await.exits(0);
    cluster.kill_all();
    fs::remove_file(cluster.path("configuration.txt")).unwrap();
    for file in ["piped", "redirected"] {
        assert_eq!(
            cluster.control(&format!("restore --check {file} --json")).await.exits(0).json()["keyCount"],
            2
        );
    }
    let whole = fs::read(cluster.path("piped")).unwrap();
    fs::write(cluster.path("cut"), &whole[..whole.len() - 1]).unwrap();
    cluster.control("restore --check cut").await.exits(2).mentions(&["cut short"]);
}

#[tokio::test]
async fn a_backup_with_a_key_twice_is_refused() {
    let cluster = Cluster::found(1, 1).await;
    dadtkv_backup::save_items(
        cluster.path("file"),
        ["key-1", "key-2"].map(|key| (key.into(), 1.into(), None)).into(),
    )
    .unwrap();
    let (mut bytes, mut checksum, mut at) = (fs::read(cluster.path("file")).unwrap(), 0, 12);
    let second = bytes.windows(5).position(|it| it == b"key-2").unwrap();
    bytes[second + 4] = b'1';
    // Each frame is a length, a checksum that goes on from the one before, and a payload.
    while at < bytes.len() {
        let end = at + 8 + u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap()) as usize;
        let mut hasher = crc32fast::Hasher::new_with_initial(checksum);
        hasher.update(&bytes[at + 8..end]);
        checksum = hasher.finalize();
        bytes[at + 4..at + 8].copy_from_slice(&checksum.to_le_bytes());
        at = end;
    }
    fs::write(cluster.path("file"), bytes).unwrap();
    cluster.control("restore file").await.exits(2).mentions(&["\"key-1\" twice"]);
    assert_eq!(contents(&cluster.client_at("TM1")).await, []);
}
