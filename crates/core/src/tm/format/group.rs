//! What the steps of a group commit carry. A group is several transactions that share one attempt.

use minicbor::{Decode, Encode};

use super::two_phase::Attempt;
use crate::outcome::reads_bytes;
use crate::{Item, Key, PartitionId, Transaction, TransactionId, Version};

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
    /// Whether the group has intents in partitions that come after the home, and none there. To wait for an intent at the home
    /// could then deadlock, so the home declines instead.
    #[n(5)] pub is_out_of_order: bool,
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
