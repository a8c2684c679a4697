//! The public messages, between `core`'s types and the wire.

mod convert;
mod counts;
mod page;
mod samples;
mod wire;
