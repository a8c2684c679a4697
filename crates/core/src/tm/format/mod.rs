//! What a TM stores and what it sends to other TMs.
//!
//! These types are the format of the latest [level](crate::level), in which each field has a number. A new field takes
//! the next number and must be optional. `level1` has the frozen types of level 1, and converts to and from them.
//! A type that `level1` imports is part of level 1 too, and needs a frozen copy there before it grows.

mod call;
mod disk;
mod entry;
mod fingerprint;
mod group;
mod history;
pub(crate) mod level1;
mod message;
mod retry_record;
mod step;
mod stored;
mod two_phase;
mod writes;

pub use call::{Call, CallNumber, CallResult, Work};
pub use disk::{Chunk, Cursor, DiskRecord, Head};
pub(crate) use entry::Logged;
pub use entry::{ClaimChange, ClaimUpdate, Entry, EntryBatch, Executed, Seal};
pub use fingerprint::Fingerprint;
pub use group::{Conclusion, Reservation};
pub use history::{ChangeRecord, HistoryChunk};
pub use message::{
    CatchingUp, Load, PeerAnswer, PeerCall, PeerMessage, Receipt, Round, StampBounds, TransferId,
};
pub use retry_record::RetryRecord;
pub use step::{Pin, StepResult, TwoPhaseStep, Vote};
pub use stored::Stored;
pub use two_phase::{
    Attempt, Decision, DecisionRecord, Intent, IntentExtensions, TwoPhaseChange, TwoPhaseKey, TwoPhaseRecord,
    TwoPhaseRow,
};
pub(crate) use writes::Committed;
pub use writes::{ExpiryRecord, MemberWrites};
