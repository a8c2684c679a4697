//! Throughput with ten times the callers, and the seals that load alone causes. No server fails here.

use dadtkv_load::Workload;
use serde_json::{Value as Json, json};

use crate::Arguments;
use crate::rig::harness::Cluster;
use crate::rig::{self, Sample};
use crate::servers::{seal_count, summary};

pub(crate) async fn measure(arguments: &Arguments) -> anyhow::Result<Json> {
    let mut report = json!({});
    for workload in [Workload::Local, Workload::Hot, Workload::Uniform] {
        let (few, few_report) = run(workload, arguments.callers, arguments).await?;
        let (many, many_report) = run(workload, 10 * arguments.callers, arguments).await?;
        let ratio = many.figures.commits_per_second / few.figures.commits_per_second;
        arguments.output.say(format_args!("  {workload}: {ratio:.2} of the throughput"));
        report[workload.name()] = json!({"throughputRatio": ratio, "few": few_report, "many": many_report});
    }
    Ok(report)
}

async fn run(workload: Workload, callers: usize, arguments: &Arguments) -> anyhow::Result<(Sample, Json)> {
    let plan = rig::plan(workload, callers, arguments.keys)?;
    let mut cluster = Cluster::found(3, 3).await;
    let earlier_seals = seal_count(&cluster);
    let sample = rig::measure(&plan, &rig::libraries(&cluster), arguments.seconds).await?;
    let seals = seal_count(&cluster) - earlier_seals;
    cluster.assert_none_died();
    cluster.assert_replicas_agree().await;
    arguments
        .output
        .say(format_args!("  {workload}, {callers} callers: {}; seals: {seals}", summary(&sample.figures)));
    Ok((sample, json!({"callers": callers, "seals": seals, "sample": sample})))
}
