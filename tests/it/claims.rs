//! Who wins a conflict between open transactions, and how long one can hold others up.

use std::pin::pin;
use std::time::Duration;

use dadtkv_client::{AbortCause, Client, Error, Interactive, KeyRange, Transaction};
use dadtkv_core::limits::Limits;
use futures_util::poll;
use tokio::time::{sleep, timeout};

use crate::harness::{BRIEFLY, Cluster, PATIENCE, commit, stored};

#[derive(Clone, Copy, Debug)]
enum Touch {
    Read,
    Scan,
    Write,
}

async fn touch(tx: &Interactive, how: Touch, key: &str) {
    match how {
        Touch::Read => drop(tx.get(key).await.unwrap()),
        Touch::Scan => drop(tx.scan(KeyRange::prefix(key)).await.unwrap()),
        Touch::Write => tx.put(key, 1).await.unwrap(),
    }
}

fn claimed(key: &str) -> Result<(), Error> {
    Err(Error::Conflict(AbortCause::Claimed(key.into())))
}

async fn try_write(client: &Client, key: &str) -> Result<(), Error> {
    let tx = client.begin();
    tx.put(key, 2).await?;
    tx.commit().await
}

#[tokio::test]
async fn the_older_wins_and_two_readers_never_conflict() {
    let cluster = Cluster::found(3, 1).await;
    let [first, second] = ["TM1", "TM2"].map(|tm| cluster.client_at(tm));
    let touches = [Touch::Read, Touch::Scan, Touch::Write];
    for (old, young) in touches.into_iter().flat_map(|old| touches.map(|young| (old, young))) {
        let key = format!("{old:?}-{young:?}");
        let (older, younger) = (first.begin(), second.begin());
        touch(&younger, young, &key).await;
        touch(&older, old, &key).await;
        let is_conflict = matches!((old, young), (Touch::Write, _) | (_, Touch::Write));
        assert_eq!(younger.commit().await, if is_conflict { claimed(&key) } else { Ok(()) }, "{key}");
        assert_eq!(older.commit().await, Ok(()), "{key}");
    }

    let (older, younger) = (first.begin(), second.begin());
    for (tx, key) in [(&older, "x"), (&younger, "y"), (&older, "y"), (&younger, "x")] {
        touch(tx, Touch::Read, key).await;
        touch(tx, Touch::Write, key).await;
    }
    let (won, lost) = tokio::join!(older.commit(), younger.commit());
    assert!(won.is_ok() && matches!(lost, Err(Error::Conflict(_))), "{won:?} {lost:?}");

    // A retry keeps its age, so it wins against one that began after its first attempt.
    let youngest = first.begin();
    touch(&youngest, Touch::Write, "x").await;
    let again = younger.restart().await;
    touch(&again, Touch::Write, "x").await;
    assert_eq!((youngest.commit().await, again.commit().await), (claimed("x"), Ok(())));
}

#[tokio::test]
async fn claims_last_while_a_transaction_is_in_use_and_no_longer() {
    let cluster = Cluster::found(3, 1).await;
    let [client, rival] = ["TM1", "TM2"].map(|tm| cluster.client_at(tm));
    let beyond_a_lifetime = Limits::default().claim_lifetime + Duration::from_secs(1);
    let add = |key: &str| Transaction::new().read(key).add(key, 10);
    let holding = async |client: &Client, key| {
        let tx = client.begin();
        touch(&tx, Touch::Read, key).await;
        tx
    };

    let renewed = async {
        let tx = holding(&client, "renewed").await;
        let mut write = pin!(commit(&rival, add("renewed")));
        assert!(timeout(beyond_a_lifetime, &mut write).await.is_err(), "a one-shot write did not wait");
        assert_eq!(stored(&rival, &["renewed"]).await, [None], "a one-shot read does not wait");
        touch(&tx, Touch::Write, "renewed").await;
        tx.commit().await.unwrap();
        assert_eq!(write.await, [Some(1)]);
    };
    let aborted = async {
        let tx = holding(&client, "aborted").await;
        assert_eq!(try_write(&rival, "aborted").await, claimed("aborted"));
        tx.abort().await;
        assert_eq!(try_write(&rival, "aborted").await, Ok(()));
    };
    let dropped = async {
        drop(holding(&client, "dropped").await);
        assert_eq!(commit(&rival, add("dropped")).await, [None]);
    };
    let idle = async {
        let tx = holding(&cluster.client_with(&["TM1"], |it| it.idle_timeout = BRIEFLY), "idle").await;
        assert_eq!(commit(&rival, add("idle")).await, [None]);
        assert!(matches!(tx.commit().await, Err(Error::Conflict(_))));
    };
    let stalled_in_a_call = async {
        let hasty = cluster.client_with(&["TM1"], |it| (it.timeout, it.idle_timeout) = (BRIEFLY, BRIEFLY));
        let tx = hasty.begin();
        while tx.get("stalled").await.is_err() {}
        let mut call = pin!(tx.get("another"));
        assert!(poll!(&mut call).is_pending());
        assert_eq!(commit(&rival, add("stalled")).await, [None]);
    };
    let slow_scan = async {
        let tx = cluster.client_with(&["TM1"], |it| it.idle_timeout = BRIEFLY).begin();
        let mut scan = tx.scan(KeyRange::prefix("slow")).await.unwrap();
        let reading = async {
            while scan.next().await == Ok(None) {
                sleep(BRIEFLY / 10).await;
            }
        };
        assert!(timeout(beyond_a_lifetime, reading).await.is_err());
        assert_eq!(try_write(&rival, "slow").await, claimed("slow"));
    };
    // A runtime that ends takes its tasks with it, so nothing is renewed or dropped, as when a process dies.
    let dead = async {
        let doomed = cluster.client_at("TM1");
        let die = move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            let tx = doomed.begin();
            runtime.block_on(touch(&tx, Touch::Write, "dead"));
            std::mem::forget(tx);
        };
        tokio::task::spawn_blocking(die).await.unwrap();
        assert_eq!(commit(&rival, add("dead")).await, [None]);
    };
    let all = async { tokio::join!(renewed, aborted, dropped, idle, stalled_in_a_call, slow_scan, dead) };
    // This is less than the time for which `client` renews the claims of an idle transaction.
    timeout(PATIENCE / 2, all).await.expect("some claims never ended");
}
