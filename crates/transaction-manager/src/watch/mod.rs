//! Carries watches between their clients and the driver.
//!
//! A `stream` has one [`Watcher`](dadtkv_core::watch::Watcher) for each of its watches, and hands their requests to the driver only
//! as fast as the client takes the replies. Those come back through the stream's `mailbox`. `census` counts the watches for the
//! metrics.

mod census;
mod mailbox;
mod stream;

pub(crate) use census::Census;
pub(crate) use mailbox::Recipient;
pub(crate) use stream::{Encoder, WatchStream};
