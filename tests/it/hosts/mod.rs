//! A cluster on several hosts. These tests need root, `ip` and `nft`.

mod clients;
mod manual;
mod memory;
mod names;
mod network;

use self::network::Network;
use crate::harness::{Cluster, Witness, until};

#[tokio::test]
#[ignore = "it needs root"]
async fn each_host_is_cut_off_and_let_back_under_mutual_tls() {
    let (mut cluster, network) = (Cluster::new(3, 3, ""), Network::new(3));
    let servers = |host: u8| [format!("TM{host}"), format!("LM{host}")];
    for (host, address) in [(1, "10.0.0.1"), (2, "10.0.0.2"), (3, "[fd00::3]")] {
        servers(host).iter().for_each(|name| cluster.place(name, address));
    }
    cluster.secure().await;
    for host in 1..=3 {
        servers(host).iter().for_each(|name| cluster.revive_under(&network.on(host), name));
    }
    cluster.revive_all().await;

    let (witness, clients) = (Witness::new(&cluster), cluster.clients(3));
    let cuts = async {
        // One of the three has the leader, and each holds keys.
        for host in 1..=3 {
            let (tm, key) = (format!("TM{host}"), format!("held-{host}"));
            witness.overwrite(&cluster.client_at(&tm), &[&key]).await;
            witness.commits(50).await;
            network.cut(host);
            assert!(cluster.status(&tm).await.is_none(), "the cut lets packets through");
            witness.overwrite(&cluster.client_at(&format!("TM{}", host % 3 + 1)), &[&key, "shared"]).await;
            // What the lone host has of that key is stale now, so it must not answer its own clients.
            let read =
                format!("get {key} --tls certs/client --timeout-ms 3000 --endpoints {}", cluster.url(&tm));
            cluster.start_under(&network.on(host), &read).finish().await.exits(1).mentions(&["majority"]);
            witness.commits(50).await;

            network.mend(host);
            for name in servers(host) {
                until(&name, async || cluster.status(&name).await.is_some_and(|status| status.ready)).await;
            }
            witness.overwrite(&cluster.client_at(&tm), &[&key, "shared"]).await;
        }
    };
    witness.work_during(&clients, cuts).await;
    witness.judge(&clients[0]).await;
    crate::harness::storm::assert_no_damage(&mut cluster).await;
}

#[tokio::test]
#[ignore = "it needs root"]
async fn a_server_that_is_told_to_be_insecure_serves_and_warns() {
    let (mut cluster, _network) = (Cluster::new(1, 1, "--insecure"), Network::new(0));
    cluster.place("TM1", "10.0.0.99");
    let mut cluster = cluster.started().await;
    cluster.control("put k 1").await.exits(0);
    cluster.logs("TM1", "there is no TLS").await;
}
