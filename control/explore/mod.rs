//! `control explore`: simulates a scenario's scripts under many random schedules of faults, and shrinks those that fail.

mod fault;
mod replay;
mod schedule;
mod trial;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use anyhow::bail;
use dadtkv_scenario::{Expected, Scenario};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use self::trial::{Failure, Trials};
use crate::run::{self, Choices, Settings, Summary};
use crate::{BadArguments, output, supervision};

/// How many failures are shrunk and written. More would mostly show the same again.
const KEPT_FAILURES: usize = 3;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The configuration file, whose own faults are left out
    config: PathBuf,
    /// How many schedules to simulate, from consecutive seeds
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u64).range(1..))]
    runs: u64,
    #[command(flatten)]
    choices: Choices,
    /// Where the configurations that replay failures go [default: a new folder under runs/]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print the result as JSON, and all else on standard error
    #[arg(long)]
    json: bool,
}

/// What the schedules so far have shown.
#[derive(Default)]
struct Findings {
    run_count: u64,
    failed_count: u64,
    commit_count: u64,
    /// The gravest failures, and among equals those of the first seeds.
    kept: Vec<Failure>,
    /// The expectations that no schedule has tested, once there has been one.
    untested: Option<BTreeSet<String>>,
}

impl Findings {
    fn add(&mut self, summary: &Summary, failure: Option<Failure>) {
        self.run_count += 1;
        self.failed_count += u64::from(failure.is_some());
        self.commit_count += summary.tallies.total.committed;
        self.kept.extend(failure);
        self.kept.sort_by_key(|failure| (failure.kind, failure.seed));
        self.kept.truncate(KEPT_FAILURES);
        let untested = summary.expectations.iter().filter(|it| it.test.is_none());
        let untested = BTreeSet::from_iter(untested.map(ToString::to_string));
        self.untested.get_or_insert_with(|| untested.clone()).retain(|it| untested.contains(it));
    }
}

pub(crate) async fn main(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let (mut scenario, settings) = arguments.choices.load(&arguments.config)?;
    if scenario.scripted_clients.is_empty() {
        bail!(BadArguments(format!(
            "{} has no client, so there is nothing to explore",
            arguments.config.display()
        )));
    }
    scenario.expectations.retain(|it| !matches!(it.expected, Expected::Commits { .. }));
    supervision::interruptible(move |interrupt| arguments.explore(&scenario, settings, interrupt)).await?
}

impl Arguments {
    fn say(&self, line: String) -> anyhow::Result<()> {
        match self.json {
            true => output::note(line),
            false => _ = output::print(line)?,
        }
        Ok(())
    }

    fn explore(
        &self,
        scenario: &Scenario,
        settings: Settings,
        interrupt: &AtomicBool,
    ) -> anyhow::Result<ExitCode> {
        let trials = Trials::new(scenario, settings, interrupt)?;
        let Findings { run_count, failed_count, commit_count, kept, untested } =
            self.search(&trials, settings.seed)?;
        let warnings =
            Vec::from_iter(trials.warning.clone().into_iter().chain(untested.into_iter().flatten()));
        warnings.iter().for_each(|warning| output::note(format_args!("warning: {warning}")));
        let seed = settings.seed;
        self.say(format!("Schedules from seed {seed}: {run_count} run, {failed_count} failed, {commit_count} commits in all."))?;

        let (out, mut failures) = (self.out.clone().unwrap_or_else(run::dated_folder), Vec::new());
        for found in kept {
            let (fault_count, failure) = (found.faults.len(), trials.shrink(found)?);
            let (path, lines) = (replay::write(&trials, &failure, &out)?, trials.lines(&failure.faults));
            let lines = String::from_iter(lines.lines().map(|line| format!("    {line}\n")));
            let needs = match failure.faults.len() {
                0 => "It fails without any fault.".to_owned(),
                needed => format!("It needs {needed} of the schedule's {fault_count} faults:"),
            };
            self.say(format!(
                "\nSeed {}: {}\n  {needs}\n{lines}  Replay it with: control run --simulate {}",
                failure.seed,
                failure.cause,
                path.display()
            ))?;
            failures.push(json!({
                "seed": failure.seed, "configuration": path.to_string_lossy(), "cause": failure.cause,
                "faultCount": failure.faults.len(),
            }));
        }
        if self.json {
            output::print(output::json(&json!({
                "runs": run_count, "failures": failures, "failed": failed_count, "committed": commit_count, "seed": seed,
                "warnings": warnings,
            }))?)?;
        }
        if run_count < self.runs {
            bail!("the exploration was interrupted");
        }
        Ok(if failed_count == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }

    /// Simulates the schedules on all cores. What it finds does not depend on which thread runs which.
    fn search(&self, trials: &Trials, first_seed: u64) -> anyhow::Result<Findings> {
        let style = ProgressStyle::with_template("{pos} of {len} schedules{msg} {wide_bar} {eta}")?;
        let progress = ProgressBar::new(self.runs).with_style(style);
        let (findings, next) = (Mutex::new(Findings::default()), AtomicU64::new(0));
        let work = || {
            for offset in std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed))
                .take_while(|it| *it < self.runs)
            {
                let Some((summary, failure)) = trials.run_seed(first_seed.wrapping_add(offset))? else {
                    break;
                };
                let mut findings = findings.lock().expect("no thread panics");
                findings.add(&summary, failure);
                progress.set_message(format!(", {} failed", findings.failed_count));
                progress.inc(1);
            }
            anyhow::Ok(())
        };
        std::thread::scope(|scope| {
            let cores = std::thread::available_parallelism().map_or(1, usize::from);
            let threads = Vec::from_iter((0..cores).map(|_| scope.spawn(work)));
            threads.into_iter().try_for_each(|thread| thread.join().expect("no thread panics"))
        })?;
        progress.finish_and_clear();
        Ok(findings.into_inner().expect("no thread panics"))
    }
}
