//! Who this TM is, who its peers are, and which of them make a quorum.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::lease::Nonce;
use crate::level::Level;
use crate::membership::{Group, Membership};
use crate::{LmId, PartitionId, Partitions, Placement, ServerId, TmId, majority};

#[derive(Clone, Debug)]
pub(crate) struct Members {
    pub(crate) me: TmId,
    /// Tells this start of the TM from every other.
    pub(crate) nonce: Nonce,
    pub(crate) partition: PartitionId,
    /// The format level that every member can read, as far as the driver has said.
    pub(crate) level: Level,
    /// Tells this cluster's cursors from those of any other.
    pub(crate) cluster: u64,
    /// The newest membership from any source, which says whom there is to talk to.
    membership: Arc<Membership>,
    /// The partitions of the latest lease view. Only a lease view says who the replicas of an open log are.
    partitions: Partitions,
    /// The number of the membership that a lease view last gave.
    voters_of: Option<u64>,
    voters: Arc<[TmId]>,
    lms: Arc<[LmId]>,
    /// The servers that a scenario makes this TM suspect.
    suspected: BTreeSet<ServerId>,
}

fn voting_lms(membership: &Membership) -> Arc<[LmId]> {
    membership.voters(Group::Lms).filter_map(ServerId::lm).collect()
}

impl Members {
    pub(crate) fn new(me: TmId, nonce: Nonce, placement: Placement, membership: Arc<Membership>) -> Self {
        let partitions = Partitions::under(placement, &membership);
        let partition = partitions.of_tm(me);
        let (voters, lms) = (partitions.members(partition).collect(), voting_lms(&membership));
        let (level, suspected) = (Level::FIRST, BTreeSet::new());
        Members {
            me,
            nonce,
            partition,
            level,
            cluster: 0,
            membership,
            partitions,
            voters_of: None,
            voters,
            lms,
            suspected,
        }
    }

    /// Takes a membership from any source. Returns whether it is newer than the one known.
    pub(crate) fn handle_membership(&mut self, membership: &Arc<Membership>) -> bool {
        let is_newer = membership.number() > self.membership.number();
        if is_newer {
            (self.membership, self.lms) = (membership.clone(), voting_lms(membership));
        }
        is_newer
    }

    /// Takes the voters from the membership of a new lease view. Returns whether that membership has changed.
    pub(crate) fn handle_voters(&mut self, membership: &Membership) -> bool {
        let has_changed = self.voters_of.replace(membership.number()) != Some(membership.number());
        if has_changed {
            self.partitions = Partitions::under(self.placement().clone(), membership);
            self.voters = self.partitions.members(self.partition).collect();
        }
        has_changed
    }

    pub(crate) fn handle_suspicions(&mut self, mut suspected: BTreeSet<ServerId>) {
        suspected.remove(&ServerId::Tm(self.me));
        self.suspected = suspected;
    }

    pub(crate) fn suspects(&self, server: ServerId) -> bool {
        self.suspected.contains(&server)
    }

    pub(crate) fn membership(&self) -> &Membership {
        &self.membership
    }

    pub(crate) fn placement(&self) -> &Placement {
        self.partitions.placement()
    }

    /// `value`, if the format level has the fields that came with level 2.
    pub(crate) fn at_level_2<T>(&self, value: T) -> Option<T> {
        (self.level >= Level::SECOND).then_some(value)
    }

    pub(crate) fn is_partitioned(&self) -> bool {
        self.partitions.count() > 1
    }

    /// How many TMs there are in all, which is the length of a list that goes by their ids.
    pub(crate) fn tm_count(&self) -> usize {
        self.membership.tm_count()
    }

    /// The voters of any partition.
    pub(crate) fn of_partition(&self, partition: PartitionId) -> impl Iterator<Item = TmId> + Clone + use<> {
        self.partitions.members(partition)
    }

    /// The voters of this TM's own partition. The TM is not among them while it joins.
    pub(crate) fn voters(&self) -> impl Iterator<Item = TmId> {
        self.voters.iter().copied()
    }

    pub(crate) fn other_voters(&self) -> impl Iterator<Item = TmId> {
        self.voters().filter(|&tm| tm != self.me)
    }

    pub(crate) fn is_voter(&self) -> bool {
        self.voters.contains(&self.me)
    }

    pub(crate) fn lms(&self) -> impl ExactSizeIterator<Item = LmId> {
        self.lms.iter().copied()
    }

    /// How many voters make a quorum.
    pub(crate) fn quorum(&self) -> usize {
        majority(self.voters.len())
    }

    /// The greatest value that a quorum of the voters has reached.
    pub(crate) fn reached_by_quorum<T: Ord + Copy>(&self, value_of: impl Fn(TmId) -> T) -> T {
        let mut values: Vec<T> = self.voters().map(value_of).collect();
        values.sort_unstable();
        values[values.len() - self.quorum()]
    }
}
