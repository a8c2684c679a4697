//! What a TM knows of the other servers: who they are, whether they answer, and what it has asked of them.
//!
//! Nothing here sends. A part that has something to say returns it from a `poll_*` method.

mod calls;
mod clock;
mod failure_detector;
mod latency;
mod lm_client;
mod members;
mod quorum_time;

pub(crate) use calls::{Calls, Outstanding};
pub(crate) use clock::Clock;
pub(crate) use failure_detector::FailureDetector;
pub(crate) use latency::Stopwatch;
pub(crate) use lm_client::LmClient;
pub(crate) use members::Members;
pub(crate) use quorum_time::QuorumTime;
