//! The keys that two ordered collections have in common, by a leapfrog join.
//!
//! Each side skips to the other's next key, so a run of keys that only one side has costs one look-up. The lease table
//! looks at a waiting request for every lease view, and a look-up for each of thousands of long keys would take longer than
//! a round of consensus.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use crate::Key;

/// Whether `map` has any of `keys`, which must be in order.
pub(super) fn has_any<V>(map: &BTreeMap<Key, V>, mut keys: &[Key]) -> bool {
    while let Some((next, _)) = keys.first().and_then(|first| map.range::<Key, _>(first..).next()) {
        match keys.binary_search(next) {
            Ok(_) => return true,
            Err(skipped) => keys = &keys[skipped..],
        }
    }
    false
}

/// The keys of both maps, in order, with the value of each in either.
pub(super) fn common<'a, L, R>(
    left: &'a BTreeMap<Key, L>,
    right: &'a BTreeMap<Key, R>,
) -> impl Iterator<Item = (&'a Key, &'a L, &'a R)> {
    let (mut lefts, mut rights) = (left.range::<Key, _>(..), right.range::<Key, _>(..));
    std::iter::from_fn(move || {
        let (mut one, mut other) = (lefts.next()?, rights.next()?);
        loop {
            match one.0.cmp(other.0) {
                Ordering::Equal => return Some((one.0, one.1, other.1)),
                Ordering::Less => {
                    lefts = left.range::<Key, _>(other.0..);
                    one = lefts.next()?;
                }
                Ordering::Greater => {
                    rights = right.range::<Key, _>(one.0..);
                    other = rights.next()?;
                }
            }
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_pair_of_subsets_has_the_keys_that_look_ups_find() {
        let subset = |bits: u32| {
            BTreeMap::from_iter(
                (0..6).filter(|bit| bits >> bit & 1 == 1).map(|bit| (bit.to_string().into(), bits)),
            )
        };
        for (left, right) in (0..64).flat_map(|left| (0..64).map(move |right| (subset(left), subset(right))))
        {
            let found =
                Vec::from_iter(left.iter().filter_map(|(key, one)| Some((key, one, right.get(key)?))));
            assert_eq!(Vec::from_iter(common(&left, &right)), found);
            assert_eq!(has_any(&left, &Vec::from_iter(right.keys().cloned())), !found.is_empty());
        }
    }
}
