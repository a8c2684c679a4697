//! Commits a transaction across partitions, by two-phase commit with presumed abort.
//!
//! ```text
//! coordinator ── Begin ────► home partition       records the attempt as pending
//!             ── Prepare ──► each participant     evaluates its part, leaves an intent, and votes
//!             ── Decide ───► home partition       turns the pending attempt into the outcome; the client is told
//!             ── Finish ───► each participant     applies or drops its intent
//!             ── Forget ───► home partition       drops the decision
//! ```
//!
//! Each step runs in one partition as an ordinary transaction does: under leases, in a log, and answered once a quorum
//! has it. The coordinator is whichever TM the client called, and keeps no durable state, so its crash blocks
//! nothing.
//!
//! An *intent* holds up every transaction that conflicts with it. Partitions are prepared in order, so there is
//! no deadlock. Decide is the instant of the transaction: all its intents are in place, and none has been let
//! go. The outcome is also the retry record.
//!
//! An attempt that the home partition does not know can never be decided, so its intents may be dropped. That is how an
//! attempt ends whose coordinator has died: the home partition forgets it, and whoever meets its intents asks. The
//! transaction itself is then still open to a retry, which begins another attempt.
//!
//! Any step may run again at any time, and what is stored makes that harmless:
//!
//! - An attempt's number is the version at which it began, so a late Begin never revives an old attempt.
//! - A commit's version is above those of its intents, and Finish moves the partition's Lamport clock past it. An
//!   intent that a late Prepare leaves is therefore above the commit, and is dropped.
//!
//! Moving the clocks also makes versions comparable across partitions. So a transaction that only reads, or that a
//! condition vetoes, takes all the steps too.
//!
//! Small transactions on single keys take a shorter way: `group` commits many of them in one attempt, and fuses steps.
//! `pause` uses an intent to read a range that several TMs of one partition hold keys in.

mod barrier;
mod commit;
mod coordinator;
mod group;
mod group_coordinator;
mod group_participant;
mod participant;
mod partition_client;
mod pause;
mod queue;
mod recovery;
mod remote_stamps;
mod spare_attempts;
mod steps;
mod tally;

pub(crate) use barrier::StarvationBarrier;
pub(crate) use coordinator::{CommitUpdate, Coordinator};
pub(crate) use participant::{Participant, Precedence, TakenStep, keeping};
pub(crate) use partition_client::CommitId;
pub(crate) use pause::Pauses;
