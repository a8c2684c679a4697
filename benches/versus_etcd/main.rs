//! DADTKV beside etcd: the same checked loads on each in turn, on loopback, with default settings.
//!
//! `cargo bench --bench versus_etcd [-- --help]`. Every round of every contest gets a new cluster of real
//! processes: three TMs and three LMs, or three members. The data of both lies in the system's temporary
//! folder, so `TMPDIR` chooses the disk.

#[path = "../rig/mod.rs"]
mod rig;

mod contest;
mod etcd;
mod etcd_api;
mod trial;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Context;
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
    /// Any of local, localUnary, hot, uniform, read, latency and failover [default: all]
    #[arg(value_name = "WORKLOAD", value_delimiter = ',')]
    contests: Vec<Contest>,
    /// How long each round is measured
    #[arg(long, default_value = "3", value_parser = limits::parse_seconds)]
    seconds: Duration,
    /// How many rounds the median is taken from
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(1..))]
    rounds: u8,
    /// How many callers there are, each waiting for its answer before its next call
    #[arg(long, default_value_t = 256)]
    callers: usize,
    /// How many keys `uniform` draws from
    #[arg(long, default_value_t = 100_000)]
    keys: usize,
    /// How many connections etcd's callers share
    #[arg(long, default_value_t = 6, value_parser = value_parser!(u8).range(3..))]
    etcd_connections: u8,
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
            for &side in contest.sides().iter().filter(|side| **side == Side::Dadtkv || !arguments.skip_etcd)
            {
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
    let rounds = contest.sides().iter().map(|it| (it.name().to_owned(), json!(results.rounds(contest, *it))));
    let (rival_side, rival) = results.rival(contest).unzip();
    json!({
        "dadtkv": results.median(contest, Side::Dadtkv),
        "etcd": rival,
        "etcdBest": rival_side.map(Side::name),
        "rounds": Map::from_iter(rounds),
    })
}

fn print_table(results: &Results, contests: &[Contest]) {
    println!("{HEADING}   ratio");
    for &contest in contests {
        if let Some(sample) = results.median(contest, Side::Dadtkv) {
            let ratio = results.ratio(contest).map(|ratio| format!("{ratio:7.1}×")).unwrap_or_default();
            println!("{}{ratio}", row(contest, Side::Dadtkv, &sample));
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
    let Arguments { contests, seconds, rounds, callers, keys, etcd_connections, .. } = &arguments;
    if arguments.json {
        let by_name = |value: &dyn Fn(Contest) -> Json| {
            Map::from_iter(contests.iter().map(|contest| (contest.name().to_owned(), value(*contest))))
        };
        let report = json!({
            "ratios": by_name(&|contest| json!(results.ratio(contest))),
            "workloads": by_name(&|contest| details(&results, contest)),
            "settings": {
                "seconds": seconds.as_secs_f64(), "rounds": rounds, "callers": callers, "keys": keys,
                "etcdConnections": etcd_connections,
            },
            "etcdVersion": etcd_version,
            "hardware": hardware,
        });
        println!("{report}");
    } else {
        println!("\n{hardware}; etcd {}", etcd_version.as_deref().unwrap_or("skipped"));
        println!("the median of {rounds} rounds of {seconds:?}, with {callers} callers");
        print_table(&results, contests);
    }
    Ok(())
}

fn main() -> ExitCode {
    rig::run(compare(Arguments::parse()))
}
