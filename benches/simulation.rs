//! How much faster the demo runs simulated than on real processes.
//!
//! `cargo bench --bench simulation`. Each time is that of the whole command, with its verdict and its report.

#[path = "../tests/it/harness/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
mod harness;
#[path = "rig/output.rs"]
mod output;

use std::process::{Command, ExitCode};
use std::time::Instant;

use anyhow::ensure;
use clap::Parser;
use serde_json::json;

use self::harness::Site;

/// How many seeds are simulated. The slowest counts.
const SEEDS: u64 = 10;
const LEAST_RATIO: f64 = 20.0;

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    output: output::Output,
}

fn seconds(site: &Site, out: &str, options: &[&str]) -> anyhow::Result<f64> {
    let mut command = Command::new(harness::current_binary());
    command.arg("run").arg(site.path("configuration.txt")).arg("--out").arg(site.path(out)).args(options);
    let (began, finished) = (Instant::now(), command.output()?);
    ensure!(finished.status.success(), "the demo failed: {}", String::from_utf8_lossy(&finished.stdout));
    Ok(began.elapsed().as_secs_f64())
}

fn main() -> anyhow::Result<ExitCode> {
    let (Arguments { output }, site) = (Arguments::parse(), Site::copy_of(env!("CARGO_MANIFEST_DIR")));
    let (real, mut simulated) = (seconds(&site, "real", &[])?, 0.0);
    for seed in (0..SEEDS).map(|seed| seed.to_string()) {
        simulated = seconds(&site, &seed, &["--simulate", "--seed", &seed])?.max(simulated);
    }
    let ratio = real / simulated;
    output.say(format_args!(
        "real {real:.1} s, simulated at most {:.0} ms: {ratio:.0} times faster",
        1000.0 * simulated
    ));
    output.finish(&json!({"realSeconds": real, "simulatedSeconds": simulated, "ratio": ratio}));
    Ok(if ratio >= LEAST_RATIO { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
