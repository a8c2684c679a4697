//! What the benchmarks share: a load on servers that are child processes, and what it costs them.

#[path = "../../tests/it/harness/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
pub(crate) mod harness;
pub(crate) mod processes;

mod hardware;

use std::process::ExitCode;
use std::time::{Duration, Instant};

use dadtkv_client::{Status, StatusQuery, TierStatus};
use dadtkv_load::{
    ApplicationPlan, ApplicationStore, Checked, Figures, Library, Load, Plan, Store, Workload,
};
use serde::Serialize;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{sleep, sleep_until};

pub(crate) use self::hardware::Hardware;
use self::harness::Cluster;
use self::processes::Process;

/// The callers of both stores share the cores with their servers, so they should cost little.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// With a key's seven digits, it makes 16 bytes.
pub(crate) const PREFIX: &str = "workload/";
/// Time for connections to open and for leases to settle, unless the measured time is shorter.
pub(crate) const WARM_UP: Duration = Duration::from_secs(1);
/// The warm-up of a workload in which all callers share many keys.
const UNIFORM_WARM_UP: Duration = Duration::from_secs(2);
/// Finding the servers holds the callers up. This keeps that out of the gaps.
const SETTLING: Duration = Duration::from_millis(50);

/// One load, measured and checked.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Sample {
    #[serde(flatten)]
    pub(crate) figures: Figures,
    #[serde(flatten)]
    pub(crate) usage: Usage,
    #[serde(flatten)]
    pub(crate) checked: Checked,
}

/// What a stretch of load cost.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Usage {
    /// The cores that all servers kept busy.
    pub(crate) server_cores: f64,
    pub(crate) caller_cores: f64,
    /// The sum of the servers' peaks, since their start.
    pub(crate) server_peak_mb: f64,
}

pub(crate) fn plan(workload: Workload, caller_count: usize, key_count: usize) -> anyhow::Result<Plan> {
    Ok(Plan::new(workload, PREFIX, caller_count, key_count)?)
}

/// One client for each TM, which tries that TM first.
pub(crate) fn libraries(cluster: &Cluster) -> Vec<Library> {
    cluster.tms().iter().map(|tm| Library::new(cluster.client_via(tm))).collect()
}

/// Starts a load, and returns when it is time to measure it for `time`.
pub(crate) async fn warm_up(plan: &Plan, stores: &[impl Store], time: Duration) -> anyhow::Result<Load> {
    let load = Load::start(plan, stores).await?;
    sleep(time.min(if plan.workload() == Workload::Uniform { UNIFORM_WARM_UP } else { WARM_UP })).await;
    Ok(load)
}

/// What it costs while `stretch` runs. The servers are all children of this process but `callers`.
async fn usage_of<T>(callers: Process, stretch: impl AsyncFnOnce() -> T) -> (T, Usage) {
    let servers = Vec::from_iter(processes::children().into_iter().filter(|child| *child != callers));
    sleep(SETTLING).await;
    let servers_seconds = || servers.iter().map(Process::cpu_seconds).sum::<f64>();
    let (before, began_at) = ((servers_seconds(), callers.cpu_seconds()), Instant::now());
    let result = stretch().await;
    let seconds = began_at.elapsed().as_secs_f64();
    let usage = Usage {
        server_cores: (servers_seconds() - before.0) / seconds,
        caller_cores: (callers.cpu_seconds() - before.1) / seconds,
        server_peak_mb: servers.iter().filter_map(Process::peak_mb).sum(),
    };
    (result, usage)
}

#[allow(dead_code, reason = "only the comparison with etcd has loads of its own")]
pub(crate) async fn usage_between(from: Instant, until: Instant, callers: Process) -> Usage {
    sleep_until((from - 2 * SETTLING).into()).await;
    usage_of(callers, async || sleep_until(until.into()).await).await.1
}

/// What `load` does and costs while `stretch` runs.
pub(crate) async fn observe<C>(load: &Load<C>, stretch: impl AsyncFnOnce()) -> (Figures, Usage) {
    usage_of(Process::own(), async || {
        load.take_figures();
        stretch().await;
        load.take_figures()
    })
    .await
}

pub(crate) async fn measure(plan: &Plan, stores: &[impl Store], time: Duration) -> anyhow::Result<Sample> {
    let load = warm_up(plan, stores, time).await?;
    let (figures, usage) = observe(&load, async || sleep(time).await).await;
    Ok(Sample { figures, usage, checked: load.finish(&stores[0]).await? })
}

#[allow(dead_code, reason = "only the comparison with etcd runs applications")]
pub(crate) async fn measure_application(
    plan: &ApplicationPlan,
    stores: &[impl ApplicationStore],
    time: Duration,
) -> anyhow::Result<Sample> {
    let load = Load::start_application(plan, stores).await?;
    sleep(time.min(WARM_UP)).await;
    let (figures, usage) = observe(&load, async || sleep(time).await).await;
    Ok(Sample { figures, usage, checked: load.finish_application(&stores[0]).await? })
}

/// A server's view with no list and no digest, which costs it next to nothing.
pub(crate) async fn glance(cluster: &Cluster, name: &str) -> Option<Status> {
    let mut query = StatusQuery::default();
    query.limit = 0;
    dadtkv_client::status(&cluster.endpoint(name), &query).await.ok()
}

/// How many keys a TM says that it holds leases on.
pub(crate) async fn lease_count(cluster: &Cluster, tm: &str) -> Option<usize> {
    let TierStatus::Tm(status) = glance(cluster, tm).await?.tier else { return None };
    Some(status.lease_count as usize)
}

/// Runs a benchmark. A signal drops it, which ends its servers and removes their folders.
pub(crate) fn run(benchmark: impl Future<Output = anyhow::Result<()>>) -> ExitCode {
    // One thread, as each server has, so that the callers leave the other cores to the store.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let result = runtime.expect("the system has room for a runtime").block_on(async {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        tokio::select! {
            biased;
            _ = interrupt.recv() => anyhow::bail!("interrupted"),
            _ = terminate.recv() => anyhow::bail!("terminated"),
            result = benchmark => result,
        }
    });
    result.map(|()| ExitCode::SUCCESS).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
