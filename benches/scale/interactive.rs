//! Interactive transactions over much data: workers on a queue, and one transaction with many reads.

use std::time::Instant;

use anyhow::{Context, ensure};
use dadtkv_client::{Client, KeyRange, Query};
use futures_util::future::try_join_all;
use serde_json::{Value as Json, json};

use crate::Arguments;
use crate::ranges::{fill, filled, key};

const WORKERS: usize = 4;
const BACKLOGS: [usize; 2] = [500, 50_000];
/// How many jobs each worker takes in one round, which leaves a part of the smallest backlog.
const JOBS: usize = 100;
const ROUNDS: usize = 9;
const READ_COUNTS: [usize; 3] = [500, 2000, 8000];

async fn take_jobs(client: &Client) -> anyhow::Result<()> {
    for _ in 0..JOBS {
        let job = client.run(|tx| async move {
            let first = tx.scan_with(Query::forward(KeyRange::prefix("key-")).limit(1)).await?.next().await?;
            if let Some((key, _)) = &first {
                tx.delete(key).await?;
            }
            Ok(first)
        });
        job.await?.context("the queue is empty")?;
    }
    Ok(())
}

pub(crate) async fn measure_queue(arguments: &Arguments) -> anyhow::Result<Json> {
    let (mut report, mut rates) = (json!({}), [Vec::new(), Vec::new()]);
    let clusters = [filled(BACKLOGS[0]).await, filled(BACKLOGS[1]).await];
    let workers = clusters.each_ref().map(|cluster| cluster.clients(WORKERS));
    for _ in 0..ROUNDS {
        for ((backlog, workers), rates) in BACKLOGS.into_iter().zip(&workers).zip(&mut rates) {
            let began_at = Instant::now();
            try_join_all(workers.iter().map(take_jobs)).await?;
            rates.push((WORKERS * JOBS) as f64 / began_at.elapsed().as_secs_f64());
            ensure!(
                workers[0].count(KeyRange::all()).await? == (backlog - WORKERS * JOBS) as u64,
                "a job was taken twice"
            );
            fill(&workers[0], WORKERS * JOBS).await;
        }
    }
    for (backlog, mut rates) in BACKLOGS.into_iter().zip(rates) {
        rates.sort_by(f64::total_cmp);
        arguments.output.say(format_args!(
            "  a backlog of {backlog}: {:.0} jobs/s, from {:.0} to {:.0}",
            rates[ROUNDS / 2],
            rates[0],
            rates[ROUNDS - 1]
        ));
        report[backlog.to_string()] = json!({"jobsPerSecond": rates[ROUNDS / 2], "rounds": rates});
    }
    Ok(report)
}

pub(crate) async fn measure_long(arguments: &Arguments) -> anyhow::Result<Json> {
    let (cluster, mut report) = (filled(READ_COUNTS[2]).await, json!({}));
    for (tm, read_count) in ["TM1", "TM2"].into_iter().flat_map(|tm| READ_COUNTS.map(|count| (tm, count))) {
        let client = cluster.client_at(tm);
        client.count(KeyRange::all()).await?;
        let began_at = Instant::now();
        let written = client.run(|tx| async move {
            for number in 0..read_count {
                tx.get(key(number)).await?;
            }
            tx.put(key(0), 0).await
        });
        written.await?;
        let each_us = began_at.elapsed().as_secs_f64() * 1e6 / read_count as f64;
        arguments.output.say(format_args!("  {read_count} reads through {tm}: {each_us:.0} µs for each"));
        report[tm][read_count.to_string()] = json!({"readUs": each_us});
    }
    Ok(report)
}
