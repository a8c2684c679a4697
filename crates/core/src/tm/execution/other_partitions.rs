//! The home partition's copy of the keys that a group has reserved elsewhere.

use foldhash::HashMap;

use crate::tm::format::MemberWrites;
use crate::{Item, Key, PartitionId, Placement, TransactionId, Value, Version};

/// The keys of a group that live outside its home partition.
pub(crate) struct OtherPartitions<'a> {
    placement: &'a Placement,
    home: PartitionId,
    /// What the keys hold after the members that have run.
    pub(super) items: HashMap<Key, Option<Item>>,
    /// What those members have written, in their order.
    pub(crate) writes: Vec<MemberWrites>,
}

impl<'a> OtherPartitions<'a> {
    pub(crate) fn new(placement: &'a Placement, home: PartitionId, reads: &[(Key, Option<Item>)]) -> Self {
        OtherPartitions { placement, home, items: reads.iter().cloned().collect(), writes: Vec::new() }
    }

    /// Takes those of the `writes` of the member `id` that are not the home's.
    pub(super) fn take_writes(
        &mut self,
        id: TransactionId,
        version: Version,
        writes: &mut Vec<(Key, Option<Value>)>,
    ) {
        let first = self.writes.len();
        writes.retain(|write @ (key, value)| {
            let partition = self.placement.of_key(key);
            if partition != self.home {
                self.items
                    .insert(key.clone(), value.clone().map(|value| Item { value, version, writer: id }));
                match self.writes[first..].iter_mut().find(|it| it.partition == partition) {
                    Some(share) => share.writes.push(write.clone()),
                    None => {
                        self.writes.push(MemberWrites { partition, id, version, writes: vec![write.clone()] })
                    }
                }
            }
            partition == self.home
        });
    }
}
