//! How DADTKV behaves as keys, callers and time grow, and as load moves.
//!
//! `cargo bench --bench scale [-- NAME… | --help]`. Each measurement gets new clusters of three LMs, and three TMs
//! in each partition, as real processes, and checks its load. The data lies in the system's temporary folder, so `TMPDIR`
//! chooses the disk.

#[path = "../rig/output.rs"]
mod output;
#[path = "../rig/mod.rs"]
mod rig;

mod backup;
mod callers;
mod counter;
mod expiry;
mod follow;
mod interactive;
mod million;
mod operations;
mod partitions;
mod ranges;
mod servers;
mod soak;
mod watches;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Context;
use clap::{Parser, ValueEnum};
use dadtkv_load::limits;
use serde_json::json;

use crate::output::Output;
use crate::rig::Hardware;

#[derive(Clone, Copy, ValueEnum)]
enum Measurement {
    /// The time that leases take to follow a load to another TM
    Follow,
    /// Throughput, memory, checkpoints and a restart with ten times the keys
    Million,
    /// Throughput and seals with ten times the callers
    Callers,
    /// Interactive transactions that contend for one counter
    Counter,
    /// The cost of a commit across partitions, and the work of each server as partitions are added
    Partitions,
    /// Eight hot keys in two partitions, with few callers and with many
    Hot,
    /// A page and a count over a tenth of the keys and over ten times the keys, through each TM
    Pages,
    /// What pollers, a scan and a backup cost the writers in their range
    Stalls,
    /// Workers that take the first key of a short queue and of a long one
    Queue,
    /// The cost of each read as an interactive transaction grows
    Long,
    /// A backup of ten times the keys, and its restore into two partitions
    Backup,
    /// What idle watches, a tenth as many as the keys, cost the writers
    Watches,
    /// How soon a key expires, and what ten times the keys that expire together cost the writers
    Expiry,
    /// A TM that was away, a rolling restart and a replacement, with a large store under a steady load
    Operations,
    /// Memory and disk over a long full load
    Soak,
}

/// Measures DADTKV as keys, callers and time grow
#[derive(Parser)]
struct Arguments {
    /// What to measure
    #[arg(
        value_name = "NAME",
        value_delimiter = ',',
        default_value = "follow,million,callers,counter,partitions,hot,pages,stalls,queue,long,backup,watches,expiry,operations"
    )]
    measurements: Vec<Measurement>,
    /// How long a throughput is measured
    #[arg(long, default_value = "5", value_parser = limits::parse_seconds)]
    seconds: Duration,
    /// How long `soak` lasts
    #[arg(long, default_value = "600", value_parser = limits::parse_seconds)]
    soak_seconds: Duration,
    /// How many callers there are. `callers` compares this with ten times as many
    #[arg(long, default_value_t = 256)]
    callers: usize,
    /// How many keys `uniform` draws from. `million` compares this with ten times as many, and `follow` moves a tenth
    #[arg(long, default_value_t = 100_000)]
    keys: usize,
    /// The size of the store in `operations`
    #[arg(long, value_name = "MB", default_value_t = 1000)]
    store_mb: usize,
    /// How much `operations` writes in a second
    #[arg(long, value_name = "MB", default_value_t = 34)]
    write_mb: usize,
    #[command(flatten)]
    output: Output,
}

async fn measure(arguments: Arguments) -> anyhow::Result<()> {
    let hardware = Hardware::survey();
    arguments.output.say(&hardware);
    let mut report = json!({"hardware": hardware});
    for measurement in &arguments.measurements {
        let name = measurement.to_possible_value().expect("each has a name").get_name().to_owned();
        arguments.output.say(format_args!("\n{name}"));
        let figures = match measurement {
            Measurement::Follow => follow::measure(&arguments).await,
            Measurement::Million => million::measure(&arguments).await,
            Measurement::Callers => callers::measure(&arguments).await,
            Measurement::Counter => Ok(counter::measure(&arguments).await),
            Measurement::Partitions => partitions::measure(&arguments).await,
            Measurement::Hot => partitions::measure_hot_keys(&arguments).await,
            Measurement::Pages => ranges::measure_pages(&arguments).await,
            Measurement::Stalls => ranges::measure_stalls(&arguments).await,
            Measurement::Queue => interactive::measure_queue(&arguments).await,
            Measurement::Long => interactive::measure_long(&arguments).await,
            Measurement::Backup => backup::measure(&arguments).await,
            Measurement::Watches => watches::measure(&arguments).await,
            Measurement::Expiry => expiry::measure(&arguments).await,
            Measurement::Operations => operations::measure(&arguments).await,
            Measurement::Soak => soak::measure(&arguments).await,
        };
        report[&name] = figures.with_context(|| name.clone())?;
    }
    arguments.output.finish(&report);
    Ok(())
}

fn main() -> ExitCode {
    rig::run(measure(Arguments::parse()))
}
