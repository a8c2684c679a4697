//! Where a benchmark's text and figures go.

use std::fmt::Display;

#[derive(clap::Args)]
pub(crate) struct Output {
    /// Print one JSON object, and the text on standard error
    #[arg(long)]
    json: bool,
    /// Cargo passes it
    #[arg(long, hide = true)]
    bench: bool,
}

impl Output {
    pub(crate) fn say(&self, line: impl Display) {
        if self.json { eprintln!("{line}") } else { println!("{line}") }
    }

    /// Prints the figures, if they are asked for.
    pub(crate) fn finish(&self, report: &serde_json::Value) {
        if self.json {
            println!("{report}");
        }
    }
}
