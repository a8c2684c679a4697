//! The read sets that a holder watches for long interactive transactions, so that a step need not name all earlier reads.
//!
//! A read set exists only while nothing in it has changed. That is sound because the log holds every lease of the set, so
//! every write of those keys is executed here. A set ends with such a write, with an intent to make one, with the loss of
//! one of its leases, and with the log. Its number is never used again, and a late copy of a step can only add to it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::limits::{Limits, TRANSACTION_RANGES};
use crate::{Key, KeyRange, Transaction};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct ReadSets {
    sets: BTreeMap<u64, ReadSet>,
    last_number: u64,
    /// The sets in the order of their last use. Nobody says when a transaction is over, so the first ones make room.
    by_use: BTreeSet<(Duration, u64)>,
    /// Each watched key, with the number of a set that has it.
    keys: BTreeSet<(Key, u64)>,
    /// Each watched range, in the same way. Every write is compared with all of them, so there are few.
    ranges: BTreeSet<(KeyRange, u64)>,
    size_bytes: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct ReadSet {
    /// Numbers can be guessed, and whoever continues a set learns when its keys change.
    owner: Option<u64>,
    keys: Vec<Key>,
    size_bytes: usize,
    used_at: Duration,
}

impl ReadSets {
    /// Whether the set `number` is there for `step` to continue.
    pub(super) fn contains(&self, number: u64, step: &Transaction) -> bool {
        self.sets.get(&number).is_some_and(|set| set.owner == step.extensions().read_set_owner)
    }

    /// Adds what `step` has read to the set `number`, or else to a new one. Returns the set, unless it had no room.
    pub(super) fn add(
        &mut self,
        limits: &Limits,
        now: Duration,
        number: Option<u64>,
        step: &Transaction,
    ) -> Option<u64> {
        let number = number.unwrap_or_else(|| {
            self.last_number += 1;
            self.size_bytes += size_of::<ReadSet>();
            let (owner, size_bytes) = (step.extensions().read_set_owner, size_of::<ReadSet>());
            self.sets.insert(self.last_number, ReadSet { owner, size_bytes, ..ReadSet::default() });
            self.last_number
        });
        let set = self.sets.get_mut(&number)?;
        self.by_use.remove(&(std::mem::replace(&mut set.used_at, now), number));
        self.by_use.insert((now, number));
        for key in step.observed_keys().filter(|key| self.keys.insert(((*key).clone(), number))) {
            set.keys.push(key.clone());
            set.size_bytes += 2 * key.footprint_bytes();
            self.size_bytes += 2 * key.footprint_bytes();
        }
        self.ranges.extend(step.observed_ranges().map(|range| (range.clone(), number)));
        if self.ranges.len() > TRANSACTION_RANGES {
            self.end([number]);
        }
        while self.size_bytes > limits.read_set_bytes() {
            self.end(self.by_use.first().map(|(_, number)| *number));
        }
        self.contains(number, step).then_some(number)
    }

    /// Ends the sets that have any of `keys`, or any key of `ranges`.
    pub(crate) fn handle_change<'a>(&mut self, keys: impl Iterator<Item = &'a Key>, ranges: &[KeyRange]) {
        if self.sets.is_empty() {
            return;
        }
        let (mut ended, from) = (BTreeSet::new(), |key: &Key| self.keys.range((key.clone(), 0)..));
        for key in keys {
            ended.extend(from(key).take_while(|(other, _)| other == key).map(|(_, number)| *number));
            ended.extend(
                self.ranges.iter().filter(|(range, _)| range.includes(key)).map(|(_, number)| *number),
            );
        }
        for range in ranges {
            ended.extend(
                from(range.start()).take_while(|(key, _)| range.includes(key)).map(|(_, number)| *number),
            );
            ended.extend(
                self.ranges.iter().filter(|(other, _)| other.overlaps(range)).map(|(_, number)| *number),
            );
        }
        self.end(ended);
    }

    /// Ends the sets that no step has used for as long as claims last.
    pub(crate) fn expire(&mut self, limits: &Limits, now: Duration) {
        let idle = self.by_use.iter().take_while(|(used_at, _)| now - *used_at >= limits.claim_lifetime);
        self.end(Vec::from_iter(idle.map(|(_, number)| *number)));
    }

    fn end(&mut self, numbers: impl IntoIterator<Item = u64>) {
        for number in numbers {
            let set = self.sets.remove(&number).expect("a set ends once");
            self.size_bytes -= set.size_bytes;
            self.by_use.remove(&(set.used_at, number));
            set.keys.into_iter().for_each(|key| _ = self.keys.remove(&(key, number)));
            self.ranges.retain(|(_, other)| *other != number);
        }
    }
}
