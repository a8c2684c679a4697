//! The public messages, between `core`'s types and the wire.

mod convert;
mod samples;
mod wire;
