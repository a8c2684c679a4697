//! Watches: following the committed changes in a range.
//!
//! ```text
//! client ◄── stream ── Watcher ── Request ──► any TM ── relays ──► a replica of each partition
//!                      (cursor) ◄── Reply ───        ◄───────────  (its history of changes)
//! ```
//!
//! Every replica keeps the latest changes of its partition. A [`Watcher`] asks each partition for the changes after its
//! [`Cursor`], and asks again once its client has taken them. A replica holds such a request until it has changes, as in long
//! polling. No replica remembers a watch between two requests, so each request may go to any replica, and a slow watch costs
//! nothing but its place in the history.

mod changes;
mod cursor;
mod request;
mod watcher;

pub use changes::{Changes, Commit};
pub use cursor::{BadCursor, Cursor, Place, Places};
pub(crate) use request::request_bytes;
pub use request::{Batch, Reply, Request, WatchError};
pub use watcher::Watcher;
