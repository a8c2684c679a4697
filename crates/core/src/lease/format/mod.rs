//! What TMs and LMs send each other, and what the LMs log.
//!
//! These types are the format of the latest [level](crate::level), in which each field has a number. A new field takes
//! the next number and must be optional. `level1` has the frozen types of level 1, and converts to and from them.
//! A type that `level1` imports is part of level 1 too, and needs a frozen copy there before it grows.

mod command;
pub(crate) mod level1;
mod message;
mod view;

pub use command::{Batch, Command, Operation};
pub use message::{Call, Report};
pub use view::{Blocker, LeaseView, LogState, RangeHint, RangeView, SharedGrant, Wait};
