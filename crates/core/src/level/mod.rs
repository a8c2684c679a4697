//! Format levels, which let a cluster be upgraded one server at a time.
//!
//! A cluster has one [`Level`], which the lease table keeps. A server reads every level up to its own, and writes and
//! sends only at the cluster's. [`Upgrade`] is the rule by which the level rises.

mod number;
mod upgrade;

pub use number::{Level, UnsupportedLevel};
pub use upgrade::{Levels, Upgrade};
