//! The promises of the client library.

use std::collections::BTreeSet;

use dadtkv_client::{AbortCause, Client, Error, Outcome, Transaction, TransactionId, limits};
use futures_util::future::join_all;

use crate::harness::{BRIEFLY, Cluster, PATIENCE, Site, commit, eventually, integers, swap};

#[tokio::test]
async fn a_retry_through_any_tm_has_one_effect_and_the_first_result() {
    let mut cluster = Cluster::found(3, 1).await;
    let clients = ["TM1", "TM2", "TM3"].map(|tm| cluster.client_at(tm));
    commit(&clients[0], swap("k", 1)).await;
    let (id, retried) = (clients[0].new_id(), swap("k", 2));
    let copies = join_all(clients.iter().map(|client| client.transact_as(id, &retried))).await;
    let first = copies[0].clone().unwrap();
    assert_eq!(integers(&first), [Some(1)]);
    assert!(copies.iter().all(|copy| copy.as_ref() == Ok(&first)), "{copies:?}");
    assert_eq!(commit(&clients[1], swap("k", 3)).await, [Some(2)]);

    cluster.kill_all();
    cluster.revive_all().await;
    for client in &clients {
        assert_eq!(client.transact_as(id, &retried).await.unwrap(), first);
        assert_eq!(commit(client, Transaction::new().read("k")).await, [Some(3)]);
    }
}

#[tokio::test]
async fn new_clients_spread_over_the_tms() {
    let cluster = Cluster::found(3, 1).await;
    let urls = cluster.tms().into_iter().map(|tm| cluster.url(&tm));
    // Tests that run beside this one name their first TM, and so take no turn.
    let clients = [(); 3].map(|()| Client::new(urls.clone()).unwrap());
    let mut round = 0;
    // A slow TM may send its client on, so one round proves nothing against it.
    eventually("each TM to hold one client's key", async || {
        round += 1;
        let keys = [0, 1, 2].map(|client| format!("{round}-{client}"));
        for (client, key) in clients.iter().zip(&keys) {
            client.transact(&swap(key, 1)).await.ok()?;
        }
        let mut holders = BTreeSet::new();
        for tm in cluster.tms() {
            let leases = cluster.tm_status(&tm).await.leases;
            holders.extend(keys.iter().any(|key| leases.contains(&key.as_str().into())).then_some(tm));
        }
        (holders.len() == 3).then_some(())
    })
    .await;
}

#[tokio::test]
async fn an_lm_in_the_list_is_passed_over() {
    let cluster = Cluster::found(1, 1).await;
    assert_eq!(commit(&cluster.client_of(&["LM1", "TM1"], PATIENCE), swap("k", 1)).await, [None]);
    let lost = cluster.client_of(&["LM1"], BRIEFLY);
    eventually("word that LM1 is no TM", async || {
        let error = lost.transact(&swap("k", 2)).await.unwrap_err();
        error.to_string().contains("LM1 is not a transaction manager").then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_dead_cluster_is_no_cause_for_doubt_on_an_old_connection() {
    let mut cluster = Cluster::found(1, 1).await;
    let client = cluster.client_of(&["TM1"], BRIEFLY);
    eventually("a connection", async || client.transact(&swap("k", 1)).await.ok()).await;
    cluster.kill_all();
    // This gives the client the time to see its connection close.
    cluster.control("status").await.exits(0);
    let error = client.transact(&swap("k", 2)).await.unwrap_err();
    assert!(!error.may_have_run() && error.to_string().contains("TM1 cannot be reached"), "{error}");
}

#[tokio::test]
async fn the_largest_values_pass_and_a_result_past_the_limit_aborts() {
    let cluster = Cluster::found(1, 1).await;
    let (client, largest) = (cluster.client_at("TM1"), vec![0xff; limits::VALUE_BYTES]);
    for key in ["a", "b"] {
        commit(&client, Transaction::new().write(key, largest.clone())).await;
    }
    commit(&client, swap("k", 1)).await;
    let read = client.transact(&Transaction::new().read("a")).await.unwrap();
    assert!(
        matches!(read, Outcome::Committed { reads, .. } if reads[0].as_ref().unwrap().value == largest.into())
    );
    let greedy = client.transact(&swap("k", 2).read("a").read("b")).await.unwrap();
    assert!(matches!(greedy, Outcome::Aborted { cause: AbortCause::ResultTooLarge { .. }, .. }));
    assert_eq!(commit(&client, Transaction::new().read("k")).await, [Some(1)]);
}

#[tokio::test]
async fn odd_transactions_mean_what_they_say() {
    let cluster = Cluster::found(1, 1).await;
    let client = cluster.client_at("TM1");
    assert_eq!(commit(&client, Transaction::new()).await, []);
    assert_eq!(commit(&client, swap("", 1).read("").write("", i64::MIN)).await, [None, None]);
    assert_eq!(commit(&client, Transaction::new().read("")).await, [Some(i64::MIN)]);

    let (hasty, id) = (cluster.client_of(&["TM1"], BRIEFLY), TransactionId { stamp_ns: u64::MAX, client: 1 });
    eventually("word of the clock", async || {
        let error = hasty.transact_as(id, &swap("k", 1)).await.unwrap_err();
        error.to_string().contains("clock far ahead").then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_transaction_past_a_limit_is_not_sent() {
    let site = Site::new(1, 1);
    let long_key = "k".repeat(limits::KEY_BYTES + 1);
    let error = site.client_at("TM1").transact(&swap(&long_key, 1)).await.unwrap_err();
    assert!(matches!(error, Error::TooLarge(_)) && !error.may_have_run(), "{error}");
}
