//! What a well-behaved client notices of a misbehaving one.
//!
//! `cargo bench --bench isolation [-- NAME… | --help]`. Each case gets a new cluster of three TMs and three LMs, as
//! real processes. The well-behaved client is measured first on the quiet cluster, and then beside the misbehaving one.

#[path = "../rig/output.rs"]
mod output;
#[path = "../rig/mod.rs"]
#[allow(dead_code, reason = "the other benchmarks use the rest")]
mod rig;

mod bystander;
mod cases;
mod clocks;
mod loads;
mod stalls;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::{Parser, ValueEnum};
use dadtkv_load::limits;
use serde_json::{Value as Json, json};
use tokio::time::{sleep, timeout};

use crate::bystander::Bystander;
use crate::cases::{Case, Setting};
use crate::output::Output;
use crate::rig::Hardware;

/// The longest stall that passes.
const LONGEST_STALL_MS: f64 = 1000.0;
/// How much longer than its time a case may take, for the work that it has begun. Then the case is cut short.
const OVERTIME: Duration = Duration::from_secs(30);

/// Measures a well-behaved client beside each kind of misbehaving one
#[derive(Parser)]
struct Arguments {
    /// The cases to run [default: all]
    #[arg(value_name = "NAME", value_delimiter = ',')]
    cases: Vec<Case>,
    /// How long the misbehaviour lasts. The quiet cluster is measured for half as long
    #[arg(long, default_value = "5", value_parser = limits::parse_seconds)]
    seconds: Duration,
    /// How many leases the TM has in the case `status`
    #[arg(long, default_value_t = 1_000_000)]
    leases: usize,
    /// Run the servers from this `control` binary
    #[arg(long, value_name = "PATH")]
    binary: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

/// The figures of one case, and whether it passes.
async fn measure(case: Case, name: &str, arguments: &Arguments) -> anyhow::Result<(Json, bool)> {
    let setting = Setting::prepare(case, arguments).await?;
    let mut bystander = Bystander::start(&setting.cluster).await;
    sleep(arguments.seconds / 2).await;
    let quiet = bystander.take_figures().await;
    let note = timeout(arguments.seconds + OVERTIME, setting.misbehave(case, arguments.seconds)).await;
    let note = note.unwrap_or_else(|_| Ok("the case was cut short".to_owned()))?;
    let (beside, servers) = (bystander.take_figures().await, rig::processes::children());
    let peaks_mb = Vec::from_iter(servers.iter().filter_map(|server| server.peak_mb()));
    let (ratio, peak_mb) = (beside.p99_ms / quiet.p99_ms, peaks_mb.iter().copied().fold(0.0, f64::max));
    let ended = setting.cluster.names().len().saturating_sub(peaks_mb.len());
    arguments.output.say(format_args!(
        "{name:<18}{:>10.1}{:>10.1}{ratio:>8.1}{:>10.0}{:>8}{:>9.0}  {note}",
        quiet.p99_ms, beside.p99_ms, beside.longest_ms, beside.failed, peak_mb
    ));
    beside
        .first_failure
        .iter()
        .for_each(|cause| arguments.output.say(format_args!("  the first failure: {cause}")));
    if ended > 0 {
        arguments.output.say(format_args!("  {ended} of the servers ended"));
    }
    let passes = beside.failed == 0 && beside.longest_ms < LONGEST_STALL_MS && ended == 0;
    let figures = json!({
        "quiet": quiet, "beside": beside, "p99Ratio": ratio, "serverPeakMb": peak_mb, "serversEnded": ended, "note": note,
    });
    Ok((figures, passes))
}

async fn measure_all(arguments: Arguments) -> anyhow::Result<()> {
    let hardware = Hardware::survey();
    arguments.output.say(&hardware);
    arguments.output.say("case               quiet p99    p99 ms   ratio  stall ms  failed  peak MB");
    let (mut report, mut failures) = (json!({"hardware": hardware}), Vec::new());
    for &case in if arguments.cases.is_empty() { Case::value_variants() } else { &arguments.cases } {
        let name = case.to_possible_value().expect("each has a name").get_name().to_owned();
        let (figures, passes) = measure(case, &name, &arguments).await.with_context(|| name.clone())?;
        report[&name] = figures;
        failures.extend((!passes).then_some(name));
    }
    arguments.output.finish(&report);
    ensure!(
        failures.is_empty(),
        "a call failed or took a second, or a server ended, in {}",
        failures.join(", ")
    );
    Ok(())
}

fn main() -> ExitCode {
    rig::run(measure_all(Arguments::parse()))
}
