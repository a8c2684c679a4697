//! Transactions and their answers, straight between `core`'s types and protobuf's bytes.
//!
//! This writes the same bytes as the generated types, and reads any bytes as they do, but makes no string or
//! struct on the way. It reads by itself only the usual form of a message: known fields, in their order, each
//! once. Anything else is handed to the generated types, so protobuf's rules for merging, unknown fields and
//! errors are prost's alone. Nothing that is read refers to its message, which a stored value would keep alive.

mod codec;
mod counts;
mod executed;
mod fields;
mod page;
mod range_leases;
mod request;
mod response;
mod stamp;
mod watch;

pub use codec::Verbatim;
pub use counts::{
    TooMany, check_execute_request, check_request, check_scan_request, read_status_request,
    take_oversize_call,
};
pub use executed::{Executed, read_execute_response, take_executed};
pub use page::write_page;
use prost::DecodeError;
pub use range_leases::RangeLeases;
pub use request::{Call, Request, read_execute_request, read_request, take_call};
pub use response::{Answer, Response, read_response, take_answer, write_refusal};
pub use stamp::StampRefusal;
pub use watch::{
    WatchAnswer, WatchResponse, WatchedCommit, write_watch_answer, write_watch_end, write_watch_response,
};

use crate::Malformed;

/// The path of `Store.Transact`.
pub const TRANSACT: &str = "/dadtkv.v1.Store/Transact";

/// The path of `Store.TransactMany`.
pub const TRANSACT_MANY: &str = "/dadtkv.v1.Store/TransactMany";

/// The path of `Store.Scan`.
pub const SCAN: &str = "/dadtkv.v1.Store/Scan";

/// The path of `Transactions.Execute`.
pub const EXECUTE: &str = "/dadtkv.v1.Transactions/Execute";

/// The path of `Transactions.List`.
pub const LIST: &str = "/dadtkv.v1.Transactions/List";

/// The path of `Watches.Watch`.
pub const WATCH: &str = "/dadtkv.v1.Watches/Watch";

/// The path of `Watches.WatchMany`.
pub const WATCH_MANY: &str = "/dadtkv.v1.Watches/WatchMany";

/// The path of `Monitor.Status`.
pub const STATUS: &str = "/dadtkv.v1.Monitor/Status";

/// The largest message of calls, since a TM buffers one for each stream. A larger one ends its stream.
pub const CALLS_MESSAGE_BYTES: usize = 1 << 20;

/// Why bytes are not the message that they should be.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    /// The bytes break protobuf's rules.
    #[error(transparent)]
    Protobuf(#[from] DecodeError),
    /// The message lacks something.
    #[error(transparent)]
    Malformed(#[from] Malformed),
}

/// The header in which a TM gives its [`Layout`](crate::v1::Layout).
pub const LAYOUT_HEADER: &str = "dadtkv-layout-bin";

/// How the refusal of a call on a stream starts, if the caller's certificate does not allow it.
pub const DENIED: &str = "permission denied: ";

/// How the refusal of a call on a stream starts, if the call is well formed and within the limits, but can never run.
pub const INVALID: &str = "invalid argument: ";

/// How the cause starts for which a cluster at format level 1 refuses a call that needs level 2.
pub const NEEDS_UPGRADE: &str = "the call needs format level 2";
