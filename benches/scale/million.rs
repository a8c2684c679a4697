//! `uniform` on ten times the keys: its throughput, the TMs' memory, the gaps while checkpoints are written,
//! and a restart.

use std::time::{Duration, Instant};

use dadtkv_client::{Status, TierStatus};
use dadtkv_load::{Load, Workload};
use serde_json::{Value as Json, json};
use tokio::time::sleep;

use crate::Arguments;
use crate::rig;
use crate::rig::harness::{Cluster, until};
use crate::servers::{self, checkpoint_counts, summary};

/// How long the load goes on for the sake of a checkpoint at every TM.
const LONGEST_WAIT: Duration = Duration::from_secs(90);
/// The log shows only when a checkpoint begins. This is the time given to the last one.
const CHECKPOINT_TIME: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(250);

pub(crate) async fn measure(arguments: &Arguments) -> anyhow::Result<Json> {
    let Arguments { callers, keys, seconds, .. } = *arguments;
    let (few, many) = (keys, keys.saturating_mul(10));
    let plans = [rig::plan(Workload::Uniform, callers, few)?, rig::plan(Workload::Uniform, callers, many)?];
    let baseline = {
        let cluster = Cluster::found(3, 3).await;
        rig::measure(&plans[0], &rig::libraries(&cluster), seconds).await?
    };
    arguments.output.say(format_args!("  {few} keys: {}", summary(&baseline.figures)));

    let mut cluster = Cluster::found(3, 3).await;
    let stores = rig::libraries(&cluster);
    let load = rig::warm_up(&plans[1], &stores, seconds).await?;
    let (figures, usage) = rig::observe(&load, async || sleep(seconds).await).await;
    let ratio = figures.commits_per_second / baseline.figures.commits_per_second;
    arguments.output.say(format_args!("  {many} keys: {}; {ratio:.2} of the throughput", summary(&figures)));
    let checkpoints = watch_checkpoints(&cluster, &load, arguments).await;
    let checked = load.finish(&stores[0]).await?;

    let peaks_mb = Vec::from_iter(cluster.tms().iter().map(|tm| peak_mb(tm)));
    arguments.output.say(format_args!("  peak memory of each TM: {peaks_mb:.0?} MB"));
    let restart = restart(&mut cluster, many, arguments).await;
    cluster.assert_replicas_agree().await;
    Ok(json!({
        "keys": many, "throughputRatio": ratio, "baseline": baseline, "figures": figures, "usage": usage,
        "checked": checked, "checkpoints": checkpoints, "tmPeakMb": peaks_mb, "restart": restart,
    }))
}

fn peak_mb(tm: &str) -> f64 {
    servers::process(tm).and_then(|process| process.peak_mb()).unwrap_or(f64::NAN)
}

async fn watch_checkpoints(cluster: &Cluster, load: &Load, arguments: &Arguments) -> Json {
    let (before, began_at) = (checkpoint_counts(cluster), Instant::now());
    let begun =
        || Vec::from_iter(checkpoint_counts(cluster).iter().zip(&before).map(|(now, then)| now - then));
    load.take_figures();
    while begun().contains(&0) && began_at.elapsed() < LONGEST_WAIT && !load.has_failed() {
        sleep(POLL).await;
    }
    sleep(CHECKPOINT_TIME).await;
    let (figures, counts) = (load.take_figures(), begun());
    let (seconds, summary) = (figures.seconds, summary(&figures));
    arguments
        .output
        .say(format_args!("  {seconds:.1} s in which the TMs began {counts:?} checkpoints: {summary}"));
    json!({"counts": counts, "figures": figures})
}

/// Kills the TM with the most leases, and takes the time from its start until it is ready with every key.
async fn restart(cluster: &mut Cluster, key_count: usize, arguments: &Arguments) -> Json {
    let mut holders = Vec::new();
    for tm in cluster.tms() {
        holders.push((rig::lease_count(cluster, &tm).await, tm));
    }
    let (_, tm) = holders.into_iter().max().expect("there are TMs");
    let earlier_seals = servers::seal_count(cluster);
    cluster.kill(&tm);
    let began_at = Instant::now();
    cluster.revive(&tm);
    let is_back = async || match rig::glance(cluster, &tm).await {
        Some(Status { ready, tier: TierStatus::Tm(it), .. }) => ready && it.key_count == key_count as u64,
        _ => false,
    };
    until("the TM to be ready", is_back).await;
    let (seconds, peak_mb) = (began_at.elapsed().as_secs_f64(), peak_mb(&tm));
    let seals = servers::seal_count(cluster) - earlier_seals;
    arguments.output.say(format_args!(
        "  {tm} restarted in {seconds:.2} s, with a peak of {peak_mb:.0} MB; seals: {seals}"
    ));
    json!({"tm": tm, "seconds": seconds, "peakMb": peak_mb, "seals": seals})
}
