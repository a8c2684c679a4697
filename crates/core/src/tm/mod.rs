//! A transaction manager (TM), as a state machine in layers.
//!
//! | layer | job |
//! | --- | --- |
//! | [`salvage`] | gets the keys out of stopped TMs' directories, and is no part of a running TM |
//! | [`node`] | takes the inputs, keeps the timers, and runs one pass as a list of phases |
//! | `watches` | answers the requests of watches from the history of changes |
//! | `expiry` | finds the keys that have expired, and makes the transactions that delete them |
//! | `requests` | admits, routes and answers requests, and owns every request that waits |
//! | `two_phase` | commits a transaction across partitions, by two-phase commit |
//! | `execution` | evaluates transactions over the uncommitted writes, and keeps claims |
//! | `leases` | requests, holds and releases leases, and decides when to take them by force |
//! | `replication` | replicates logs to a quorum, seals them, and catches up |
//! | [`output`] | queues, in order, what the driver has to do |
//! | [`state`] | holds the applied keys, the retry records, the two-phase table and the history of changes |
//! | `cluster` | knows the members, detects their failures, and talks to the lease managers (LMs) |
//! | [`format`](mod@format) | defines what goes on disk and between servers, at each format level |
//!
//! A layer uses only those below it, which `tests/it/layers.rs` checks. A layer that needs something done above it
//! returns a value that says so.
//!
//! The driver feeds inputs to the `handle_*` methods of [`node::Node`], as many as it has, and then drains
//! [`node::Node::poll_output`]. All that it fed in between shares one entry and one flush.

pub mod format;
pub mod node;
pub mod output;
pub mod salvage;
pub mod state;

mod cluster;
mod execution;
mod expiry;
mod leases;
#[cfg(test)]
mod model;
mod replication;
mod requests;
mod two_phase;
mod watches;

pub use self::format::{Attempt, Pin};
pub use self::leases::is_internal_lease;
pub use self::node::{Settings, Time};
pub use self::output::{CrashPoint, Ticket, Unavailable};
pub use self::replication::RecoveryError;
pub use self::state::Snapshot;
pub use crate::released::tm::*;
