//! The keys and ranges that a holder may use, and who has been using them.

use std::collections::BTreeSet;
use std::time::Duration;

use indexmap::IndexMap;

use super::demand::{Demand, Move, Usage};
use super::held_ranges::HeldRanges;
use crate::lease::Sequence;
use crate::lease::internal::is_internal_lease;
use crate::{Key, KeyRange, TmId};

#[derive(Clone, Debug)]
pub(super) struct Held {
    me: TmId,
    leases: IndexMap<Key, Lease, foldhash::fast::RandomState>,
    /// The users' keys among them, in order, so that a status lists the first without a look at the rest. Only a lease
    /// that comes or goes touches it.
    user_keys: BTreeSet<Key>,
    internal_keys: BTreeSet<Key>,
    pub(super) ranges: HeldRanges,
    size_bytes: usize,
    /// The hand of the CLOCK algorithm, which finds the idle leases.
    hand: usize,
    pub(super) demand: Demand,
}

#[derive(Clone, Copy, Debug)]
struct Lease {
    grant: Sequence,
    usage: Usage,
}

impl Held {
    pub(super) fn new(me: TmId, follow: Duration) -> Self {
        let (leases, user_keys, internal_keys, ranges) = Default::default();
        Held {
            me,
            leases,
            user_keys,
            internal_keys,
            ranges,
            size_bytes: 0,
            hand: 0,
            demand: Demand::new(follow),
        }
    }

    pub(super) fn keys(&self) -> impl ExactSizeIterator<Item = &Key> {
        self.leases.keys()
    }

    pub(super) fn user_keys(&self) -> &BTreeSet<Key> {
        &self.user_keys
    }

    pub(super) fn grant(&self, key: &Key) -> Option<Sequence> {
        self.leases.get(key).map(|lease| lease.grant)
    }

    /// Whether `key` is held, by itself or within a range lease.
    pub(super) fn has(&self, key: &Key) -> bool {
        self.leases.contains_key(key) || self.ranges.grants.get(key).is_some()
    }

    /// Whether every key of `range` is held. A key that was carved out of a range lease may have come back by itself.
    pub(super) fn covers(&self, range: &KeyRange) -> bool {
        self.ranges.grants.gaps(range).all(|gap| gap.is_one_key() && self.leases.contains_key(gap.start()))
    }

    /// Whether any user's key in `range` is held.
    pub(super) fn has_some(&self, range: &KeyRange) -> bool {
        self.ranges.grants.within(range).next().is_some()
            || self.user_keys.range(range.clone()).next().is_some()
    }

    /// Whether `key` is held. If so, it counts as used by a client of `source`.
    pub(super) fn try_use(&mut self, now: Duration, key: &Key, source: TmId) -> bool {
        let Some(lease) = self.leases.get_mut(key) else {
            return self.ranges.try_use(&mut self.demand, now, key, self.me, source);
        };
        self.demand.handle_use(now, &mut lease.usage, source);
        true
    }

    /// What should move to `source`, if `key` is held.
    pub(super) fn due_move(&self, now: Duration, key: &Key, source: TmId) -> Option<Move> {
        let Some(lease) = self.leases.get(key) else {
            return self.ranges.due_move(&self.demand, now, key, source);
        };
        Some(if self.demand.has_moved(now, &lease.usage, source) { Move::Key } else { Move::Nothing })
    }

    fn in_order(&mut self, key: &Key) -> &mut BTreeSet<Key> {
        if is_internal_lease(key) { &mut self.internal_keys } else { &mut self.user_keys }
    }

    pub(super) fn insert(&mut self, now: Duration, key: Key, grant: Sequence) {
        if let Some(lease) = self.leases.get_mut(&key) {
            lease.grant = grant;
        } else {
            self.in_order(&key).insert(key.clone());
            self.size_bytes += key.footprint_bytes();
            self.leases.insert(key, Lease { grant, usage: Usage::new(self.me, now) });
        }
    }

    pub(super) fn remove(&mut self, key: &Key) {
        if self.leases.swap_remove(key).is_some() {
            self.in_order(key).remove(key);
            self.size_bytes -= key.footprint_bytes();
        }
    }

    /// Adds a range lease, in place of all that was held in its range.
    pub(super) fn insert_range(&mut self, now: Duration, range: &KeyRange, grant: Sequence) {
        self.remove_range(range);
        self.ranges.insert(range, grant, Usage::first_seen(self.me, now));
    }

    /// Removes all that is held in `range`.
    pub(super) fn remove_range(&mut self, range: &KeyRange) {
        let keys = self.user_keys.range(range.clone()).chain(self.internal_keys.range(range.clone()));
        Vec::from_iter(keys.cloned()).iter().for_each(|key| self.remove(key));
        self.ranges.grants.remove(range);
    }

    /// Removes leases that were not used lately, until at most `keep_bytes` are left.
    pub(super) fn remove_idle(&mut self, keep_bytes: usize) -> Vec<(Key, Sequence)> {
        let mut idle = Vec::new();
        while self.size_bytes > keep_bytes {
            self.hand = (self.hand + 1) % self.leases.len();
            if !std::mem::take(&mut self.leases[self.hand].usage.is_fresh) {
                let (key, lease) = self.leases.swap_remove_index(self.hand).expect("the hand is in range");
                self.in_order(&key).remove(&key);
                self.size_bytes -= key.footprint_bytes();
                idle.push((key, lease.grant));
            }
        }
        idle
    }
}
