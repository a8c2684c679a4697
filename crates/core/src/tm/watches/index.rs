//! An interval tree, which finds the ranges that include a key.
//!
//! It is a treap in the order of the ranges' starts, in which each node also has the greatest end below it. A look-up takes
//! logarithmic time, and as much again for each range that it finds.

use std::cmp::Ordering;
use std::hash::BuildHasher;

use super::filter::StemFilter;
use crate::tm::format::ChangeRecord;
use crate::{Key, KeyRange, Value};

/// Ranges, each with a number that no other has.
#[derive(Clone, Debug, Default)]
pub(super) struct RangeIndex {
    root: Link,
    filter: StemFilter,
}

type Link = Option<Box<Node>>;

#[derive(Clone, Debug)]
struct Node {
    range: KeyRange,
    number: u64,
    /// The greatest end in the node's subtree, or `None` if one of those ranges has no end.
    reach: Option<Key>,
    left: Link,
    right: Link,
}

impl Node {
    /// A parent's priority is above its children's. Priorities are as good as random, which keeps the tree balanced.
    fn priority(&self) -> u64 {
        foldhash::quality::FixedState::default().hash_one(self.number)
    }

    fn compare(&self, start: &Key, number: u64) -> Ordering {
        (self.range.start(), self.number).cmp(&(start, number))
    }

    fn with_reach(mut self: Box<Self>) -> Link {
        let further = |most, child: &'_ Option<Key>| Some(Ord::max(most, child.clone()?));
        let children = [&self.left, &self.right].into_iter().flatten().map(|child| &child.reach);
        self.reach = self.range.end().cloned().and_then(|own| children.into_iter().try_fold(own, further));
        Some(self)
    }
}

/// Joins two trees, of which `left` has only earlier ranges.
fn join(left: Link, right: Link) -> Link {
    match (left, right) {
        (Some(mut left), Some(right)) if left.priority() > right.priority() => {
            left.right = join(left.right.take(), Some(right));
            left.with_reach()
        }
        (Some(left), Some(mut right)) => {
            right.left = join(Some(left), right.left.take());
            right.with_reach()
        }
        (left, right) => left.or(right),
    }
}

/// Splits a tree into the ranges before and after this `start` and `number`, and drops the range that has them.
fn split(tree: Link, start: &Key, number: u64) -> (Link, Link) {
    let Some(mut node) = tree else { return (None, None) };
    match node.compare(start, number) {
        Ordering::Equal => (node.left, node.right),
        Ordering::Less => {
            let after;
            (node.right, after) = split(node.right.take(), start, number);
            (node.with_reach(), after)
        }
        Ordering::Greater => {
            let before;
            (before, node.left) = split(node.left.take(), start, number);
            (before, node.with_reach())
        }
    }
}

/// Collects the ranges of `tree` that end after `first` and whose start `is_early_enough`.
fn find(tree: &Link, first: &Key, is_early_enough: &impl Fn(&Key) -> bool, found: &mut Vec<(KeyRange, u64)>) {
    let Some(node) = tree.as_ref().filter(|node| node.reach.as_ref().is_none_or(|end| first < end)) else {
        return;
    };
    find(&node.left, first, is_early_enough, found);
    if is_early_enough(node.range.start()) {
        found.extend(
            node.range.end().is_none_or(|end| first < end).then(|| (node.range.clone(), node.number)),
        );
        find(&node.right, first, is_early_enough, found);
    }
}

impl RangeIndex {
    pub(super) fn is_empty(&self) -> bool {
        self.root.is_none()
    }

    pub(super) fn insert(&mut self, range: KeyRange, number: u64) {
        self.filter.insert(&range);
        let (before, after) = split(self.root.take(), range.start(), number);
        let node = Box::new(Node { range, number, reach: None, left: None, right: None });
        self.root = join(join(before, node.with_reach()), after);
    }

    pub(super) fn remove(&mut self, range: &KeyRange, number: u64) {
        self.filter.remove(range);
        let (before, after) = split(self.root.take(), range.start(), number);
        self.root = join(before, after);
    }

    fn take(&mut self, found: Vec<(KeyRange, u64)>, numbers: &mut Vec<u64>) {
        for (range, number) in found {
            self.remove(&range, number);
            numbers.push(number);
        }
    }

    /// Removes the ranges that include a key of `writes`, and returns their numbers.
    pub(super) fn take_including(&mut self, writes: &[(Key, Option<Value>)]) -> Vec<u64> {
        let (mut numbers, mut keys) = (Vec::new(), writes.iter().map(|(key, _)| key));
        while let Some(key) = keys.next().filter(|_| !self.is_empty()) {
            self.take(self.including(key), &mut numbers);
        }
        numbers
    }

    /// Removes the ranges that `record` changes, or may change, and returns their numbers.
    pub(super) fn take_changed(&mut self, record: &ChangeRecord) -> Vec<u64> {
        let mut numbers = self.take_including(&record.changes.writes);
        record.unlisted.iter().for_each(|(_, range)| self.take(self.overlapping(range), &mut numbers));
        numbers
    }

    /// The ranges that include `key`.
    fn including(&self, key: &Key) -> Vec<(KeyRange, u64)> {
        let mut found = Vec::new();
        if self.filter.may_include(key) {
            find(&self.root, key, &|start| start <= key, &mut found);
        }
        found
    }

    /// The ranges that start before the end of `range`, and end after its start.
    fn overlapping(&self, range: &KeyRange) -> Vec<(KeyRange, u64)> {
        let mut found = Vec::new();
        find(&self.root, range.start(), &|start| range.end().is_none_or(|end| start < end), &mut found);
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_index_finds_what_a_search_of_every_range_does() {
        let keys = Vec::from_iter(('a'..='h').map(|letter| Key::from(letter.to_string())));
        let ends = |start: usize| keys[start + 1..].iter().cloned().map(Some).chain([None]);
        let ranges = (0..keys.len()).flat_map(|start| ends(start).map(move |end| (start, end)));
        let mut ranges =
            Vec::from_iter((0..).zip(ranges.map(|(start, end)| KeyRange::new(keys[start].clone(), end))));
        let mut index = RangeIndex::default();
        ranges.iter().rev().for_each(|(number, range)| index.insert(range.clone(), *number));
        while !ranges.is_empty() {
            let search = |is_found: &dyn Fn(&KeyRange) -> bool| {
                Vec::from_iter(
                    ranges
                        .iter()
                        .filter(|(_, range)| is_found(range))
                        .map(|(number, range)| (range.clone(), *number)),
                )
            };
            keys.iter().for_each(|key| assert_eq!(index.including(key), search(&|it| it.includes(key))));
            ranges.iter().for_each(|(_, range)| {
                assert_eq!(index.overlapping(range), search(&|it| it.overlaps(range)))
            });
            let (number, range) = ranges.remove(ranges.len() * 5 / 8);
            index.remove(&range, number);
        }
        assert!(index.is_empty());
    }
}
