//! The changes of some transactions in one partition.

use minicbor::{Decode, Encode};

use super::cursor::Place;
use crate::level::cbor;
use crate::{Key, TmId, TransactionId, Value, Version};

/// A transaction that has changed keys of one partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct Commit {
    /// The TM whose log has the changes.
    #[n(0)] pub tm: TmId,
    /// The point just after the changes in that TM's logs.
    #[n(1)] pub place: Place,
    /// The transaction.
    #[n(2)] pub id: TransactionId,
    /// The version of the changes.
    #[n(3)] pub version: Version,
    /// Whether a TM has deleted the keys because they expired.
    #[n(4)] pub is_expiry: bool,
    /// How many keys have changed.
    #[n(5)] pub(crate) count: u32,
}

/// Some commits in their order, each with its changes. All changes share one list, so a commit has no allocation of its own.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Encode, Decode)]
#[rustfmt::skip]
pub struct Changes {
    #[cbor(n(0), with = "cbor::exact_list")] pub(crate) commits: Vec<Commit>,
    #[cbor(n(1), with = "cbor::exact_list")] pub(crate) writes: Vec<(Key, Option<Value>)>,
}

impl Changes {
    /// Whether there are no commits.
    pub fn is_empty(&self) -> bool {
        self.commits.is_empty()
    }

    /// Each commit, with the value that it left in each key that it changed, in key order. `None` is a deletion.
    pub fn iter(&self) -> impl Iterator<Item = (&Commit, &[(Key, Option<Value>)])> {
        let mut rest = &self.writes[..];
        self.commits
            .iter()
            .map(move |commit| (commit, rest.split_off(..commit.count as usize).unwrap_or_default()))
    }

    /// About how much memory the changes take.
    pub fn size_bytes(&self) -> usize {
        size_of_val(&self.commits[..]) + self.writes.iter().map(Self::write_bytes).sum::<usize>()
    }

    pub(crate) fn write_bytes((key, value): &(Key, Option<Value>)) -> usize {
        key.footprint_bytes() + value.as_ref().map_or(0, Value::size_bytes)
    }

    /// Adds `commit` for the writes from the place `first` on, unless there are none.
    pub(crate) fn close_commit(&mut self, commit: Commit, first: usize) {
        if let count @ 1.. = self.writes.len() - first {
            self.commits.push(Commit { count: count as u32, ..commit });
        }
    }
}
