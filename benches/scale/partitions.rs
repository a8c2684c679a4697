//! What a commit across partitions costs, and how each server's work changes as partitions are added.
//!
//! All servers share this machine, so throughput cannot grow here. What each of them does for one commit shows
//! how it would grow with a machine for each.

use std::time::Instant;

use dadtkv_client::{Client, Transaction};
use dadtkv_load::{Workload, limits};
use futures_util::future::join_all;
use serde_json::{Value as Json, json};

use crate::Arguments;
use crate::rig;
use crate::rig::harness::{Cluster, Site, commit};
use crate::servers::{self, summary};

const PREFIXES: [&str; 4] = ["A.", "B.", "C.", "D."];
/// How many commits are counted. They go one at a time, so that none shares a message or a flush.
const COUNTED: usize = 1000;

/// The transaction of some number, for a cluster of so many partitions.
type Kind = fn(usize, usize) -> Transaction;

const KINDS: [(&str, Kind); 3] = [
    ("inside", |number, count| Transaction::new().add(format!("{}k", PREFIXES[number % count]), 1)),
    ("across", |number, count| {
        let key = |step| format!("{}{}", PREFIXES[(number + step) % count], number % 64);
        Transaction::new().add(key(0), -1).add(key(1), 1)
    }),
    ("fresh", fresh),
];

fn fresh(number: usize, count: usize) -> Transaction {
    Transaction::new().write(format!("{}new-{number}", PREFIXES[number % count]), 1)
}

async fn cluster(count: usize) -> Cluster {
    Cluster::at(Site::partitioned(count, 3, 3), "").with_metrics().started().await
}

pub(crate) async fn measure(arguments: &Arguments) -> anyhow::Result<Json> {
    let mut report = json!({});
    for workload in [Workload::Latency, Workload::Local] {
        for (name, keys_in_a_row) in [("inside", 2), ("across", 1)] {
            let plan = rig::plan(workload, arguments.callers, 0)?;
            let plan = plan.prefixed(|place| PREFIXES[place / keys_in_a_row % 2]);
            let cluster = cluster(2).await;
            let sample = rig::measure(&plan, &rig::libraries(&cluster), arguments.seconds).await?;
            arguments.output.say(format_args!("  {workload}, {name}: {}", summary(&sample.figures)));
            report[workload.name()][name] = json!(sample);
        }
    }
    for count in [1, 2, 4] {
        let (cluster, row) = (cluster(count).await, &mut report["partitions"][count.to_string()]);
        let client = cluster.client_via("TM1");
        for (name, kind) in KINDS.into_iter().filter(|(name, _)| count > 1 || *name != "across") {
            row[name] = count_work(&cluster, &client, |number| kind(number, count)).await;
            arguments.output.say(format_args!("  {count} partitions, {name}: {}", row[name]));
        }
        row["freshLoad"] = fresh_load(&cluster, &client, count, arguments).await;
        arguments
            .output
            .say(format_args!("  {count} partitions, many callers on fresh keys: {}", row["freshLoad"]));
    }
    Ok(report)
}

pub(crate) async fn measure_hot_keys(arguments: &Arguments) -> anyhow::Result<Json> {
    let mut report = json!({});
    for callers in [1, arguments.callers, (arguments.callers * 125 / 8).min(limits::CALLERS)] {
        let plan = rig::plan(Workload::Hot, callers, 0)?.prefixed(|place| PREFIXES[place % 2]);
        let cluster = cluster(2).await;
        let sample = rig::measure(&plan, &rig::libraries(&cluster), arguments.seconds).await?;
        arguments.output.say(format_args!("  {callers} callers: {}", summary(&sample.figures)));
        report[callers.to_string()] = json!(sample);
    }
    Ok(report)
}

/// The messages that each server has sent to others, and its flushes.
async fn counts(cluster: &Cluster) -> Vec<[f64; 2]> {
    let of = async |name: String| {
        let messages = cluster.metric(&name, "dadtkv_peer_messages_total").await;
        [messages, cluster.metric(&name, "dadtkv_flush_seconds_count").await]
    };
    join_all(cluster.names().into_iter().map(of)).await
}

/// The most that one server of each tier does for each commit of the whole cluster.
async fn count_work(cluster: &Cluster, client: &Client, transaction: impl Fn(usize) -> Transaction) -> Json {
    let run = async |numbers: std::ops::Range<usize>| {
        for number in numbers {
            commit(client, transaction(number)).await;
        }
    };
    run(0..COUNTED / 5).await;
    let before = counts(cluster).await;
    run(COUNTED..2 * COUNTED).await;
    let (after, tm_count) = (counts(cluster).await, cluster.tms().len());
    let most = |servers: std::ops::Range<usize>, what: usize| {
        servers.map(|at| (after[at][what] - before[at][what]) / COUNTED as f64).fold(0.0, f64::max)
    };
    json!({
        "tmMessages": most(0..tm_count, 0), "tmFlushes": most(0..tm_count, 1),
        "lmMessages": most(tm_count..after.len(), 0), "lmFlushes": most(tm_count..after.len(), 1),
    })
}

/// The CPU time that the busiest server of each tier takes for a commit that needs a lease, under full load.
async fn fresh_load(cluster: &Cluster, client: &Client, count: usize, arguments: &Arguments) -> Json {
    let processes = Vec::from_iter(cluster.names().iter().map(|name| servers::process(name)));
    let times =
        || Vec::from_iter(processes.iter().map(|it| it.as_ref().map_or(f64::NAN, |it| it.cpu_seconds())));
    let (before, began_at, numbers) = (times(), Instant::now(), std::cell::Cell::new(2 * COUNTED));
    let caller = async |_| {
        while began_at.elapsed() < arguments.seconds {
            commit(client, fresh(numbers.replace(numbers.get() + 1), count)).await;
        }
    };
    join_all((0..arguments.callers).map(caller)).await;
    let (commits, seconds) = ((numbers.get() - 2 * COUNTED) as f64, began_at.elapsed().as_secs_f64());
    let spent =
        Vec::from_iter(times().iter().zip(before).map(|(after, before)| 1e6 * (after - before) / commits));
    let (tms, lms) = spent.split_at(cluster.tms().len());
    let most = |spent: &[f64]| spent.iter().copied().fold(0.0, f64::max);
    json!({"commitsPerSecond": commits / seconds, "tmCpuUs": most(tms), "lmCpuUs": most(lms)})
}
