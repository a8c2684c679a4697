//! The lease table, and what TMs and LMs say to each other about it.
//!
//! The table guarantees that a key has at most one holder, and that a holder is told of a frontier which
//! includes every earlier write of that key. A TM holds a key by itself, or within a *range lease*. The table is a deterministic function of the [`Batch`](format::Batch)es that the
//! LMs agree on. Agreement itself is openraft's job.
//!
//! Any message may be lost, late or repeated, in either direction:
//!
//! - A log numbers its [`Operation`](format::Operation)s, and the table takes them only in that order. The TM
//!   sends each again until it sees it taken.
//! - An LM never sends a grant or a recall as such. It sends a [`LeaseView`](format::LeaseView), which has all
//!   of the TM's waits and recalls at one revision, so the newest one replaces all that were missed.

pub mod format;
pub(crate) mod internal;

mod conflicts;
mod handler;
mod intersection;
mod numbers;
mod queues;
mod table;

pub use self::format::{Blocker, LogState, Wait};
pub use self::handler::RequestHandler;
pub use self::numbers::{Epoch, Nonce, Revision, Sequence, Slot};
pub use self::table::{DecidedEpoch, LeaseTable};
pub use crate::released::lease::*;
