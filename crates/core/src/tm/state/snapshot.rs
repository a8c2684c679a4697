//! A range of the store at one instant.

use super::items::Items;
use crate::tm::format::Stored;
use crate::{Item, Key, KeyRange, Lifetime, Summary, TmId};

/// What a scan found. A snapshot shares memory with the store, and costs only what has changed there since.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Snapshot {
    pub(super) items: Items,
    pub(super) range: KeyRange,
    /// Whether the range includes the records of idempotency keys.
    pub(super) shows_records: bool,
}

impl Snapshot {
    /// The range's keys and what they hold, in key order.
    pub fn items(&self) -> impl Iterator<Item = (&Key, Item)> {
        self.items_in(&self.range, false)
    }

    /// The snapshot's keys that lie in `range` and what they hold, smallest first unless `is_reverse`.
    pub fn items_in(
        &self,
        range: &KeyRange,
        is_reverse: bool,
    ) -> impl Iterator<Item = (&Key, Item)> + use<'_> {
        let mut parts = self.range.intersection(range).visible_parts(self.shows_records);
        std::iter::from_fn(move || if is_reverse { parts.next_back() } else { parts.next() })
            .flat_map(move |part| self.items.within(part, is_reverse))
            .map(|(key, stored)| (key, stored.item()))
    }

    /// When `key` expires, if it is in the snapshot and does.
    pub fn lifetime(&self, key: &Key) -> Option<&Lifetime> {
        self.items.tree.get(key).filter(|_| self.range.includes(key))?.lifetime()
    }

    /// The part of the snapshot that follows `key`, which its range must include.
    #[must_use]
    pub fn after(&self, key: &Key) -> Snapshot {
        Snapshot { range: self.range.after(key), ..self.clone() }
    }

    pub(crate) fn showing_records(self, shows_records: bool) -> Snapshot {
        Snapshot { shows_records, ..self }
    }

    /// The summary of the items, which takes logarithmic time.
    pub fn summary(&self) -> Summary {
        let parts = self.range.clone().visible_parts(self.shows_records);
        parts.fold(Summary::default(), |all, part| all.with(self.items.summary(&part)))
    }

    /// The most memory that the snapshot can come to keep by itself. That is the size of its whole store, whatever its
    /// range.
    pub fn size_bytes(&self) -> usize {
        self.items.size_bytes
    }

    /// The part of [`size_bytes`](Self::size_bytes) that the snapshot does not share with `other`. It takes time in
    /// proportion to the writes between the two.
    pub fn unshared_bytes(&self, other: &Snapshot) -> usize {
        let address = |stored: &Stored| stored.item().value.as_bytes().map(|bytes| bytes.as_ptr().addr());
        let mut total_bytes = 0;
        self.items.tree.for_each_unshared(&other.items.tree, |(key, stored), theirs| {
            total_bytes += key.footprint_bytes();
            // A value that came in a peer's checkpoint has the same version as before, and other memory.
            if theirs.is_none_or(|(_, it)| it.version() != stored.version() || address(it) != address(stored))
            {
                total_bytes += stored.value_bytes();
            }
        });
        total_bytes
    }

    pub(crate) fn set(&mut self, key: &Key, item: Option<Item>, lifetime: Option<&Lifetime>) {
        // Nothing looks at the origins in a snapshot.
        let stored = |item: Item| Stored::logged_at(item.clone(), lifetime, TmId(0), item.version);
        self.items.set(key, item.map(stored));
    }

    pub(crate) fn remove_range(&mut self, range: &KeyRange) {
        self.items.remove_range(range);
    }
}
