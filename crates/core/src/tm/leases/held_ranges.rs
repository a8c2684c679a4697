//! The range leases that a holder may use, and who has been using them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use foldhash::HashMap;

use super::demand::{Demand, Move, Usage};
use crate::lease::Sequence;
use crate::range_map::RangeMap;
use crate::{Key, KeyRange, TmId};

/// The most keys within ranges whose usage is kept. Past it all are forgotten, and those that are still used come back.
const USAGES: usize = 32_768;
/// With each so many usages, one more use is passed over between two that are taken.
const USAGES_PER_STEP: usize = 1024;

#[derive(Clone, Debug, Default)]
pub(super) struct HeldRanges {
    pub(super) grants: RangeMap<Sequence>,
    /// The usage of all that is left of each grant.
    usage: BTreeMap<Sequence, Usage>,
    /// The usage of the keys that forwards have named lately, so that a key which one TM keeps using can be carved out.
    key_usage: HashMap<Key, Usage>,
    /// How many uses of other keys have been passed over since one was last taken into `key_usage`.
    passed_over: usize,
}

impl HeldRanges {
    /// Whether `key` is in a range lease. If so, it counts as used by a client of `source`.
    pub(super) fn try_use(
        &mut self,
        demand: &mut Demand,
        now: Duration,
        key: &Key,
        me: TmId,
        source: TmId,
    ) -> bool {
        let Some(grant) = self.grants.get(key) else { return false };
        demand.handle_use(now, self.usage.get_mut(grant).expect("a grant has a usage"), source);
        if let Some(usage) = self.key_usage.get_mut(key) {
            demand.handle_use(now, usage, source);
        } else if source != me && self.is_sampled() {
            if self.key_usage.len() >= USAGES {
                self.key_usage.clear();
            }
            self.key_usage.insert(key.clone(), Usage::first_seen(source, now));
        }
        true
    }

    /// The more keys have a usage, the fewer new ones get one. A key that is used often still does soon.
    fn is_sampled(&mut self) -> bool {
        self.passed_over = (self.passed_over + 1) % (1 + self.key_usage.len() / USAGES_PER_STEP);
        self.passed_over == 0
    }

    /// What should move to `source`, if `key` is in a range lease.
    pub(super) fn due_move(&self, demand: &Demand, now: Duration, key: &Key, source: TmId) -> Option<Move> {
        let is_own = |usage: &Usage| demand.is_own(now, usage, source);
        Some(match is_own(&self.usage[self.grants.get(key)?]) {
            true => Move::Range(self.grants.range_of(key)?),
            false if self.key_usage.get(key).is_some_and(is_own) => Move::Key,
            false => Move::Nothing,
        })
    }

    pub(super) fn insert(&mut self, range: &KeyRange, grant: Sequence, usage: Usage) {
        if self.usage.len() > 2 * self.grants.len() {
            let live = BTreeSet::from_iter(self.grants.iter().map(|(_, grant)| *grant));
            self.usage.retain(|grant, _| live.contains(grant));
        }
        self.grants.insert(range, grant);
        self.usage.insert(grant, usage);
    }

    /// Removes the leases of the oldest grants if there are more than `most`, until at most half as many are left.
    pub(super) fn remove_excess(&mut self, most: usize) -> Vec<(KeyRange, Sequence)> {
        if self.grants.len() <= most {
            return Vec::new();
        }
        let mut oldest = Vec::from_iter(self.grants.iter().map(|(range, grant)| (range, *grant)));
        oldest.sort_by_key(|(_, grant)| *grant);
        oldest.truncate(self.grants.len() - most / 2);
        oldest.iter().for_each(|(range, _)| self.grants.remove(range));
        oldest
    }
}
