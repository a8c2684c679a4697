//! The write-ahead log and checkpoints of DADTKV.
//!
//! A [`Directory`] holds one [`Journal`]: a checkpoint, and the records appended after it. Both are
//! opaque bytes. What was reported flushed survives a crash or a power loss, what was not is kept or
//! dropped as whole records in order, and damage to flushed data is an [`Error`] that names the file.
//!
//! [`Journal`] does its work on the caller's thread, so a simulator can drive it step by step.
//! [`Writer`] adds the threads that a server needs. `docs/storage.md` describes the files.

mod archive;
mod background;
mod checkpoint;
mod directory;
mod disk;
mod error;
mod file;
mod frame;
mod header;
mod journal;
pub mod limits;
mod recovery;
mod segment;
pub mod simulation;
mod writer;

pub use archive::Archive;
pub use background::Background;
pub use checkpoint::Checkpoint;
pub use directory::Directory;
pub use error::{BoxError, Damage, Error};
pub use journal::Journal;
pub use recovery::Recovered;
pub use writer::{CheckpointMode, Writer};
