//! Whole DADTKV clusters in one thread, from one seed.
//!
//! A [`World`] runs the shipping transaction managers, lease table and journal on a simulated network,
//! clock and disks, and checks invariants at every step. An ordered log stands in for openraft.
//!
//! Three things drive a world. [`run_seed`] draws a cluster, a workload and faults from a seed. The scripts
//! in `tests/scripts` spell out one schedule each. `control run --simulate` plays a user's scenario on
//! [`World::for_scenario`].

mod aims;
mod caller;
mod client;
#[cfg(test)]
mod completeness;
mod coverage;
mod follower;
mod locker;
mod nemesis;
mod plan;
mod released;
mod restorer;
mod session;
mod subscription;
mod trial;
mod workload;
mod world;

pub use coverage::{Coverage, RarePath};
pub use plan::lettered_partitions;
pub use released::{Path, Step, Weather};
pub use session::{Operation, Session, SessionStep};
pub use subscription::Subscription;
pub use trial::{Failure, run_seed};
pub use world::{CallId, ClientNews, Link, NetworkModel, Observation, Setup, Trace, World};
