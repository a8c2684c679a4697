//! `control check`: reads a configuration and its scripts, and prints the plan. It starts nothing and
//! contacts nothing.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use dadtkv_scenario::{Plan, Problems, Scenario};

/// Read a configuration and its scripts, and print the plan
#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The configuration file
    config: PathBuf,
    /// One more folder in which to look for scripts; may be repeated
    #[arg(long, value_name = "DIR")]
    scripts: Vec<PathBuf>,
    /// Print the plan, or the problems, as JSON
    #[arg(long)]
    json: bool,
}

/// Fails with [`Problems`] if a file is bad.
pub(crate) fn main(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let loaded = Scenario::load(&arguments.config, &arguments.scripts);
    let printed = print(&loaded, arguments.json);
    loaded?;
    match printed {
        // A reader such as `head` has seen all that it wants.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
        printed => printed.context("cannot print the plan")?,
    }
    Ok(ExitCode::SUCCESS)
}

fn print(loaded: &Result<Scenario, Problems>, json: bool) -> io::Result<()> {
    let mut output = BufWriter::new(io::stdout().lock());
    match (loaded, json) {
        (Ok(scenario), false) => write!(output, "{}", Plan::new(scenario))?,
        (Ok(scenario), true) => serde_json::to_writer(&mut output, &Plan::new(scenario))?,
        (Err(problems), true) => serde_json::to_writer(&mut output, problems)?,
        (Err(_), false) => return Ok(()),
    }
    writeln!(output)?;
    output.flush()
}
