//! Puts a measured and checked load on DADTKV, or on a store to compare it with.
//!
//! A [`Plan`] says which keys the callers of a [`Workload`] use. A [`Load`] runs them against any [`Store`],
//! each caller waiting for its answer before its next call, and gives [`Figures`] for any stretch of time.
//! Only acknowledged commits count. At its end, a load checks that the store holds what they left.
//! An [`ApplicationPlan`] and an [`ApplicationStore`] do the same for an [`Application`].
//!
//! The callers may share their cores with the servers, so a call costs one reading of the clock and one
//! uncontended lock, and memory does not grow with the number of calls.

pub mod limits;

mod application;
mod check;
mod figures;
mod library;
mod load;
mod plan;
mod store;
mod unary;

pub use application::{AnyWorkload, Application, ApplicationPlan, ApplicationStore, Ledger};
pub use check::{Checked, Checker, Violation};
pub use figures::Figures;
pub use library::Library;
pub use load::{Error, Load};
pub use plan::{Plan, Workload};
pub use store::{Failure, Store};
pub use unary::Unary;
