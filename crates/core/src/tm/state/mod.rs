//! The replicated state machine: what a TM has applied.
//!
//! This is the only layer that knows how keys are kept in memory. Every change to a [`Store`] is described by a value
//! that the layers above can follow.

mod changes;
mod checkpoint;
mod history;
mod items;
mod lifetimes;
#[cfg(test)]
mod merge_tests;
mod recorder;
mod retry_records;
mod seals;
mod snapshot;
#[cfg(test)]
mod snapshot_tests;
mod store;
mod transfer;
mod tree;
mod two_phase_table;

pub(crate) use changes::{Applied, Changes};
pub use checkpoint::Checkpoint;
pub(crate) use history::{History, ReadBudget};
pub(crate) use lifetimes::DeadlineQueue;
pub(crate) use retry_records::{Kept, Recall, RetryRecords};
pub(crate) use seals::Seals;
pub use snapshot::Snapshot;
pub use store::Store;
pub(crate) use two_phase_table::TwoPhaseTable;
