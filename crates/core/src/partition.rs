//! Which partition has each key, and which TMs make up each partition.

use std::sync::Arc;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use crate::membership::{Membership, Role};
use crate::{Key, KeyRange, ServerId, TmId, Transaction, TransactionId};

/// A partition: its place among the cluster's, in the order of their names.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode,
)]
#[cbor(transparent)]
pub struct PartitionId(#[n(0)] pub u16);

impl PartitionId {
    /// The id as an index into a list of partitions.
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// Where keys live. The placement follows from the partitions' names alone, and stored data depends on it.
///
/// A key whose text up to its first `.` is a partition's name lives there. Any other goes by a hash.
///
/// ```
/// # use dadtkv_core::{PartitionId, Placement};
/// let placement = Placement::new(vec!["A".into(), "B".into()]);
/// assert_eq!(placement.of_key(&"B.savings".into()), PartitionId(1));
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Placement {
    names: Arc<[String]>,
}

impl Placement {
    /// The placement over these partitions, whose order and repeats do not count.
    ///
    /// # Panics
    ///
    /// If there are none.
    pub fn new(mut names: Vec<String>) -> Self {
        assert!(!names.is_empty(), "a cluster has a partition");
        names.sort_unstable();
        names.dedup();
        Placement { names: names.into() }
    }

    /// Every partition, in order.
    pub fn ids(&self) -> impl ExactSizeIterator<Item = PartitionId> + use<> {
        (0..self.names.len() as u16).map(PartitionId)
    }

    /// The name of a partition. The only one of a cluster with no `G` lines has the empty name.
    pub fn name(&self, partition: PartitionId) -> &str {
        &self.names[partition.index()]
    }

    fn named_in(&self, key: &Key) -> Option<PartitionId> {
        self.id(key.as_str().split_once('.')?.0)
    }

    /// The partition of this name.
    pub fn id(&self, name: &str) -> Option<PartitionId> {
        self.ids().find(|&partition| self.name(partition) == name)
    }

    /// The partition that has `key`.
    pub fn of_key(&self, key: &Key) -> PartitionId {
        let hashed = || PartitionId((stable_hash(key.as_str().bytes()) % self.names.len() as u64) as u16);
        self.named_in(key).unwrap_or_else(hashed)
    }

    /// The one partition that can have keys in `range`, unless any can.
    pub fn of_range(&self, range: &KeyRange) -> Option<PartitionId> {
        let partition = self.named_in(range.start())?;
        let (name, end) = (self.name(partition), range.end()?.as_str());
        // `/` is the character after `.`.
        end.bytes().le(name.bytes().chain([b'/'])).then_some(partition)
    }

    /// The partitions that `transaction` needs, in order. One that names no key needs none.
    pub fn of_transaction(&self, transaction: &Transaction) -> impl Iterator<Item = PartitionId> + use<> {
        let bit = |partition: PartitionId| 1_u64 << partition.0;
        let ranges = transaction.ranges().map(|range| self.of_range(range).map_or(u64::MAX, bit));
        let keys = transaction.keys().map(|key| bit(self.of_key(key)));
        let needed = keys.chain(ranges).fold(0, |all, bits| all | bits);
        self.ids().filter(move |&partition| needed & bit(partition) != 0)
    }

    /// The partition that decides `transaction`, and keeps its retry record. It is one of those that the
    /// transaction needs, so that it depends on no other.
    pub fn home(&self, id: TransactionId, transaction: &Transaction) -> Option<PartitionId> {
        let mut needed = self.of_transaction(transaction);
        let (first, others) = (needed.next()?, needed.collect::<Vec<_>>());
        let hash = stable_hash(id.stamp_ns.to_le_bytes().into_iter().chain(id.client.to_le_bytes()));
        Some(others.get((hash % (others.len() as u64 + 1)) as usize).copied().unwrap_or(first))
    }
}

/// 64-bit FNV-1a. Its low bits depend on few of the input's, so the high half is folded onto them.
fn stable_hash(bytes: impl Iterator<Item = u8>) -> u64 {
    let step = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3);
    let hash = bytes.fold(0xcbf2_9ce4_8422_2325, step);
    hash ^ (hash >> 32)
}

/// The partitions of a cluster, and their TMs.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Partitions {
    placement: Placement,
    of_tm: Arc<[PartitionId]>,
    is_voter: Arc<[bool]>,
}

impl Partitions {
    /// One partition, with no name, of all `tm_count` TMs.
    pub fn single(tm_count: usize) -> Self {
        Self::new(Placement::new(vec![String::new()]), vec![PartitionId(0); tm_count])
    }

    /// `of_tm` has the partition of each TM, in the order of their ids.
    ///
    /// # Panics
    ///
    /// If a partition has no TM, or a TM's partition is not in `placement`.
    pub fn new(placement: Placement, of_tm: Vec<PartitionId>) -> Self {
        assert!(placement.ids().all(|partition| of_tm.contains(&partition)), "a partition has a TM");
        assert!(of_tm.iter().all(|it| it.index() < placement.ids().len()), "a TM has a partition");
        Partitions { placement, is_voter: vec![true; of_tm.len()].into(), of_tm: of_tm.into() }
    }

    /// `names` has the name of each TM's partition, in the order of their ids.
    ///
    /// # Panics
    ///
    /// If there is no TM.
    pub fn named<'a>(names: impl Iterator<Item = &'a str> + Clone) -> Self {
        let placement = Placement::new(names.clone().map(String::from).collect());
        let of_tm = names.map(|name| placement.id(name).expect("it was just listed")).collect();
        Self::new(placement, of_tm)
    }

    /// The partitions of `placement`, with the TMs that `membership` gives them.
    pub fn under(placement: Placement, membership: &Membership) -> Self {
        let tms = membership.servers().filter_map(ServerId::tm);
        let is_voter = tms.clone().map(|tm| membership.role(ServerId::Tm(tm)) == Some(Role::Voter)).collect();
        Partitions { placement, of_tm: tms.map(|tm| membership.partition(tm)).collect(), is_voter }
    }

    /// Where keys live.
    pub fn placement(&self) -> &Placement {
        &self.placement
    }

    /// How many partitions there are.
    pub fn count(&self) -> usize {
        self.placement.ids().len()
    }

    /// How many TMs there are in all, with those that are joining or have left.
    pub fn tm_count(&self) -> usize {
        self.of_tm.len()
    }

    /// The partition that `tm` belongs to.
    pub fn of_tm(&self, tm: TmId) -> PartitionId {
        self.of_tm[tm.index()]
    }

    /// The TMs that count toward the quorums of `partition`, in order.
    pub fn members(&self, partition: PartitionId) -> impl Iterator<Item = TmId> + Clone + use<> {
        let (of_tm, is_voter) = (self.of_tm.clone(), self.is_voter.clone());
        (0..of_tm.len() as u16)
            .map(TmId)
            .filter(move |tm| of_tm[tm.index()] == partition && is_voter[tm.index()])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn four() -> Placement {
        Placement::new(["A", "B", "C", "AB"].map(String::from).into())
    }

    #[test]
    fn the_hash_never_changes() {
        let placed = ["", "a", "k1", "k2", "Z.z", "é"].map(|key| four().of_key(&key.into()).0);
        assert_eq!((stable_hash(b"a".iter().copied()), placed), (0xaf63_dc4c_2962_30c0, [1, 0, 2, 3, 3, 2]));
    }

    #[test]
    fn keys_that_count_up_are_spread_evenly() {
        let mut counts = [0; 4];
        (0..40_000).for_each(|number| counts[four().of_key(&format!("key-{number}").into()).index()] += 1);
        assert!(counts.iter().all(|count| (9500..10_500).contains(count)), "{counts:?}");
    }

    #[test]
    fn a_range_stays_in_one_partition_only_if_all_its_keys_do() {
        let of = |range| four().of_range(&range).map(|partition| partition.0);
        assert_eq!(of(KeyRange::prefix("A.")), Some(0));
        assert_eq!(of(KeyRange::between("AB.a", "AB.b")), Some(1));
        for range in [KeyRange::prefix("A"), KeyRange::between("A.", "A/\0"), KeyRange::starting_at("C.")] {
            assert_eq!(of(range), None);
        }
    }
}
