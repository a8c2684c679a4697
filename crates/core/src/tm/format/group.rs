//! What the steps of a group commit carry. A group is several transactions that share one attempt.

use minicbor::{Decode, Encode};

use super::entry::{Committed, writes_bytes};
use super::two_phase::Attempt;
use crate::level::cbor;
use crate::outcome::reads_bytes;
use crate::{Item, Key, PartitionId, Transaction, TransactionId, Value, Version};

/// What a participant found when it reserved its keys for a group.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct Reservation {
    /// The version of the participant's intent, which is above that of every write that it saw.
    #[n(0)] pub version: Version,
    /// What each key holds that the group reads there.
    #[n(1)] pub reads: Vec<Option<Item>>,
    /// The keys that an interactive transaction has claimed. A member that names one has to be committed by itself.
    #[n(2)] pub claimed: Vec<Key>,
}

/// All that the home partition needs in order to run the members of a group.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct Conclusion {
    /// The group's attempt.
    #[n(0)] pub attempt: Attempt,
    /// The members, in the order in which they run.
    #[n(1)] pub members: Vec<(TransactionId, Transaction)>,
    /// What the keys hold that the members read in the other partitions.
    #[n(2)] pub reads: Vec<(Key, Option<Item>)>,
    /// The greatest version among the reservations.
    #[n(3)] pub as_of: Version,
    /// The other participants, each with the keys of its intent.
    #[n(4)] pub parts: Vec<(PartitionId, Vec<Key>)>,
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

impl Reservation {
    pub(crate) fn footprint_bytes(&self) -> usize {
        reads_bytes(&self.reads) + self.claimed.iter().map(Key::footprint_bytes).sum::<usize>()
    }
}

impl Conclusion {
    pub(crate) fn footprint_bytes(&self) -> usize {
        let members = self.members.iter().map(|(_, it)| it.footprint_bytes());
        let values = self.reads.iter().flat_map(|(_, item)| item).map(|item| item.value.size_bytes());
        let keys = self.parts.iter().flat_map(|(_, keys)| keys).map(Key::footprint_bytes);
        members.chain(values).chain(keys).sum()
    }
}

impl MemberWrites {
    pub(crate) fn committed(&self) -> Committed<'_> {
        Committed { id: self.id, version: self.version, range_deletes: &[], writes: &self.writes }
    }

    /// About how much memory all of `list` takes.
    pub(crate) fn footprint_bytes(list: &[MemberWrites]) -> usize {
        list.iter().map(|it| size_of::<Self>() + writes_bytes(&it.writes)).sum()
    }
}
