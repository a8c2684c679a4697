//! What an interactive transaction's reads conflict with, and how `run` gets through contention.

use dadtkv_client::{Client, Error, KeyRange, Query, Transaction};
use futures_util::future::join_all;

use crate::harness::{Cluster, Site, amount, commit, stored};

fn jobs() -> KeyRange {
    KeyRange::prefix("job/")
}

async fn add_jobs(client: &Client, numbers: std::ops::Range<i64>) {
    commit(client, numbers.fold(Transaction::new(), |it, n| it.write(format!("job/{n:03}"), n))).await;
}

#[tokio::test]
async fn a_limited_scan_conflicts_only_with_changes_up_to_its_last_key() {
    let cluster = Cluster::found(3, 1).await;
    let (client, other) = (cluster.client_via("TM1"), cluster.client_via("TM2"));
    add_jobs(&client, 10..20).await;
    for (inserted, expected_runs) in [(15..30, 1), (5..6, 2)] {
        let runs = std::cell::Cell::new(0);
        let first = client.run(|tx| {
            let (other, inserted, is_first) = (&other, inserted.clone(), runs.replace(runs.get() + 1) == 0);
            async move {
                let first = tx.scan_with(Query::forward(jobs()).limit(2)).await?.next().await?;
                if is_first {
                    add_jobs(other, inserted).await;
                }
                tx.put("first", first.unwrap().1).await
            }
        });
        first.await.unwrap();
        assert_eq!(runs.get(), expected_runs);
    }
    assert_eq!(stored(&client, &["first"]).await, [Some(5)]);
}

#[tokio::test]
async fn workers_take_each_job_of_a_queue_once() {
    for site in [Site::new(3, 1), Site::partitioned(2, 2, 1)] {
        let cluster = Cluster::at(site, "").started().await;
        let workers = cluster.clients(4);
        add_jobs(&workers[0], 0..60).await;
        let work = async |client: &Client| {
            let take = || {
                client.run(|tx| async move {
                    let Some((key, value)) =
                        tx.scan_with(Query::forward(jobs()).limit(1)).await?.next().await?
                    else {
                        return Ok(None);
                    };
                    tx.delete(key).await.map(|()| value.as_integer())
                })
            };
            let mut taken = Vec::new();
            while let Some(job) = take().await.unwrap() {
                taken.push(job);
            }
            assert!(taken.is_sorted(), "{taken:?}");
            taken
        };
        let mut taken = join_all(workers.iter().map(work)).await.concat();
        taken.sort_unstable();
        assert_eq!(taken, Vec::from_iter(0..60));
    }
}

#[tokio::test]
async fn a_long_transaction_notices_a_change_of_an_early_read_at_its_next_read() {
    let cluster = Cluster::found(3, 1).await;
    let client = cluster.client_via("TM1");
    add_jobs(&client, 0..100).await;
    // The writer's id is older than the transaction, so no claim holds it up.
    let (older, transaction) = (client.new_id(), client.begin());
    for number in 0..60 {
        assert_eq!(amount(transaction.get(format!("job/{number:03}")).await.unwrap()), number);
    }
    client.transact_as(older, &Transaction::new().add("job/001", 1).add("job/099", -1)).await.unwrap();
    let next = transaction.get("job/099").await;
    assert!(matches!(next, Err(Error::Conflict(_))), "{next:?}");
}

#[tokio::test]
async fn many_callers_on_hot_keys_of_two_partitions_lose_no_update() {
    let cluster = Cluster::at(Site::partitioned(2, 3, 1), "").started().await;
    let transfer = async |(place, client): (usize, &Client)| {
        for _ in 0..10 {
            if place % 4 > 0 {
                commit(client, Transaction::new().add("A.hot", -1).add("B.hot", 1)).await;
                continue;
            }
            let moved = client.run(|tx| async move {
                let [from, to] = tx
                    .get_many(["A.hot", "B.hot"])
                    .await?
                    .try_into()
                    .map(|it: [_; 2]| it.map(amount))
                    .unwrap();
                assert_eq!(from + to, 0);
                tx.put("A.hot", from - 1).await?;
                tx.put("B.hot", to + 1).await
            });
            moved.await.unwrap();
        }
    };
    let clients = cluster.clients(24);
    join_all(clients.iter().enumerate().map(transfer)).await;
    assert_eq!(stored(&clients[0], &["A.hot", "B.hot"]).await, [Some(-240), Some(240)]);
    cluster.assert_replicas_agree().await;
}
