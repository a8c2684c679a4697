//! A transaction manager, as a state machine.
//!
//! A TM plays several parts, each in a module that says what it guarantees:
//!
//! | module | part |
//! | --- | --- |
//! | `holder` | requests leases, and gives them back |
//! | `writer` | executes under those leases, replicates its own log, and answers clients |
//! | `replica` | stores every TM's entries and fences, and applies what is decided |
//! | `sealer`, `takeover` | takes leases from a log whose writer does not release them |
//! | `catch_up`, `donor` | moves entries and checkpoints to a replica that is behind |
//! | `peers`, `lm_link` | keeps in touch with the other TMs and with the LMs |
//!
//! The driver feeds inputs to the `handle_*` methods of [`TransactionManager`], as many as it has, and then
//! drains [`TransactionManager::poll_output`]. All that it fed in between shares one entry and one flush.

mod advance;
mod catch_up;
mod context;
mod crash_point;
mod donor;
mod feed;
mod holder;
mod lm_link;
mod manager;
mod message;
#[cfg(test)]
mod model;
mod output;
mod peers;
mod replica;
mod resend;
mod sealer;
mod takeover;
mod writer;

pub use context::Settings;
pub use crash_point::CrashPoint;
pub use manager::{Time, TransactionManager};
pub use message::{
    ClaimChange, ClaimUpdate, Entry, Executed, PeerAnswer, PeerCall, PeerMessage, Receipt, Round, Run,
    TransferId,
};
pub use output::{Answer, Output, Ticket, Unavailable};
pub use replica::{Checkpoint, Chunk, Cursor, DiskRecord, Head, RecoveryError, Snapshot, Store, Stored};
