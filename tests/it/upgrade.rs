//! Upgrades from the released binary, whose path is in `DADTKV_RELEASED`. `.ci/released` builds it and runs these tests.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use dadtkv_client::{Client, KeyRange, Query, Transaction};
use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::{Value as Json, json};

use crate::clocks::id_ahead;
use crate::harness::storm::assert_no_damage;
use crate::harness::{Cluster, Site, Witness, commit, current_binary, eventually, stored, swap, until};
use crate::interrupted;
use crate::members::{remove, seat, voters};
use crate::pages::listed;

fn released_binary() -> PathBuf {
    let path = std::env::var_os("DADTKV_RELEASED").expect("DADTKV_RELEASED names the released `control`");
    fs::canonicalize(path).expect("DADTKV_RELEASED names a file")
}

/// Restarts a server on its directory with `binary`, and waits until it is ready.
async fn restart_with(cluster: &mut Cluster, name: &str, binary: &Path) {
    cluster.stop(name).await;
    cluster.set_binary(name, binary);
    cluster.revive_all().await;
}

/// What `control status` says about each server, once they all answer.
async fn views(site: &Site) -> Vec<Json> {
    eventually("every server's status", async || {
        let views = site.control("status --json").await.exits(0).json().as_array().unwrap().clone();
        views.iter().all(|view| view["state"] == "N").then_some(views)
    })
    .await
}

/// Checks that every server is at level 1, and that exactly those in `released` show the released version.
async fn assert_at_level_1(site: &Site, released: &[&str]) {
    for view in views(site).await {
        let expected = match released.contains(&view["instanceId"].as_str().unwrap()) {
            true => json!(["0.1.0", 1, 1]),
            false => json!([env!("CARGO_PKG_VERSION"), 2, 1]),
        };
        assert_eq!(json!([view["version"], view["supportedLevel"], view["formatLevel"]]), expected, "{view}");
    }
}

async fn wait_for_level_2(site: &Site) {
    until("level 2 at every server", async || views(site).await.iter().all(|view| view["formatLevel"] == 2))
        .await;
}

/// Keeps transactions running inside partitions A and B and across them, until `steps` ends. None may fail.
async fn under_load(witness: &Witness, clients: &[Client], steps: impl Future<Output = ()>) {
    let across = async || -> Infallible {
        loop {
            for client in clients {
                witness.overwrite(client, &["A.across", "B.across"]).await;
            }
        }
    };
    tokio::select! {
        () = witness.work_during(clients, steps) => {}
        never = across() => match never {},
    }
}

/// The names and the contents of the files in a server's directory.
fn files_of(site: &Site, name: &str) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(site.path(&format!("data/{name}"))).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

/// Checks that the released binary refuses a server's directory, and changes no byte of it.
async fn assert_directory_is_refused(cluster: &mut Cluster, name: &str) {
    cluster.stop(name).await;
    let before = files_of(cluster, name);
    let refusal = cluster.control_of(&released_binary(), &format!("node {name} --data data/{name}")).await;
    refusal.exits(1).mentions(&["has format 2"]);
    assert!(files_of(cluster, name) == before, "the released binary changed the directory of {name}");
    cluster.revive_all().await;
}

/// Checks that a newcomer of the released binary stays outside while the cluster serves, and joins once it is upgraded.
async fn assert_newcomer_is_refused(cluster: &mut Cluster, witness: &Witness) {
    cluster.list("TM7", Some("A"));
    cluster.control("member add TM7").await.exits(0);
    cluster.set_binary("TM7", &released_binary());
    cluster.revive("TM7");
    cluster.logs("TM7", "protocol version 2").await;
    witness.commits(50).await;
    let members = cluster.control("member --json").await.exits(0).json();
    let newcomer = members.as_array().unwrap().iter().find(|member| member["name"] == "TM7").unwrap();
    assert_eq!(newcomer["state"], "expected", "{members}");

    cluster.kill("TM7");
    cluster.set_binary("TM7", current_binary());
    cluster.revive_all().await;
    assert!(voters(cluster).await.contains(&"TM7".to_owned()));
}

#[tokio::test]
#[ignore = "it needs the released binary"]
async fn a_cluster_is_upgraded_one_server_at_a_time_and_no_call_fails() {
    let released = released_binary();
    let mut cluster = Cluster::at(Site::partitioned(2, 3, 3), "").with_binary(&released).started().await;
    let (witness, clients) = (Witness::new(&cluster), ["TM1", "TM3", "TM5"].map(|tm| cluster.client_via(tm)));
    let order = ["TM1", "LM1", "TM4", "TM2", "LM2", "TM5", "LM3", "TM3", "TM6"];
    let steps = async {
        for (place, name) in order[..order.len() - 1].iter().enumerate() {
            witness.commits(30).await;
            assert_at_level_1(&cluster, &order[place..]).await;
            restart_with(&mut cluster, name, current_binary()).await;
        }
        witness.commits(30).await;

        for name in ["TM1", "LM1"] {
            restart_with(&mut cluster, name, &released).await;
        }
        // With one other server of its group stopped, each of the two is part of every quorum. A new key needs a lease.
        for name in ["TM2", "LM2"] {
            cluster.stop(name).await;
        }
        witness.overwrite(&cluster.client_at("TM1"), &["A.rolled-back", "B.rolled-back"]).await;
        witness.commits(30).await;
        cluster.revive_all().await;

        let remaining = ["TM1", "LM1", "TM6"];
        for (place, name) in remaining.iter().enumerate() {
            witness.commits(30).await;
            assert_at_level_1(&cluster, &remaining[place..]).await;
            restart_with(&mut cluster, name, current_binary()).await;
        }
        wait_for_level_2(&cluster).await;
        witness.commits(30).await;

        for name in ["TM1", "LM1"] {
            assert_directory_is_refused(&mut cluster, name).await;
        }
        assert_newcomer_is_refused(&mut cluster, &witness).await;
        wait_for_level_2(&cluster).await;
    };
    under_load(&witness, &clients, steps).await;
    cluster.kill_all();
    cluster.revive_all().await;
    witness.judge(&clients[0]).await;
    wait_for_level_2(&cluster).await;

    cluster.control_of(&released, "put A.old-client 7").await.exits(0);
    cluster.control_of(&released, "backup old.backup").await.exits(0);
    cluster.control("restore --check old.backup").await.exits(0);
    assert_eq!(commit(&clients[0], swap("A.old-client", 8)).await, [Some(7)]);
    assert_eq!(cluster.control_of(&released, "get A.old-client").await.exits(0).stdout.trim(), "8");
    let views = cluster.control_of(&released, "status --json").await.exits(0).json();
    assert!(views.as_array().unwrap().iter().any(|view| view["ready"] == true), "{views}");
    assert_no_damage(&mut cluster).await;
}

#[tokio::test]
#[ignore = "it needs the released binary"]
async fn founders_of_both_releases_begin_at_level_1() {
    // The last server to be upgraded is an LM here, and a TM in the rolling upgrade.
    let released = ["TM2", "LM1", "LM3"];
    let mut cluster = Cluster::new(3, 3, "");
    released.iter().for_each(|name| cluster.set_binary(name, &released_binary()));
    cluster.revive_all().await;
    let (witness, clients) = (Witness::new(&cluster), cluster.clients(3));
    let steps = async {
        for (place, name) in released.iter().enumerate() {
            witness.commits(30).await;
            assert_at_level_1(&cluster, &released[place..]).await;
            cluster.control("health --wait-ms 60000").await.exits(0);
            restart_with(&mut cluster, name, current_binary()).await;
        }
        wait_for_level_2(&cluster).await;
        witness.commits(30).await;
    };
    witness.work_during(&clients, steps).await;
    witness.judge(&clients[0]).await;
    assert_no_damage(&mut cluster).await;
}

#[tokio::test]
#[ignore = "it needs the released binary"]
async fn at_level_1_the_library_does_without_extensions_or_names_the_servers_to_upgrade() {
    let mut cluster = Cluster::new(2, 1, "");
    cluster.set_binary("TM2", &released_binary());
    cluster.revive_all().await;
    commit(
        &cluster.client_at("TM1"),
        (1..=3).fold(Transaction::new(), |it, n| it.write(format!("k/{n}"), n)),
    )
    .await;
    for client in ["TM1", "TM2"].map(|tm| cluster.client_at(tm)) {
        let all = KeyRange::prefix("k/");
        assert_eq!(listed(&client, Query::forward(all.clone()).after("k/1").limit(1)).await.unwrap(), [2]);
        assert_eq!(client.count(all.clone()).await.unwrap(), 3);
        let counted = client
            .run(|tx| async move { tx.put("count", tx.count(KeyRange::prefix("k/")).await? as i64).await });
        counted.await.unwrap();
        assert_eq!(
            client.get_with_lifetime("k/1").await.unwrap().map(|(item, it)| (item.value, it)),
            Some((1.into(), None))
        );
        for error in [
            client.delete_range(all.clone()).await.unwrap_err(),
            client.watch(all.clone()).await.unwrap_err(),
            client.watch_initial(all.clone()).await.unwrap_err(),
            client.session(Duration::from_secs(10)).await.unwrap_err(),
            listed(&client, Query::reverse(all)).await.unwrap_err(),
        ] {
            assert!(!error.may_have_run() && error.to_string().contains("TM2"), "{error}");
        }
    }
    restart_with(&mut cluster, "TM2", current_binary()).await;
    wait_for_level_2(&cluster).await;
    assert_eq!(cluster.client_at("TM2").delete_range(KeyRange::all()).await.unwrap(), 4);
}

/// A cluster of the released binary, in which TM7 has joined partition A and written there, and TM6 has left C.
async fn released_cluster_with_changed_members() -> Cluster {
    let cluster = Cluster::at(interrupted::founders(), interrupted::NODE_OPTIONS);
    let mut cluster = cluster.with_binary(&released_binary()).started().await;
    cluster.list("TM7", Some("A"));
    cluster.set_binary("TM7", &released_binary());
    seat(&mut cluster, "add", "TM7").await;
    commit(&cluster.client_at("TM7"), swap("A.name", 0)).await;
    remove(&mut cluster, "TM6").await;
    cluster
}

#[tokio::test]
#[ignore = "it needs the released binary"]
async fn directories_that_the_released_binary_left_open_whole() {
    let mut cluster = released_cluster_with_changed_members().await;
    cluster.wipe("LM3");
    seat(&mut cluster, "replace", "LM3").await;
    interrupted::leave_directories(&mut cluster).await;
    let directories = Vec::from_iter(cluster.names().iter().map(|name| format!("data/{name}"))).join(" ");
    let salvaged = cluster.control(&format!("salvage {directories} --out file --json")).await.exits(0).json();
    assert!(
        salvaged["partitions"].as_array().unwrap().iter().all(|it| it["hasQuorum"] == true),
        "{salvaged}"
    );
    cluster.control("restore --check file").await.exits(0);

    let mut cluster = cluster.with_binary(current_binary());
    interrupted::assert_opens_whole(&mut cluster).await;
    wait_for_level_2(&cluster).await;
    assert_eq!(stored(&cluster.client_at("TM7"), &["n10"]).await, [Some(10)]);
}

/// With `DADTKV_FIXTURE` set, this test also keeps the directories in an archive at that path.
#[tokio::test]
#[ignore = "it needs the released binary"]
async fn directories_whose_newcomer_has_left_again_open_on_other_ports() {
    let mut cluster = released_cluster_with_changed_members().await;
    // A server also tries the address that a newcomer was added with, which in a fixture may be another test's.
    remove(&mut cluster, "TM7").await;
    interrupted::leave_directories(&mut cluster).await;

    let path = std::env::var_os("DADTKV_FIXTURE").map_or(cluster.path("data.tar.gz"), PathBuf::from);
    let mut archive =
        tar::Builder::new(GzEncoder::new(File::create_new(&path).unwrap(), Compression::best()));
    for directory in cluster.names().iter().map(|name| format!("data/{name}")) {
        archive.append_dir_all(&directory, cluster.path(&directory)).unwrap();
    }
    archive.into_inner().unwrap().finish().unwrap();
    crate::compatibility::assert_interrupted_cluster_opens(&path).await;
}

#[tokio::test]
#[ignore = "needs the released binary"]
async fn clients_get_past_a_floor_that_the_release_has_left_in_the_future() {
    let mut cluster =
        Cluster::at(Site::partitioned(2, 1, 1), "").with_binary(&released_binary()).started().await;
    let (client, write) = (cluster.client_at("TM2"), Transaction::new().read("B.large").write("B.theirs", 1));
    commit(&client, Transaction::new().write("B.large", vec![0; 4 << 20])).await;
    for _ in 0..20 {
        client.transact_as(id_ahead(&client, 540), &write).await.unwrap();
    }
    cluster.control_of(&released_binary(), "put B.k 1").await.exits(3);

    for name in cluster.names() {
        restart_with(&mut cluster, &name, current_binary()).await;
    }
    wait_for_level_2(&cluster).await;
    for tm in ["TM1", "TM2"] {
        cluster.control(&format!("put B.k 2 --via {tm}")).await.exits(0);
    }
    // Each client is new, and its transaction has either partition for its home.
    for tm in ["TM1", "TM2"].repeat(4) {
        commit(&cluster.client_at(tm), Transaction::new().add("A.k", 1).add("B.k", 1)).await;
        cluster.client_at(tm).run(|tx| async move { tx.put("B.last", 1).await }).await.unwrap();
    }
    assert_eq!(stored(&client, &["A.k", "B.k"]).await, [Some(8), Some(10)]);
}
