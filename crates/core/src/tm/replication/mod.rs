//! Replicates each TM's log to a quorum of its partition, and keeps it safe when its writer is gone.
//!
//! ```text
//! writer ── Append ──► replicas ── on disk at a quorum ──► committed ──► applied, in causal order
//! sealer ── Fence ───► replicas ── longest answer, copied to a quorum ──► sealed by the LMs
//! ```
//!
//! A log has one writer, ever, so there are no elections and no conflicting entries within a log. This layer does not
//! look into entries.

mod catch_up;
mod checkpoint_sender;
mod disk;
mod journal_index;
mod lag;
mod laggards;
mod log_copy;
mod pacer;
mod progress;
mod reconfiguration;
mod replica;
mod resend;
mod rotation;
mod sealer;
mod writer;

pub(crate) use catch_up::{CatchUp, ReceivedChunk};
pub(crate) use checkpoint_sender::CheckpointSender;
pub(crate) use lag::Lag;
pub(crate) use laggards::Laggards;
pub(crate) use log_copy::LogCopy;
pub(crate) use pacer::Pacer;
pub(crate) use reconfiguration::{Reconfiguration, ReconfigurationTask};
pub use replica::RecoveryError;
pub(crate) use replica::Replica;
pub(crate) use sealer::Sealer;
pub(crate) use writer::Writer;
