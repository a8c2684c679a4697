//! Commits a transaction across partitions, in two phases that no crash blocks.
//!
//! Each [`Step`] runs in one partition as an ordinary transaction does: under leases, in a log, and answered
//! once a majority has it. The coordinator is whichever TM the client called, and keeps nothing that matters.
//!
//! 1. **Begin.** The transaction's home partition records an *attempt* at it as pending.
//! 2. **Prepare.** Each partition evaluates its part, leaves an *intent* on its keys, and votes. An intent
//!    holds up every transaction that conflicts with it. Partitions go in order, so there is no deadlock.
//! 3. **Decide.** The home turns that pending attempt into an outcome, which is also the retry record. This is
//!    the instant of the transaction: all its intents are in place, and none has been let go.
//! 4. **Finish.** Each partition applies its intent or drops it. When all have, the home forgets the attempt.
//!
//! An attempt that the home does not know can never be decided, so its intents may be dropped. That is how
//! one whose coordinator has died ends: the home forgets it, and whoever meets its intents asks. The
//! transaction itself is then still open to a retry, which begins another attempt.
//!
//! Any step may run again at any time, and what is stored makes that harmless:
//!
//! - An attempt's number is the version at which it began, so a late Begin never revives an old attempt.
//! - A commit's version is above those of its intents, and Finish lifts the partition's versions past it. An
//!   intent that a late Prepare leaves is therefore above the commit, and is dropped.
//!
//! The same lift makes versions comparable across partitions. So a transaction that only reads, or that a
//! condition vetoes, takes all four steps too.

mod coordinator;
mod courier;
mod finisher;
mod hush;
mod phases;
mod set_aside;
mod step;
mod tally;

pub(super) use coordinator::Coordinator;
pub(super) use hush::Hush;
pub(super) use set_aside::SetAside;
pub(super) use step::keys_of_part;
pub use step::{Attempt, Pin, Progress, Ruling, Step, Vote, is_internal_lease};
use step::{lease_on_decisions, lease_on_ranges};
