//! A segment tree over the keys in their order, which follows the replay from version to version.
//!
//! An observation of a range says something of every key that the history has there, and to visit them all would take quadratic
//! time. The tree counts the keys of a range, and leads to the few that need a visit.

use std::ops::Range;

use dadtkv_core::{Summary, Version};

use super::timeline::{Timelines, View};
use super::witness::{Effect, Witness};
use crate::History;

pub(super) struct RangeIndex<'a> {
    history: &'a History,
    timelines: &'a Timelines<'a>,
    sorted_keys: &'a [u32],
    /// Node 1 is the root, node `i` has the children `2i` and `2i + 1`, and the second half are the leaves.
    nodes: Vec<Facts>,
    /// The version and the key of each write that the tree has yet to follow, the latest first.
    pending: Vec<(Version, u32)>,
    /// The place of each key in `sorted_keys`.
    places: &'a [u32],
}

/// What holds for some keys together.
#[derive(Clone, Copy)]
pub(super) struct Facts {
    /// The summary of the keys that have no unseen write, by the replay.
    pub(super) certain: Summary,
    pub(super) has_doubtful: bool,
    pub(super) has_present: bool,
    /// The greatest version of a last write, with the place of its key.
    pub(super) newest: Option<(Version, u32)>,
    /// The latest time by which the writer of a last write had run.
    pub(super) last_ran_by_ns: Option<u64>,
    /// The earliest call of the writer of a next write, and the least version of such a write.
    pub(super) next: Option<(u64, Version)>,
}

impl Facts {
    const NONE: Facts = Facts {
        certain: Summary { count: 0, latest: Version(0) },
        has_doubtful: false,
        has_present: false,
        newest: None,
        last_ran_by_ns: None,
        next: None,
    };

    pub(super) fn with(self, other: Facts) -> Facts {
        Facts {
            certain: self.certain.with(other.certain),
            has_doubtful: self.has_doubtful || other.has_doubtful,
            has_present: self.has_present || other.has_present,
            newest: self.newest.max(other.newest),
            last_ran_by_ns: self.last_ran_by_ns.max(other.last_ran_by_ns),
            next: self.next.into_iter().chain(other.next).reduce(|a, b| (a.0.min(b.0), a.1.min(b.1))),
        }
    }
}

impl<'a> RangeIndex<'a> {
    /// The tree as of version 0, of the keys that `includes` takes.
    pub(super) fn new(
        (history, timelines): (&'a History, &'a Timelines<'a>),
        (sorted_keys, places): (&'a [u32], &'a [u32]),
        includes: impl Fn(u32) -> bool,
    ) -> Self {
        let width = sorted_keys.len().next_power_of_two();
        let (nodes, pending) = (vec![Facts::NONE; 2 * width], Vec::new());
        let mut index = RangeIndex { history, timelines, sorted_keys, nodes, pending, places };
        for &key in sorted_keys.iter().filter(|&&key| includes(key)) {
            index.nodes[width + places[key as usize] as usize] = index.leaf(key, Version(0));
        }
        (1..width).rev().for_each(|node| index.gather(node));
        index
    }

    /// Lets the tree [advance](Self::advance).
    pub(super) fn following(mut self, witness: &Witness) -> Self {
        self.pending = witness.effects.iter().map(|effect| (effect.version, effect.key)).collect();
        self.pending.sort_unstable_by(|one, other| other.cmp(one));
        self
    }

    fn leaf(&self, key: u32, as_of: Version) -> Facts {
        let view = self.timelines.view(key, as_of, u64::MAX);
        let (View { last, next, .. }, has_doubtful) = (view, self.timelines.is_doubtful(key));
        let writer = |effect: &Effect| &self.history.calls[effect.writer as usize];
        Facts {
            certain: view.replayed_version().filter(|_| !has_doubtful).into_iter().collect(),
            has_doubtful,
            has_present: view.replayed_version().is_some(),
            newest: last.map(|last| (last.version, self.places[key as usize])),
            last_ran_by_ns: last.map(|last| writer(last).ran_by_ns.unwrap_or(u64::MAX)),
            next: next.map(|next| (writer(next).at_ns, next.version)),
        }
    }

    fn gather(&mut self, node: usize) {
        self.nodes[node] = self.nodes[2 * node].with(self.nodes[2 * node + 1]);
    }

    /// Follows the writes up to `as_of`, which must be no less than any before.
    pub(super) fn advance(&mut self, as_of: Version) {
        while let Some((_, key)) = self.pending.pop_if(|(version, _)| *version <= as_of) {
            let leaf = self.nodes.len() / 2 + self.places[key as usize] as usize;
            self.nodes[leaf] = self.leaf(key, as_of);
            (1..=leaf.ilog2()).for_each(|level| self.gather(leaf >> level));
        }
    }

    /// The facts of the keys at `places`.
    pub(super) fn facts(&self, places: Range<usize>) -> Facts {
        self.covering(places).into_iter().fold(Facts::NONE, |all, node| all.with(self.nodes[node]))
    }

    /// The fewest nodes that have just the leaves at `places`, the last first.
    fn covering(&self, places: Range<usize>) -> Vec<usize> {
        let width = self.nodes.len() / 2;
        let (mut start, mut end, mut left, mut right) =
            (width + places.start, width + places.end, Vec::new(), Vec::new());
        while start < end {
            left.extend((start % 2 == 1).then_some(start));
            right.extend((end % 2 == 1).then_some(end - 1));
            (start, end) = (start.div_ceil(2), end / 2);
        }
        right.into_iter().chain(left.into_iter().rev()).collect()
    }

    /// The keys at `places` that are `wanted`, in order. Keys together must be wanted just if one of them is.
    pub(super) fn find(
        &self,
        places: Range<usize>,
        wanted: impl Fn(&Facts) -> bool,
    ) -> impl Iterator<Item = u32> {
        let (mut stack, width) = (self.covering(places), self.nodes.len() / 2);
        std::iter::from_fn(move || {
            loop {
                match stack.pop()? {
                    node if !wanted(&self.nodes[node]) => {}
                    node if node >= width => return Some(self.sorted_keys[node - width]),
                    node => stack.extend([2 * node + 1, 2 * node]),
                }
            }
        })
    }
}
