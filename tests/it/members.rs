//! Changes of members, on real processes and under load.

use std::fs;

use dadtkv_proto::v1::admin_client::AdminClient;
use dadtkv_proto::v1::change_members_request::Change;
use dadtkv_proto::v1::{ChangeMembersRequest, ListMembersRequest};
use tonic::Code;

use crate::harness::{Cluster, Site, Witness, commit, stored, swap, until};

/// The names of the members, all of which must be voters.
pub(crate) async fn voters(cluster: &Cluster) -> Vec<String> {
    let members = cluster.control("member wait --json").await.exits(0).json();
    let members = members.as_array().unwrap();
    assert!(members.iter().all(|member| member["state"] == "voter"), "{members:?}");
    let mut names = Vec::from_iter(members.iter().map(|member| member["name"].as_str().unwrap().to_owned()));
    names.sort();
    names
}

/// Opens a seat by `action`, starts the server, and waits until it counts.
pub(crate) async fn seat(cluster: &mut Cluster, action: &str, name: &str) {
    cluster.control(&format!("member {action} {name}")).await.exits(0);
    cluster.revive(name);
    assert!(voters(cluster).await.contains(&name.to_owned()));
    cluster.revive_all().await;
}

pub(crate) async fn remove(cluster: &mut Cluster, name: &str) {
    cluster.control(&format!("member remove {name}")).await.exits(0);
    cluster.ending(name).await.exits(0).mentions(&["removed from its cluster"]);
    cluster.unlist(name);
}

#[tokio::test]
#[ignore = "it is among the slowest tests"]
async fn every_server_is_wiped_and_replaced_in_turn() {
    let mut cluster = Cluster::found(3, 3).await;
    let (witness, clients) = (Witness::new(&cluster), cluster.clients(3));
    witness.overwrite(&clients[0], &["from-the-start"]).await;
    let changes = async {
        for name in cluster.names() {
            witness.commits(20).await;
            cluster.wipe(&name);
            cluster.revive(&name);
            cluster.ending(&name).await.exits(1).mentions(&[&format!("`control member replace {name}`")]);
            seat(&mut cluster, "replace", &name).await;
        }
        witness.commits(20).await;
    };
    witness.work_during(&clients, changes).await;
    cluster.kill_all();
    cluster.revive_all().await;
    witness.judge(&clients[0]).await;
    cluster.assert_replicas_agree().await;
}

#[tokio::test]
async fn both_tiers_grow_to_five_and_shrink_to_three() {
    let mut cluster = Cluster::found(3, 3).await;
    let (witness, clients) = (Witness::new(&cluster), cluster.clients(3));
    let changes = async {
        for name in ["TM4", "LM4", "TM5", "LM5"] {
            witness.commits(20).await;
            cluster.list(name, None);
            seat(&mut cluster, "add", name).await;
        }
        // Three of five are a majority only if the newcomers count.
        ["TM1", "TM2", "LM1", "LM2"].into_iter().for_each(|name| cluster.kill(name));
        witness.overwrite(&cluster.client_at("TM5"), &["new", "shared"]).await;
        cluster.revive_all().await;
        for name in ["TM1", "LM1", "TM4", "LM2"] {
            witness.commits(20).await;
            remove(&mut cluster, name).await;
        }
        assert_eq!(voters(&cluster).await, ["LM3", "LM4", "LM5", "TM2", "TM3", "TM5"]);
        // Two of three are one only if the others count no more.
        ["TM2", "LM3"].into_iter().for_each(|name| cluster.kill(name));
        witness.overwrite(&cluster.client_at("TM5"), &["newer", "shared"]).await;
        cluster.revive_all().await;
    };
    witness.work_during(&clients, changes).await;
    witness.judge(&cluster.client_at("TM5")).await;
    cluster.assert_replicas_agree().await;
}

#[tokio::test]
async fn a_change_that_would_lose_the_majority_is_refused() {
    let mut cluster = Cluster::found(3, 3).await;
    for (dead, other) in [("TM3", "TM1"), ("LM3", "LM1")] {
        cluster.kill(dead);
        let is_down = |line: &str| line.starts_with(dead) && line.ends_with("down");
        until("the death to be seen", async || cluster.control("member").await.stdout.lines().any(is_down))
            .await;
        for command in ["remove", "replace"].map(|it| cluster.start(&format!("member {it} {other}"))) {
            command.finish().await.exits(1).mentions(&["refused", "majority"]);
        }
    }
    // Only a want of live servers is worth asking about again.
    let mut lm = AdminClient::connect(cluster.url("LM1")).await.unwrap();
    let removal = |name: &str| ChangeMembersRequest { number: 0, change: Some(Change::Remove(name.into())) };
    until("LM1 to see both deaths", async || {
        let listed = lm.list_members(ListMembersRequest {}).await.unwrap().into_inner();
        listed.members.iter().all(|it| !(it.name.ends_with('3') && it.is_up))
    })
    .await;
    for (name, code) in
        [("TM1", Code::Unavailable), ("LM2", Code::Unavailable), ("TM9", Code::FailedPrecondition)]
    {
        assert_eq!(lm.change_members(removal(name)).await.unwrap_err().code(), code, "{name}");
    }
    cluster.control("member remove TM9").await.exits(1).mentions(&["no member \"TM9\""]);
    cluster.control("member add TM9").await.exits(2).mentions(&["P line"]);
    cluster.control("member add TM1").await.exits(1).mentions(&["a member already"]);
    assert_eq!(voters(&cluster).await.len(), 6);
}

#[tokio::test]
async fn a_partition_grows_after_a_change_was_called_off() {
    let mut cluster = Cluster::at(Site::partitioned(2, 1, 1), "").started().await;
    commit(&cluster.client_at("TM1"), swap("A.k", 1).write("B.k", 2)).await;
    cluster.list("TM3", Some("B"));
    cluster.control("member add TM3").await.exits(0);
    cluster.control("member remove TM1").await.exits(1).mentions(&["still under way"]);
    cluster.control("member cancel").await.exits(0);
    assert_eq!(voters(&cluster).await, ["LM1", "TM1", "TM2"]);

    seat(&mut cluster, "add", "TM3").await;
    remove(&mut cluster, "TM2").await;
    assert_eq!(commit(&cluster.client_at("TM1"), swap("B.k", 3).read("A.k")).await, [Some(2), Some(1)]);
    assert_eq!(stored(&cluster.client_at("TM3"), &["B.k"]).await, [Some(3)]);
}

#[tokio::test]
async fn a_damaged_directory_gives_the_command_and_cannot_return_once_replaced() {
    let mut cluster = Cluster::found(3, 1).await;
    commit(&cluster.client_at("TM3"), swap("k", 1)).await;
    cluster.kill("TM3");
    let identity = cluster.path("data/TM3/identity");
    let whole = fs::read(&identity).unwrap();
    fs::write(&identity, &whole[..whole.len() / 2]).unwrap();
    cluster.control("node TM3 --data data/TM3").await.exits(2).mentions(&["`control member replace TM3`"]);

    fs::write(&identity, whole).unwrap();
    fs::rename(cluster.path("data/TM3"), cluster.path("old")).unwrap();
    seat(&mut cluster, "replace", "TM3").await;
    cluster.kill("TM3");
    cluster.control("node TM3 --data old").await.mentions(&["or replaced"]);
    cluster.revive("TM3");
    assert_eq!(stored(&cluster.client_at("TM3"), &["k"]).await, [Some(1)]);
}

#[tokio::test]
async fn a_server_restarts_between_an_edit_of_the_configuration_and_the_change() {
    let mut cluster = Cluster::at(Site::partitioned(2, 1, 1), "").started().await;
    for (newcomer, partition) in [("TM3", Some("B")), ("LM2", None)] {
        cluster.kill_all();
        cluster.list(newcomer, partition);
        cluster.names().iter().filter(|name| *name != newcomer).for_each(|name| cluster.revive(name));
        until("a commit", async || {
            cluster.assert_none_died();
            cluster.control("put A.k 1 --timeout-ms 1000").await.code == Some(0)
        })
        .await;
        seat(&mut cluster, "add", newcomer).await;
    }
}
