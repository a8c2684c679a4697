//! A map from ranges of keys that do not overlap.

use std::ops::Range;

use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};

use crate::{Key, KeyRange};

/// Gives each key at most one value. Neighbouring ranges with the same value are joined.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct RangeMap<V>(rangemap::RangeMap<Edge, V>);

/// The start or the end of a range. The crate's ranges always have an end, and ours need not.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Edge {
    At(Key),
    Last,
}

fn edges(range: &KeyRange) -> Range<Edge> {
    Edge::At(range.start().clone())..range.end().cloned().map_or(Edge::Last, Edge::At)
}

fn keys(Range { start, end }: &Range<Edge>) -> KeyRange {
    match (start, end) {
        (Edge::At(start), Edge::At(end)) => KeyRange::between(start, end),
        (Edge::At(start), Edge::Last) => KeyRange::starting_at(start),
        (Edge::Last, _) => unreachable!("the map has no empty range"),
    }
}

impl<V> Default for RangeMap<V> {
    fn default() -> Self {
        RangeMap(rangemap::RangeMap::new())
    }
}

impl<V> RangeMap<V> {
    /// How many ranges there are.
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn get(&self, key: &Key) -> Option<&V> {
        if self.is_empty() { None } else { self.0.get(&Edge::At(key.clone())) }
    }

    /// The whole range that has `key`.
    pub(crate) fn range_of(&self, key: &Key) -> Option<KeyRange> {
        self.0.get_key_value(&Edge::At(key.clone())).map(|(range, _)| keys(range))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (KeyRange, &V)> {
        self.0.iter().map(|(range, value)| (keys(range), value))
    }

    /// The parts of the map's ranges that lie in `range`, in order.
    pub(crate) fn within(&self, range: &KeyRange) -> impl DoubleEndedIterator<Item = (KeyRange, &V)> {
        self.0.overlapping(edges(range)).map(|(part, value)| (keys(part).intersection(range), value))
    }

    /// The parts of `range` that the map has no value for, in order.
    pub(crate) fn gaps(&self, range: &KeyRange) -> impl Iterator<Item = KeyRange> {
        let (mut parts, mut rest) = (self.within(range), Some(range.clone()));
        let gaps = std::iter::from_fn(move || {
            let whole = rest.take()?;
            let Some((part, _)) = parts.next() else { return Some(whole) };
            rest = part.end().map(|end| KeyRange::new(end.clone(), whole.end().cloned()));
            Some(KeyRange::between(whole.start(), part.start()))
        });
        gaps.filter(|gap| !gap.is_empty())
    }
}

impl<V: Clone + PartialEq> RangeMap<V> {
    /// Gives `value` to the keys of `range`, in place of what they had.
    pub(crate) fn insert(&mut self, range: &KeyRange, value: V) {
        if !range.is_empty() {
            self.0.insert(edges(range), value);
        }
    }

    pub(crate) fn remove(&mut self, range: &KeyRange) {
        if !range.is_empty() {
            self.0.remove(edges(range));
        }
    }

    /// Removes and returns the parts of `range` whose value `goes`.
    pub(crate) fn remove_if(&mut self, range: &KeyRange, goes: impl Fn(&V) -> bool) -> Vec<(KeyRange, V)> {
        let parts = self.within(range).filter(|(_, value)| goes(value));
        let parts = Vec::from_iter(parts.map(|(part, value)| (part, value.clone())));
        parts.iter().for_each(|(part, _)| self.remove(part));
        parts
    }
}

/// In CBOR, the map is the list of its ranges, each with its value.
impl<C, V: Encode<C>> Encode<C> for RangeMap<V> {
    fn encode<W: encode::Write>(
        &self,
        to: &mut Encoder<W>,
        with: &mut C,
    ) -> Result<(), encode::Error<W::Error>> {
        to.array(self.len() as u64)?;
        self.iter().try_for_each(|pair| pair.encode(to, with))
    }
}

impl<'b, C, V: Decode<'b, C> + Clone + PartialEq> Decode<'b, C> for RangeMap<V> {
    fn decode(from: &mut Decoder<'b>, with: &mut C) -> Result<Self, decode::Error> {
        let mut map = RangeMap::default();
        for pair in from.array_iter_with::<C, (KeyRange, V)>(with)? {
            let (range, value) = pair?;
            map.insert(&range, value);
        }
        Ok(map)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_removed_key_leaves_a_gap_of_just_that_key() {
        let (mut map, key) = (RangeMap::default(), Key::from("m"));
        map.insert(&KeyRange::starting_at("c"), 1);
        map.insert(&KeyRange::between("z", "a"), 2);
        assert_eq!(map.remove_if(&KeyRange::only(&key), |value| *value == 1), [(KeyRange::only(&key), 1)]);
        assert_eq!(["b", "l", "m", "m\0"].map(|it| map.get(&it.into())), [None, Some(&1), None, Some(&1)]);
        assert_eq!(
            Vec::from_iter(map.gaps(&KeyRange::all())),
            [KeyRange::between("", "c"), KeyRange::only(&key)]
        );
        assert_eq!(map.gaps(&KeyRange::between("d", "m")).count(), 0);
        assert_eq!(minicbor::decode::<RangeMap<i32>>(&minicbor::to_vec(&map).unwrap()).unwrap(), map);
    }
}
