//! A long full load of `uniform`. Memory and disk rise and fall with checkpoints, so each period reports the
//! most that its samples show.

use std::time::Duration;

use dadtkv_load::Workload;
use serde_json::{Value as Json, json};
use tokio::time::sleep;

use crate::Arguments;
use crate::rig;
use crate::rig::harness::Cluster;
use crate::servers::{self, seal_count, summary};

/// A soak of under ten minutes is cut into ten periods instead.
const PERIOD: Duration = Duration::from_secs(60);
const FEWEST_PERIODS: u32 = 10;
const SAMPLES_PER_PERIOD: u32 = 60;

pub(crate) async fn measure(arguments: &Arguments) -> anyhow::Result<Json> {
    let plan = rig::plan(Workload::Uniform, arguments.callers, arguments.keys)?;
    let period_count = FEWEST_PERIODS.max(arguments.soak_seconds.div_duration_f64(PERIOD).round() as u32);
    let period = arguments.soak_seconds / period_count;
    let mut cluster = Cluster::found(3, 3).await;
    let (names, stores, earlier_seals) = (cluster.names(), rig::libraries(&cluster), seal_count(&cluster));
    let processes = Vec::from_iter(names.iter().map(|name| servers::process(name)));
    let load = rig::warm_up(&plan, &stores, period).await?;
    arguments.output.say(format_args!("  sizes are those of {}", names.join(", ")));

    let (mut periods, mut seconds) = (Vec::new(), 0.0);
    load.take_figures();
    for _ in (0..period_count).take_while(|_| !load.has_failed()) {
        let (mut memory_mb, mut disk_mb) = (vec![f64::NAN; names.len()], vec![f64::NAN; names.len()]);
        for _ in 0..SAMPLES_PER_PERIOD {
            sleep(period / SAMPLES_PER_PERIOD).await;
            for (index, name) in names.iter().enumerate() {
                let resident_mb = processes[index].as_ref().and_then(|it| it.memory_mb("VmRSS:"));
                memory_mb[index] = memory_mb[index].max(resident_mb.unwrap_or(f64::NAN));
                disk_mb[index] = disk_mb[index].max(servers::disk_mb(&cluster, name));
            }
        }
        cluster.assert_none_died();
        let figures = load.take_figures();
        seconds += figures.seconds;
        let summary = summary(&figures);
        arguments.output.say(format_args!(
            "  {seconds:4.0} s: memory {memory_mb:3.0?} MB, disk {disk_mb:3.0?} MB; {summary}"
        ));
        periods.push(
            json!({"endSeconds": seconds, "memoryMb": memory_mb, "diskMb": disk_mb, "figures": figures}),
        );
    }
    let checked = load.finish(&stores[0]).await?;
    cluster.assert_replicas_agree().await;
    let seals = seal_count(&cluster) - earlier_seals;
    arguments.output.say(format_args!("  seals: {seals}"));
    Ok(json!({"servers": names, "periods": periods, "seals": seals, "checked": checked}))
}
