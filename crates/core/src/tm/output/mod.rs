//! What a TM asks its driver to do.
//!
//! Every layer above puts its outputs into one queue, because their order matters: the driver carries out nothing that
//! follows an [`Output::Crash`], and numbers writes as they come.

mod answer;
mod crash_point;
mod journal_read;
mod outbox;

pub use answer::{Answer, Ticket, Unavailable};
pub use crash_point::CrashPoint;
pub use journal_read::JournalRead;
pub(crate) use outbox::Outbox;
pub use outbox::Output;
