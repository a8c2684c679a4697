//! A whole TM: its inputs, its timers, and the pass that works out its outputs.
//!
//! `parts` has the state. `inputs`, `messages` and `timers` hand each input to the layer that it concerns, and do no
//! more. `pass` then runs the phases, which `own_log`, `grants`, `execute`, `acquire`, `expiring` and `watching`
//! carry out.

mod acquire;
mod execute;
mod expiring;
mod grants;
mod holdings;
mod inputs;
mod messages;
mod own_log;
mod pacing;
mod parts;
mod pass;
mod timers;
mod watching;

pub use parts::{Node, Settings};
#[cfg(test)]
pub(crate) use pass::Phase;
pub use timers::Time;
