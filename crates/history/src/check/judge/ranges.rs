//! Which keys of a range an observation has to visit.
//!
//! A key needs no visit if the observation agrees with the replay, and real time already puts the observer after the key's last
//! write and before its next. The visit would then add no edge, and find nothing wrong.

use std::cell::OnceCell;

use dadtkv_core::{KeyRange, Version};

use super::{Judge, Via};
use crate::History;
use crate::check::range_index::{Facts, RangeIndex};
use crate::check::timeline::{Timelines, View};
use crate::check::witness::Witness;

/// The keys of a history that observes ranges, in their own order.
pub(super) struct SortedKeys {
    pub(super) keys: Vec<u32>,
    /// The place of each key in `keys`.
    pub(super) places: Vec<u32>,
}

/// The indexes of a history that observes ranges.
pub(super) struct Ranges<'a> {
    pub(super) sorted: &'a SortedKeys,
    /// The keys as of the transaction that is being judged.
    pub(super) current: RangeIndex<'a>,
    /// For scans with no `as_of`: the keys that nothing deletes, before any write, and how many others precede each place.
    undeleted: OnceCell<(RangeIndex<'a>, Vec<u64>)>,
}

impl SortedKeys {
    pub(super) fn of(history: &History) -> Self {
        let (keys, mut places) = (history.sorted_keys(), vec![0; history.keys.len()]);
        keys.iter().zip(0..).for_each(|(&key, place)| places[key as usize] = place);
        SortedKeys { keys, places }
    }
}

impl<'a> Ranges<'a> {
    pub(super) fn new(
        history: &'a History,
        witness: &Witness,
        timelines: &'a Timelines<'a>,
        sorted: &'a SortedKeys,
    ) -> Self {
        let current = RangeIndex::new((history, timelines), (&sorted.keys, &sorted.places), |_| true)
            .following(witness);
        Ranges { sorted, current, undeleted: OnceCell::new() }
    }
}

impl<'a, 'b> Judge<'a, 'b> {
    pub(super) fn ranges(&self) -> &'b Ranges<'a> {
        self.ranges.expect("the history observes a range")
    }

    /// Whether some keys have a write that real time does not put on its side of this transaction.
    fn overlaps(&self) -> impl Fn(&Facts) -> bool + use<> {
        let (at_ns, ran_by_ns, own) =
            (self.call.at_ns, self.call.ran_by_ns.unwrap_or(u64::MAX), self.place.version);
        move |facts| {
            facts.last_ran_by_ns.is_some_and(|last| last >= at_ns)
                || facts.next.is_some_and(|(next_ns, version)| next_ns <= ran_by_ns || Some(version) <= own)
        }
    }

    /// The keys that a scan of `range` has to visit besides those that it found, in order. Also gives how many keys a scan with no
    /// `as_of` leaves out because they may have been deleted.
    pub(super) fn keys_to_scan(
        &self,
        range: &KeyRange,
        as_of: Option<Version>,
    ) -> (impl Iterator<Item = u32> + use<'a, 'b>, u64) {
        let (Ranges { sorted, current, undeleted }, overlaps) = (self.ranges(), self.overlaps());
        let places = self.history.places_in(&sorted.keys, range);
        let (index, left_out) = if as_of.is_some() {
            (current, 0)
        } else {
            let (index, counts) = undeleted.get_or_init(|| {
                let stays = |key| !self.timelines.may_be_deleted(key, u64::MAX);
                let mut counts = vec![0];
                sorted
                    .keys
                    .iter()
                    .for_each(|&key| counts.push(counts[counts.len() - 1] + u64::from(!stays(key))));
                (
                    RangeIndex::new((self.history, self.timelines), (&sorted.keys, &sorted.places), stays),
                    counts,
                )
            });
            (index, counts[places.end] - counts[places.start])
        };
        (index.find(places, move |facts| facts.has_present || overlaps(facts)), left_out)
    }

    /// Observes all keys of `range`. Returns their facts, and the views of those that have unseen writes.
    pub(super) fn observe_range(&mut self, range: &KeyRange, as_of: Version) -> (Facts, Vec<View<'a>>) {
        let (Ranges { sorted, current, .. }, overlaps) = (self.ranges(), self.overlaps());
        let (places, timelines) = (self.history.places_in(&sorted.keys, range), self.timelines);
        let keys = current.find(places.clone(), |facts| facts.has_doubtful || overlaps(facts));
        let views = keys
            .map(|key| self.observe(key, as_of, Via::Range))
            .filter(|view| timelines.is_doubtful(view.key));
        (current.facts(places), views.collect())
    }
}
