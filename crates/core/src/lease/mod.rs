//! The lease table, and what TMs and LMs say to each other about it.
//!
//! The table guarantees that a key has at most one holder, and that a holder is told of a frontier which
//! includes every earlier write of that key. It is a deterministic function of the [`Batch`]es that the
//! LMs agree on. Agreement itself is openraft's job.
//!
//! Any message may be lost, late or repeated, in either direction:
//!
//! - A log numbers its [`Step`]s, and the table takes them only in that order. The TM sends each again
//!   until it sees it taken.
//! - An LM never sends a grant or a recall as such. It sends a [`Standing`], the TM's whole open business
//!   at one revision, so the newest one replaces all that were missed.

mod command;
mod desk;
mod queues;
mod standing;
mod table;

pub use command::{Batch, Command, Epoch, Nonce, Sequence, Slot, Step};
pub use desk::{Call, Desk, Report};
pub use standing::{Blocker, LogState, Revision, Standing, Wait};
pub use table::{DecidedEpoch, LeaseTable};
