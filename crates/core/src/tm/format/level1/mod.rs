//! The TM's formats at level 1, which is postcard over the types of release 0.1.0.
//!
//! Postcard goes by position, and these types are that release's public API, so nothing here may ever change: neither
//! the order of fields and variants nor their names. `convert` gives today's name for each.

mod convert;
mod log;
mod message;

pub use log::{
    Chunk, ClaimChange, ClaimUpdate, Cursor, Decision, DiskRecord, Entry, Executed, Intent, Pact, Posting,
    Row, Run,
};
pub use message::{Forward, PeerAnswer, PeerCall, PeerMessage, Progress, Step, Verdict, Vote, Work};
