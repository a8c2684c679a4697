//! A range of the store at one instant.

use imbl::OrdMap;

use super::store::Stored;
use crate::{Item, Key, KeyRange, Summary, TmId};

/// What a scan found. It shares memory with the store, and costs only what has changed there since.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Snapshot {
    pub(super) items: OrdMap<Key, Stored>,
    pub(super) range: KeyRange,
}

impl Snapshot {
    /// The range's keys and what they hold, in key order.
    pub fn items(&self) -> impl Iterator<Item = (&Key, &Item)> {
        self.items.range(self.range.clone()).map(|(key, stored)| (key, &stored.item))
    }

    /// Stands for the items. It takes time in proportion to their number.
    pub fn summary(&self) -> Summary {
        self.items().map(|(_, item)| item.version).collect()
    }

    pub(in crate::tm) fn set(&mut self, key: Key, item: Option<Item>) {
        match item {
            // Only a merge looks at the origin, and a snapshot is never merged.
            Some(item) => self.items.insert(key, Stored { item, origin: TmId(0) }),
            None => self.items.remove(&key),
        };
    }
}
