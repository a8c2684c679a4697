//! The client library of DADTKV.
//!
//! A [`Client`] runs strictly serializable transactions against the transaction managers (TMs) of a
//! cluster. When one is dead, frozen or cut off, it sends the same transaction to the next, under the same
//! id, so that the transaction takes effect once. It learns the current TMs from any one of them.
//!
//! ```no_run
//! use dadtkv_client::{Client, Outcome, Transaction};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::new(["127.0.0.1:10001", "127.0.0.1:10002", "127.0.0.1:10003"])?;
//! match client.transact(&Transaction::new().read("stock").write("stock", 12)).await {
//!     Ok(Outcome::Committed { reads, .. }) => println!("the stock was {:?}", reads[0]),
//!     Ok(Outcome::Aborted { cause, .. }) => println!("nothing changed: {cause}"),
//!     Err(error) if error.may_have_run() => println!("it may yet take effect: {error}"),
//!     Err(error) => println!("nothing changed: {error}"),
//! }
//! # Ok(())
//! # }
//! ```
//!
//! A transaction that reads, decides and writes is a closure for [`Client::run`], or an [`Interactive`] of
//! your own. [`Client::scan`] and [`Client::scan_with`] list a range of keys, and [`Client::watch`]
//! follows its changes. A [`Session`] owns keys and [locks](Lock) for as long as its process lives. The library needs a Tokio
//! runtime.

mod calls;
mod client;
mod connection;
mod connector;
mod contention;
mod discovery;
mod election;
mod endpoint;
mod error;
mod extensions;
mod heard;
mod interactive;
mod interactive_scan;
mod lock;
mod pool;
mod run;
mod scan;
mod session;
mod span;
mod status;
mod stream;
mod tls;
mod watch;

pub use client::{Client, Options};
pub use dadtkv_core::lock::LockFailure;
pub use dadtkv_core::retry::WrongUnit;
pub use dadtkv_core::session::SessionState;
pub use dadtkv_core::tm::Unavailable;
pub use dadtkv_core::watch::{BadCursor, Cursor, WatchError};
pub use dadtkv_core::{
    AbortCause, Change, Condition, Expiry, IdempotencyKey, Item, Key, KeyLifetime, KeyRange, Lifetime,
    Outcome, Oversize, Page, PartitionId, Placement, Projection, Query, Response, Summary, Test, Transaction,
    TransactionId, Value, Version, limits,
};
pub use discovery::discover;
pub use election::{Election, Leader};
pub use endpoint::Endpoint;
pub use error::{Error, SetupError, Trouble};
pub use interactive::Interactive;
pub use interactive_scan::InteractiveScan;
pub use lock::Lock;
pub use scan::Scan;
pub use session::Session;
pub use status::{
    LeaseRequest, LmStatus, Status, StatusQuery, TierStatus, TmStatus, Undecided, UndecidedState, status,
};
pub use tls::Tls;
pub use watch::{KeyChange, Watch, WatchEvent};
