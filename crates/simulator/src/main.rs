//! `simulate`: runs a range of seeds on all cores, or replays one.

use std::io::Write;
use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use clap::Parser;
use dadtkv_simulator::{Coverage, Failure, RarePath, run_seed};

/// The system's allocator took a tenth of a sweep's time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Run whole clusters under random faults, each from one seed
#[derive(Parser)]
struct Arguments {
    /// The first seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many seeds to run
    #[arg(long, default_value_t = 1)]
    count: u64,
    /// Print every event
    #[arg(long, conflicts_with = "count")]
    trace: bool,
    /// Stop after this many seeds have failed
    #[arg(long, default_value_t = 1)]
    failures: usize,
    /// How many seeds to run at once [default: one for each core]
    #[arg(long)]
    threads: Option<NonZeroUsize>,
}

#[derive(Default)]
struct Totals {
    passed: u64,
    busy: Duration,
    coverage: Coverage,
    failures: Vec<Failure>,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    if !arguments.trace {
        // Each failure is printed once, with its seed.
        std::panic::set_hook(Box::new(|_| {}));
    }
    let (taken, totals) = (AtomicU64::new(0), Mutex::new(Totals::default()));
    let threads =
        arguments.threads.or(std::thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get);
    std::thread::scope(|scope| {
        (0..threads).for_each(|_| _ = scope.spawn(|| work(&arguments, &taken, &totals)))
    });

    let Totals { passed, busy, coverage, mut failures } = totals.into_inner().expect("no worker panics");
    failures.sort_by_key(|failure| failure.seed);
    if arguments.count > 1 && failures.is_empty() {
        println!("{:>8}  path", "seeds");
        RarePath::ALL.iter().for_each(|&path| println!("{:8}  {}", coverage.count(path), path.describe()));
        println!("{:.1} ms of one thread for each seed", busy.as_secs_f64() * 1e3 / passed as f64);
    }
    failures.iter().for_each(|failure| println!("{failure}"));
    println!("seeds: {passed} passed, {} failed", failures.len());
    if failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn work(arguments: &Arguments, taken: &AtomicU64, totals: &Mutex<Totals>) {
    loop {
        let offset = taken.fetch_add(1, Ordering::Relaxed);
        if offset >= arguments.count {
            return;
        }
        let began = Instant::now();
        let print = |line: std::fmt::Arguments<'_>| drop(writeln!(std::io::stdout(), "{line}"));
        let result =
            run_seed(arguments.seed.wrapping_add(offset), arguments.trace.then(|| Box::new(print) as _));
        let mut totals = totals.lock().expect("no worker panics");
        match result {
            Ok(coverage) => {
                totals.passed += 1;
                totals.busy += began.elapsed();
                totals.coverage.add_run(&coverage);
            }
            Err(failure) => totals.failures.push(failure),
        }
        if totals.failures.len() >= arguments.failures {
            return;
        }
    }
}
