//! Records what happens in a run of DADTKV, and shows it as one page.
//!
//! A [`Recording`] puts typed [`Fact`]s beside the run's history. A [`Run`] reads that folder back, and makes
//! `report.html`. All sentences are made here; the scripts in `page` only draw. `docs/report.md` gives the formats.

pub mod limits;

mod calls;
mod contention;
mod details;
mod explain;
mod fact;
mod judgement;
mod key_lanes;
mod lanes;
mod page;
mod ranges;
mod recording;
mod rows;
mod run;
mod series;
mod spans;
mod splits;
mod story;
mod words;

use std::path::PathBuf;

pub use fact::{Cast, Conclusion, Fact, Seat};
pub use page::live_page;
pub use recording::Recording;
pub use run::Run;

/// The name of the history in a run's folder.
pub const HISTORY_FILE: &str = "history.jsonl";
/// The name of the report in a run's folder.
pub const REPORT_FILE: &str = "report.html";
/// The client that a history names for the run's own reads. No configuration can name one so.
pub const OWN_CLIENT: &str = "(final read)";
/// What a history adds to a client's name for the reading steps of its interactive transactions. Those are checked and
/// drawn, but only a transaction's last call counts in the totals.
pub const READING_SUFFIX: &str = ", reading";

/// Why a run's folder cannot be read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Error {
    #[error(transparent)]
    History(#[from] dadtkv_history::ReadError),
    #[error("cannot read {}: {cause}", path.display())]
    Read { path: PathBuf, cause: std::io::Error },
    #[error("{}, line {line}: {cause}", path.display())]
    Line { path: PathBuf, line: u64, cause: String },
    #[error("cannot write {}: {cause}", path.display())]
    Write { path: PathBuf, cause: std::io::Error },
}
