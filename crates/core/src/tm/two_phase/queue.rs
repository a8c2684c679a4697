//! The coordinator's queue, in which transactions that want the same intents wait for each other and form groups.
//!
//! A transaction starts once none of this coordinator's attempts has a conflicting key. So a participant sees only a few
//! contenders for a hot key, however many clients want it, and all who have gathered meanwhile share the next attempt.
//! Nothing that starts later overtakes the oldest waiting transaction. Only speed depends on these rules.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::HashMap;

use super::partition_client::CommitId;
use crate::limits::Limits;
use crate::tm::format::Fingerprint;
use crate::tm::leases::is_internal_lease;
use crate::{
    Access, ClaimAction, Extensions, Key, PartitionId, Placement, Transaction, TransactionId, is_restore_mark,
};

/// A client's transaction that needs several partitions, and has no attempt of its own.
#[derive(Clone, Debug)]
pub(super) struct Queued {
    pub(super) number: CommitId,
    pub(super) client_id: TransactionId,
    pub(super) transaction: Transaction,
    pub(super) fingerprint: Option<Fingerprint>,
    pub(super) queued_at: Duration,
    /// The groups that the transaction can join, unless it has to be committed by itself.
    pub(super) kind: Option<GroupKind>,
    /// Whether the transaction may have run in a group whose responses were lost.
    pub(super) may_have_run: bool,
}

/// What the members of one group have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct GroupKind {
    /// One bit for each participant.
    partitions: u64,
    pub(super) home: PartitionId,
    /// A hash of the keys, for transactions whose first group has failed. One blocked key may have held up all the others.
    keys: Option<u64>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct CommitQueue {
    /// The waiting transactions, oldest first.
    waiting: Vec<Queued>,
    /// How many of them were found to be blocked since an attempt last ended, and the keys of those.
    blocked: (usize, Locks),
    /// When each attempt began, and its keys.
    attempts: BTreeMap<CommitId, (Duration, Vec<(Key, Access)>)>,
    in_attempts: Locks,
}

/// For each key, how many transactions read it and how many write it.
#[derive(Clone, Debug, Default)]
struct Locks(HashMap<Key, [u32; 2]>);

fn accesses(transaction: &Transaction) -> impl Iterator<Item = (&Key, Access)> {
    let written = transaction.writes.iter().map(|(key, _)| (key, Access::Write));
    written.chain(transaction.observed_keys().map(|key| (key, Access::Read)))
}

impl Locks {
    fn conflict_with(&self, transaction: &Transaction) -> bool {
        let conflicts = |(key, access): (&Key, _)| {
            self.0.get(key).is_some_and(|[_, writes]| access == Access::Write || *writes > 0)
        };
        !self.0.is_empty() && accesses(transaction).any(conflicts)
    }

    fn add(&mut self, (key, access): (&Key, Access)) {
        self.0.entry(key.clone()).or_default()[access as usize] += 1;
    }

    fn remove(&mut self, (key, access): (Key, Access)) {
        let counts = self.0.get_mut(&key).expect("the key was added");
        counts[access as usize] -= 1;
        if *counts == [0, 0] {
            self.0.remove(&key);
        }
    }
}

impl GroupKind {
    /// The kind of group for a transaction that is small, names only single keys, takes no claims, and has nothing
    /// to do with lifetimes or cursors. A transaction with a key that is named like an internal lease gets no group,
    /// because a group's steps would leave that key unlocked.
    pub(super) fn of(
        limits: &Limits,
        placement: &Placement,
        id: TransactionId,
        transaction: &Transaction,
    ) -> Option<Self> {
        let Extensions { tracking, expiries, reads_lifetimes, reads_cursor, is_expiry, .. } =
            transaction.extensions();
        let is_plain = transaction.claim.as_ref().is_none_or(|claim| claim.action == ClaimAction::Commit)
            && tracking.is_none()
            && expiries.is_empty()
            && !(*reads_lifetimes || *reads_cursor || *is_expiry)
            && !transaction.has_ranges()
            && !transaction.keys().any(|key| is_restore_mark(key) || is_internal_lease(key))
            && transaction.footprint_bytes() <= limits.group_bytes() / 2;
        // A read has no retry record, so any participant can be its home.
        let first = || placement.of_transaction(transaction).next();
        let home = is_plain
            .then(|| if transaction.is_read_only() { first() } else { placement.home(id, transaction) })??;
        let partitions =
            placement.of_transaction(transaction).fold(0, |all, partition| all | 1 << partition.0);
        Some(GroupKind { partitions, home, keys: None })
    }
}

impl Queued {
    /// This transaction after its group has failed, which it `had_company` in or not.
    pub(super) fn after_failure(self, had_company: bool) -> Self {
        let keys =
            || foldhash::quality::FixedState::default().hash_one(Vec::from_iter(self.transaction.keys()));
        let kind = self.kind.filter(|kind| had_company && kind.keys.is_none());
        Queued { kind: kind.map(|kind| GroupKind { keys: Some(keys()), ..kind }), ..self }
    }
}

impl CommitQueue {
    pub(super) fn push(&mut self, queued: Queued) {
        self.waiting.push(queued);
    }

    /// Puts back transactions that a group has not committed. They have waited longer than the others.
    pub(super) fn put_back(&mut self, queued: Vec<Queued>) {
        if !queued.is_empty() {
            self.waiting.splice(..0, queued);
            self.blocked = Default::default();
        }
    }

    /// Takes the transactions that can start now. Those of one list share an attempt, whose number comes first. A group gets
    /// a new number after `last_number`, and a transaction that stays by itself keeps its own.
    pub(super) fn take_startable(
        &mut self,
        limits: &Limits,
        now: Duration,
        last_number: &mut CommitId,
    ) -> Vec<(CommitId, Vec<Queued>)> {
        let (mut started, mut rest) =
            (Vec::new(), Vec::from_iter(self.waiting.drain(self.blocked.0..).map(Some)));
        for place in 0..rest.len() {
            let Some(first) = rest[place].take() else { continue };
            if self.is_blocked(&first) {
                accesses(&first.transaction).for_each(|access| self.blocked.1.add(access));
                self.waiting.push(first);
                continue;
            }
            let (kind, mut size_bytes, mut members) =
                (first.kind, first.transaction.footprint_bytes(), vec![first]);
            for other in rest[place..].iter_mut().take_while(|_| kind.is_some()) {
                let fits = |it: &mut Queued| {
                    it.kind == kind && size_bytes < limits.group_bytes() && !self.is_blocked(it)
                };
                if let Some(member) = other.take_if(fits) {
                    size_bytes += member.transaction.footprint_bytes();
                    members.push(member);
                }
            }
            let keys = members.iter().flat_map(|member| accesses(&member.transaction));
            let keys = keys
                .inspect(|access| self.in_attempts.add(*access))
                .map(|(key, access)| (key.clone(), access));
            last_number.0 += 1;
            let number = if kind.is_some() { *last_number } else { members[0].number };
            self.attempts.insert(number, (now, keys.collect()));
            started.push((number, members));
        }
        self.blocked.0 = self.waiting.len();
        started
    }

    fn is_blocked(&self, queued: &Queued) -> bool {
        self.in_attempts.conflict_with(&queued.transaction)
            || self.blocked.1.conflict_with(&queued.transaction)
    }

    /// Lets the transactions go that wait for the attempt `number`.
    pub(super) fn handle_end(&mut self, number: CommitId) {
        if let Some((_, keys)) = self.attempts.remove(&number) {
            keys.into_iter().for_each(|access| self.in_attempts.remove(access));
            self.blocked = Default::default();
        }
    }

    /// Takes the transactions that have waited for `patience`. Their clients have sent them again by now, or have given up.
    pub(super) fn take_overdue(&mut self, now: Duration, patience: Duration) -> Vec<Queued> {
        let overdue = Vec::from_iter(self.waiting.extract_if(.., |it| now - it.queued_at >= patience));
        if !overdue.is_empty() {
            self.blocked = Default::default();
        }
        overdue
    }

    /// Stops waiting for the attempts that began `patience` ago. One that is stuck on one key must not block its others here.
    pub(super) fn expire(&mut self, now: Duration, patience: Duration) {
        let old = self.attempts.iter().filter(|(_, (began_at, _))| now - *began_at >= patience);
        Vec::from_iter(old.map(|(number, _)| *number)).into_iter().for_each(|number| self.handle_end(number));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transaction_that_is_overdue_leaves_the_queue_and_blocks_no_other() {
        let (mut queue, second) = (CommitQueue::default(), Duration::from_secs(1));
        for (number, keys) in (1..).zip([["stuck", "a"], ["stuck", "b"], ["b", "c"]]) {
            let transaction = keys.into_iter().fold(Transaction::new(), Transaction::delete);
            let (client_id, queued_at) = (TransactionId::default(), second * number);
            queue.push(Queued {
                number: CommitId(number.into()),
                client_id,
                transaction,
                fingerprint: None,
                queued_at,
                kind: None,
                may_have_run: false,
            });
        }
        let start = |queue: &mut CommitQueue| {
            Vec::from_iter(
                queue
                    .take_startable(&Limits::default(), 3 * second, &mut CommitId(9))
                    .iter()
                    .map(|(number, _)| number.0),
            )
        };
        assert_eq!(start(&mut queue), [1]);
        assert_eq!(Vec::from_iter(queue.take_overdue(3 * second, second).iter().map(|it| it.number.0)), [2]);
        assert_eq!(start(&mut queue), [3]);
    }
}
