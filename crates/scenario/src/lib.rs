//! The configuration and script files of DADTKV.
//!
//! [`Scenario::load`] reads a configuration with its scripts, [`Cluster::load`] only its servers, and
//! [`Script::load`] one script. A file that can mean only one thing is read, however it was typed or saved.
//! Any other is refused with [`Problems`], each by file, line and cause. Nothing here touches the network.

pub mod limits;

mod cluster;
mod configuration;
mod cursor;
mod lines;
mod lookup;
mod plan;
mod problem;
mod scenario;
mod script;
mod slot;

pub use cluster::{Cluster, Server, Tier};
pub use plan::Plan;
pub use problem::{Problem, Problems};
pub use scenario::{Client, Scenario};
pub use script::{Command, Script, ScriptLine, ScriptReader, puts};
pub use slot::{Crash, LinkFault, SlotPlan};
