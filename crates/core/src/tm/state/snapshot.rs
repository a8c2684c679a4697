//! A range of the store at one instant.

use super::tree::Tree;
use crate::tm::format::Stored;
use crate::{Item, Key, KeyRange, Summary, TmId};

/// What a scan found. A snapshot shares memory with the store, and costs only what has changed there since.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Snapshot {
    pub(super) items: Tree<Key, Stored>,
    pub(super) range: KeyRange,
    pub(super) size_bytes: usize,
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
        Snapshot { items: self.items.clone(), range: self.range.after(key), size_bytes: self.size_bytes }
    }

    /// The summary of the items, which takes time in proportion to their number.
    pub fn summary(&self) -> Summary {
        self.stored().map(|(_, stored)| stored.version()).collect()
    }

    /// The [`summary`](Self::summary), or `None` as soon as it is no longer wanted.
    pub fn summary_while(&self, is_wanted: impl Fn() -> bool) -> Option<Summary> {
        self.stored().map(|(_, stored)| is_wanted().then(|| stored.version())).collect()
    }

    /// The most memory that the snapshot can come to keep by itself. That is the size of its whole store, whatever its
    /// range.
    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    /// The part of [`size_bytes`](Self::size_bytes) that the snapshot does not share with `other`. It takes time in
    /// proportion to the writes between the two.
    pub fn unshared_bytes(&self, other: &Snapshot) -> usize {
        let address = |stored: &Stored| stored.item().value.as_bytes().map(|bytes| bytes.as_ptr().addr());
        let mut total_bytes = 0;
        self.items.for_each_unshared(&other.items, |(key, stored), theirs| {
            total_bytes += key.footprint_bytes();
            // A value that came in a peer's checkpoint has the same version as before, and other memory.
            if theirs.is_none_or(|(_, it)| it.version() != stored.version() || address(it) != address(stored))
            {
                total_bytes += stored.value_bytes();
            }
        });
        total_bytes
    }

    pub(crate) fn set(&mut self, key: &Key, item: Option<Item>) {
        let item_bytes = |stored: &Stored| key.footprint_bytes() + stored.value_bytes();
        // Nothing looks at the origins in a snapshot.
        let old = match item.map(|item| Stored::new(item, TmId(0))) {
            Some(stored) => {
                self.size_bytes += item_bytes(&stored);
                self.items.insert(key, stored)
            }
            None => self.items.remove(key),
        };
        self.size_bytes -= old.as_ref().map_or(0, item_bytes);
    }
}
