//! Certificates that are limited to some prefixes. `python/tests` has those over HTTP.

use std::time::Duration;

use dadtkv_client::{
    Client, Condition, Endpoint, Error, Expiry, KeyRange, Options, Outcome, Query, Test, Tls, Transaction,
};

use dadtkv_core::{AbortCause, Tracking};

use crate::harness::{Cluster, PATIENCE, commit, in_time, next_changes, stored};

/// A cluster with the key `secret`, and the client `shop`, which may write `shop/` and read `price/`.
async fn found() -> (Cluster, Client) {
    let mut cluster = Cluster::new(1, 1, "");
    cluster.secure().await;
    cluster.control("certs --limited shop --write shop/ --read price/").await.exits(0);
    let (cluster, mut options) = (cluster.started().await, Options::default());
    commit(&cluster.client_at("TM1"), Transaction::new().write("secret", 1).write("price/tea", 3)).await;
    options.timeout = PATIENCE;
    let endpoint = Endpoint::new(&cluster.url("TM1"))
        .unwrap()
        .secured(&Tls::from_directory(cluster.path("certs/shop")).unwrap());
    (cluster, Client::with_options(vec![endpoint], options).unwrap())
}

#[tokio::test]
async fn no_call_reaches_past_the_prefixes() {
    let (cluster, shop) = found().await;
    let own = || Transaction::new().write("shop/k", 1);
    let (beyond, mut tested) = (KeyRange::starting_at("shop/"), own());
    tested.conditions.push(Condition::Range(KeyRange::prefix("s"), Default::default()));
    let mut errors = Vec::new();
    for transaction in [
        own().read("secret"),
        own().require("secret", Test::AtLeast(1)),
        tested,
        own().write("price/tea", 0),
        own().add("shop", 1),
        own().delete("secret"),
        own().delete_range(KeyRange::prefix("price/")),
        own().delete_range(beyond.clone()),
        own().read_page(Query::forward(KeyRange::all()).limit(1)),
        own().expiring(Expiry::WithSession("secret".into())),
    ] {
        errors.push(shop.transact(&transaction).await.err());
    }
    errors.extend([
        shop.scan(beyond.clone()).await.err(),
        shop.snapshot(KeyRange::all()).await.err(),
        shop.count(beyond.clone()).await.err(),
        shop.watch(beyond.clone()).await.err(),
        shop.watch_initial(beyond).await.err(),
        shop.begin().get("secret").await.err(),
        shop.run(|tx| async move { tx.put("price/tea", 0).await }).await.err(),
        shop.session(PATIENCE).await.unwrap().lock("price/lock").await.err(),
    ]);
    for (place, error) in errors.iter().enumerate() {
        assert!(matches!(error, Some(Error::Denied(_))), "{place}: {error:?}");
    }
    assert_eq!(
        stored(&cluster.client_at("TM1"), &["secret", "price/tea", "shop/k"]).await,
        [Some(1), Some(3), None]
    );

    cluster.control("get secret --tls certs/shop").await.exits(1).mentions(&["secret", "shop/"]);
    for command in ["backup file", "export", "member list"] {
        cluster.control(&format!("{command} --tls certs/shop")).await.exits(1);
    }
    let status = cluster.control("status --json --tls certs/shop").await.exits(0).stdout;
    assert!(status.contains("price/tea") && !status.contains("secret"), "{status}");
}

#[tokio::test]
async fn the_ids_and_read_sets_of_others_are_out_of_reach() {
    let (cluster, shop) = found().await;
    let (other, add) = (cluster.client_at("TM1"), Transaction::new().add("shop/n", 1));
    let id = other.new_id();
    // The first call of a client goes alone, and those that follow it share a stream.
    for client in [&other, &shop, &shop, &shop, &other] {
        client.transact_as(id, &add).await.unwrap();
    }
    assert_eq!(stored(&shop, &["shop/n"]).await, [Some(2)]);

    let step = |tracking| {
        let mut read = Transaction::new().read("shop/n");
        read.extensions_mut().tracking = Some(tracking);
        read
    };
    for (owner, may_continue) in [(&shop, true), (&other, false)] {
        let set = owner.execute(&step(Tracking::Begin)).await.unwrap().details.unwrap().read_set.unwrap();
        let outcome = shop.transact(&step(Tracking::Continue(set))).await.unwrap();
        assert_eq!(matches!(outcome, Outcome::Aborted { cause: AbortCause::Untracked, .. }), !may_continue);
    }
}

#[tokio::test]
async fn everything_works_within_the_prefixes() {
    let (cluster, shop) = found().await;
    let mut watch = shop.watch(KeyRange::prefix("shop/order")).await.unwrap();
    let session = shop.session(Duration::from_secs(600)).await.unwrap();
    let lock = &in_time(session.lock("shop/lock")).await.unwrap();
    shop.run(|tx| async move {
        lock.guard_commit(&tx).await?;
        tx.put("shop/order", tx.count(KeyRange::prefix("price/")).await? as i64).await
    })
    .await
    .unwrap();
    assert_eq!(next_changes(&mut watch).await.changes[0].value, Some(1.into()));

    // Each certificate has idempotency keys of its own.
    let add = Transaction::new().add("shop/order", 1).idempotent("same");
    for client in [&shop, &cluster.client_at("TM1"), &shop] {
        commit(client, add.clone()).await;
    }
    assert_eq!(stored(&shop, &["shop/order"]).await, [Some(3)]);
    assert_eq!(cluster.control("export price/ --tls certs/shop").await.exits(0).json()["value"], 3);
    cluster.control("certs --limited shop --write other/").await.exits(2).mentions(&["allows other keys"]);
}
