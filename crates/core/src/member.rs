//! The ids of servers.

use std::fmt;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

/// A transaction manager: its place among the TMs that founded the cluster, and then those that joined.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode)]
#[cbor(transparent)]
pub struct TmId(#[n(0)] pub u16);

/// A lease manager: its place among the LMs that founded the cluster, and then those that joined.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode)]
#[cbor(transparent)]
pub struct LmId(#[n(0)] pub u16);

/// A server of either tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode)]
#[cbor(flat)]
#[rustfmt::skip]
pub enum ServerId {
    /// A transaction manager.
    #[n(0)] Tm(#[n(0)] TmId),
    /// A lease manager.
    #[n(1)] Lm(#[n(0)] LmId),
}

impl ServerId {
    /// The id of the TM, if this server is a TM.
    pub fn tm(self) -> Option<TmId> {
        if let ServerId::Tm(tm) = self { Some(tm) } else { None }
    }

    /// The id of the LM, if this server is an LM.
    pub fn lm(self) -> Option<LmId> {
        if let ServerId::Lm(lm) = self { Some(lm) } else { None }
    }
}

impl TmId {
    /// The id as an index into a list of TMs.
    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl LmId {
    /// The id as an index into a list of LMs.
    pub fn index(self) -> usize {
        self.0.into()
    }
}

// Ids are shown counting from 1, as configurations usually do.
impl fmt::Debug for TmId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "TM{}", self.index() + 1)
    }
}

impl fmt::Debug for LmId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "LM{}", self.index() + 1)
    }
}

/// The size of a quorum: the fewest servers that are more than half of `count`.
pub fn majority(count: usize) -> usize {
    count / 2 + 1
}
