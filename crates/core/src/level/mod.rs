//! Format levels, which let a cluster be upgraded one server at a time.
//!
//! A cluster has one [`Level`], which the lease table keeps. A server reads every level up to its own ([`decode`]), and
//! writes and sends only at the cluster's ([`encode`]). [`Upgrade`] is the rule by which the level rises.

pub(crate) mod cbor;
mod codec;
pub(crate) mod frozen;
mod number;
mod upgrade;

pub use codec::{DecodeError, Versioned, decode, encode, encode_into};
pub(crate) use codec::{Encodings, versioned};
pub use number::{Level, UnsupportedLevel};
pub use upgrade::{Levels, Upgrade};
