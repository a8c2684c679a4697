//! Printing that survives a closed pipe, as after `| head`.

use std::fmt::{Display, Write as _};
use std::io::{self, Write};
use std::ops::ControlFlow;
use std::os::fd::AsFd;

use anyhow::Context;
use serde::Serialize;
use tokio::io::{AsyncWrite, AsyncWriteExt, Interest};
use tokio::net::unix::pipe;

/// How much a [`Printer`] gathers before it writes. It is the size of a pipe.
const BATCH_BYTES: usize = 64 << 10;
const STANDARD_OUTPUT: &str = "standard output";

/// Prints a line of results at once. Returns whether anyone is still reading.
pub(crate) fn print(line: impl Display) -> anyhow::Result<bool> {
    write(format!("{line}\n").as_bytes())
}

/// Writes just these bytes. Returns whether anyone is still reading.
pub(crate) fn write(bytes: &[u8]) -> anyhow::Result<bool> {
    let mut output = io::stdout().lock();
    was_heard(output.write_all(bytes).and_then(|()| output.flush()), STANDARD_OUTPUT)
}

fn was_heard(written: io::Result<()>, name: &str) -> anyhow::Result<bool> {
    match written {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true).with_context(|| format!("cannot write to {name}")),
    }
}

/// Prints lines in batches. A slow reader holds up the caller, but not the runtime's other tasks, which keep
/// connections and claims alive.
pub(crate) struct Printer {
    output: Box<dyn AsyncWrite + Send + Unpin>,
    name: String,
    batch: String,
    is_heard: bool,
}

impl Printer {
    pub(crate) fn new() -> Self {
        Printer {
            output: Box::new(tokio::io::stdout()),
            name: STANDARD_OUTPUT.to_owned(),
            batch: String::new(),
            is_heard: true,
        }
    }

    pub(crate) fn to_file(file: std::fs::File, name: &str) -> Self {
        Printer { output: Box::new(tokio::fs::File::from_std(file)), name: name.to_owned(), ..Printer::new() }
    }

    pub(crate) fn is_heard(&self) -> bool {
        self.is_heard
    }

    pub(crate) async fn line(&mut self, line: impl Display) -> anyhow::Result<()> {
        writeln!(self.batch, "{line}")?;
        if self.batch.len() < BATCH_BYTES { Ok(()) } else { self.flush().await.map(drop) }
    }

    /// Breaks if nobody is reading any more.
    pub(crate) async fn flush(&mut self) -> anyhow::Result<ControlFlow<()>> {
        let batch = std::mem::take(&mut self.batch);
        let written = async {
            self.output.write_all(batch.as_bytes()).await?;
            self.output.flush().await
        };
        self.is_heard = self.is_heard && was_heard(written.await, &self.name)?;
        Ok(if self.is_heard { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    }
}

/// Waits until standard output is a pipe that nobody reads any more, without writing to it.
pub(crate) async fn closed() {
    // The unchecked form leaves the descriptor blocking, as the writes to it expect.
    match std::io::stdout().as_fd().try_clone_to_owned().and_then(pipe::Sender::from_owned_fd_unchecked) {
        Ok(output) if output.ready(Interest::ERROR).await.is_ok() => {}
        _ => std::future::pending().await,
    }
}

/// One line of JSON with no control character in it. JSON itself lets some pass that terminals obey.
pub(crate) fn json(object: &impl Serialize) -> anyhow::Result<String> {
    let text = serde_json::to_string(object)?;
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match c.is_control() {
            true => write!(escaped, "\\u{:04x}", u32::from(c))?,
            false => escaped.push(c),
        }
    }
    Ok(escaped)
}

/// Prints a line on standard error.
pub(crate) fn note(line: impl Display) {
    crate::stderr::write(format!("{line}\n").as_bytes());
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
