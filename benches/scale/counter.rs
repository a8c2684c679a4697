//! Interactive transactions: each client reads one shared counter and writes it back, through `run`.

use std::time::{Duration, Instant};

use serde_json::{Value as Json, json};

use crate::Arguments;
use crate::rig::harness::Cluster;
use crate::rig::harness::counter::{Increment, contend, most_retries};

const CLIENTS: usize = 32;
const WARM_UP: Duration = Duration::from_secs(1);
/// Every increment is kept, so the time is bounded.
const LONGEST_TIME: Duration = Duration::from_secs(120);

pub(crate) async fn measure(arguments: &Arguments) -> Json {
    let (cluster, time) = (Cluster::found(3, 3).await, arguments.seconds.min(LONGEST_TIME));
    let start = Instant::now() + WARM_UP;
    let end = start + time;
    let clients = contend(cluster.clients(CLIENTS), move |_| Instant::now() >= end).await;
    cluster.assert_replicas_agree().await;

    let is_measured = |increment: &&Increment| (start..end).contains(&increment.ended_at);
    let mut latencies = Vec::from_iter(clients.iter().flatten().filter(is_measured).map(|it| it.latency));
    latencies.sort_unstable();
    let [p50_ms, p99_ms] = [50, 99].map(|percent| {
        latencies.get(latencies.len() * percent / 100).map_or(f64::NAN, |it| it.as_secs_f64() * 1e3)
    });
    let rate = latencies.len() as f64 / time.as_secs_f64();
    let fewest = clients.iter().map(|own| own.iter().filter(is_measured).count()).min().unwrap_or(0);
    let retries = most_retries(&clients);
    arguments.output.say(format_args!(
        "  {CLIENTS} clients: {rate:.0} commits/s, p50 {p50_ms:.2} ms, p99 {p99_ms:.2} ms\n  \
         most retries of one transaction: {retries}; fewest commits of one client: {fewest}"
    ));
    json!({
        "clients": CLIENTS, "commitsPerSecond": rate, "p50Ms": p50_ms, "p99Ms": p99_ms,
        "mostRetries": retries, "fewestCommits": fewest,
    })
}
