//! The [claims](crate::claim) of open interactive transactions, as one replica knows them.
//!
//! Changes travel in entries, and a TM applies a lease's earlier entries before it uses the lease. So the
//! holder of a key knows every claim on it. Each replica times expiry by its own clock, and keeps claims in
//! memory alone. It remembers expired ones for a while, since their renewals may only be late.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::dates::{Arrival, Dates, Rank};
use crate::limits::Limits;
use crate::tm::format::{ClaimChange, ClaimUpdate};
use crate::tm::state::Applied;
use crate::{Access, Age, Key, KeyRange, TmId, Transaction};

/// For how many lifetimes after its last renewal a claim can still be renewed.
const LIFETIMES_REMEMBERED: u32 = 20;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Claims {
    owners: BTreeMap<Age, Owner>,
    by_key: BTreeMap<Key, BTreeMap<Age, Access>>,
    /// The owners that have claimed a range, which is always for reading.
    scanners: BTreeSet<Age>,
    dates: Dates,
    /// The transactions whose claims have gone since [`take_ended`](Self::take_ended) was last called.
    ended: Vec<Age>,
    size_bytes: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Owner {
    /// When the transaction began, in quorum time.
    date_ns: u64,
    attempt: u32,
    renewed_at: Duration,
    has_expired: bool,
    keys: Vec<Key>,
    ranges: BTreeSet<KeyRange>,
    size_bytes: usize,
}

impl Claims {
    /// Takes the updates in an entry that the TM `me` has applied. Its own updates took effect as it made them.
    pub(crate) fn handle_applied(&mut self, limits: &Limits, now: Duration, me: TmId, applied: &Applied) {
        if let Applied::Entry(changes) = applied
            && changes.writer != me
        {
            changes.entry.claims.iter().for_each(|update| self.apply(limits, now, update));
        }
    }

    pub(super) fn apply(
        &mut self,
        limits: &Limits,
        now: Duration,
        ClaimUpdate { age, attempt, change, date_ns }: &ClaimUpdate,
    ) {
        // The owner has the date of a first attempt, and most transactions make no other.
        match date_ns.filter(|_| *attempt > 0) {
            Some(date_ns) => self.dates.remember(limits, now, Rank { date_ns, age: *age }),
            None => self.dates.touch(now, *age),
        }
        match self.owners.get_mut(age) {
            Some(owner) if owner.attempt > *attempt => return,
            Some(owner) if owner.attempt < *attempt => self.remove(*age),
            Some(owner) => (owner.renewed_at, owner.has_expired) = (now, false),
            None => {}
        }
        match change {
            ClaimChange::Take { access, keys, range } if self.size_bytes < limits.claim_bytes => {
                let date_ns = date_ns.unwrap_or(age.0.stamp_ns);
                let owner = self.owners.entry(*age).or_insert_with(|| Owner { date_ns, ..Owner::default() });
                owner.date_ns = owner.date_ns.min(date_ns);
                self.size_bytes -= owner.size_bytes;
                for key in keys {
                    let claimed =
                        self.by_key.entry(key.clone()).or_default().entry(*age).or_insert_with(|| {
                            owner.keys.push(key.clone());
                            owner.size_bytes += 2 * key.footprint_bytes();
                            *access
                        });
                    *claimed = (*claimed).max(*access);
                }
                if let Some(range) = range.as_ref().filter(|range| owner.ranges.insert((*range).clone())) {
                    owner.size_bytes += range.footprint_bytes();
                    self.scanners.insert(*age);
                }
                // Even an owner with no keys takes room.
                owner.size_bytes = owner.size_bytes.max(size_of::<Owner>());
                (owner.attempt, owner.renewed_at) = (*attempt, now);
                self.size_bytes += owner.size_bytes;
            }
            ClaimChange::Take { .. } | ClaimChange::Renew => {}
            ClaimChange::Drop => self.remove(*age),
        }
    }

    fn remove(&mut self, age: Age) {
        let Some(owner) = self.owners.remove(&age) else { return };
        self.size_bytes -= owner.size_bytes;
        self.scanners.remove(&age);
        self.ended.push(age);
        for key in owner.keys {
            let claimants = self.by_key.get_mut(&key).expect("an owner's keys are indexed");
            claimants.remove(&age);
            if claimants.is_empty() {
                self.by_key.remove(&key);
            }
        }
    }

    pub(crate) fn expire(&mut self, limits: &Limits, now: Duration) {
        let is_crowded = self.size_bytes >= limits.claim_bytes / 2;
        let remembered = limits.claim_lifetime * if is_crowded { 1 } else { LIFETIMES_REMEMBERED };
        let mut forgotten = Vec::new();
        for (age, owner) in &mut self.owners {
            owner.has_expired = now - owner.renewed_at >= limits.claim_lifetime;
            forgotten.extend((now - owner.renewed_at >= remembered).then_some(*age));
        }
        forgotten.into_iter().for_each(|age| self.remove(age));
        self.dates.expire(limits, now, limits.claim_lifetime * LIFETIMES_REMEMBERED, limits.claim_lifetime);
    }

    /// The transactions whose claims have gone since the last call.
    pub(crate) fn take_ended(&mut self) -> Vec<Age> {
        std::mem::take(&mut self.ended)
    }

    pub(super) fn has_owner(&self, age: Age) -> bool {
        self.owners.contains_key(&age)
    }

    /// Whether any transaction has a live claim on `key`, or on a range that has it.
    pub(crate) fn is_claimed(&self, key: &Key) -> bool {
        let is_live = |age: &&Age| !self.owners[age].has_expired;
        self.by_key.get(key).is_some_and(|claimants| claimants.keys().any(|age| is_live(&age)))
            || self
                .scanners
                .iter()
                .filter(is_live)
                .any(|age| self.owners[age].ranges.iter().any(|it| it.includes(key)))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.owners.is_empty()
    }

    /// The rank of the transaction of `age`, whose call had this `arrival`.
    pub(super) fn rank(&self, age: Age, arrival: Option<Arrival>) -> Rank {
        let rank = self.dates.rank(age, arrival);
        self.owners.get(&age).map_or(rank, |owner| rank.min(Rank { date_ns: owner.date_ns, age }))
    }

    /// A date that cannot be remembered would be later at every retry, so a stamp in the past is then taken at its word.
    pub(super) fn rank_of_one_shot(&self, limits: &Limits, age: Age, arrival: Option<Arrival>) -> Rank {
        let rank = self.dates.rank(age, arrival);
        if self.dates.can_remember(limits, age) { rank } else { rank.min(Rank::as_stamped(age)) }
    }

    /// Keeps the place of a one-shot transaction that has to wait, so that its retry need not wait for younger claims.
    pub(super) fn keep_place(&mut self, limits: &Limits, now: Duration, rank: Rank) {
        self.dates.remember(limits, now, rank);
    }

    /// The owner of the claims of `age`, if they are live and belong to another transaction that is older than `rank`.
    fn older(&self, age: Age, rank: Rank) -> Option<&Owner> {
        let is_older = |owner: &&Owner| !owner.has_expired && Rank { date_ns: owner.date_ns, age } < rank;
        self.owners.get(&age).filter(|_| age != rank.age).filter(is_older)
    }

    /// A key that `transaction` writes, and that a transaction older than `rank` has claimed.
    pub(super) fn against_writes<'a>(&self, rank: Rank, transaction: &'a Transaction) -> Option<&'a Key> {
        let scanners = Vec::from_iter(self.scanners.iter().filter_map(|&age| self.older(age, rank)));
        let is_claimed = |key: &&Key| {
            let mut claimants = self.by_key.get(*key).into_iter().flat_map(BTreeMap::keys);
            claimants.any(|&age| self.older(age, rank).is_some())
                || scanners.iter().flat_map(|owner| &owner.ranges).any(|range| range.includes(key))
        };
        let has_claimed = |range: &&KeyRange| {
            self.by_key.range((*range).clone()).any(|(key, _)| is_claimed(&key))
                || scanners.iter().flat_map(|owner| &owner.ranges).any(|other| other.overlaps(range))
        };
        let in_ranges =
            || transaction.extensions().range_deletes.iter().find(has_claimed).map(KeyRange::start);
        transaction.writes.iter().map(|(key, _)| key).find(is_claimed).or_else(in_ranges)
    }

    /// The older transaction that the turn of `rank` waits for, and the key that both want. Of several, it is the youngest,
    /// so that the end of each transaction wakes only the next in line.
    pub(super) fn ahead_in_line<'a>(
        &self,
        rank: Rank,
        written: &'a [Key],
        read: &'a [Key],
    ) -> Option<(Age, &'a Key)> {
        let ahead = |key: &'a Key, access: Access| {
            let conflicts = |(age, other): &(&Age, &Access)| {
                access.max(**other) == Access::Write && self.older(**age, rank).is_some()
            };
            // A wrong clock may have given an older transaction a later age.
            let claimants = self
                .by_key
                .get(key)
                .into_iter()
                .flat_map(|it| it.range(..rank.age).rev().chain(it.range(rank.age..)));
            let has_scanned = |age: &&Age| {
                access == Access::Write
                    && self.older(**age, rank).is_some_and(|it| it.ranges.iter().any(|it| it.includes(key)))
            };
            let age = claimants
                .into_iter()
                .find(conflicts)
                .map(|(age, _)| age)
                .or_else(|| self.scanners.iter().rfind(has_scanned));
            age.map(|age| (*age, key))
        };
        let of_written = written.iter().find_map(|key| ahead(key, Access::Write));
        of_written.or_else(|| read.iter().find_map(|key| ahead(key, Access::Read)))
    }

    /// A key that `transaction` depends on, and that a transaction older than `rank` has claimed for writing.
    pub(super) fn against_reads(&self, rank: Rank, transaction: &Transaction) -> Option<&Key> {
        let single = transaction.observed_keys().filter_map(|key| self.by_key.get_key_value(key));
        let mut claimed =
            single.chain(transaction.observed_ranges().flat_map(|range| self.by_key.range(range.clone())));
        let is_older_write = |(&age, &access)| access == Access::Write && self.older(age, rank).is_some();
        claimed.find(|(_, claimants)| claimants.iter().any(is_older_write)).map(|(key, _)| key)
    }
}
