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
//! | `tenure` | joins a partition, sees its members through a change, and stops cleanly |
//! | `commit` | takes a transaction through the partitions that it needs |
//! | `peers`, `lm_link`, `pace` | keeps in touch with the other TMs and with the LMs, and measures how slow they are |
//!
//! The driver feeds inputs to the `handle_*` methods of [`TransactionManager`], as many as it has, and then
//! drains [`TransactionManager::poll_output`]. All that it fed in between shares one entry and one flush.

mod advance;
mod catch_up;
mod commit;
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
mod replies;
mod resend;
mod sealer;
mod takeover;
mod tenure;
mod trace;
mod verdict;
mod writer;

pub use commit::{Attempt, Pin, Progress, Ruling, Step, Vote, is_internal_lease};
pub use context::Settings;
pub use crash_point::CrashPoint;
pub use job::Work;
pub use manager::{Time, TransactionManager};
pub use message::{
    ClaimChange, ClaimUpdate, Entry, Executed, PeerAnswer, PeerCall, PeerMessage, Receipt, Round, Run,
    TransferId,
};
pub use output::{Answer, Output, Ticket, Unavailable};
pub use record::Record;
pub use replica::{
    Checkpoint, Chunk, Cursor, Decision, DiskRecord, Head, Intent, Name, Pact, Posting, RecoveryError, Row,
    Snapshot, Store, Stored,
};
pub use verdict::{Forward, ForwardId, Verdict};
