//! Tests of what `core` puts on the wire and on disk, through the public API.

mod checkpoints;
mod codec;
mod dice;
mod disk_format;
mod membership;
