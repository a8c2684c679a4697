//! Names for logs and for places in them, and the [`Frontier`], which is a version vector.
//!
//! A TM's logs are laid end to end: each starts where its predecessor was sealed. Lengths therefore count
//! from the start of the TM's first log, and one [`Position`] for each TM says how much is meant, even
//! when some of its logs are empty.

use std::fmt;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use crate::{TmId, Version};

/// Numbers the logs of one TM, from 1. Generation 0 is the empty start, sealed from the beginning.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode,
)]
#[cbor(transparent)]
pub struct Generation(#[n(0)] pub u64);

impl Generation {
    /// The generation after this one.
    #[must_use]
    pub fn next(self) -> Self {
        Generation(self.0 + 1)
    }
}

/// The entries of one TM in one generation. A log has one writer, ever.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode)]
#[rustfmt::skip]
pub struct LogId {
    /// The log's writer.
    #[n(0)] pub tm: TmId,
    /// Which of that TM's logs this is.
    #[n(1)] pub generation: Generation,
}

impl fmt::Debug for LogId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}/{}", self.tm, self.generation.0)
    }
}

/// The first `length` entries of a TM, of which the last belongs to `generation`.
///
/// A log has one writer, so two replicas that hold the same position hold the same entries up to it.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode)]
#[rustfmt::skip]
pub struct Position {
    /// The generation of the last entry up to this position.
    #[n(0)] pub generation: Generation,
    /// The number of entries up to this position, those of earlier generations included.
    #[n(1)] pub length: u64,
    /// The greatest version that the TM had written or applied by then. Its later writes have greater ones.
    #[n(2)] pub version: Version,
}

impl fmt::Debug for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.length, self.generation.0)
    }
}

/// A version vector: one [`Position`] in the logs of each TM. A frontier names only entries that are committed
/// or sealed, so whoever sees one may apply them.
#[derive(Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[cbor(transparent)]
pub struct Frontier(#[n(0)] Vec<Position>);

impl Frontier {
    /// How much of `tm`'s logs the frontier includes.
    pub fn get(&self, tm: TmId) -> Position {
        self.0.get(tm.index()).copied().unwrap_or_default()
    }

    /// Moves `tm`'s position forward to `position`, never back.
    pub fn advance(&mut self, tm: TmId, position: Position) {
        if position.length > self.get(tm).length {
            if self.0.len() <= tm.index() {
                self.0.resize(tm.index() + 1, Position::default());
            }
            self.0[tm.index()] = position;
        }
    }

    /// Takes the greater position for each TM.
    pub fn merge(&mut self, other: &Frontier) {
        other.iter().for_each(|(tm, position)| self.advance(tm, position));
    }

    /// Whether this frontier includes every entry of `other`.
    pub fn covers(&self, other: &Frontier) -> bool {
        other.iter().all(|(tm, position)| self.get(tm).length >= position.length)
    }

    /// The greatest version in the entries that the frontier includes.
    pub fn version(&self) -> Version {
        self.0.iter().map(|position| position.version).max().unwrap_or_default()
    }

    /// Each TM's position. TMs with no entries may be left out.
    pub fn iter(&self) -> impl Iterator<Item = (TmId, Position)> + '_ {
        (0..).map(TmId).zip(self.0.iter().copied())
    }
}

impl fmt::Debug for Frontier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter().filter(|(_, position)| position.length > 0)).finish()
    }
}
