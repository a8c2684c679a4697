//! What an operator does to a large store under a steady load: a TM is away for a moment, every server is restarted in turn, and
//! a TM is replaced.

use std::cell::Cell;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use anyhow::ensure;
use dadtkv_client::{Client, TierStatus, Transaction};
use futures_util::future::join_all;
use serde_json::{Value as Json, json};
use tokio::time::{MissedTickBehavior, interval};

use crate::rig::harness::{Cluster, commit, stored, until};
use crate::{Arguments, rig, servers};

const VALUE_BYTES: usize = 10_000;
/// How many keys one transaction overwrites.
const BATCH: usize = 10;
/// Each has keys of its own, and a client that tries one of the three TMs first.
const WRITERS: usize = 12;
/// How much is written while a TM is away.
const MISSED_BYTES: usize = 30_000_000;

/// The load, and what it has seen since it was last asked.
struct Writers {
    clients: Vec<Client>,
    batch_count: usize,
    counts: [Cell<i64>; WRITERS],
    /// The longest that any one writer has waited for a commit, which no gap between commits can exceed by more than a period.
    longest_wait: Cell<Duration>,
}

impl Writers {
    async fn write(&self, writer: usize, batch: usize) {
        let began_at = Instant::now();
        let key = |index| format!("{writer:02}/{batch:06}/{index}");
        let write = |it: Transaction, index| it.write(key(index), vec![rand::random::<u8>(); VALUE_BYTES]);
        commit(
            &self.clients[writer % 3],
            (0..BATCH).fold(Transaction::new().add(format!("{writer:02}/count"), 1), write),
        )
        .await;
        self.counts[writer].update(|count| count + 1);
        self.longest_wait.update(|longest| longest.max(began_at.elapsed()));
    }

    fn written_bytes(&self) -> usize {
        self.counts.iter().map(|count| count.get() as usize * BATCH * VALUE_BYTES).sum()
    }

    /// A writer that was held up does not make up for it.
    async fn run(&self, writer: usize, bytes_per_second: usize) -> Infallible {
        let mut ticks = interval(Duration::from_secs_f64(
            (WRITERS * BATCH * VALUE_BYTES) as f64 / bytes_per_second as f64,
        ));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            ticks.tick().await;
            self.write(writer, rand::random_range(0..self.batch_count)).await;
        }
    }

    async fn observe(&self, arguments: &Arguments, what: &str, step: impl Future<Output = ()>) -> Json {
        let (began_at, before) = (Instant::now(), self.written_bytes());
        self.longest_wait.take();
        step.await;
        let seconds = began_at.elapsed().as_secs_f64();
        // A call that the step has held up may still be out.
        let counts = self.counts.clone();
        until("every writer to commit", async || {
            self.counts.iter().zip(&counts).all(|(now, then)| now > then)
        })
        .await;
        let rate = (self.written_bytes() - before) as f64 / 1e6 / began_at.elapsed().as_secs_f64();
        let wait_ms = self.longest_wait.get().as_secs_f64() * 1e3;
        arguments
            .output
            .say(format_args!("  {what}: {seconds:.1} s, at {rate:.1} MB/s, longest wait {wait_ms:.0} ms"));
        json!({"seconds": seconds, "mbPerSecond": rate, "longestWaitMs": wait_ms})
    }
}

async fn wait_for_health(cluster: &Cluster) {
    cluster.control("health --wait-ms 85000").await.exits(0);
}

async fn served_mb(cluster: &Cluster) -> f64 {
    let served = async |tm| cluster.metric(tm, "dadtkv_journal_served_bytes_total").await;
    (served("TM1").await + served("TM2").await) / 1e6
}

/// The peak memory of a TM's present process, over the size of its store.
async fn peak_ratio(cluster: &Cluster, tm: &str) -> f64 {
    let Some(TierStatus::Tm(status)) = rig::glance(cluster, tm).await.map(|it| it.tier) else { return 0.0 };
    servers::process(tm).and_then(|process| process.peak_mb()).unwrap_or(f64::NAN) * 1e6
        / status.store_bytes as f64
}

async fn operate(arguments: &Arguments, cluster: &mut Cluster, writers: &Writers) -> Json {
    let (mut ratios, mut restarts) = (Vec::new(), Vec::new());
    let steady = writers.observe(arguments, "nothing", tokio::time::sleep(arguments.seconds)).await;

    ratios.push(peak_ratio(cluster, "TM3").await);
    cluster.stop("TM3").await;
    let (stopped_at, served_before) = (writers.written_bytes(), served_mb(cluster).await);
    let (goal, mut missed_mb, mut fetched_mb) = (stopped_at + MISSED_BYTES, 0.0, 0.0);
    until("the writes that TM3 misses", async || writers.written_bytes() >= goal).await;
    let back = async {
        cluster.revive_all().await;
        missed_mb = (writers.written_bytes() - stopped_at) as f64 / 1e6;
        fetched_mb = served_mb(cluster).await - served_before;
        ratios.push(peak_ratio(cluster, "TM2").await);
        cluster.stop("TM2").await;
    };
    let away = writers.observe(arguments, "TM3 returns, and TM2 stops once it is ready", back).await;
    cluster.revive("TM2");
    wait_for_health(cluster).await;

    for name in cluster.names() {
        ratios.push(peak_ratio(cluster, &name).await);
        let restart = async {
            cluster.stop(&name).await;
            cluster.revive(&name);
            wait_for_health(cluster).await;
        };
        restarts.push(writers.observe(arguments, &format!("a restart of {name}"), restart).await);
    }

    ratios.push(peak_ratio(cluster, "TM3").await);
    let transfers = |cluster: &Cluster| {
        cluster.tms().iter().map(|tm| cluster.log(tm).matches("CheckpointReceived").count()).sum()
    };
    let restart_transfers: usize = transfers(cluster);
    cluster.stop("TM3").await;
    tokio::fs::remove_dir_all(cluster.path("data/TM3")).await.expect("the directory is the benchmark's own");
    let replace = async {
        cluster.control("member replace TM3").await.exits(0);
        cluster.revive("TM3");
        wait_for_health(cluster).await;
    };
    let replacement = writers.observe(arguments, "a replacement of TM3", replace).await;
    let replacement_transfers = transfers(cluster) - restart_transfers;
    for tm in cluster.tms() {
        ratios.push(peak_ratio(cluster, &tm).await);
    }
    ratios.retain(|ratio| *ratio > 0.0);
    arguments.output.say(format_args!(
        "  TM3 fetched {fetched_mb:.0} MB from journals, and {missed_mb:.0} MB were written until it was ready\n  transfers of the store: {restart_transfers} for the \
         restarts, {replacement_transfers} for the replacement\n  peak memory of each TM process, over its store: {ratios:.2?}"
    ));
    json!({
        "steady": steady, "away": away, "missedMb": missed_mb, "fetchedMb": fetched_mb, "restarts": restarts, "replacement": replacement, "peakRatios": ratios,
        "restartTransfers": restart_transfers, "replacementTransfers": replacement_transfers,
    })
}

pub(crate) async fn measure(arguments: &Arguments) -> anyhow::Result<Json> {
    let mut cluster = Cluster::new(3, 3, "").with_metrics().started().await;
    let batch_count = (arguments.store_mb * 1_000_000).div_ceil(WRITERS * BATCH * VALUE_BYTES).max(1);
    let (counts, longest_wait) = Default::default();
    let writers = Writers { clients: cluster.clients(3), batch_count, counts, longest_wait };
    let fill = async |writer| {
        for batch in 0..batch_count {
            writers.write(writer, batch).await;
        }
    };
    join_all((0..WRITERS).map(fill)).await;
    cluster.assert_replicas_agree().await;

    let report = tokio::select! {
        report = operate(arguments, &mut cluster, &writers) => report,
        _ = join_all((0..WRITERS).map(|writer| writers.run(writer, arguments.write_mb.max(1) * 1_000_000))) => unreachable!(),
    };
    for (writer, count) in writers.counts.iter().enumerate() {
        let found = stored(&cluster.client_at("TM3"), &[&format!("{writer:02}/count")]).await[0];
        ensure!(
            found.is_some_and(|it| (0..=1).contains(&(it - count.get()))),
            "writer {writer} finds {found:?} of its commits"
        );
    }
    cluster.assert_replicas_agree().await;
    Ok(report)
}
