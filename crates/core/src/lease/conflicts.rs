//! Which leases and requests of different TMs are in each other's way, and what each holder therefore has to give back.
//!
//! | a request for | waits for another TM's | and recalls |
//! | --- | --- | --- |
//! | a key | lease on the key, and range lease or shared range with the key in it | the key, which is carved out of a range lease |
//! | a range lease | keys, range leases and shared ranges in it | those keys, and those parts of range leases |
//! | a shared range | keys and range leases in it | those keys, and those parts of range leases |
//! | a shared range that tolerates holders | earlier requests for keys or range leases in it | nothing |

use std::collections::{BTreeMap, BTreeSet};

use super::format::{Blocker, RangeView, SharedGrant};
use super::intersection::{common, has_any};
use super::numbers::Sequence;
use super::queues::{Queues, RequestId};
use crate::{Key, KeyRange, TmId, limits};

/// What a waiting request asks for.
#[derive(Clone, Copy)]
struct Asked<'a> {
    /// The keys, in order.
    keys: &'a [Key],
    shared: &'a [KeyRange],
    exclusive: &'a [KeyRange],
}

impl Asked<'_> {
    /// Whether the request is for a key or a range lease in `range`.
    fn would_hold_some(&self, range: &KeyRange) -> bool {
        let first = self.keys.get(self.keys.partition_point(|key| key < range.start()));
        first.is_some_and(|key| range.includes(key)) || self.exclusive.iter().any(|it| it.overlaps(range))
    }
}

/// Says of each of a view's recalls in turn whether there is room for it.
fn recall_budget() -> impl FnMut(usize) -> bool {
    let mut total_bytes = 0;
    move |size_bytes| {
        total_bytes += size_bytes;
        total_bytes <= limits::RECALL_BYTES
    }
}

impl Queues {
    /// Whether nothing blocks the waiting request `id`.
    pub(super) fn is_free(&self, id: RequestId) -> bool {
        let Asked { keys, exclusive, .. } = self.asked(id);
        let is_first = |key| self.queues[key].front() == Some(&id);
        let in_ranges = exclusive.iter().flat_map(|range| self.queues.range(range.clone()));
        // The holders come first, since they are the quickest to find.
        self.holders_in_the_way(id).next().is_none()
            && (self.is_plainly_first(id) || keys.iter().all(is_first))
            && in_ranges.filter_map(|(_, queue)| queue.front()).all(|first| !self.precedes(*first, id))
            && self.range_requests_ahead(id).next().is_none()
            && self.blockers(id).next().is_none()
    }

    /// Whether the waiting request `first` comes before the waiting request `second`.
    fn precedes(&self, first: RequestId, second: RequestId) -> bool {
        (self.waiting[&first].0, first) < (self.waiting[&second].0, second)
    }

    /// Whether no waiting request comes before `id`, if that is quicker to see than its place in each of its queues.
    fn is_plainly_first(&self, id: RequestId) -> bool {
        let (epoch, keys) = &self.waiting[&id];
        keys.len() > self.waiting.len()
            && self.waiting.iter().all(|(other, (at, _))| (at, *other) >= (epoch, id))
    }

    fn asked(&self, id: RequestId) -> Asked<'_> {
        let [shared, exclusive] =
            [&self.ranges, &self.exclusive].map(|it| it.get(&id).map_or(&[][..], Vec::as_slice));
        Asked { keys: &self.waiting[&id].1, shared, exclusive }
    }

    /// The ranges that no other TM may hold a key in, once the waiting request `id` is granted.
    fn ranges_to_vacate(&self, id: RequestId) -> impl Iterator<Item = &KeyRange> + Clone {
        let Asked { shared, exclusive, .. } = self.asked(id);
        (if self.tolerant.contains(&id) { &[] } else { shared }).iter().chain(exclusive)
    }

    /// The TMs other than `me` that hold a key or a range lease in `range`, with repeats.
    fn holders_within(&self, me: TmId, range: &KeyRange) -> impl Iterator<Item = TmId> {
        let of_keys = self.holders().filter(|(_, held)| held.range(range.clone()).next().is_some());
        let of_ranges = self.held_ranges.within(range).map(|(_, grant)| grant.tm);
        of_keys.map(|(tm, _)| tm).chain(of_ranges).filter(move |tm| *tm != me)
    }

    /// The other TMs that hold something which the waiting request `id` recalls, with repeats.
    fn holders_in_the_way(&self, id: RequestId) -> impl Iterator<Item = TmId> {
        let keys = self.asked(id).keys;
        let of_keys = self.holders().filter(move |(tm, held)| *tm != id.tm && has_any(held, keys));
        let carved = (if self.held_ranges.is_empty() { &[] } else { keys }).iter();
        let of_carved = carved.filter_map(|key| self.held_ranges.get(key)).map(|grant| grant.tm);
        let in_ranges = self.ranges_to_vacate(id).flat_map(move |range| self.holders_within(id.tm, range));
        of_keys.map(|(tm, _)| tm).chain(of_carved.filter(move |tm| *tm != id.tm)).chain(in_ranges)
    }

    /// The earlier requests for range leases that overlap what the waiting request `id` asks for, its own TM's included.
    fn range_requests_ahead(&self, id: RequestId) -> impl Iterator<Item = RequestId> {
        let asked = self.asked(id);
        let overlaps =
            move |range| asked.would_hold_some(range) || asked.shared.iter().any(|it| it.overlaps(range));
        let ahead = self.exclusive.iter().filter(move |(other, _)| self.precedes(**other, id));
        ahead.filter(move |(_, ranges)| ranges.iter().any(overlaps)).map(|(other, _)| *other)
    }

    /// The other TMs that block the waiting request `id`, with repeats.
    pub(super) fn blockers(&self, id: RequestId) -> impl Iterator<Item = Blocker> {
        let asked @ Asked { keys, shared, exclusive } = self.asked(id);
        let holders = self.holders_in_the_way(id).map(Blocker::Holder);

        let ranges = shared.iter().chain(exclusive);
        let in_ranges = ranges.flat_map(|range| self.queues.range(range.clone()).map(|(_, queue)| queue));
        let contested = if self.is_plainly_first(id) { &[] } else { keys };
        let ahead = contested.iter().map(|key| &self.queues[key]).chain(in_ranges).filter_map(move |queue| {
            queue.iter().find(|other| other.tm != id.tm).copied().filter(|other| self.precedes(*other, id))
        });
        let ahead = ahead.chain(self.range_requests_ahead(id).filter(move |other| other.tm != id.tm));

        let scanners = self.ranges.iter().filter(move |(other, ranges)| {
            other.tm != id.tm && ranges.iter().any(|range| asked.would_hold_some(range))
        });
        let scanners = scanners.filter_map(move |(&other, _)| match self.waiting.contains_key(&other) {
            true => self.precedes(other, id).then_some(Blocker::Ahead(other.tm)),
            false => Some(Blocker::Holder(other.tm)),
        });
        holders.chain(ahead.map(|other| Blocker::Ahead(other.tm))).chain(scanners)
    }

    /// The ranges that the waiting requests of TMs other than `tm` want vacated.
    fn recalled_ranges(&self, tm: TmId) -> BTreeSet<&KeyRange> {
        let with_ranges = self.ranges.keys().chain(self.exclusive.keys());
        let of_others = with_ranges.filter(|id| id.tm != tm && self.waiting.contains_key(id));
        of_others.flat_map(|id| self.ranges_to_vacate(*id)).collect()
    }

    /// The keys that `tm` holds and another TM wants next, each with its grant.
    pub(super) fn recalls(&self, tm: TmId) -> Vec<(Key, Sequence)> {
        let (held, mut has_room) = (&self.held[tm.index()], recall_budget());
        let wanted = common(&self.queues, held)
            .filter(|(_, queue, _)| queue.front().is_some_and(|first| first.tm != tm));
        let in_ranges = self.recalled_ranges(tm).into_iter().flat_map(|range| held.range(range.clone()));
        let recalls = wanted.map(|(key, _, grant)| (key, grant)).chain(in_ranges);
        let recalls = BTreeMap::from_iter(recalls.take_while(|(key, _)| has_room(key.footprint_bytes())));
        recalls.into_iter().map(|(key, grant)| (key.clone(), *grant)).collect()
    }

    /// The parts of the range leases of `tm` that another TM wants next, each with its grant.
    fn range_recalls(&self, tm: TmId) -> Vec<(KeyRange, Sequence)> {
        if !self.held_ranges.iter().any(|(_, grant)| grant.tm == tm) {
            return Vec::new();
        }
        let wanted =
            self.queues.iter().filter(|(_, queue)| queue.front().is_some_and(|first| first.tm != tm));
        let carved =
            wanted.filter_map(|(key, _)| self.held_ranges.get(key).map(|it| (KeyRange::only(key), it)));
        let in_ranges = self.recalled_ranges(tm).into_iter().flat_map(|range| self.held_ranges.within(range));
        let (own, mut has_room) =
            (in_ranges.chain(carved).filter(|(_, grant)| grant.tm == tm), recall_budget());
        own.take_while(|(part, _)| has_room(part.footprint_bytes()))
            .map(|(part, it)| (part, it.sequence))
            .collect()
    }

    /// The widest range around `range` in which no TM but `me` holds anything. None may hold anything in `range` itself.
    fn free_around(&self, me: TmId, range: &KeyRange) -> KeyRange {
        let (all, before, rest) =
            (KeyRange::all(), KeyRange::between("", range.start()), KeyRange::starting_at(range.start()));
        let others = || self.holders().filter(|(tm, _)| *tm != me).map(|(_, held)| held);
        let is_others = |(_, grant): &(KeyRange, &RequestId)| grant.tm != me;

        let keys_before = others().filter_map(|held| held.range(before.clone()).next_back());
        let range_before =
            self.held_ranges.within(&before).rfind(is_others).and_then(|(it, _)| it.end().cloned());
        let start = keys_before.map(|(key, _)| all.after(key).start().clone()).chain(range_before).max();

        let keys_after = others().filter_map(|held| held.range(rest.clone()).next());
        let range_after = self.held_ranges.within(&rest).find(is_others).map(|(it, _)| it.start().clone());
        let end = keys_after.map(|(key, _)| key.clone()).chain(range_after).min();
        KeyRange::new(start.unwrap_or_else(|| all.start().clone()), end)
    }

    fn shared_grant(&self, id: RequestId, ranges: &[KeyRange]) -> SharedGrant {
        let holders = BTreeSet::from_iter(ranges.iter().flat_map(|range| self.holders_within(id.tm, range)));
        let free =
            ranges.iter().filter(|it| !it.is_empty() && self.holders_within(id.tm, it).next().is_none());
        let free = BTreeSet::from_iter(free.map(|range| self.free_around(id.tm, range)));
        SharedGrant {
            grant: id.sequence,
            holders: holders.into_iter().collect(),
            free: free.into_iter().collect(),
        }
    }

    pub(super) fn range_view(&self, tm: TmId) -> RangeView {
        let granted = self.ranges.iter().filter(|(id, _)| id.tm == tm && !self.waiting.contains_key(id));
        RangeView {
            recalls: self.range_recalls(tm),
            shared: granted.map(|(id, ranges)| self.shared_grant(*id, ranges)).collect(),
            hints: self.hints.iter().map(|(range, hint)| (range, *hint)).collect(),
        }
    }
}
