//! Rules out most keys that no range has, for less than a search of the index costs.
//!
//! All keys of a range start with the same bytes, its *stem*. The filter counts the hashes of the stems, and looks a key up
//! once for each length that stems have.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::hash::BuildHasher;

use foldhash::fast::FixedState;

use crate::{Key, KeyRange};

/// With more lengths than this to try for one key, the search is as fast.
const MOST_LENGTHS: usize = 8;

#[derive(Clone, Debug, Default)]
pub(super) struct StemFilter {
    /// How many stems have each length, and each hash.
    lengths: BTreeMap<usize, usize>,
    hashes: HashMap<u64, usize, FixedState>,
}

fn stem(range: &KeyRange) -> &[u8] {
    let (start, end) = (range.start().as_str().as_bytes(), range.end().map_or("", Key::as_str).as_bytes());
    let common = start.iter().zip(end).take_while(|(one, other)| one == other).count();
    // The end of a prefix is that prefix with its last byte raised.
    let ends_prefix =
        end.len() == common + 1 && start.get(common).is_some_and(|byte| byte + 1 == end[common]);
    &start[..common + usize::from(ends_prefix)]
}

fn hash(stem: &[u8]) -> u64 {
    FixedState::default().hash_one(stem)
}

impl StemFilter {
    pub(super) fn insert(&mut self, range: &KeyRange) {
        *self.lengths.entry(stem(range).len()).or_default() += 1;
        *self.hashes.entry(hash(stem(range))).or_default() += 1;
    }

    /// Removes a range that was inserted.
    pub(super) fn remove(&mut self, range: &KeyRange) {
        let length = stem(range).len();
        self.lengths.entry(length).and_modify(|count| *count -= 1);
        self.lengths.extract_if(length..=length, |_, count| *count == 0).for_each(drop);
        if let Entry::Occupied(mut count) = self.hashes.entry(hash(stem(range))) {
            if *count.get() > 1 { *count.get_mut() -= 1 } else { _ = count.remove() }
        }
    }

    pub(super) fn may_include(&self, key: &Key) -> bool {
        let mut starts =
            self.lengths.keys().map_while(|&length| key.as_str().as_bytes().get(..length)).enumerate();
        starts.any(|(tried, start)| tried == MOST_LENGTHS || self.hashes.contains_key(&hash(start)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_filter_passes_every_key_of_a_range_and_few_others() {
        let keys = ["", "a", "a\0", "a/", "a/b", "a0", "ab", "b", "é", "ê", "\u{10ffff}"].map(Key::from);
        let pairs = keys.iter().flat_map(|start| keys.iter().map(move |end| KeyRange::between(start, end)));
        let others = keys
            .iter()
            .flat_map(|key| [KeyRange::only(key), KeyRange::prefix(key), KeyRange::starting_at(key)]);
        let mut filter = StemFilter::default();
        for range in pairs.chain(others) {
            filter.insert(&range);
            assert!(keys.iter().all(|key| filter.may_include(key) || !range.includes(key)), "{range}");
            filter.remove(&range);
        }
        filter.insert(&KeyRange::prefix("a/"));
        assert_eq!(
            Vec::from_iter(keys.iter().filter(|key| filter.may_include(key)).map(Key::as_str)),
            ["a/", "a/b"]
        );
    }
}
