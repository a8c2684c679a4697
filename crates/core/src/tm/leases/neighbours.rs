//! Decides when a TM asks for a range lease, and for which range. Only speed depends on these rules.
//!
//! - A TM that has requested many keys one by one asks for the *stem* that most of them share, such as `order/`, as far as
//!   no other TM has a range lease there.
//! - A transaction that names many keys of another TM's range lease asks for the range from its first key to its last.
//!   Carving out each key would take as many rows as the range lease has saved.
//! - A TM that keeps scanning under one stem asks for that stem, as far as no other TM holds anything there.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use super::hints::Hints;
use crate::lease::internal::is_internal_lease;
use crate::limits::Limits;
use crate::range_map::RangeMap;
use crate::{Key, KeyRange, TmId};

/// The keys under one stem must be one part in this many of those that were requested.
const SHARE: usize = 8;
/// The most stems that one transaction asks for. Finding each takes a look at all its keys.
const STEMS: usize = 4;
/// How often a TM scans under a stem before it asks for it. A single scan, such as a backup's, leaves no lease behind.
const SCANS: u32 = 3;
/// The most stems whose scans are counted. Past it the least recent is forgotten.
const SCANNED_STEMS: usize = 16;

#[derive(Clone, Debug, Default)]
pub(super) struct Neighbours {
    requested: BTreeSet<Key>,
    /// The ranges of recent scans, each with their number and the time of the last.
    scanned: VecDeque<(KeyRange, u32, Duration)>,
}

/// The text that `one` and `other` both start with.
fn common_prefix<'a>(one: &'a Key, other: &Key) -> &'a str {
    let length =
        std::iter::zip(one.as_str().bytes(), other.as_str().bytes()).take_while(|(a, b)| a == b).count();
    &one.as_str()[..one.as_str().floor_char_boundary(length)]
}

/// The keys that start as `prefix` does, but for a last part that seems to count or to be random.
fn stem(prefix: &str) -> Option<KeyRange> {
    let stem = match prefix.trim_end_matches(char::is_alphanumeric) {
        "" => prefix.trim_end_matches(|c: char| c.is_ascii_digit()),
        stem => stem,
    };
    match stem {
        "" if prefix.is_empty() => None,
        "" => Some(KeyRange::between("0", ":")),
        _ => Some(KeyRange::prefix(stem)),
    }
}

fn hull(keys: &[&Key]) -> Option<KeyRange> {
    Some(KeyRange::starting_at(*keys.first()?).through(keys.last()?))
}

/// The stem of the `count` neighbours among the sorted `keys` that have most in common, and the first of those.
fn densest<'a>(keys: &[&'a Key], count: usize) -> Option<(KeyRange, &'a Key)> {
    let prefixes = keys.windows(count).map(|window| (common_prefix(window[0], window[count - 1]), window[0]));
    let (prefix, first) = prefixes.max_by_key(|(prefix, _)| prefix.len())?;
    Some((stem(prefix).or_else(|| hull(keys))?, first))
}

impl Neighbours {
    /// Takes the keys of a transaction that `me` is about to request. Returns the ranges to request with them.
    pub(super) fn handle_keys(
        &mut self,
        limits: &Limits,
        hints: &Hints,
        me: TmId,
        keys: &[Key],
    ) -> Vec<KeyRange> {
        let (threshold, mut ranges) = (limits.keys_before_range(), Vec::new());
        let count = (threshold / SHARE).max(2);
        let (mut carved, free): (Vec<&Key>, Vec<&Key>) = (keys.iter().filter(|key| !is_internal_lease(key)))
            .partition(|key| hints.ranges.get(key).is_some_and(|hint| hint.tm != me));
        carved.sort_unstable();
        carved.dedup();
        while let Some((stem, _)) = densest(&carved, count).filter(|_| ranges.len() < STEMS) {
            ranges.extend(hull(&Vec::from_iter(carved.extract_if(.., |key| stem.includes(key)))));
        }

        self.requested.extend(free.into_iter().cloned());
        if self.requested.len() >= threshold {
            let (requested, mut of_others) = (std::mem::take(&mut self.requested), RangeMap::default());
            hints
                .ranges
                .iter()
                .filter(|(_, hint)| hint.tm != me)
                .for_each(|(it, _)| of_others.insert(&it, ()));
            let mut keys = Vec::from_iter(&requested);
            for _ in 0..STEMS {
                let Some((stem, first)) = densest(&keys, count) else { break };
                ranges.extend(of_others.gaps(&stem).find(|gap| gap.includes(first)));
                keys.retain(|key| !stem.includes(key));
            }
        }
        ranges
    }

    /// Takes a `range` that was scanned under a shared lease, and the range around it in which no other TM holds anything.
    /// Returns a range to request, if one is due.
    pub(super) fn handle_scan(
        &mut self,
        limits: &Limits,
        now: Duration,
        range: &KeyRange,
        free: &KeyRange,
    ) -> Option<KeyRange> {
        let wide = stem(range.start().as_str()).map_or(range.clone(), |stem| {
            let end = stem.end().zip(range.end()).map(|(one, other)| one.max(other).clone());
            KeyRange::new(stem.start().clone(), end)
        });
        self.scanned.retain(|(.., at)| now - *at < limits.patience);
        let earlier = self.scanned.iter().position(|(other, ..)| other.overlaps(&wide));
        let count = 1 + earlier.and_then(|place| self.scanned.remove(place)).map_or(0, |(_, count, _)| count);
        if count >= SCANS {
            return Some(wide.intersection(free));
        }
        self.scanned.truncate(SCANNED_STEMS - 1);
        self.scanned.push_front((wide, count, now));
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lease::Revision;
    use crate::lease::format::RangeHint;

    fn ranges_for(hints: &Hints, count: u64, key: impl Fn(u64) -> String) -> Vec<KeyRange> {
        let keys = Vec::from_iter((0..count).map(|number| key(number).into()));
        Neighbours::default().handle_keys(&Limits::default(), hints, TmId(0), &keys)
    }

    #[test]
    fn many_keys_bring_their_stem_and_few_bring_nothing() {
        let stems = |count, key: &dyn Fn(u64) -> String| ranges_for(&Hints::default(), count, key);
        let scattered = |number: u64| number.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        assert_eq!(stems(1023, &|it| format!("order/{it:07}")), []);
        assert_eq!(stems(1024, &|it| format!("order/{it:07}")), [KeyRange::prefix("order/")]);
        assert_eq!(stems(1024, &|it| format!("é/{:x}", scattered(it))), [KeyRange::prefix("é/")]);
        assert_eq!(stems(1024, &|it| format!("user{it}")), [KeyRange::prefix("user")]);
        assert_eq!(stems(1024, &|it| format!("{it:09}")), [KeyRange::between("0", ":")]);
        assert_eq!(
            stems(1024, &|it| format!("{}/{it:07}", ["a", "z"][it as usize % 2])),
            ["z/", "a/"].map(KeyRange::prefix)
        );
    }

    #[test]
    fn the_range_of_another_tm_is_left_to_it_unless_one_transaction_needs_much_of_it() {
        let mut hints = Hints::default();
        hints
            .ranges
            .insert(&KeyRange::between("k/5", "k/6"), RangeHint { tm: TmId(1), revision: Revision(1) });
        assert_eq!(ranges_for(&hints, 1024, |it| format!("k/7{it:04}")), [KeyRange::between("k/6", "k0")]);
        assert_eq!(ranges_for(&hints, 127, |it| format!("k/5{it:04}")), []);
        assert_eq!(
            ranges_for(&hints, 128, |it| format!("k/5{it:04}")),
            [KeyRange::between("k/50000", "k/50127\0")]
        );
    }

    #[test]
    fn the_third_scan_in_quick_succession_brings_the_free_part_of_its_stem() {
        let (mut neighbours, free) = (Neighbours::default(), KeyRange::between("a", "k/9"));
        let mut scan = |at_s| {
            neighbours.handle_scan(
                &Limits::default(),
                Duration::from_secs(at_s),
                &KeyRange::between("k/1", "k/2"),
                &free,
            )
        };
        assert_eq!(
            [0, 1, 5, 6, 7].map(&mut scan),
            [None, None, None, None, Some(KeyRange::between("k/", "k/9"))]
        );
    }
}
