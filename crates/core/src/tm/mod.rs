//! A transaction manager, as a state machine.
//!
//! A TM plays several parts, each in a module that says what it guarantees:
//!
//! | module | part |
//! | --- | --- |
//! | `holder`, `held` | requests leases, and gives them back |
//! | `forwarder`, `hints`, `demand` | sends a transaction to its keys, unless they should come to it |
//! | `writer` | executes under those leases, replicates its own log, and answers clients |
//! | `replica` | stores every TM's entries and fences, and applies what is decided |
//! | `sealer`, `takeover` | takes leases from a log whose writer does not release them |
//! | `catch_up`, `donor` | moves entries and checkpoints to a replica that is behind |
//! | `peers`, `lm_link`, `pace` | keeps in touch with the other TMs and with the LMs, and measures how slow they are |
//!
//! The driver feeds inputs to the `handle_*` methods of [`TransactionManager`], as many as it has, and then
//! drains [`TransactionManager::poll_output`]. All that it fed in between shares one entry and one flush.

mod advance;
mod catch_up;
mod context;
mod crash_point;
mod demand;
mod donor;
mod feed;
mod forwarder;
mod held;
mod hints;
mod holder;
mod job;
mod lm_link;
mod manager;
mod message;
#[cfg(test)]
mod model;
mod output;
mod pace;
mod peers;
mod record;
mod replica;
mod resend;
mod sealer;
mod takeover;
mod writer;

pub use context::Settings;
pub use crash_point::CrashPoint;
pub use manager::{Time, TransactionManager};
pub use message::{
    ClaimChange, ClaimUpdate, Entry, Executed, Forward, ForwardId, PeerAnswer, PeerCall, PeerMessage,
    Receipt, Round, Run, TransferId, Verdict,
};
pub use output::{Answer, Output, Ticket, Unavailable};
pub use record::Record;
pub use replica::{Checkpoint, Chunk, Cursor, DiskRecord, Head, RecoveryError, Snapshot, Store, Stored};
