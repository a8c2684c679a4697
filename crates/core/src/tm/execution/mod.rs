//! Executes transactions under the leases that this TM holds.
//!
//! Execution never waits for replication. It reads the store through an overlay of this TM's uncommitted
//! writes, and says which entry the answer has to wait for.

mod claims;
mod context;
mod dates;
mod effects;
mod evaluate;
mod executor;
mod group;
mod lifetimes;
mod other_partitions;
mod overlay;
mod read_sets;
mod stamps;
mod uncommitted;
mod view;

pub(crate) use claims::Claims;
pub(crate) use dates::Arrival;
pub(crate) use effects::Effects;
pub(crate) use evaluate::evaluate;
pub(crate) use executor::{Circumstances, Execution, Executor, NotExecuted, RangeAccess};
pub(crate) use other_partitions::OtherPartitions;
pub(crate) use overlay::Overlay;
pub(crate) use stamps::check_stamp;
pub(crate) use uncommitted::Uncommitted;
