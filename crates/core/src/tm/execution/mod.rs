//! Executes transactions under the leases that this TM holds.
//!
//! Execution never waits for replication. It reads the store through an overlay of this TM's uncommitted
//! writes, and says which entry the answer has to wait for.

mod claims;
mod dates;
mod evaluate;
mod executor;
mod overlay;
mod stamps;
mod uncommitted;

pub(crate) use claims::Claims;
pub(crate) use dates::Arrival;
pub(crate) use evaluate::{Effects, evaluate};
pub(crate) use executor::{Execution, Executor, NotExecuted};
pub(crate) use stamps::check_stamp;
pub(crate) use uncommitted::Uncommitted;
