//! Executes the members of a group commit at their home partition.
//!
//! The group's intents keep its keys in the other partitions as they are. So a member runs here as any transaction does,
//! on a copy of those keys, and gets its version and its retry record here. What it writes there is set aside, and
//! reaches those partitions with the decision.

use std::sync::Arc;

use foldhash::HashMap;

use super::executor::Executor;
use crate::tm::format::{Fingerprint, MemberWrites};
use crate::{Item, Key, PartitionId, Placement, Response, Transaction, TransactionId, Value, Version};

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

impl Executor<'_> {
    /// Runs one member, whose keys here no intent is in the way of. `None` means that it has not run, and would have been
    /// refused. `is_begun` says that the member has an attempt of its own, which may yet be decided.
    pub(crate) fn execute_member(
        &mut self,
        id: TransactionId,
        transaction: &Transaction,
        is_begun: bool,
        elsewhere: &mut OtherPartitions<'_>,
    ) -> Option<Arc<Response>> {
        if transaction.is_read_only() {
            return Some(self.run(id, transaction, None, Some(elsewhere)));
        }
        let fingerprint = Some(Fingerprint::of(transaction));
        if let Some((response, _)) = self.recall(id, fingerprint).ok()? {
            return Some(response);
        }
        let may_run =
            !is_begun && self.check_new_record(id).is_ok() && self.check_claims(id, transaction).is_ok();
        may_run.then(|| self.run(id, transaction, fingerprint, Some(elsewhere)))
    }
}
