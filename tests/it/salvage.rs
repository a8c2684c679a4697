//! `control salvage`, on the directories of a cluster that was killed during transfers.

use std::cell::Cell;
use std::convert::Infallible;
use std::fs;

use dadtkv_client::Transaction;
use futures_util::future::join_all;
use serde_json::Value as Json;

use crate::backup::contents;
use crate::harness::{Cluster, Site, commit, until};

const ACCOUNTS: usize = 20;
const TELLERS: usize = 6;

/// Returns how many transfers of each teller were acknowledged. Each transfer counts itself under its teller's key.
async fn kill_during_transfers(cluster: &mut Cluster) -> [i64; TELLERS] {
    let (clients, counts) = (cluster.clients(TELLERS), [const { Cell::new(0) }; TELLERS]);
    let account = |index: usize| format!("account-{}", index % ACCOUNTS);
    commit(&clients[0], (0..ACCOUNTS).fold(Transaction::new(), |it, index| it.write(account(index), 100)))
        .await;
    let transfer = async |teller: usize| -> Infallible {
        loop {
            let [from, to] = rand::random::<[u8; 2]>().map(|index| account(index.into()));
            commit(
                &clients[teller],
                Transaction::new().add(from, -7).add(to, 7).add(format!("teller-{teller}"), 1),
            )
            .await;
            counts[teller].update(|count| count + 1);
        }
    };
    tokio::select! {
        () = until("transfers", async || counts.iter().all(|count| count.get() >= 10)) => cluster.kill_all(),
        _ = join_all((0..TELLERS).map(transfer)) => unreachable!(),
    }
    counts.map(Cell::into_inner)
}

async fn salvage(cluster: &Cluster, names: &str) -> Json {
    let directories = Vec::from_iter(names.split(' ').map(|name| format!("data/{name}"))).join(" ");
    drop(fs::remove_file(cluster.path("file")));
    let finished = cluster.control(&format!("salvage {directories} --out file --json")).await.exits(0);
    let report = finished.json();
    assert_eq!(finished.stderr.matches("warning: ").count(), report["warnings"].as_array().unwrap().len());
    report
}

/// Restores the salvage into a new cluster, checks the sum, and returns the tellers' counts.
async fn restored_counts(source: &Cluster) -> Vec<i64> {
    let target = Cluster::found(1, 1).await;
    target.control(&format!("restore {}", source.path("file").display())).await.exits(0);
    let items = contents(&target.client_at("TM1")).await;
    let mut amounts = Vec::from_iter(items.iter().map(|(_, value)| value.as_integer().unwrap()));
    let counts = amounts.split_off(ACCOUNTS);
    assert_eq!(amounts.iter().sum::<i64>(), 100 * ACCOUNTS as i64);
    counts
}

async fn assert_whole(cluster: &Cluster, names: &str, acknowledged: [i64; TELLERS]) {
    let report = salvage(cluster, names).await;
    assert_eq!(report["complete"], true, "{report}");
    let counts = restored_counts(cluster).await;
    let unacknowledged = Vec::from_iter(counts.iter().zip(acknowledged).map(|(count, known)| count - known));
    assert!(
        counts.len() == TELLERS && unacknowledged.iter().all(|it| (0..=1).contains(it)),
        "{unacknowledged:?}"
    );
}

#[tokio::test]
async fn any_one_tm_keeps_the_sum_and_any_two_have_every_acknowledged_write() {
    let mut cluster = Cluster::found(3, 1).await;
    cluster.control("salvage data/TM1 --out file").await.exits(2).mentions(&["stop its server"]);
    let acknowledged = kill_during_transfers(&mut cluster).await;
    for tm in cluster.tms() {
        let report = salvage(&cluster, &tm).await;
        assert!(
            report["complete"] == false && report["warnings"].to_string().contains("may be missing"),
            "{report}"
        );
        restored_counts(&cluster).await;
    }
    assert_whole(&cluster, "TM1 TM3 LM1", acknowledged).await;

    // A copy of one directory is no second member, and a damaged directory counts for none.
    cluster.copy_folder("data/TM1", "data/copy");
    fs::remove_file(cluster.path("data/TM2/checkpoint")).unwrap();
    let report = salvage(&cluster, "TM1 copy TM2").await;
    assert!(
        report["complete"] == false && report["warnings"].to_string().contains("TM2 is left out"),
        "{report}"
    );
    cluster.control("salvage data/LM1 data/TM2 --out other").await.exits(2).mentions(&["none of these"]);
    assert!(!cluster.path("other").exists());
    cluster.control("salvage data/TM1 --out file").await.exits(2).mentions(&["file exists"]);
}

#[tokio::test]
async fn a_quorum_of_each_partition_keeps_the_sum_and_fewer_are_warned_of() {
    let mut cluster = Cluster::at(Site::partitioned(2, 3, 1), "").started().await;
    let acknowledged = kill_during_transfers(&mut cluster).await;
    for names in ["TM1 TM2 TM5 TM6", "TM2 TM3 TM4 TM6"] {
        assert_whole(&cluster, names, acknowledged).await;
    }
    for (names, warning) in
        [("TM1 TM2 TM4", "partition B has the directories of 1"), ("TM4 TM5", "partition A has no")]
    {
        let warnings = salvage(&cluster, names).await["warnings"].to_string();
        assert!(warnings.contains(warning) && warnings.contains("may be torn"), "{warnings}");
    }

    let mut other = Cluster::found(1, 1).await;
    other.kill_all();
    let mixed = format!("salvage data/TM1 {} --out other", other.path("data/TM1").display());
    cluster.control(&mixed).await.exits(2).mentions(&["different clusters"]);
}

#[tokio::test]
async fn a_copy_that_another_directory_shows_to_be_older_counts_toward_no_quorum() {
    let mut cluster = Cluster::found(3, 1).await;
    cluster.stop("TM2").await;
    cluster.copy_folder("data/TM2", "data/old");
    cluster.revive_all().await;
    cluster.kill("TM3");
    commit(&cluster.client_at("TM1"), Transaction::new().write("k", 1)).await;
    cluster.stop("LM1").await;
    cluster.kill_all();
    let report = salvage(&cluster, "old TM3 LM1").await;
    assert!(report["complete"] == false && report["warnings"].to_string().contains("older copy"), "{report}");
}
