//! The keys of a store or of a snapshot, with the memory that they take.

use super::tree::{Summarized, Tree, TreeKey};
use crate::tm::format::Stored;
use crate::{Key, KeyRange, Summary, Version};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Items {
    pub(super) tree: Tree<Key, Stored>,
    pub(super) size_bytes: usize,
}

impl TreeKey for Key {
    fn text(&self) -> Option<&[u8]> {
        Some(self.as_str().as_bytes())
    }
}

impl Summarized for Stored {
    fn version(&self) -> Version {
        Stored::version(self)
    }
}

pub(super) fn item_bytes(key: &Key, stored: &Stored) -> usize {
    key.footprint_bytes() + stored.value_bytes()
}

impl Items {
    /// Replaces or removes what `key` holds, and returns what it held before.
    pub(super) fn set(&mut self, key: &Key, stored: Option<Stored>) -> Option<Stored> {
        self.size_bytes += stored.as_ref().map_or(0, |stored| item_bytes(key, stored));
        let old = match stored {
            Some(stored) => self.tree.insert(key, stored),
            None => self.tree.remove(key),
        };
        old.inspect(|old| self.size_bytes -= item_bytes(key, old))
    }

    pub(super) fn remove_range(&mut self, range: &KeyRange) {
        self.size_bytes -=
            self.within(range.clone(), false).map(|(key, it)| item_bytes(key, it)).sum::<usize>();
        self.tree.remove_range(range.start(), range.end());
    }

    /// The pairs in `range`, smallest first unless `is_reverse`.
    pub(super) fn within(&self, range: KeyRange, is_reverse: bool) -> impl Iterator<Item = &(Key, Stored)> {
        let forward = (!is_reverse).then(|| self.tree.iter_from(range.start()));
        let reverse = is_reverse.then(|| self.tree.iter_before(range.end()));
        let pairs = forward.into_iter().flatten().chain(reverse.into_iter().flatten());
        pairs.take_while(move |(key, _)| range.includes(key))
    }

    pub(super) fn summary(&self, range: &KeyRange) -> Summary {
        self.tree.summary(range.start(), range.end())
    }
}
