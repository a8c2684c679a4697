//! `control bench`: measures a running cluster, under a key prefix that held nothing before and is emptied after.

mod servers;

use std::cell::Cell;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use clap::builder::RangedU64ValueParser;
use dadtkv_client::KeyRange;
use dadtkv_load::{
    AnyWorkload, ApplicationPlan, Checked, Error, Failure, Figures, Library, Load, Plan, Unary, Workload,
    limits,
};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

use self::servers::Home;
use crate::output;
use crate::target::Target;

/// Time for connections to open and for leases to settle, unless the measured time is shorter.
const WARM_UP: Duration = Duration::from_secs(1);
/// How often the bar moves, and a stop is noticed.
const TICK: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
#[command(mut_arg("via", |via| via.help("Send all callers to this transaction manager, and do not spread them")))]
pub(crate) struct Arguments {
    /// Any of local, localUnary, hot, uniform, read, latency, insert, update, scan, transfer and counter [default: the first six]
    #[arg(value_name = "WORKLOAD", value_delimiter = ',')]
    workloads: Vec<AnyWorkload>,
    #[command(flatten)]
    target: Target,
    /// How many callers there are, each waiting for its answer before its next call [default: 256, but 64 for transfer, and 32 for scan and counter]
    #[arg(long, value_parser = count(1, limits::CALLERS))]
    callers: Option<usize>,
    /// How long each workload is measured
    #[arg(long, default_value = "5", value_parser = limits::parse_seconds)]
    seconds: Duration,
    /// How many keys `uniform` draws from
    #[arg(long, default_value_t = 100_000, value_parser = count(2, limits::KEYS))]
    keys: usize,
    /// Print the figures as one JSON object
    #[arg(long)]
    json: bool,
}

fn count(least: u64, most: usize) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(least..=most as u64)
}

#[derive(Serialize)]
struct Row {
    workload: &'static str,
    callers: usize,
    #[serde(flatten)]
    figures: Figures,
    #[serde(flatten)]
    checked: Checked,
}

/// How one workload went, and whether its keys are gone again.
struct Trial {
    callers: usize,
    measured: anyhow::Result<(Figures, Checked)>,
    deleted: Result<(), Failure>,
}

struct Bench {
    arguments: Arguments,
    homes: Vec<Home>,
    prefix: String,
    /// The progress bar, which draws only on a terminal.
    bar: ProgressBar,
    is_stopped: Cell<bool>,
}

pub(crate) async fn main(mut arguments: Arguments) -> anyhow::Result<ExitCode> {
    if arguments.workloads.is_empty() {
        arguments.workloads = Workload::ALL.map(AnyWorkload::Pairs).into();
    }
    arguments.workloads.sort();
    arguments.workloads.dedup();
    let homes = servers::homes(&arguments.target).await?;
    let prefix = format!("bench-{:08x}/", rand::random::<u32>());
    let present = homes[0].client.scan(KeyRange::prefix(&prefix)).await?.summary().count;
    ensure!(present == 0, "the prefix {prefix} is in use; run the command again to get another");

    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let mut next_stop = async || {
        let kind = tokio::select! {
            _ = interrupt.recv() => SignalKind::interrupt(),
            _ = terminate.recv() => SignalKind::terminate(),
        };
        ExitCode::from(128 + kind.as_raw_value() as u8)
    };
    let names = output::list(homes.iter().map(|home| home.name.escape_debug()), 0);
    output::note(format_args!("calling {names}, with keys under {prefix}"));
    let style =
        ProgressStyle::with_template("{prefix:10} {wide_bar} {msg:20}").expect("the template is valid");
    let bar = ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear);
    let bench = Bench { arguments, homes, prefix, bar, is_stopped: Cell::new(false) };

    // The work is not dropped at a signal: a call in flight could then bring back a key that was deleted.
    let mut work = std::pin::pin!(bench.run());
    let code = tokio::select! {
        result = &mut work => return result.map(|()| ExitCode::SUCCESS),
        code = next_stop() => code,
    };
    bench.is_stopped.set(true);
    bench.note("stopping, and deleting the keys; a second signal leaves them");
    tokio::select! {
        result = work => result?,
        _ = next_stop() => bench.note(&format!("keys may be left under {}", bench.prefix)),
    }
    Ok(code)
}

impl Bench {
    fn note(&self, line: &str) {
        self.bar.suspend(|| output::note(line));
    }

    /// Prints a line of the table. With nobody left to read it, there is no reason to go on.
    fn print(&self, line: &str) -> anyhow::Result<()> {
        if !self.arguments.json && !self.bar.suspend(|| output::print(line))? {
            self.is_stopped.set(true);
        }
        Ok(())
    }

    async fn run(&self) -> anyhow::Result<()> {
        let Arguments { workloads, json, .. } = &self.arguments;
        let mut rows = Vec::new();
        self.print("workload   callers  commits/s   p50 ms   p99 ms p99.9 ms   max ms  unknown  refused")?;
        for (index, workload) in workloads.iter().enumerate().take_while(|_| !self.is_stopped.get()) {
            // Keys of its own, so that no workload meets the leases of the one before.
            let prefix = format!("{}{index:x}", self.prefix);
            self.bar.set_prefix(workload.name());
            self.bar.set_position(0);
            self.bar.set_message("loading");
            let Trial { callers, measured, deleted } = self.try_workload(*workload, &prefix).await?;
            let deleted = deleted.with_context(|| format!("keys may be left under {}", self.prefix));
            if let (Err(_), Err(error)) = (&measured, &deleted) {
                self.note(&format!("error: {}", output::describe(error)));
            }
            let (figures, checked) = measured.context(workload.name())?;
            deleted?;
            if !self.is_stopped.get() {
                let row = Row { workload: workload.name(), callers, figures, checked };
                self.report(&row)?;
                rows.push(row);
            }
        }
        self.bar.finish_and_clear();
        if *json {
            let tms = Vec::from_iter(self.homes.iter().map(|home| &home.name));
            output::print(output::json(&json!({"prefix": self.prefix, "tms": tms, "workloads": rows}))?)?;
        }
        Ok(())
    }

    async fn try_workload(&self, workload: AnyWorkload, prefix: &str) -> anyhow::Result<Trial> {
        let Arguments { callers, keys, .. } = self.arguments;
        let libraries: Vec<Library> = self.homes.iter().map(|it| Library::new(it.client.clone())).collect();
        let mut reader = libraries[0].clone();
        match workload {
            AnyWorkload::Pairs(workload) => {
                let plan = Plan::new(workload, prefix, callers.unwrap_or(limits::DEFAULT_CALLERS), keys)?;
                let unaries = Vec::from_iter(self.homes.iter().map(|home| Unary::new(&home.endpoint)));
                let load = match workload {
                    Workload::LocalUnary => Load::start(&plan, &unaries).await,
                    _ => Load::start(&plan, &libraries).await,
                };
                let measured = self.measure(load, async |load| load.finish(&reader).await).await;
                Ok(Trial { callers: plan.caller_count(), measured, deleted: plan.delete(&reader).await })
            }
            AnyWorkload::Application(application) => {
                let plan = ApplicationPlan::new(application, &format!("{prefix}/"), callers)?;
                let load = Load::start_application(&plan, &libraries).await;
                let measured = self.measure(load, async |load| load.finish_application(&reader).await).await;
                Ok(Trial {
                    callers: plan.caller_count(),
                    measured,
                    deleted: reader.clear(plan.range()).await,
                })
            }
        }
    }

    async fn measure<C>(
        &self,
        load: Result<Load<C>, Error>,
        finish: impl AsyncFnOnce(Load<C>) -> Result<Checked, Error>,
    ) -> anyhow::Result<(Figures, Checked)> {
        let load = load?;
        self.bar.set_length(self.arguments.seconds.as_millis() as u64);
        self.bar.set_message("warming up");
        self.wait(&load, WARM_UP.min(self.arguments.seconds), |_| ()).await;
        load.take_figures();
        let show = |elapsed: Duration| {
            self.bar.set_position(elapsed.as_millis() as u64);
            self.bar.set_message(format!("{:.0} commits/s", load.commits() as f64 / elapsed.as_secs_f64()));
        };
        self.wait(&load, self.arguments.seconds, show).await;
        let figures = load.take_figures();
        self.bar.set_message("checking");
        let checked = finish(load).await;
        self.bar.set_message("deleting");
        Ok((figures, checked?))
    }

    async fn wait<C>(&self, load: &Load<C>, time: Duration, show: impl Fn(Duration)) {
        let began_at = Instant::now();
        while began_at.elapsed() < time && !self.is_stopped.get() && !load.has_failed() {
            tokio::time::sleep(TICK.min(time.saturating_sub(began_at.elapsed()))).await;
            show(began_at.elapsed());
        }
    }

    fn report(&self, Row { workload, callers, figures, checked }: &Row) -> anyhow::Result<()> {
        let Figures { commits_per_second, p50_ms, p99_ms, p999_ms, max_ms, unknown, refused, .. } = figures;
        let latencies = [p50_ms, p99_ms, p999_ms, max_ms].map(|ms| format!("{ms:9.2}")).concat();
        self.print(&format!(
            "{workload:10}{callers:8}{commits_per_second:11.0}{latencies}{unknown:9}{refused:9}"
        ))?;
        if checked.unchecked_keys > 0 {
            let count = checked.unchecked_keys;
            self.note(&format!("warning: unknown outcomes left {count} keys of {workload} unchecked"));
        }
        Ok(())
    }
}
