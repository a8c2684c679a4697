//! The number of a format level.

use std::fmt;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

/// Numbers the formats of everything that servers store and send each other.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode,
)]
#[serde(transparent)]
#[cbor(transparent)]
pub struct Level(#[n(0)] u32);

impl Level {
    /// The level of release 0.1.0.
    pub const FIRST: Level = Level(1);
    /// The level that brought quorum time, and fingerprints in retry records.
    pub const SECOND: Level = Level(2);
    /// The highest level that this release supports.
    pub const LATEST: Level = Level(2);

    /// The level with this number, which may be one that only a later release supports.
    pub const fn new(number: u32) -> Self {
        Level(number)
    }

    /// The level's number.
    pub const fn number(self) -> u32 {
        self.0
    }
}

impl Default for Level {
    fn default() -> Self {
        Level::FIRST
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A server has met a format level that only a later release supports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("format level {found} needs a later release; this server supports levels up to {supported}")]
#[non_exhaustive]
pub struct UnsupportedLevel {
    /// The level that the server met.
    pub found: Level,
    /// The highest level that the server supports.
    pub supported: Level,
}
