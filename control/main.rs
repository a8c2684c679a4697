//! `control`, the one binary of DADTKV: it runs clusters, scenarios and clients, and judges histories.

mod access;
mod bank;
mod bench;
mod check;
mod client;
mod console;
mod logging;
mod node;
mod output;
mod run;
mod shell;
mod spelling;
mod status;
mod supervision;
mod target;
mod up;
mod verify;

use std::process::ExitCode;

use clap::Parser;

/// The system's allocator took a tenth of a busy TM's time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A strictly serializable, replicated key-value store in which every node takes writes
#[derive(Parser)]
#[command(name = "control", version)]
enum Command {
    /// Start every server and client of a configuration, play its slots, and end with a verdict
    Run(run::Arguments),
    /// Read a configuration and its scripts, and print the plan
    Check(check::Arguments),
    /// Run all servers on this machine, with no scripted faults, until interrupted
    Up(up::Arguments),
    /// Run one server, with no scripted faults
    Node(node::Arguments),
    /// Run a script against a cluster
    Client(client::Arguments),
    /// Show what a key holds
    Get(access::Get),
    /// Give a key a value
    Put(access::Put),
    /// Make a key absent
    Delete(access::Delete),
    /// List keys and their values in order, from one snapshot
    Scan(access::Scan),
    /// Read and write keys a line at a time, with transactions
    Shell(shell::Arguments),
    /// Deposit, withdraw and see balances, in transactions
    Bank(bank::Arguments),
    /// Ask every server for its own view
    Status(status::Arguments),
    /// Measure the throughput and latency of a cluster, with keys of its own
    Bench(bench::Arguments),
    /// Check a recorded history for strict serializability
    Verify(verify::Arguments),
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
        Command::Check(arguments) => check::main(arguments),
        Command::Up(arguments) => up::main(arguments).await,
        Command::Node(arguments) => node::main(arguments).await,
        Command::Client(arguments) => client::main(arguments).await,
        Command::Get(arguments) => access::get(arguments).await,
        Command::Put(arguments) => access::put(arguments).await,
        Command::Delete(arguments) => access::delete(arguments).await,
        Command::Scan(arguments) => access::scan(arguments).await,
        Command::Shell(arguments) => shell::main(arguments).await,
        Command::Bank(arguments) => bank::main(arguments).await,
        Command::Status(arguments) => status::main(arguments).await,
        Command::Bench(arguments) => bench::main(arguments).await,
        Command::Verify(arguments) => verify::main(arguments),
    };
    result.unwrap_or_else(|error| {
        if let Some(problems) = error.downcast_ref::<dadtkv_scenario::Problems>() {
            output::note(problems);
            return ExitCode::from(BAD_INPUT);
        }
        output::note(format_args!("error: {}", output::describe(&error)));
        let is_bad_input = error.is::<BadArguments>()
            || error.is::<dadtkv_client::SetupError>()
            || error.is::<dadtkv_history::ReadError>();
        if is_bad_input { ExitCode::from(BAD_INPUT) } else { ExitCode::FAILURE }
    })
}
