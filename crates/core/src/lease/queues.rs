//! Who holds each key and range, and who wants them next.
//!
//! All requests stand in one order: by epoch, then by TM, then by each TM's own numbers. A request waits
//! only for holders and for requests before it, so there is no deadlock, and none is overtaken.
//!
//! A range is shared. It conflicts with another TM's keys in it, and with nothing else.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use super::format::Blocker;
use super::intersection::{common, has_any};
use super::numbers::{Epoch, Sequence};
use crate::{Key, KeyRange, TmId, limits};

/// A request of a TM's latest log. A seal removes every mention of that log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode)]
#[rustfmt::skip]
pub(super) struct RequestId {
    #[n(0)] pub(super) tm: TmId,
    #[n(1)] pub(super) sequence: Sequence,
}

/// What a request asks for.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[rustfmt::skip]
pub(super) struct Wanted {
    /// The keys, in order and with no repeats.
    #[n(0)] pub(super) keys: Vec<Key>,
    #[n(1)] pub(super) ranges: Vec<KeyRange>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[rustfmt::skip]
pub(super) struct Queues {
    /// For each TM, its keys and their grants. Keeping them apart makes a range one look-up for each TM.
    #[n(0)] held: Vec<BTreeMap<Key, Sequence>>,
    /// A key that nobody waits for has no queue.
    #[n(1)] queues: BTreeMap<Key, VecDeque<RequestId>>,
    /// The requests that are not yet granted, with their epochs and keys.
    #[n(2)] waiting: BTreeMap<RequestId, (Epoch, Vec<Key>)>,
    /// The ranges of waiting and granted requests. There are few ranges: a TM asks for only so many at a time,
    /// and gives them back at once.
    #[n(3)] ranges: BTreeMap<RequestId, Vec<KeyRange>>,
}

/// Requests that may have come free.
pub(super) type Candidates = BTreeSet<RequestId>;

impl Queues {
    pub(super) fn new(tm_count: usize) -> Self {
        let (queues, waiting, ranges) = Default::default();
        Queues { held: vec![BTreeMap::new(); tm_count], queues, waiting, ranges }
    }

    pub(super) fn make_room(&mut self, tm_count: usize) {
        self.held.resize_with(tm_count, BTreeMap::new);
    }

    fn holders(&self) -> impl Iterator<Item = (TmId, &BTreeMap<Key, Sequence>)> {
        (0..).map(TmId).zip(&self.held)
    }

    pub(super) fn grant(&self, key: &Key) -> Option<(TmId, Sequence)> {
        self.holders().find_map(|(tm, held)| Some((tm, *held.get(key)?)))
    }

    pub(super) fn waiting(&self) -> impl ExactSizeIterator<Item = (RequestId, &[Key])> {
        self.waiting.iter().map(|(id, (_, keys))| (*id, keys.as_slice()))
    }

    /// Puts a request in all its queues at once. The requests of one epoch must join in the order of their ids.
    pub(super) fn join(&mut self, id: RequestId, epoch: Epoch, Wanted { keys, ranges }: Wanted) {
        keys.iter().for_each(|key| self.queues.entry(key.clone()).or_default().push_back(id));
        self.waiting.insert(id, (epoch, keys));
        if !ranges.is_empty() {
            self.ranges.insert(id, ranges);
        }
    }

    /// Frees `key`, if `grant` is still the one that it is held under.
    pub(super) fn release(&mut self, key: &Key, grant: RequestId, candidates: &mut Candidates) {
        let held = &mut self.held[grant.tm.index()];
        if held.get(key) == Some(&grant.sequence) {
            held.remove(key);
            candidates.extend(self.queues.get(key).and_then(VecDeque::front));
        }
    }

    pub(super) fn release_ranges(&mut self, grant: RequestId, candidates: &mut Candidates) {
        for range in self.ranges.remove(&grant).into_iter().flatten() {
            candidates.extend(self.queues.range(range).filter_map(|(_, queue)| queue.front()));
        }
    }

    /// Frees all that `tm` holds, and forgets all that it wants.
    pub(super) fn remove(&mut self, tm: TmId, candidates: &mut Candidates) {
        self.held[tm.index()].clear();
        self.waiting.retain(|id, _| id.tm != tm);
        self.ranges.retain(|id, _| id.tm != tm);
        self.queues.retain(|_, queue| {
            queue.retain(|id| id.tm != tm);
            !queue.is_empty()
        });
        candidates.extend(self.waiting.keys());
    }

    /// Grants those of `candidates` that nothing blocks, and those that this frees in turn. Requests with
    /// ranges are always candidates.
    pub(super) fn grant_free(&mut self, mut candidates: Candidates) {
        candidates.extend(self.ranges.keys());
        while let Some(id) = candidates.pop_first() {
            let Some((_, keys)) = self.waiting.get(&id) else { continue };
            let is_first = |key| self.queues[key].front() == Some(&id);
            let is_first_in_all = || self.is_plainly_first(id) || keys.iter().all(is_first);
            // The holders come first, since they are the quickest to find.
            if self.holders_in_the_way(id).next().is_some()
                || !is_first_in_all()
                || self.blockers(id).next().is_some()
            {
                continue;
            }
            for key in self.waiting.remove(&id).into_iter().flat_map(|(_, keys)| keys) {
                let Entry::Occupied(mut queue) = self.queues.entry(key.clone()) else {
                    unreachable!("a waiting key has a queue")
                };
                queue.get_mut().pop_front();
                match queue.get().front() {
                    Some(next) => _ = candidates.insert(*next),
                    None => _ = queue.remove(),
                }
                self.held[id.tm.index()].insert(key, id.sequence);
            }
        }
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

    fn wanted(&self, id: RequestId) -> (&[Key], &[KeyRange]) {
        (&self.waiting[&id].1, self.ranges.get(&id).map_or(&[], Vec::as_slice))
    }

    /// The other TMs that hold a key of the waiting request `id`, or a key in one of its ranges.
    fn holders_in_the_way(&self, id: RequestId) -> impl Iterator<Item = TmId> {
        let (keys, ranges) = self.wanted(id);
        let is_in_the_way = move |(tm, held): &(TmId, &BTreeMap<Key, Sequence>)| {
            let has_some = |range: &KeyRange| held.range(range.clone()).next().is_some();
            *tm != id.tm && (has_any(held, keys) || ranges.iter().any(has_some))
        };
        self.holders().filter(is_in_the_way).map(|(tm, _)| tm)
    }

    /// The other TMs that block the waiting request `id`, with repeats.
    pub(super) fn blockers(&self, id: RequestId) -> impl Iterator<Item = Blocker> {
        let (keys, ranges) = self.wanted(id);
        let holders = self.holders_in_the_way(id).map(Blocker::Holder);

        let in_ranges =
            ranges.iter().flat_map(|range| self.queues.range(range.clone()).map(|(_, queue)| queue));
        let contested = if self.is_plainly_first(id) { &[] } else { keys };
        let ahead = contested.iter().map(|key| &self.queues[key]).chain(in_ranges).filter_map(move |queue| {
            let first_other = queue.iter().find(|other| other.tm != id.tm)?;
            self.precedes(*first_other, id).then_some(Blocker::Ahead(first_other.tm))
        });

        let scanners = self.ranges.iter().filter(move |(other, _)| other.tm != id.tm).filter_map(
            move |(&other, ranges)| {
                // The keys are in order, so the first from a range's start on decides.
                let first_from = |start| keys.get(keys.partition_point(|key| key < start));
                ranges
                    .iter()
                    .find(|range| first_from(range.start()).is_some_and(|key| range.includes(key)))?;
                match self.waiting.contains_key(&other) {
                    true => self.precedes(other, id).then_some(Blocker::Ahead(other.tm)),
                    false => Some(Blocker::Holder(other.tm)),
                }
            },
        );
        holders.chain(ahead).chain(scanners)
    }

    /// The keys that `tm` holds and another TM wants next, each with its grant.
    pub(super) fn recalls(&self, tm: TmId) -> Vec<(Key, Sequence)> {
        let held = &self.held[tm.index()];
        let wanted = common(&self.queues, held)
            .filter(|(_, queue, _)| queue.front().is_some_and(|first| first.tm != tm));
        let scanners = self.ranges.iter().filter(|(id, _)| id.tm != tm && self.waiting.contains_key(id));
        let ranges: BTreeSet<&KeyRange> = scanners.flat_map(|(_, ranges)| ranges).collect();
        let in_ranges = ranges.into_iter().flat_map(|range| held.range(range.clone()));
        let mut size_bytes = 0;
        let recalls = wanted.map(|(key, _, grant)| (key, grant)).chain(in_ranges).take_while(|(key, _)| {
            size_bytes += key.footprint_bytes();
            size_bytes <= limits::RECALL_BYTES
        });
        recalls.collect::<BTreeMap<_, _>>().into_iter().map(|(key, grant)| (key.clone(), *grant)).collect()
    }
}
