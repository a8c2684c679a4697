//! `control run`: plays the slots of a scenario, and ends with a verdict.
//!
//! The `director` starts every server and client as its own process, and the `simulation` has them all in this one. Both tell
//! one [`Observer`] what happens, so the two have the same transcript, verdict and report.

mod director;
mod ending;
mod faults;
mod narrator;
mod observer;
mod recorder;
mod routes;
mod score;
mod settings;
mod simulation;
mod summary;
mod survivors;
mod transcript;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::atomic::AtomicBool;

use anyhow::Context;
use dadtkv_scenario::Scenario;

use self::director::Director;
use self::narrator::{Narrator, Verbosity};
pub(crate) use self::observer::Observer;
pub(crate) use self::settings::{Choices, Settings};
pub(crate) use self::simulation::simulate;
pub(crate) use self::summary::Summary;
use crate::live::{Live, LiveOption};
use crate::supervision::Servers;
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
    /// Play the scenario on simulated time in this one process; the seed then fixes everything
    #[arg(long, conflicts_with_all = ["at_wall_time", "live"])]
    simulate: bool,
    #[command(flatten)]
    choices: Choices,
    /// Print every line of the transcript
    #[arg(long)]
    all: bool,
    /// Start slot 1 at the time on the T line, and not as soon as every server is ready
    #[arg(long)]
    at_wall_time: bool,
    /// Where the report, the transcript, the history, logs and data go [default: a new folder under runs/]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print the verdict as JSON, and all else on standard error
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    live: LiveOption,
}

pub(crate) async fn main(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let (scenario, settings) = arguments.choices.load(&arguments.config)?;
    let settings = Settings {
        once: arguments.once,
        speed: arguments.speed,
        is_simulated: arguments.simulate,
        ..settings
    };
    if arguments.at_wall_time && scenario.wall_time.is_none() {
        let config = arguments.config.display();
        return Err(BadArguments(format!("--at-wall-time needs a T line, and {config} has none")).into());
    }
    if let Some(broken) = settings.broken.filter(|_| !settings.is_simulated) {
        return Err(BadArguments(format!("only a simulation can break {broken}, so give --simulate")).into());
    }
    let is_json = arguments.json;
    let summary = match settings.is_simulated {
        true => {
            supervision::interruptible(move |stop| arguments.simulate(&scenario, settings, stop)).await??
        }
        false => arguments.direct(scenario, settings).await?,
    };
    match is_json {
        true => output::print(summary.to_json())?,
        false => output::print(&summary)?,
    };
    Ok(if summary.is_good() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

impl Arguments {
    fn narrator(&self, scenario: &Scenario, folder: &Path, live: Live) -> anyhow::Result<Narrator> {
        let verbosity = match (self.all, self.once) {
            (true, _) => Verbosity::All,
            (false, true) => Verbosity::Results,
            (false, false) => Verbosity::Paced,
        };
        Narrator::new(scenario, folder, live, verbosity, self.json)
    }

    async fn direct(&self, mut scenario: Scenario, settings: Settings) -> anyhow::Result<Summary> {
        supervision::localize(&mut scenario.cluster)?;
        let folder = claim_folder(self.out.as_deref())?;
        std::fs::create_dir_all(folder.join("logs")).with_context(|| cannot_create(&folder))?;
        let servers = Servers::new(&scenario.cluster, &folder, folder.join("data"))?;
        let live = self.live.start(&servers.contacts, settings.cast(&scenario)).await?;
        let observer =
            Observer::with_files(&scenario, settings, &folder, self.narrator(&scenario, &folder, live)?)?;
        let wall_time = scenario.wall_time.filter(|_| self.at_wall_time);
        Director::new(&scenario, settings, servers, &folder, observer)?.run(wall_time).await
    }

    fn simulate(
        &self,
        scenario: &Scenario,
        settings: Settings,
        stop: &AtomicBool,
    ) -> anyhow::Result<Summary> {
        let folder = claim_folder(self.out.as_deref())?;
        let narrator = self.narrator(scenario, &folder, Live::default())?;
        narrator.say(format_args!(
            "The cluster is simulated from seed {}. Its files are in {}.",
            settings.seed,
            folder.display()
        ));
        simulate(scenario, settings, Observer::with_files(scenario, settings, &folder, narrator)?, stop)
    }
}

fn cannot_create(folder: &Path) -> String {
    format!("cannot create the run's folder {}", folder.display())
}

/// A folder under `runs` that is named for this moment.
pub(crate) fn dated_folder() -> PathBuf {
    Path::new("runs").join(jiff::ZonedDateTime::now().strftime("%Y-%m-%d-%H%M%S").to_string())
}

/// `path`, and then the same with `-2`, `-3` and so on.
pub(crate) fn numbered(path: PathBuf) -> impl Iterator<Item = PathBuf> {
    (1..).map(
        move |number| if number == 1 { path.clone() } else { format!("{}-{number}", path.display()).into() },
    )
}

/// Makes the run's folder. Making `data` in it is what claims it, since a verdict needs a store that started empty.
fn claim_folder(out: Option<&Path>) -> anyhow::Result<PathBuf> {
    let dated = numbered(dated_folder()).take_while(|_| out.is_none());
    for folder in out.map(Path::to_owned).into_iter().chain(dated) {
        std::fs::create_dir_all(&folder).with_context(|| cannot_create(&folder))?;
        match std::fs::create_dir(folder.join("data")) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            made => return made.with_context(|| cannot_create(&folder)).map(|()| folder),
        }
    }
    let out = out.unwrap_or(Path::new("runs")).display();
    Err(BadArguments(format!("{out} holds the data of an earlier run; remove it, or give another --out"))
        .into())
}
