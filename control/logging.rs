//! The tracing log of a server or a supervised client, on standard error.

use std::io::{self, IsTerminal};

use tracing_subscriber::EnvFilter;

/// Starts the log. `RUST_LOG` takes the place of the default filter.
pub(crate) fn start() {
    let default = || EnvFilter::new(format!("info,{}", dadtkv_lease_manager::LOG_DIRECTIVE));
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::try_from_default_env().unwrap_or_else(|_| default()))
        .with_ansi(io::stderr().is_terminal())
        .with_writer(io::stderr)
        .log_internal_errors(false)
        .init();
}
