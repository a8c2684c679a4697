//! Recorded histories of DADTKV and their checker.
//!
//! A client makes one [`Record`] when a call begins and one when it ends. A [`Writer`] puts records in a
//! file. A [`History`] takes them from a file or from memory, and [`History::check`] decides whether
//! they are strictly serializable. `docs/history.md` gives the file format.
//!
//! ```
//! use dadtkv_core::{Transaction, TransactionId, Version};
//! use dadtkv_history::{Ending, History, Record, ViolationKind};
//!
//! let mut history = History::default();
//! for (at_ns, transaction, reads, version) in [
//!     (10, Transaction::new().write("stock", 12), vec![], Some(Version(1))),
//!     (20, Transaction::new().read("stock"), vec![None], None),
//! ] {
//!     let id = TransactionId { stamp_ns: at_ns, client: 1 };
//!     history.push(Record::Call { client: "c1".into(), id, at_ns, transaction })?;
//!     let ending = Ending::Committed { reads, version, as_of: Version(0), scanned: vec![] };
//!     history.push(Record::End { id, at_ns: at_ns + 5, ending })?;
//! }
//! assert_eq!(history.check().violations[0].kind, ViolationKind::StaleRead);
//! # Ok::<(), dadtkv_history::RecordError>(())
//! ```

pub mod limits;

mod check;
mod extensions;
mod file;
mod history;
mod json;
mod record;
mod text;
mod verdict;
mod watch;
mod writes;

pub use file::{LineError, ReadError, Writer};
pub use history::{History, RecordError};
pub use json::{JsonValue, read_details};
pub use record::{Ending, Record, now_ns};
pub use verdict::{Culprit, Verdict, Violation, ViolationKind};
pub use watch::{WatchRecord, WatchStart, WatchedCommit};
