//! The leases of one TM: what it holds and has requested, who wants them, and when to take others' by force.
//!
//! ```text
//! requested ── grant ──► granted ── frontier applied ──► held
//! held ── recall ──► releasing ── entries committed ──► released
//! ```

mod demand;
mod held;
mod held_ranges;
mod hints;
mod holder;
mod neighbours;
mod releases;
mod requested;
mod requester;
mod takeover;

pub(crate) use demand::Move;
pub(crate) use hints::Hints;
pub(crate) use holder::{Grant, Holder, OtherHolders, Possession, RangePolicy};
pub(crate) use requester::Wish;
pub(crate) use takeover::{Backoff, Takeover};

pub use crate::lease::internal::is_internal_lease;
pub(crate) use crate::lease::internal::{lease_on_decisions, lease_on_pauses, lease_on_ranges};
