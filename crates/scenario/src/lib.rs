//! The configuration and script files of DADTKV.
//!
//! [`Scenario::load`] reads a configuration with its scripts, [`Cluster::load`] only its servers, and
//! [`Program::load`] one script. A file that can mean only one thing is read, however it was typed or saved.
//! Any other is refused with [`Problems`], each by file, line and cause. Nothing here touches the network.

pub mod limits;

mod cluster;
mod configuration;
mod cursor;
mod expectation;
mod lines;
mod lookup;
mod plan;
mod problem;
mod released;
mod scenario;
mod script;
mod slot;

pub use cluster::{Cluster, Server, Tier};
pub use configuration::{RunOptions, Safeguard};
pub use expectation::{Comparison, Expectation, Expected};
pub use plan::Plan;
pub use problem::{Problem, Problems};
pub use released::{Script, ScriptLine, ScriptReader};
pub use scenario::{Client, Scenario, ScriptedClient};
pub use script::{Command, Program, ProgramLine, ProgramReader, Statement, Variables, is_account, puts};
pub use slot::{Crash, LinkFault, SlotPlan, Split};
