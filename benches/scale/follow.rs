//! All callers move from one TM to another. The time runs until that one's status shows a lease on every key.

use std::time::{Duration, Instant};

use dadtkv_load::{Library, Plan, Workload};
use serde_json::{Value as Json, json};
use tokio::time::sleep;

use crate::Arguments;
use crate::rig::harness::{Cluster, until};
use crate::rig::{self, lease_count};
use crate::servers::summary;

/// Leases that have not followed by then are reported as such.
const LONGEST_WAIT: Duration = Duration::from_secs(20);
const POLL: Duration = Duration::from_millis(20);

pub(crate) async fn measure(arguments: &Arguments) -> anyhow::Result<Json> {
    let mut cases = Vec::new();
    for workload in [Workload::Latency, Workload::Hot, Workload::Local, Workload::Uniform] {
        cases.push(follow(&rig::plan(workload, arguments.callers, arguments.keys / 10)?, arguments).await?);
    }
    Ok(cases.into())
}

async fn follow(plan: &Plan, arguments: &Arguments) -> anyhow::Result<Json> {
    let (cluster, key_count) = (Cluster::found(3, 3).await, plan.keys().len());
    // Each client knows one TM, so that it cannot go to the leases instead.
    let [old, new] = ["TM1", "TM2"].map(|tm| [Library::new(cluster.client_at(tm))]);
    let mut load = rig::warm_up(plan, &old, arguments.seconds).await?;
    until("TM1 to hold every key", async || lease_count(&cluster, "TM1").await == Some(key_count)).await;

    load.move_to(&new).await;
    load.take_figures();
    let (moved_at, mut held) = (Instant::now(), 0);
    while held < key_count && moved_at.elapsed() < LONGEST_WAIT && !load.has_failed() {
        sleep(POLL).await;
        held = lease_count(&cluster, "TM2").await.unwrap_or(held);
    }
    let (seconds, meanwhile) = (moved_at.elapsed().as_secs_f64(), load.take_figures());
    let checked = load.finish(&new[0]).await?;

    let (workload, summary) = (plan.workload(), summary(&meanwhile));
    arguments
        .output
        .say(format_args!("  {workload}: {held} of {key_count} leases after {seconds:.2} s; {summary}"));
    Ok(json!({
        "workload": workload.name(), "keys": key_count, "followedKeys": held,
        "followSeconds": (held >= key_count).then_some(seconds), "meanwhile": meanwhile, "checked": checked,
    }))
}
