//! A watch and a lock, while the servers of two partitions are killed, frozen and started again.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::Duration;

use dadtkv_client::{Client, Error, KeyRange, Lock, LockFailure, Outcome, Transaction};
use futures_util::future::{join, join_all};
use tokio::time::sleep;

use crate::backup::contents;
use crate::harness::{Cluster, Site, stored, storm, until, until_gone};

/// Shorter than some outages, so that sessions end.
const TTL: Duration = Duration::from_millis(700);
const PACE: Duration = Duration::from_millis(30);

/// Reads the counter and writes one more, with nothing but the lock to keep others out. Returns whether that committed.
async fn count(client: &Client, lock: &Lock) -> bool {
    let [count] = stored(client, &["counter"]).await[..] else { unreachable!() };
    let write = lock.guard(Transaction::new().write("counter", count.unwrap_or(0) + 1));
    matches!(client.transact(&write).await.unwrap(), Outcome::Committed { .. })
}

async fn contend(client: &Client, commits: &Cell<i64>, is_over: &Cell<bool>) {
    while !is_over.get() {
        let session = client.session(TTL).await.unwrap();
        while !is_over.get() {
            let lock = match session.lock("lock").await {
                Err(Error::Lock(LockFailure::SessionEnded)) => break,
                lock => lock.unwrap(),
            };
            let has_counted = count(client, &lock).await;
            commits.set(commits.get() + i64::from(has_counted));
            lock.release().await.unwrap();
            sleep(PACE).await;
        }
    }
}

async fn write(client: &Client, is_over: &Cell<bool>) {
    let key = || format!("data/{}", rand::random_range(0..20));
    while !is_over.get() {
        let transaction = match rand::random_range(0..10) {
            0 => Transaction::new().delete_range(KeyRange::prefix("data/1")),
            1 | 2 => Transaction::new().delete(key()).add(key(), 1),
            3 | 4 => Transaction::new().write_expiring(format!("brief/{}", key()), 0, TTL),
            _ => Transaction::new().add(key(), 1).add(key(), 1),
        };
        join(client.transact(&transaction), sleep(PACE)).await.0.unwrap();
    }
}

#[tokio::test]
async fn through_a_storm_one_watch_keeps_a_cache_right_and_a_lock_keeps_a_counter_exact() {
    let (length, mut random) = storm::settings();
    let mut cluster = Cluster::at(Site::partitioned(2, 3, 3), "").started().await;
    let (clients, is_over, commits) = (cluster.clients(6), Cell::new(false), Cell::new(0));
    let (mut watch, cache) =
        (clients[5].watch_initial(KeyRange::all()).await.unwrap(), RefCell::new(BTreeMap::new()));
    let follow = async {
        loop {
            for change in watch.recv().await.unwrap().changes {
                let earlier = cache.borrow_mut().insert(change.key.clone(), change.clone());
                assert!(
                    earlier.is_none_or(|it| it.version < change.version),
                    "{change:?} comes late or twice"
                );
            }
        }
    };
    let test = async {
        let contenders = join_all(clients[..3].iter().map(|client| contend(client, &commits, &is_over)));
        let writers = join_all(clients[3..].iter().map(|client| write(client, &is_over)));
        let progress = async || {
            let enough = commits.get() + 5;
            until("the counter to rise", async || commits.get() >= enough).await
        };
        let (_, _, faults) = tokio::join!(contenders, writers, async {
            let faults = storm::inject_faults(&mut cluster, &mut random, length, progress).await;
            progress().await;
            is_over.set(true);
            faults
        });
        for prefix in ["brief/", "dadtkv/session/"] {
            until_gone(&clients[0], prefix).await;
        }
        let cached = || {
            Vec::from_iter(cache.borrow().values().filter_map(|it| Some((it.key.clone(), it.value.clone()?))))
        };
        until("the cache to equal a scan", async || contents(&clients[0]).await == cached()).await;
        println!("storm: counted to {}, {} keys seen, {faults:?}", commits.get(), cache.borrow().len());
    };
    tokio::select! { () = follow => {}, () = test => {} }
    assert_eq!(stored(&clients[0], &["counter"]).await, [Some(commits.get())]);
    storm::assert_no_damage(&mut cluster).await;
}
