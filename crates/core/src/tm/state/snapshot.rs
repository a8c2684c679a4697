//! A range of the store at one instant.

use super::tree::Tree;
use crate::tm::format::Stored;
use crate::{Item, Key, KeyRange, Summary, TmId};

/// What a scan found. A snapshot shares memory with the store, and costs only what has changed there since.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Snapshot {
    pub(super) items: Tree<Key, Stored>,
    pub(super) range: KeyRange,
}

impl Snapshot {
    fn stored(&self) -> impl Iterator<Item = &(Key, Stored)> {
        self.items.iter_from(self.range.start()).take_while(|(key, _)| self.range.includes(key))
    }

    /// The range's keys and what they hold, in key order.
    pub fn items(&self) -> impl Iterator<Item = (&Key, Item)> {
        self.stored().map(|(key, stored)| (key, stored.item()))
    }

    /// The part of the snapshot that follows `key`, which its range must include.
    #[must_use]
    pub fn after(&self, key: &Key) -> Snapshot {
        Snapshot { items: self.items.clone(), range: self.range.after(key) }
    }

    /// The summary of the items, which takes time in proportion to their number.
    pub fn summary(&self) -> Summary {
        self.stored().map(|(_, stored)| stored.version()).collect()
    }

    pub(crate) fn set(&mut self, key: &Key, item: Option<Item>) {
        match item {
            // Nothing looks at the origins in a snapshot.
            Some(item) => self.items.insert(key, Stored::new(item, TmId(0))),
            None => self.items.remove(key),
        };
    }
}
