//! Who holds each key and range, and who wants them next.
//!
//! All requests stand in one order: by epoch, then by TM, then by each TM's own numbers. A request waits
//! only for holders and for requests before it, so there is no deadlock, and none is overtaken.
//!
//! [`conflicts`](super::conflicts) says which requests and leases are in each other's way.
//!
//! A TM's new range lease takes the place of all that it held in that range. Its requests for one key are granted in
//! their order, within a range or not, so the TM can make the same replacements as it takes its grants.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use super::format::RangeHint;
use super::numbers::{Epoch, Revision, Sequence};
use crate::range_map::RangeMap;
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
    /// The shared ranges.
    #[n(1)] pub(super) ranges: Vec<KeyRange>,
    // The serde form is that of level 1, which has no such requests.
    #[serde(skip)] #[n(2)] pub(super) exclusive: Vec<KeyRange>,
    #[serde(skip)] #[n(3)] pub(super) tolerates_holders: bool,
}

impl Wanted {
    pub(super) fn new(mut keys: Vec<Key>, ranges: Vec<KeyRange>) -> Self {
        keys.sort_unstable();
        keys.dedup();
        Wanted { keys, ranges, exclusive: Vec::new(), tolerates_holders: false }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[rustfmt::skip]
pub(super) struct Queues {
    /// For each TM, its keys and their grants. Keeping them apart makes a range one look-up for each TM.
    #[n(0)] pub(super) held: Vec<BTreeMap<Key, Sequence>>,
    /// A key that nobody waits for has no queue.
    #[n(1)] pub(super) queues: BTreeMap<Key, VecDeque<RequestId>>,
    /// The requests that are not yet granted, with their epochs and keys.
    #[n(2)] pub(super) waiting: BTreeMap<RequestId, (Epoch, Vec<Key>)>,
    /// The shared ranges of waiting and granted requests. There are few ranges: a TM asks for only so many at a time,
    /// and gives them back at once.
    #[n(3)] pub(super) ranges: BTreeMap<RequestId, Vec<KeyRange>>,
    // The serde form is that of level 1, which has none of the rest.
    /// The requests among `ranges` that leave other TMs what they hold there.
    #[serde(skip)] #[n(4)] pub(super) tolerant: BTreeSet<RequestId>,
    /// The range leases that waiting requests want.
    #[serde(skip)] #[n(5)] pub(super) exclusive: BTreeMap<RequestId, Vec<KeyRange>>,
    /// The range leases, with their grants. A key in one may be in `held` too, for the same TM.
    #[serde(skip)] #[n(6)] pub(super) held_ranges: RangeMap<RequestId>,
    #[serde(skip)] #[n(7)] pub(super) hints: RangeMap<RangeHint>,
}

/// Requests that may have come free.
pub(super) type Candidates = BTreeSet<RequestId>;

impl Queues {
    pub(super) fn new(tm_count: usize) -> Self {
        Queues { held: vec![BTreeMap::new(); tm_count], ..Queues::default() }
    }

    pub(super) fn make_room(&mut self, tm_count: usize) {
        self.held.resize_with(tm_count, BTreeMap::new);
    }

    pub(super) fn holders(&self) -> impl Iterator<Item = (TmId, &BTreeMap<Key, Sequence>)> {
        (0..).map(TmId).zip(&self.held)
    }

    pub(super) fn key_grant(&self, key: &Key) -> Option<(TmId, Sequence)> {
        self.holders().find_map(|(tm, held)| Some((tm, *held.get(key)?)))
    }

    pub(super) fn grant(&self, key: &Key) -> Option<(TmId, Sequence)> {
        self.key_grant(key).or_else(|| self.held_ranges.get(key).map(|grant| (grant.tm, grant.sequence)))
    }

    pub(super) fn holds_range(&self, tm: TmId, range: &KeyRange) -> bool {
        self.held_ranges.gaps(range).next().is_none()
            && self.held_ranges.within(range).all(|(_, it)| it.tm == tm)
    }

    pub(super) fn lease_count(&self) -> usize {
        self.held.iter().map(BTreeMap::len).sum::<usize>() + self.held_ranges.len()
    }

    pub(super) fn waiting(&self) -> impl ExactSizeIterator<Item = (RequestId, &[Key])> {
        self.waiting.iter().map(|(id, (_, keys))| (*id, keys.as_slice()))
    }

    /// Puts a request in all its queues at once. The requests of one epoch must join in the order of their ids.
    pub(super) fn join(&mut self, id: RequestId, epoch: Epoch, revision: Revision, wanted: Wanted) {
        let Wanted { keys, ranges, exclusive, tolerates_holders } = wanted;
        keys.iter().for_each(|key| self.queues.entry(key.clone()).or_default().push_back(id));
        self.waiting.insert(id, (epoch, keys));
        if !ranges.is_empty() {
            self.ranges.insert(id, ranges);
            self.tolerant.extend(tolerates_holders.then_some(id));
        }
        // The hint does not wait for the grant, or the recalled holder would ask for its keys again.
        let short = exclusive.iter().filter(|range| range.footprint_bytes() <= limits::RANGE_HINT_BYTES);
        short.for_each(|range| self.hints.insert(range, RangeHint { tm: id.tm, revision }));
        while self.hints.len() > limits::RANGE_HINTS {
            let oldest = self.hints.iter().min_by_key(|(_, hint)| hint.revision).expect("there are hints").0;
            self.hints.remove(&oldest);
        }
        if !exclusive.is_empty() {
            self.exclusive.insert(id, exclusive);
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
        self.tolerant.remove(&grant);
        for range in self.ranges.remove(&grant).into_iter().flatten() {
            candidates.extend(self.first_waiters(range));
        }
    }

    /// Frees the parts of `range` that are still held under `grant`.
    pub(super) fn release_exclusive(
        &mut self,
        range: &KeyRange,
        grant: RequestId,
        candidates: &mut Candidates,
    ) {
        for (part, _) in self.held_ranges.remove_if(range, |held| *held == grant) {
            // A hint for each side of each carved key would soon crowd out all others.
            if !part.is_one_key() {
                self.hints.remove_if(&part, |hint| hint.tm == grant.tm);
            }
            candidates.extend(self.first_waiters(part));
        }
    }

    fn first_waiters(&self, range: KeyRange) -> impl Iterator<Item = &RequestId> {
        self.queues.range(range).filter_map(|(_, queue)| queue.front())
    }

    /// Frees all that `tm` holds, and forgets all that it wants.
    pub(super) fn remove(&mut self, tm: TmId, candidates: &mut Candidates) {
        self.held[tm.index()].clear();
        self.waiting.retain(|id, _| id.tm != tm);
        self.ranges.retain(|id, _| id.tm != tm);
        self.tolerant.retain(|id| id.tm != tm);
        self.exclusive.retain(|id, _| id.tm != tm);
        self.held_ranges.remove_if(&KeyRange::all(), |grant| grant.tm == tm);
        self.hints.remove_if(&KeyRange::all(), |hint| hint.tm == tm);
        self.queues.retain(|_, queue| {
            queue.retain(|id| id.tm != tm);
            !queue.is_empty()
        });
        candidates.extend(self.waiting.keys());
    }

    /// Grants those of `candidates` that nothing blocks, and those that this frees in turn. Requests with
    /// ranges are always candidates.
    pub(super) fn grant_free(&mut self, mut candidates: Candidates) {
        loop {
            candidates.extend(self.ranges.keys().chain(self.exclusive.keys()));
            let waiting_count = self.waiting.len();
            while let Some(id) = candidates.pop_first() {
                if self.waiting.contains_key(&id) && self.is_free(id) {
                    self.grant_request(id, &mut candidates);
                }
            }
            if self.waiting.len() == waiting_count {
                return;
            }
        }
    }

    fn grant_request(&mut self, id: RequestId, candidates: &mut Candidates) {
        for range in self.exclusive.remove(&id).into_iter().flatten() {
            self.held[id.tm.index()].extract_if(range.clone(), |_, _| true).for_each(drop);
            self.held_ranges.insert(&range, id);
            candidates.extend(self.first_waiters(range));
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
