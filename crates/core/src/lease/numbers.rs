//! The numbers that order what happens in the lease table.

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

/// Numbers the lease operations of one log, from 1. A grant has the number of the request that it answers.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode,
)]
#[cbor(transparent)]
pub struct Sequence(#[n(0)] pub u64);

impl Sequence {
    /// The number after this one.
    #[must_use]
    pub fn next(self) -> Self {
        Sequence(self.0 + 1)
    }
}

/// Numbers the decided batches of lease requests, from 1.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode,
)]
#[cbor(transparent)]
pub struct Epoch(#[n(0)] pub u64);

/// Numbers the periods of a scenario, from 1. Slot 0 is the time before the first.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode,
)]
#[cbor(transparent)]
pub struct Slot(#[n(0)] pub u32);

/// A random number that tells one start of a TM from every other.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode,
)]
#[cbor(transparent)]
pub struct Nonce(#[n(0)] pub u64);

/// Counts the changes to the lease table. A revision is the same on every LM.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode,
)]
#[cbor(transparent)]
pub struct Revision(#[n(0)] pub u64);
