//! Exhaustive checks of sealing and of leases, at small sizes. `docs/model-check.md` has the results.
//!
//! Both models run [`Node`](crate::tm::node::Node) and [`LeaseTable`](crate::lease::LeaseTable) themselves,
//! through the same phases as a server, and supply only what lies around them. The network is a set from which
//! delivery removes nothing, so any message may come late, twice, or never.

mod cache;
mod lease;
mod lms;
mod seal;
mod search;
