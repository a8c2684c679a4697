//! The protocol of DADTKV, with no I/O and no clock.
//!
//! Everything here is plain data and methods. `handle_*` takes an input, `poll_*` yields an output, and
//! the time is an argument. The servers and the tests drive the same code.

pub mod identity;
pub mod lease;
pub mod level;
pub mod limits;
pub mod lock;
pub mod membership;
pub mod retry;
pub mod session;
pub mod tm;
pub mod watch;

mod claim;
mod condition;
mod event;
mod extensions;
mod frontier;
mod idempotency;
mod json;
mod lifetime;
mod member;
mod outcome;
mod partition;
mod permissions;
mod query;
mod range;
mod range_map;
mod released;
mod response;
mod restore;
mod transaction;
mod value;
mod workspace;

pub use claim::{Access, Age, Claim, ClaimAction};
pub use condition::{Condition, Test};
pub use event::{Awaited, Event, FenceCause};
pub use extensions::{Bounds, Extensions, ReadSetId, Tracking};
pub use frontier::{Frontier, Generation, LogId, Position};
pub use idempotency::{BadIdempotencyKey, IdempotencyKey, is_idempotency_record};
pub use json::{JsonInteger, JsonValue};
pub use lifetime::{BadExpiry, Expiry, KeyLifetime, Lifetime};
pub use member::{LmId, ServerId, TmId, majority};
pub use outcome::{AbortCause, Item, Outcome};
pub use partition::{PartitionId, Partitions, Placement};
pub use permissions::{Denied, Permissions};
pub use query::{Page, Projection, Query};
pub use range::{KeyRange, Summary};
pub use response::{Details, Response};
pub use restore::{ReservedKey, RestoreMarks, is_restore_mark, restore_mark};
pub use transaction::{Change, Oversize, Transaction, TransactionId};
pub use value::{Key, Value, Version};
pub use workspace::{Listing, Workspace};
