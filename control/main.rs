//! `control`, the one binary of DADTKV: it runs clusters, scenarios and clients, and judges histories.

mod access;
mod accounts;
mod backup;
mod bank;
mod bench;
mod certs;
mod check;
mod client;
mod console;
mod demo;
mod explore;
mod health;
mod live;
mod lock;
mod logging;
mod member;
mod node;
mod output;
mod progress;
mod report;
mod rows;
mod run;
mod script;
mod shell;
mod spelling;
mod status;
mod stderr;
mod supervision;
mod target;
mod up;
mod verify;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

/// The system's allocator took a tenth of a busy TM's time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A strictly serializable, replicated key-value store in which every node takes writes
#[derive(Parser)]
#[command(name = "control", version)]
enum Command {
    /// Start every server and client of a configuration, play its slots, and end with a verdict
    Run(run::Arguments),
    /// Simulate a configuration's scripts under many random faults, and shrink any failure
    Explore(explore::Arguments),
    /// Build a run's report.html again from its folder, even if the run was interrupted
    Report(report::Arguments),
    /// Write the demo and the lab's scenarios into a folder
    Demo(demo::Arguments),
    /// Read a configuration and its scripts, and print the plan
    Check(check::Arguments),
    /// Run all servers on this machine, with no scripted faults, until interrupted
    Up(up::Arguments),
    /// Run one server, or a host's servers together, with no scripted faults
    Node(node::Arguments),
    /// Run a script against a cluster
    Client(client::Arguments),
    /// Show what a key holds
    Get(access::Get),
    /// Give a key a value
    Put(access::Put),
    /// Add to an integer, within bounds if any are given
    Add(access::Add),
    /// Make a key absent, or all keys of a range
    Delete(access::Delete),
    /// List keys and their values in order, from one snapshot
    Scan(access::Scan),
    /// Print the changes of some keys as they commit, until interrupted
    Watch(access::Watch),
    /// Write the keys and values of a CSV or JSON-lines file to a cluster, after checking all of it
    Import(rows::Import),
    /// Write one snapshot of some keys and their values as JSON lines or CSV
    Export(rows::Export),
    /// Run a command while holding a lock, and stop it if the lock is lost
    Lock(lock::Arguments),
    /// Read and write keys a line at a time, with transactions
    Shell(shell::Arguments),
    /// Deposit, withdraw and see balances, in transactions
    Bank(bank::Arguments),
    /// Ask every server for its own view
    Status(status::Arguments),
    /// Succeed only if the cluster is well, and say what is wrong and which servers can be stopped
    Health(health::Arguments),
    /// Measure the throughput and latency of a cluster, with keys of its own
    Bench(bench::Arguments),
    /// Check a recorded history for strict serializability
    Verify(verify::Arguments),
    /// Make, renew and revoke the certificates of a configuration's servers and of clients
    Certs(certs::Arguments),
    /// Write one snapshot of all keys to a file, while writes go on
    Backup(backup::Arguments),
    /// Load a backup into a running cluster that is empty, or only check it
    Restore(backup::RestoreArguments),
    /// Write a backup from the directories of stopped transaction managers, with no cluster
    Salvage(backup::salvage::Arguments),
    /// List, add, remove and replace servers, while the cluster serves
    Member(member::Arguments),
    /// Print the script that completes these commands in a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// Arguments that parse, but make no sense.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct BadArguments(pub(crate) String);

/// The exit status for bad arguments or a bad file.
pub(crate) const BAD_INPUT: u8 = 2;

// One thread is enough for each process, and a child's tie to its parent is a tie to the thread that
// started it.
#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Run(arguments) => run::main(arguments).await,
        Command::Explore(arguments) => explore::main(arguments).await,
        Command::Report(arguments) => report::main(arguments),
        Command::Check(arguments) => check::main(arguments),
        Command::Up(arguments) => up::main(arguments).await,
        Command::Node(arguments) => node::main(arguments).await,
        Command::Client(arguments) => client::main(arguments).await,
        Command::Get(arguments) => access::get(arguments).await,
        Command::Put(arguments) => access::put(arguments).await,
        Command::Add(arguments) => access::add(arguments).await,
        Command::Delete(arguments) => access::delete(arguments).await,
        Command::Scan(arguments) => access::scan(arguments).await,
        Command::Watch(arguments) => access::watch(arguments).await,
        Command::Import(arguments) => rows::import(arguments).await,
        Command::Export(arguments) => rows::export(arguments).await,
        Command::Lock(arguments) => lock::main(arguments).await,
        Command::Shell(arguments) => shell::main(arguments).await,
        Command::Bank(arguments) => bank::main(arguments).await,
        Command::Status(arguments) => status::main(arguments).await,
        Command::Bench(arguments) => bench::main(arguments).await,
        Command::Verify(arguments) => verify::main(arguments),
        Command::Demo(arguments) => demo::main(arguments),
        Command::Certs(arguments) => certs::main(arguments),
        Command::Backup(arguments) => backup::save(arguments).await,
        Command::Restore(arguments) => backup::restore(arguments).await,
        Command::Salvage(arguments) => backup::salvage::main(arguments).await,
        Command::Health(arguments) => health::main(arguments).await,
        Command::Member(arguments) => member::main(arguments).await,
        Command::Completions { shell } => completions(shell),
    };
    let status = result.unwrap_or_else(|error| {
        match error.downcast_ref::<dadtkv_scenario::Problems>() {
            Some(problems) => output::note(problems),
            None => output::note(format_args!("error: {}", output::describe(&error))),
        }
        status_of(&error)
    });
    stderr::flush();
    status
}

fn status_of(error: &anyhow::Error) -> ExitCode {
    if is_bad_input(error) { ExitCode::from(BAD_INPUT) } else { ExitCode::FAILURE }
}

/// Whether the same command would fail again, until someone changes its arguments or its files.
fn is_bad_input(error: &anyhow::Error) -> bool {
    error.is::<BadArguments>()
        || matches!(error.downcast_ref(), Some(dadtkv_backup::Error::BadFile(_)))
        || error.is::<dadtkv_client::SetupError>()
        || error.is::<dadtkv_history::ReadError>()
        || error.is::<dadtkv_scenario::Problems>()
        || error.downcast_ref().is_some_and(|it| !matches!(it, dadtkv_report::Error::Write { .. }))
        || matches!(error.downcast_ref(), Some(it @ dadtkv_transport::Error::Tls { .. }) if !it.is_too_early())
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "control", &mut script);
    output::write(&script).map(|_| ExitCode::SUCCESS)
}
