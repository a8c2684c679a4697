//! The [claims](crate::claim) of open interactive transactions, as one replica knows them.
//!
//! Changes travel in entries, and a TM applies a lease's earlier entries before it uses the lease. So the
//! holder of a key knows every claim on it. Each replica times expiry by its own clock, and keeps claims in
//! memory alone. It remembers expired ones for a while, since their renewals may only be late.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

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
    size_bytes: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Owner {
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
        ClaimUpdate { age, attempt, change }: &ClaimUpdate,
    ) {
        match self.owners.get_mut(age) {
            Some(owner) if owner.attempt > *attempt => return,
            Some(owner) if owner.attempt < *attempt => self.remove(*age),
            Some(owner) => (owner.renewed_at, owner.has_expired) = (now, false),
            None => {}
        }
        match change {
            ClaimChange::Take { access, keys, range } if self.size_bytes < limits.claim_bytes => {
                let owner = self.owners.entry(*age).or_default();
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
    }

    /// The live claims among `claimants` that are older than `age`.
    fn older<'a>(
        &'a self,
        claimants: &'a BTreeMap<Age, Access>,
        age: Age,
    ) -> impl Iterator<Item = Access> + 'a {
        claimants
            .range(..age)
            .filter(|(older, _)| !self.owners[*older].has_expired)
            .map(|(_, access)| *access)
    }

    /// A key that `transaction` writes, and that a transaction older than `age` has claimed.
    pub(crate) fn against_writes<'a>(&self, age: Age, transaction: &'a Transaction) -> Option<&'a Key> {
        let is_claimed = |key: &&Key| {
            let scanners = self.scanners.range(..age).map(|older| &self.owners[older]);
            let mut ranges = scanners.filter(|owner| !owner.has_expired).flat_map(|owner| &owner.ranges);
            self.by_key.get(*key).is_some_and(|claimants| self.older(claimants, age).next().is_some())
                || ranges.any(|range| range.includes(key))
        };
        transaction.writes.iter().map(|(key, _)| key).find(is_claimed)
    }

    /// A key that `transaction` depends on, and that a transaction older than `age` has claimed for writing.
    pub(crate) fn against_reads(&self, age: Age, transaction: &Transaction) -> Option<&Key> {
        let single = transaction.observed_keys().filter_map(|key| self.by_key.get_key_value(key));
        let mut claimed =
            single.chain(transaction.ranges().flat_map(|range| self.by_key.range(range.clone())));
        let found =
            claimed.find(|(_, claimants)| self.older(claimants, age).any(|access| access == Access::Write));
        found.map(|(key, _)| key)
    }
}
