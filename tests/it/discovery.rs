//! Clients that learn the members from one endpoint.

use dadtkv_client::{Client, KeyRange, Options};

use crate::harness::{BRIEFLY, Cluster, PATIENCE, Relay, commit, next_changes, stored, swap, until};
use crate::members::{remove, seat};

async fn knows(client: &Client, names: &[&str]) {
    until(&format!("{names:?} to be known"), async || {
        let mut known = client.known_tms();
        known.sort();
        known == names
    })
    .await;
}

#[tokio::test]
async fn a_client_of_one_endpoint_outlives_every_member_that_it_began_with() {
    let mut cluster = Cluster::found(2, 1).await;
    let client = cluster.client_with(&["TM1"], |options| options.discovery = true);
    let mut watch = client.watch(KeyRange::all()).await.unwrap();
    knows(&client, &["TM1", "TM2"]).await;
    remove(&mut cluster, "TM1").await;
    commit(&client, swap("k", 1)).await;

    cluster.list("TM3", None);
    seat(&mut cluster, "add", "TM3").await;
    knows(&client, &["TM1", "TM2", "TM3"]).await;
    remove(&mut cluster, "TM2").await;
    assert_eq!(commit(&client, swap("k", 2)).await, [Some(1)]);
    knows(&client, &["TM1", "TM3"]).await;
    for value in [1, 2] {
        assert_eq!(next_changes(&mut watch).await.changes[0].value, Some(value.into()));
    }
}

#[tokio::test]
async fn a_client_keeps_to_its_load_balancer_and_uses_no_stranger_at_a_members_address() {
    let (mut cluster, mut strangers) = (Cluster::found(3, 1).await, Cluster::new(3, 1, ""));
    let early =
        cluster.client_with(&["TM2"], |options| (options.discovery, options.timeout) = (true, BRIEFLY));
    until("a first commit", async || early.transact(&swap("early", 1)).await.is_ok()).await;
    knows(&early, &["TM1", "TM2", "TM3"]).await;
    cluster.kill("TM3");
    strangers.write(
        "configuration.txt",
        &strangers.read("configuration.txt").replace(&strangers.url("TM3"), &cluster.url("TM3")),
    );
    strangers.names().iter().for_each(|name| strangers.revive(name));
    until("a stranger at the address of TM3", async || {
        cluster.status("TM3").await.is_some_and(|it| it.ready)
    })
    .await;

    let (balancer, mut options) = (Relay::start(&cluster, "TM1", u32::MAX).await, Options::default());
    options.timeout = PATIENCE;
    let client = Client::with_options(vec![balancer.endpoint.clone().named("balancer")], options).unwrap();
    commit(&client, swap("k", 1)).await;
    knows(&client, &["TM1", "TM2", "balancer"]).await;
    let (_, source) = client.execute_with_source(client.new_id(), &swap("k", 2)).await.unwrap();
    assert_eq!(source, "balancer");

    cluster.kill_all();
    early.transact(&swap("early", 2)).await.unwrap_err();
    assert_eq!(stored(&strangers.client_at("TM1"), &["early"]).await, [None]);
}
