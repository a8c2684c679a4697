//! Printing that survives a closed pipe, as after `| head`.

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::Context;

/// Prints a line of results at once. Returns whether anyone is still reading.
pub(crate) fn print(line: impl Display) -> anyhow::Result<bool> {
    let mut output = io::stdout().lock();
    match output.write_all(format!("{line}\n").as_bytes()).and_then(|()| output.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true).context("cannot write to standard output"),
    }
}

/// Prints a line on standard error. If that fails, there is nowhere left to say so.
pub(crate) fn note(line: impl Display) {
    drop(io::stderr().write_all(format!("{line}\n").as_bytes()));
}

/// An error and its causes, leaving out those that a message already quotes.
pub(crate) fn describe(error: &anyhow::Error) -> String {
    error.chain().skip(1).map(ToString::to_string).fold(error.to_string(), |text, cause| {
        if text.contains(&cause) { text } else { format!("{text}: {cause}") }
    })
}

/// Joins `items` with commas, and says how many more of `total` were left out.
pub(crate) fn list(items: impl IntoIterator<Item = impl Display>, total: u64) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    match total.saturating_sub(items.len() as u64) {
        0 => items.join(", "),
        more if items.is_empty() => format!("{more} not shown"),
        more => format!("{} and {more} more", items.join(", ")),
    }
}
