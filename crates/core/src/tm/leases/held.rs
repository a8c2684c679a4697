//! The keys that a holder may use, and who has been using them.

use std::collections::BTreeSet;
use std::time::Duration;

use indexmap::IndexMap;

use super::demand::{Demand, Usage};
use super::internal::is_internal_lease;
use crate::lease::Sequence;
use crate::{Key, TmId};

#[derive(Clone, Debug)]
pub(super) struct Held {
    me: TmId,
    leases: IndexMap<Key, Lease, foldhash::fast::RandomState>,
    /// The users' keys among them, in order, so that a status lists the first without a look at the rest. Only a lease
    /// that comes or goes touches it.
    user_keys: BTreeSet<Key>,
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
        let (leases, user_keys) = Default::default();
        Held { me, leases, user_keys, size_bytes: 0, hand: 0, demand: Demand::new(follow) }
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

    /// Whether `key` is held. If so, it counts as used by a client of `source`.
    pub(super) fn try_use(&mut self, now: Duration, key: &Key, source: TmId) -> bool {
        let lease = self.leases.get_mut(key);
        lease.map(|lease| self.demand.handle_use(now, &mut lease.usage, source)).is_some()
    }

    /// Whether the demand for `key` has moved to `source`, if the key is held.
    pub(super) fn has_moved(&self, now: Duration, key: &Key, source: TmId) -> Option<bool> {
        self.leases.get(key).map(|lease| self.demand.has_moved(now, &lease.usage, source))
    }

    pub(super) fn insert(&mut self, now: Duration, key: Key, grant: Sequence) {
        let size_bytes = key.footprint_bytes();
        let lease = self.leases.entry(key).or_insert_with_key(|key| {
            if !is_internal_lease(key) {
                self.user_keys.insert(key.clone());
            }
            self.size_bytes += size_bytes;
            Lease { grant, usage: Usage::new(self.me, now) }
        });
        lease.grant = grant;
    }

    pub(super) fn remove(&mut self, key: &Key) {
        if self.leases.swap_remove(key).is_some() {
            self.user_keys.remove(key);
            self.size_bytes -= key.footprint_bytes();
        }
    }

    /// Removes leases that were not used lately, until at most `keep_bytes` are left.
    pub(super) fn remove_idle(&mut self, keep_bytes: usize) -> Vec<(Key, Sequence)> {
        let mut idle = Vec::new();
        while self.size_bytes > keep_bytes {
            self.hand = (self.hand + 1) % self.leases.len();
            if !std::mem::take(&mut self.leases[self.hand].usage.is_fresh) {
                let (key, lease) = self.leases.swap_remove_index(self.hand).expect("the hand is in range");
                self.user_keys.remove(&key);
                self.size_bytes -= key.footprint_bytes();
                idle.push((key, lease.grant));
            }
        }
        idle
    }
}
