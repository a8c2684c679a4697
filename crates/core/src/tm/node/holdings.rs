//! What a TM says of the leases that it holds.

use super::parts::{KeysInRanges, Node};
use crate::{Key, KeyRange};

/// The keys within range leases are counted at every tick, or at every second one past this many ranges, and so on.
const RANGES_PER_TICK: usize = 1024;

impl Node {
    /// The keys that this TM would execute on without asking, in order. Of those within a range lease, only the present ones
    /// are listed.
    pub fn leases(&self) -> impl Iterator<Item = &Key> {
        let mut alone = self.own.iter().flat_map(|own| own.holder.user_keys()).peekable();
        let mut in_ranges =
            self.range_leases().flat_map(|range| self.store().keys_in(range, false)).peekable();
        std::iter::from_fn(move || {
            let next = *alone.peek().into_iter().chain(in_ranges.peek()).min()?;
            in_ranges.next_if_eq(&next);
            alone.next_if_eq(&next);
            Some(next)
        })
    }

    /// How many [`leases`](Self::leases) there are. The keys within range leases are as of a moment ago.
    pub fn lease_count(&self) -> usize {
        self.own.as_ref().map_or(0, |own| own.holder.user_keys().len() + own.keys_in_ranges.count)
    }

    /// The ranges that this TM holds as a whole, in order.
    pub fn range_leases(&self) -> impl Iterator<Item = KeyRange> {
        self.own.iter().flat_map(|own| own.holder.ranges())
    }

    /// How many [`range_leases`](Self::range_leases) there are.
    pub fn range_lease_count(&self) -> usize {
        self.own.as_ref().map_or(0, |own| own.holder.range_count())
    }

    /// How many keys this TM holds, internal ones included, which is what TMs are ranked by.
    pub(super) fn held_count(&self) -> u64 {
        self.own.as_ref().map_or(0, |own| own.holder.keys().len() + own.keys_in_ranges.count) as u64
    }

    pub(super) fn count_keys_in_ranges(&mut self) {
        let (Some(own), store) = (&mut self.own, self.replica.store()) else { return };
        let interval = self.limits.tick * (own.holder.range_count() / RANGES_PER_TICK) as u32;
        if self.clock.since(own.keys_in_ranges.counted_at) >= interval {
            let count = |range: KeyRange| {
                let also_alone =
                    own.holder.user_keys().range(range.clone()).filter(|key| store.get(key).is_some());
                store.summary(&range).count as usize - also_alone.count()
            };
            own.keys_in_ranges =
                KeysInRanges { count: own.holder.ranges().map(count).sum(), counted_at: self.clock.now() };
        }
    }
}
