//! What an interactive transaction sees, and what its commit checks.

use std::pin::pin;

use dadtkv_client::{Client, Error, Interactive, KeyRange, Transaction, Value, limits};
use futures_util::future::join_all;
use futures_util::poll;

use crate::harness::{BRIEFLY, Cluster, amount, commit, eventually, stored};

async fn scan_all(tx: &Interactive, prefix: &str) -> Result<Vec<String>, Error> {
    let (mut scan, mut items) = (tx.scan(KeyRange::prefix(prefix)).await?, Vec::new());
    while let Some((key, value)) = scan.next().await? {
        items.push(format!("{key}={value}"));
    }
    Ok(items)
}

/// Begins a transaction at `client`, lets it `look`, and then has `change` committed at `rival`. The change
/// is the older, so no claim holds it up, and only validation can catch it.
async fn overtaken(
    [client, rival]: [&Client; 2],
    look: impl AsyncFnOnce(&Interactive),
    change: Transaction,
) -> Interactive {
    let older = rival.new_id();
    let tx = client.begin();
    look(&tx).await;
    rival.transact_as(older, &change).await.unwrap();
    tx
}

#[track_caller]
fn assert_conflict<T: std::fmt::Debug>(result: Result<T, Error>, text: &str) {
    let error = result.unwrap_err();
    assert!(matches!(error, Error::Conflict(_)) && error.to_string().contains(text), "{error}");
}

#[tokio::test]
async fn a_transaction_sees_its_own_writes_and_nobody_else_does_before_the_commit() {
    let cluster = Cluster::found(3, 1).await;
    let [client, other] = ["TM1", "TM2"].map(|tm| cluster.client_at(tm));
    commit(&other, Transaction::new().write("k/b", 1).write("k/d", 1).write("k/f", 1)).await;
    let tx = client.begin();
    for key in ["j", "k/a", "k/b", "k/e", "k/g", "k/h"] {
        tx.put(key, 2).await.unwrap();
    }
    for key in ["k/c", "k/d", "k/h"] {
        tx.delete(key).await.unwrap();
    }
    let error = tx.put("k/f", vec![0; limits::VALUE_BYTES + 1]).await.unwrap_err();
    assert!(matches!(error, Error::TooLarge(_)), "{error}");
    let values = tx.get_many(["k/b", "k/d", "k/f", "k/f", "k/z"]).await.unwrap();
    assert_eq!(values, [Some(2), None, Some(1), Some(1), None].map(|it| it.map(Value::Integer)));
    let expected = ["k/a=2", "k/b=2", "k/e=2", "k/f=1", "k/g=2"];
    assert_eq!(scan_all(&tx, "k/").await.unwrap(), expected);

    assert_eq!(stored(&other, &["k/a", "k/b", "k/d"]).await, [None, Some(1), Some(1)]);
    assert_eq!(scan_all(&other.begin(), "k/").await.unwrap(), ["k/b=1", "k/d=1", "k/f=1"]);
    assert_eq!((tx.commit().await, tx.commit().await), (Ok(()), Ok(())));
    assert_eq!(tx.put("k/a", 3).await, Err(Error::Closed));
    assert_eq!(scan_all(&other.begin(), "k/").await.unwrap(), expected);

    let aborted = client.begin();
    aborted.put("j", 3).await.unwrap();
    aborted.abort().await;
    assert_eq!(aborted.commit().await, Err(Error::Closed));
    assert_eq!(stored(&other, &["j"]).await, [Some(2)]);

    // All are open before any commits. They are tasks, which also shows that the futures are `Send`.
    let open = |n: i64| {
        let tx = client.begin();
        tokio::spawn(async move {
            let keys = [format!("many/{n}")];
            assert_eq!(tx.get_many(keys.iter().map(|key| key.as_str())).await.unwrap(), [None]);
            tx.put(keys[0].as_str(), n).await.unwrap();
            tx
        })
    };
    let many = join_all((0..100).map(open)).await;
    for commit in join_all(many.into_iter().map(|tx| async move { tx.unwrap().commit().await })).await {
        commit.unwrap();
    }
    let count = tokio::spawn(async move { other.run(async |tx| scan_all(&tx, "many/").await).await });
    assert_eq!(count.await.unwrap().unwrap().len(), 100);
}

#[tokio::test]
async fn a_change_to_anything_that_was_read_ends_the_transaction() {
    let cluster = Cluster::found(3, 1).await;
    let [client, rival] = ["TM1", "TM2"].map(|tm| cluster.client_at(tm));
    let (pair, new) = ([&client, &rival], Transaction::new);
    commit(&rival, new().write("x", 1).write("r/1", 1).write("r/2", 1)).await;

    for (key, change) in [("x", new().write("x", 1)), ("x", new().delete("x")), ("x", new().write("x", 1))] {
        let tx = overtaken(pair, async |tx| drop(tx.get(key).await.unwrap()), change).await;
        tx.put("mark", 1).await.unwrap();
        assert_conflict(tx.commit().await, "x has changed");
    }
    let scan = async |tx: &Interactive| drop(scan_all(tx, "r/").await.unwrap());
    for change in [
        new().write("r/3", 1),
        new().write("r/1", 1),
        new().delete("r/2"),
        new().delete("r/1").write("r/4", 1),
    ] {
        let tx = overtaken(pair, scan, change).await;
        tx.put("mark", 1).await.unwrap();
        assert_conflict(tx.commit().await, "have changed since they were scanned");
    }

    let read_x = async |tx: &Interactive| drop(tx.get("x").await.unwrap());
    let tx = overtaken(pair, read_x, new().add("x", 1).add("y", 1)).await;
    assert_eq!(amount(tx.get("x").await.unwrap()), 1, "a read is repeatable");
    assert_conflict(tx.get("y").await, "x has changed");
    assert_conflict(tx.put("mark", 1).await, "x has changed");
    assert_conflict(tx.commit().await, "x has changed");
    let tx = overtaken(pair, read_x, new().add("x", 1)).await;
    assert_conflict(scan_all(&tx, "r/").await, "x has changed");
    let tx = overtaken(pair, scan, new().write("r/5", 1)).await;
    assert_conflict(tx.get("r/5").await, "scanned");
    assert_eq!(stored(&rival, &["mark"]).await, [None]);

    let tx = overtaken(pair, scan, new().write("r", 1).write("r0", 1)).await;
    tx.put("r/6", 1).await.unwrap();
    assert_eq!(tx.commit().await, Ok(()), "keys beside the range are no part of it");
}

#[tokio::test]
async fn a_transaction_outlives_its_tm_and_a_commit_in_doubt_takes_effect_once() {
    let mut cluster = Cluster::found(3, 1).await;
    let tx = cluster.client_via("TM1").begin();
    tx.put("x", amount(tx.get("x").await.unwrap()) + 1).await.unwrap();
    assert!(scan_all(&tx, "r/").await.unwrap().is_empty());
    cluster.kill("TM1");
    tx.put("y", amount(tx.get("y").await.unwrap()) + 1).await.unwrap();
    tx.commit().await.unwrap();
    let patient = cluster.client_at("TM2");
    assert_eq!(stored(&patient, &["x", "y"]).await, [Some(1), Some(1)]);

    let tx = cluster.client_of(&["TM2"], BRIEFLY).begin();
    let x = eventually("a read", async || tx.get("x").await.ok()).await;
    eventually("a write", async || tx.put("x", amount(x.clone()) + 1).await.ok()).await;
    cluster.freeze("TM2");
    assert!(!tx.get("y").await.unwrap_err().may_have_run());
    assert!(poll!(pin!(tx.put("y", 9))).is_pending(), "this call is dropped, and must leave no write");
    assert!(tx.commit().await.unwrap_err().may_have_run());
    tx.abort().await;
    assert_eq!(tx.get("x").await, Err(Error::Closed));
    cluster.thaw("TM2");
    let is_known = |result: &Result<(), Error>| !result.as_ref().is_err_and(Error::may_have_run);
    assert_eq!(eventually("the outcome", async || Some(tx.commit().await).filter(is_known)).await, Ok(()));
    assert_eq!(stored(&patient, &["x", "y"]).await, [Some(2), Some(1)]);
}

#[derive(Debug, PartialEq, thiserror::Error)]
enum OrderError {
    #[error("sold out")]
    SoldOut,
    #[error(transparent)]
    Store(#[from] Error),
}

#[tokio::test]
async fn run_tries_again_after_a_conflict_and_after_nothing_else() {
    let cluster = Cluster::found(1, 1).await;
    let db = &cluster.client_at("TM1");
    let (mut older_ids, mut runs) = (vec![db.new_id(), db.new_id()], 0);
    let seen = db.try_run(|tx| {
        runs += 1;
        let (older, run) = (older_ids.pop(), runs);
        async move {
            let stock = amount(tx.get("stock").await?);
            tx.put(format!("run/{run}"), stock).await?;
            if let Some(id) = older {
                db.transact_as(id, &Transaction::new().add("stock", 10)).await?;
            }
            // The first conflict comes at a read, where the body hides it. The second comes at the commit.
            if run == 1 {
                tx.get("other").await.map_err(|_| OrderError::SoldOut)?;
            }
            tx.put("stock", stock - 1).await?;
            Ok::<_, OrderError>(stock)
        }
    });
    assert_eq!((seen.await, runs), (Ok(20), 3));
    assert_eq!(stored(db, &["stock", "run/1", "run/2", "run/3"]).await, [Some(19), None, None, Some(20)]);

    let refused = db.try_run(|tx| {
        runs += 1;
        async move {
            tx.put("stock", 0).await?;
            Err::<(), _>(OrderError::SoldOut)
        }
    });
    assert_eq!((refused.await, runs), (Err(OrderError::SoldOut), 4));
    let withdrawn = db.run(|tx| async move {
        tx.put("stock", 0).await?;
        tx.abort().await;
        Ok("withdrawn")
    });
    assert_eq!(withdrawn.await, Ok("withdrawn"));

    let older = db.begin();
    older.put("stock", 1).await.unwrap();
    let hasty = cluster.client_with(&["TM1"], |options| options.conflict_timeout = BRIEFLY);
    assert_conflict(hasty.run(|tx| async move { tx.put("stock", 0).await }).await, "claimed stock");
    assert_eq!(stored(db, &["stock"]).await, [Some(19)]);
}
