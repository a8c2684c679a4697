//! DADTKV beside etcd: the same checked loads on each in turn, on loopback, with default settings.
//!
//! `cargo bench --bench versus_etcd [-- --help]`. Every round of every contest gets a new cluster of real
//! processes: three TMs and three LMs, or three members. The data of both lies in the system's temporary
//! folder, so `TMPDIR` chooses the disk.

#[path = "../rig/mod.rs"]
mod rig;

mod contest;
mod coordination;
mod etcd;
mod etcd_api;
mod etcd_coordination;
mod etcd_store;
mod gateways;
mod python;
mod trial;

use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::{Parser, value_parser};
use dadtkv_load::{Figures, limits};
use serde_json::{Map, Value as Json, json};

use crate::contest::{Contest, Results, Side};
use crate::rig::{Hardware, Sample, Usage};

const HEADING: &str = "workload   store          commits/s   p50 ms   p99 ms   gap ms  failed  \
                       server cores  caller cores  server MB";

/// Compares DADTKV with etcd. A ratio above 1 means that DADTKV is better
#[derive(Parser)]
struct Arguments {
    /// Any of local, localUnary, hot, uniform, read, latency, insert, update, scan, transfer, counter, watch, notify, lock, http, python and failover [default: all]
    #[arg(value_name = "WORKLOAD", value_delimiter = ',')]
    contests: Vec<Contest>,
    /// How long each round is measured
    #[arg(long, default_value = "3", value_parser = limits::parse_seconds)]
    seconds: Duration,
    /// How many rounds the median is taken from
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(1..))]
    rounds: u8,
    /// How many callers there are, each waiting for its answer before its next call [default: 256, but 64 for transfer, and 32 for scan and counter]
    #[arg(long)]
    callers: Option<usize>,
    /// How many keys `uniform` draws from
    #[arg(long, default_value_t = 100_000)]
    keys: usize,
    /// How many connections etcd's callers share
    #[arg(long, default_value_t = 6, value_parser = value_parser!(u8).range(3..))]
    etcd_connections: u8,
    /// Measure the servers of this other `control` binary too, in the same rounds
    #[arg(long, value_name = "PATH", value_parser = parse_binary)]
    baseline: Option<PathBuf>,
    /// Measure DADTKV alone
    #[arg(long)]
    skip_etcd: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Cargo passes it
    #[arg(long, hide = true)]
    bench: bool,
}

/// The path is made absolute, because servers start in folders of their own.
fn parse_binary(text: &str) -> anyhow::Result<PathBuf> {
    let path = std::fs::canonicalize(text)?;
    let version = Command::new(&path).arg("--version").output()?.stdout;
    ensure!(version.starts_with(b"control "), "it is not a build of control");
    Ok(path)
}

impl Arguments {
    /// The sides of a contest, in the order in which `round` measures them.
    fn sides(&self, contest: Contest, round: usize) -> Vec<Side> {
        let mut sides = vec![Side::Dadtkv];
        if self.baseline.is_some() {
            // The two binaries take turns to go first, so that neither always follows etcd's writes to the disk.
            sides.insert(round % 2, Side::Baseline);
        }
        if !self.skip_etcd {
            sides.extend(contest.etcd_sides());
        }
        sides
    }
}

fn row(contest: Contest, side: Side, Sample { figures, usage, .. }: &Sample) -> String {
    let Figures { commits_per_second, p50_ms, p99_ms, longest_gap_ms, unknown, refused, .. } = figures;
    let Usage { server_cores, caller_cores, server_peak_mb } = usage;
    format!(
        "{:11}{:13}{commits_per_second:11.0}{p50_ms:9.2}{p99_ms:9.2}{longest_gap_ms:9.1}{:8}\
         {server_cores:14.2}{caller_cores:14.2}{server_peak_mb:11.0}",
        contest.name(),
        side.name(),
        unknown + refused,
    )
}

async fn measure(arguments: &Arguments) -> anyhow::Result<Results> {
    let mut results = Results::default();
    for round in 1..=usize::from(arguments.rounds) {
        eprintln!("round {round} of {}\n{HEADING}", arguments.rounds);
        for &contest in &arguments.contests {
            for side in arguments.sides(contest, round) {
                if results.rounds(contest, side).len() < round {
                    let sample = trial::run(contest.as_run_by(side), side, arguments).await;
                    let sample = sample.with_context(|| format!("{} on {}", contest.name(), side.name()))?;
                    eprintln!("{}", row(contest, side, &sample));
                    results.add(contest, side, sample);
                }
            }
        }
    }
    Ok(results)
}

fn details(results: &Results, contest: Contest) -> Json {
    let sides = [Side::Dadtkv, Side::Baseline].iter().chain(contest.etcd_sides());
    let rounds = sides.map(|it| (it.name().to_owned(), json!(results.rounds(contest, *it))));
    let (rival_side, rival) = results.rival(contest).unzip();
    json!({
        "dadtkv": results.median(contest, Side::Dadtkv),
        "baseline": results.median(contest, Side::Baseline),
        "etcd": rival,
        "etcdBest": rival_side.map(Side::name),
        "rounds": Map::from_iter(rounds),
    })
}

fn print_table(results: &Results, contests: &[Contest]) {
    println!("{HEADING}   ratio");
    for &contest in contests {
        for side in [Side::Dadtkv, Side::Baseline] {
            if let Some(sample) = results.median(contest, side) {
                let ratio = results.ratio(contest, side).map(|ratio| format!("{ratio:7.1}×"));
                println!("{}{}", row(contest, side, &sample), ratio.unwrap_or_default());
            }
        }
        if let Some((side, sample)) = results.rival(contest) {
            println!("{}", row(contest, side, &sample));
        }
    }
}

async fn compare(mut arguments: Arguments) -> anyhow::Result<()> {
    if arguments.contests.is_empty() {
        arguments.contests = Contest::all();
    }
    let etcd_version = (!arguments.skip_etcd).then(etcd::version).transpose()?;
    let hardware = Hardware::survey();
    let results = measure(&arguments).await?;
    let Arguments { contests, seconds, rounds, callers, keys, etcd_connections, baseline, .. } = &arguments;
    if arguments.json {
        let by_name = |value: &dyn Fn(Contest) -> Json| {
            Map::from_iter(contests.iter().map(|contest| (contest.name().to_owned(), value(*contest))))
        };
        let ratios = |side| by_name(&|contest| json!(results.ratio(contest, side)));
        let report = json!({
            "ratios": ratios(Side::Dadtkv),
            "baselineRatios": baseline.is_some().then(|| ratios(Side::Baseline)),
            "workloads": by_name(&|contest| details(&results, contest)),
            "settings": {
                "seconds": seconds.as_secs_f64(), "rounds": rounds, "callers": callers.unwrap_or(limits::DEFAULT_CALLERS), "keys": keys,
                "etcdConnections": etcd_connections, "baseline": baseline.as_ref().map(|path| path.to_string_lossy()),
            },
            "etcdVersion": etcd_version,
            "hardware": hardware,
        });
        println!("{report}");
    } else {
        println!("\n{hardware}; etcd {}", etcd_version.as_deref().unwrap_or("skipped"));
        let callers = callers.map_or("each workload's own number of".to_owned(), |count| count.to_string());
        println!("the median of {rounds} rounds of {seconds:?}, with {callers} callers");
        print_table(&results, contests);
    }
    Ok(())
}

fn main() -> ExitCode {
    rig::run(compare(Arguments::parse()))
}
