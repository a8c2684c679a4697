//! The writes that a transaction leaves in one partition.

use minicbor::{Decode, Encode};

use crate::level::cbor;
use crate::{Item, Key, KeyRange, Lifetime, PartitionId, TransactionId, Value, Version};

/// The writes that one transaction made in this partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Committed<'a> {
    pub(crate) id: TransactionId,
    pub(crate) version: Version,
    /// The ranges that were emptied first.
    pub(crate) range_deletes: &'a [KeyRange],
    /// The value left in each key, with `None` for a deletion.
    pub(crate) writes: &'a [(Key, Option<Value>)],
    pub(crate) expiry: Option<&'a ExpiryRecord>,
}

/// What the writes of one transaction have to do with expiry. Most have nothing, and no such record.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct ExpiryRecord {
    /// The lifetimes that the writes leave, in key order. A key that is left out is permanent.
    #[n(0)] pub lifetimes: Vec<(Key, Lifetime)>,
    /// Whether the writes are deletions of keys that have expired.
    #[n(1)] pub is_expiry: bool,
}

impl ExpiryRecord {
    pub(super) fn footprint_bytes(&self) -> usize {
        self.lifetimes
            .iter()
            .map(|(key, it)| key.footprint_bytes() + it.session().map_or(0, Key::footprint_bytes))
            .sum()
    }
}

impl<'a> Committed<'a> {
    /// The lifetime that the writes leave `key` with.
    pub(crate) fn lifetime_of(self, key: &Key) -> Option<&'a Lifetime> {
        let lifetimes = &self.expiry?.lifetimes;
        lifetimes.binary_search_by(|(other, _)| other.cmp(key)).ok().map(|index| &lifetimes[index].1)
    }

    /// Each key that was written, with what it holds afterwards.
    pub(crate) fn items(self) -> impl Iterator<Item = (&'a Key, Option<Item>)> {
        let item = move |value| Item { value, version: self.version, writer: self.id };
        self.writes.iter().map(move |(key, value)| (key, value.clone().map(item)))
    }
}

/// About how much memory `writes` take.
pub(super) fn writes_bytes(writes: &[(Key, Option<Value>)]) -> usize {
    writes
        .iter()
        .map(|(key, value)| key.footprint_bytes() + value.as_ref().map_or(0, Value::size_bytes))
        .sum()
}

/// What one member of a group writes in a partition that is not the home.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct MemberWrites {
    /// The partition.
    #[n(0)] pub partition: PartitionId,
    /// The member.
    #[n(1)] pub id: TransactionId,
    /// The version of the member's writes.
    #[n(2)] pub version: Version,
    /// The value left in each key, with `None` for a deletion.
    #[cbor(n(3), with = "cbor::exact_list")] pub writes: Vec<(Key, Option<Value>)>,
}

impl MemberWrites {
    pub(crate) fn committed(&self) -> Committed<'_> {
        Committed {
            id: self.id,
            version: self.version,
            range_deletes: &[],
            writes: &self.writes,
            expiry: None,
        }
    }

    /// About how much memory all of `list` takes.
    pub(crate) fn footprint_bytes(list: &[MemberWrites]) -> usize {
        list.iter().map(|it| size_of::<Self>() + writes_bytes(&it.writes)).sum()
    }
}
