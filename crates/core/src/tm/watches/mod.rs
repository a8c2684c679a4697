//! Serves the requests of [watches](crate::watch).
//!
//! The `relay` of the watch's TM finds a replica for each request, which may be that TM itself. The `source` of that replica
//! answers from its history, or holds the request until a change comes. Neither takes a lease or adds to a log. `delivery`
//! makes sure that a replica learns of committed entries soon, even if their writer has gone quiet or has died.

mod delivery;
mod filter;
mod index;
mod relay;
mod skip;
mod source;

pub(crate) use delivery::Delivery;
pub(crate) use relay::Relay;
pub(crate) use source::{Freshness, Source};
