//! What pages and counts cost as the keys grow, and what scans cost a writer in their range.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::ensure;
use dadtkv_client::{Client, Key, KeyRange, Query, Transaction};
use futures_util::future::{join, join_all};
use serde_json::{Value as Json, json};
use tokio::time::sleep;

use crate::Arguments;
use crate::rig::harness::{Cluster, commit};

pub(crate) const BATCH_KEYS: usize = 5000;
/// How many calls a median is taken from.
const CALLS: usize = 500;
/// The writer and the pollers stay among this many keys.
const WRITTEN_KEYS: usize = 100;
/// How long a poller waits between two scans.
const POLL: Duration = Duration::from_millis(1);

pub(crate) fn key(number: usize) -> Key {
    format!("key-{number:012}").into()
}

/// A cluster in which each of `key_count` keys holds its number, and TM1 has written them all.
pub(crate) async fn filled(key_count: usize) -> Cluster {
    let cluster = Cluster::found(3, 3).await;
    fill(&cluster.client_at("TM1"), key_count).await;
    cluster
}

pub(crate) async fn fill(client: &Client, key_count: usize) {
    for first in (0..key_count).step_by(BATCH_KEYS) {
        let batch = first..key_count.min(first + BATCH_KEYS);
        commit(client, batch.fold(Transaction::new(), |it, number| it.write(key(number), number as i64)))
            .await;
    }
}

async fn median_ms(call: impl AsyncFn() -> anyhow::Result<()>) -> anyhow::Result<f64> {
    let mut times = Vec::new();
    for _ in 0..CALLS {
        let began_at = Instant::now();
        call().await?;
        times.push(began_at.elapsed());
    }
    Ok(times.select_nth_unstable(CALLS / 2).1.as_secs_f64() * 1e3)
}

async fn listed(client: &Client, query: Query) -> anyhow::Result<usize> {
    let (mut scan, mut count) = (client.scan_with(query).await?, 0);
    while scan.next().await?.is_some() {
        count += 1;
    }
    Ok(count)
}

pub(crate) async fn measure_pages(arguments: &Arguments) -> anyhow::Result<Json> {
    let mut report = json!({});
    for key_count in [(arguments.keys / 10).max(20), arguments.keys.saturating_mul(10).max(20)] {
        let cluster = filled(key_count).await;
        cluster.assert_replicas_agree().await;
        for tm in cluster.tms().iter().rev() {
            let (client, all) = (cluster.client_at(tm), KeyRange::prefix("key-"));
            let page_ms = median_ms(async || {
                let query =
                    Query::forward(all.clone()).after(key(rand::random_range(0..key_count - 10))).limit(10);
                ensure!(listed(&client, query).await? == 10, "a page is short");
                Ok(())
            });
            let page_ms = page_ms.await?;
            let count_ms = median_ms(async || {
                ensure!(client.count(all.clone()).await? == key_count as u64, "a count is wrong");
                Ok(())
            });
            let count_ms = count_ms.await?;
            arguments.output.say(format_args!(
                "  {key_count} keys through {tm}: a page of 10 {page_ms:.3} ms, a count {count_ms:.3} ms"
            ));
            report[key_count.to_string()][tm] = json!({"pageMs": page_ms, "countMs": count_ms});
        }
    }
    Ok(report)
}

/// The commits per second and the longest call of one writer through each of `writers`, while `other` runs.
pub(crate) async fn write_during(
    writers: &[Client],
    other: impl Future<Output = anyhow::Result<()>>,
) -> anyhow::Result<(f64, f64)> {
    let (began_at, is_over, commits, longest) =
        (Instant::now(), Cell::new(false), Cell::new(0), Cell::new(Duration::ZERO));
    let write = async |(place, client): (usize, &Client)| {
        for number in (place..WRITTEN_KEYS).step_by(writers.len()).cycle().take_while(|_| !is_over.get()) {
            let called_at = Instant::now();
            commit(client, Transaction::new().add(key(number), 1)).await;
            commits.set(commits.get() + 1);
            longest.set(longest.get().max(called_at.elapsed()));
        }
    };
    let other = async {
        let result = other.await;
        is_over.set(true);
        result
    };
    join(join_all(writers.iter().enumerate().map(write)), other).await.1?;
    Ok((f64::from(commits.get()) / began_at.elapsed().as_secs_f64(), longest.get().as_secs_f64() * 1e3))
}

pub(crate) async fn measure_stalls(arguments: &Arguments) -> anyhow::Result<Json> {
    let (key_count, time, mut report) =
        (arguments.keys.saturating_mul(10).max(WRITTEN_KEYS), arguments.seconds, json!({}));
    let cluster = filled(key_count).await;
    let clients = Vec::from_iter(cluster.tms().iter().map(|tm| cluster.client_at(tm)));
    let poll = async |query: Query| {
        let end = Instant::now() + time;
        let poller = async |client: &Client| {
            while Instant::now() < end {
                listed(client, query.clone()).await?;
                sleep(POLL).await;
            }
            Ok(())
        };
        join_all(clients[1..].iter().map(poller)).await.into_iter().collect()
    };
    let rest = async || {
        sleep(time).await;
        Ok(())
    };
    for (name, writers) in [("one writer", &clients[..1]), ("a writer at each TM", &clients[..])] {
        write_during(writers, rest()).await?;
        let (alone, _) = write_during(writers, rest()).await?;
        let scan = async {
            ensure!(
                listed(&clients[1], Query::forward(KeyRange::all())).await? == key_count,
                "the scan lacks keys"
            );
            Ok(())
        };
        let backup = async {
            cluster.control(&format!("backup {} --via TM2", writers.len())).await.exits(0);
            Ok(())
        };
        let cases = [
            (
                "two pollers of a page",
                write_during(writers, poll(Query::forward(KeyRange::all()).limit(10))).await?,
            ),
            (
                "two pollers of a range",
                write_during(writers, poll(Query::forward(KeyRange::between(key(0), key(WRITTEN_KEYS)))))
                    .await?,
            ),
            ("a whole scan", write_during(writers, scan).await?),
            ("a backup", write_during(writers, backup).await?),
        ];
        for (case, (rate, longest_ms)) in cases {
            let share = rate / alone;
            arguments.output.say(format_args!(
                "  {name} beside {case}: {share:.2} of {alone:.0} commits/s, longest call {longest_ms:.1} ms"
            ));
            report[name][case] =
                json!({"share": share, "aloneCommitsPerSecond": alone, "longestMs": longest_ms});
        }
    }
    Ok(report)
}
