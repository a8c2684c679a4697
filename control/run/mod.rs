//! `control run`: starts every server and client as its own process, plays the slots, and ends with a
//! verdict.

mod crash_points;
mod director;
mod ending;
mod narrator;
mod recorder;
mod summary;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use dadtkv_scenario::Scenario;

use self::director::Director;
use crate::live::LiveOption;
use crate::{BadArguments, client, output, supervision};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The configuration file
    config: PathBuf,
    /// Run each script once, and end when all have finished or the slots are over
    #[arg(long)]
    once: bool,
    /// Make slots and waits this many times shorter
    #[arg(long, value_name = "N", default_value_t = 1.0, value_parser = client::parse_speed)]
    speed: f64,
    /// When lease requests are decided
    #[arg(long, value_enum, default_value_t = Epochs::OnDemand)]
    epochs: Epochs,
    /// Start slot 1 at the time on the T line, and not as soon as every server is ready
    #[arg(long)]
    at_wall_time: bool,
    /// One more folder in which to look for scripts; may be repeated
    #[arg(long, value_name = "DIR")]
    scripts: Vec<PathBuf>,
    /// Where the report, logs, data and the history go [default: a new folder under runs/]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print the verdict as JSON, and all else on standard error
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    live: LiveOption,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Epochs {
    /// As soon as a request waits
    OnDemand,
    /// At the start of the next slot
    PerSlot,
}

pub(crate) async fn main(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let mut scenario = Scenario::load(&arguments.config, &arguments.scripts)?;
    if arguments.at_wall_time && scenario.wall_time.is_none() {
        let config = arguments.config.display();
        return Err(BadArguments(format!("--at-wall-time needs a T line, and {config} has none")).into());
    }
    scenario.warnings.iter().for_each(|warning| output::note(format_args!("warning: {warning}")));
    supervision::localize(&mut scenario.cluster)?;
    let folder = make_folder(arguments.out.as_deref())?;

    let summary = Director::new(&scenario, &arguments, folder).await?.run().await?;
    match arguments.json {
        true => output::print(summary.to_json())?,
        false => output::print(&summary)?,
    };
    Ok(if summary.is_good() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Makes the run's folder, with `data` and `logs` in it.
fn make_folder(out: Option<&Path>) -> anyhow::Result<PathBuf> {
    let time = jiff::ZonedDateTime::now().strftime("%Y-%m-%d-%H%M%S").to_string();
    for attempt in 1.. {
        let name = if attempt == 1 { time.clone() } else { format!("{time}-{attempt}") };
        let folder = out.map_or_else(|| Path::new("runs").join(name), Path::to_owned);
        let failed = || format!("cannot create the run's folder {}", folder.display());
        std::fs::create_dir_all(folder.join("logs")).with_context(failed)?;
        // Making `data` is what claims the folder. A verdict needs a store that started empty.
        match std::fs::create_dir(folder.join("data")) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists && out.is_none() => {}
            Err(error) if error.kind() == ErrorKind::AlreadyExists => break,
            made => return made.with_context(failed).map(|()| folder),
        }
    }
    let out = out.unwrap_or(Path::new("runs")).display();
    Err(BadArguments(format!("{out} holds the data of an earlier run; remove it, or give another --out"))
        .into())
}
