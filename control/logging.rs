//! The tracing log of a server or a supervised client, on standard error.

use std::io::{self, IsTerminal};

use tracing_subscriber::EnvFilter;

use crate::stderr;

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Format {
    /// Lines for people
    Text,
    /// One object on each line
    Json,
}

/// Starts the log. `RUST_LOG` takes the place of the default filter.
pub(crate) fn start(format: Format) {
    stderr::detach();
    let default = || EnvFilter::new(format!("info,{}", dadtkv_lease_manager::LOG_DIRECTIVE));
    let log = tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::try_from_default_env().unwrap_or_else(|_| default()))
        .with_writer(|| stderr::Writer)
        .log_internal_errors(false);
    match format {
        Format::Text => log.with_ansi(io::stderr().is_terminal()).init(),
        Format::Json => log.json().flatten_event(true).init(),
    }
}
