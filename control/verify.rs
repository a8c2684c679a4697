//! `control verify`: checks a recorded history for strict serializability.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use dadtkv_history::History;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The history.jsonl of a run. - is standard input
    history: PathBuf,
    /// Print the verdict as JSON
    #[arg(long)]
    json: bool,
}

/// Prints the verdict and fails if it is bad. A bad file is a [`dadtkv_history::ReadError`].
pub(crate) fn main(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let path = if arguments.history.as_os_str() == "-" { "/dev/stdin".into() } else { arguments.history };
    let verdict = History::read(&path)?.check();
    let text = if arguments.json { serde_json::to_string(&verdict)? } else { verdict.to_string() };
    match writeln!(io::stdout(), "{text}") {
        // The reader has seen enough, and the exit status still carries the verdict.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
        written => written.context("cannot print the verdict")?,
    }
    Ok(if verdict.is_strictly_serializable() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
