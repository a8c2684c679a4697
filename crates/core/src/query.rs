//! What a scan asks for, and the page that it gets.

use minicbor::{Decode, Encode};

use crate::level::cbor;
use crate::{Item, Key, KeyRange, Summary, Value, limits};

/// Which keys of a range to list, in which order, and what of each.
///
/// ```
/// # use dadtkv_core::{KeyRange, Query};
/// let older_orders = Query::reverse(KeyRange::prefix("order/")).after("order/0042").limit(20);
/// assert_eq!(older_orders.range, KeyRange::between("order/", "order/0042"));
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct Query {
    /// The keys to look at.
    #[n(0)] pub range: KeyRange,
    /// Whether the greatest key comes first.
    #[n(1)] pub is_reverse: bool,
    /// What to give of the keys.
    #[n(2)] pub projection: Projection,
    /// The most keys to list. A count ignores it.
    #[n(3)] pub limit: Option<u64>,
}

/// What a [`Query`] gives of the keys that it finds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[cbor(index_only)]
#[rustfmt::skip]
pub enum Projection {
    /// Each key, with what it holds.
    #[n(0)] Items,
    /// Each key, with its version and its writer. Empty bytes stand in for every value.
    #[n(1)] Keys,
    /// Only the [`Summary`] of the whole range, which takes logarithmic time.
    #[n(2)] Count,
}

impl Query {
    /// All the keys of `range`, smallest first.
    pub fn forward(range: KeyRange) -> Self {
        Query { range, is_reverse: false, projection: Projection::Items, limit: None }
    }

    /// All the keys of `range`, greatest first.
    pub fn reverse(range: KeyRange) -> Self {
        Query { is_reverse: true, ..Self::forward(range) }
    }

    /// How many keys `range` has.
    pub fn count(range: KeyRange) -> Self {
        Query { projection: Projection::Count, ..Self::forward(range) }
    }

    /// Lists at most `limit` keys.
    #[must_use]
    pub fn limit(self, limit: u64) -> Self {
        Query { limit: Some(limit), ..self }
    }

    /// Leaves out `key`, and every key that the query would list before it.
    #[must_use]
    pub fn after(self, key: impl Into<Key>) -> Self {
        let (key, all) = (key.into(), KeyRange::all());
        let later = if self.is_reverse { KeyRange::between("", key) } else { all.after(&key) };
        Query { range: self.range.intersection(&later), ..self }
    }

    /// Leaves the values out.
    #[must_use]
    pub fn keys_only(self) -> Self {
        Query { projection: Projection::Keys, ..self }
    }

    /// `item` as the query gives it.
    pub fn project(&self, item: Item) -> Item {
        Item { value: self.project_value(item.value), ..item }
    }

    /// `value` as the query gives it.
    pub fn project_value(&self, value: Value) -> Value {
        if self.projection == Projection::Items { value } else { Value::Bytes(Default::default()) }
    }

    /// The part of the range that the query has read once it has come to `last`.
    pub(crate) fn through(&self, last: &Key) -> KeyRange {
        match self.is_reverse {
            true => KeyRange::new(last.clone(), self.range.end().cloned()),
            false => self.range.through(last),
        }
    }

    /// The first page of `items`, which are all that the range has, in the query's order.
    pub(crate) fn page_of(&self, mut items: impl Iterator<Item = (Key, Item)>) -> Page {
        let most = self.limit.unwrap_or(u64::MAX);
        let (mut listed, mut size_bytes) = (Vec::with_capacity(most.min(32) as usize), 0);
        while (listed.len() as u64) < most && size_bytes < limits::PAGE_BYTES {
            let Some((key, item)) = items.next() else { return Page::new(self.range.clone(), listed) };
            let item = self.project(item);
            size_bytes += item_bytes(&key, &item);
            listed.push((key, item));
        }
        let nothing = || KeyRange::between(self.range.start(), self.range.start());
        Page::new(listed.last().map_or_else(nothing, |(last, _)| self.through(last)), listed)
    }

    /// The most bytes that a page of this query takes beside its keys' text and its values.
    pub fn page_overhead_bytes(&self) -> usize {
        let most = if self.projection == Projection::Count { 0 } else { self.limit.unwrap_or(u64::MAX) };
        most.saturating_mul(ITEM_OVERHEAD_BYTES as u64).min(limits::PAGE_BYTES as u64) as usize
    }
}

/// About how much memory an item of a page takes beside its key's text and its value.
const ITEM_OVERHEAD_BYTES: usize = 96;

fn item_bytes(key: &Key, item: &Item) -> usize {
    ITEM_OVERHEAD_BYTES + key.as_str().len() + item.value.size_bytes()
}

/// The first keys that a [`Query`] finds. A page ends at the query's limit, or once it has [`limits::PAGE_BYTES`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct Page {
    /// The keys and what they hold, in the query's order.
    #[cbor(n(0), with = "cbor::exact_list")] pub items: Vec<(Key, Item)>,
    /// The part of the query's range that was read. A full page has read only as far as its last key, and any other has
    /// read the whole range.
    #[n(1)] pub covered: KeyRange,
    /// The summary of `covered`.
    #[n(2)] pub summary: Summary,
}

impl Page {
    /// The page of `items`, which are all that `covered` has.
    pub fn new(covered: KeyRange, items: Vec<(Key, Item)>) -> Self {
        Page { summary: items.iter().map(|(_, item)| item.version).collect(), items, covered }
    }

    /// The page of a count.
    pub fn of_count(covered: KeyRange, summary: Summary) -> Self {
        Page { items: Vec::new(), covered, summary }
    }

    /// Whether the page has all that `query` asked for. If not, the query goes on [`after`](Query::after) the last key.
    pub fn completes(&self, query: &Query) -> bool {
        self.covered == query.range || query.limit == Some(self.items.len() as u64)
    }

    /// The page of `query` over all partitions, from the page of each.
    pub(crate) fn merged<'a>(query: &Query, shares: impl Iterator<Item = &'a Page> + Clone) -> Page {
        if query.projection == Projection::Count {
            let summary = shares.fold(Summary::default(), |all, share| all.with(share.summary));
            return Page::of_count(query.range.clone(), summary);
        }
        // Past the end of any one share, that partition may have keys that it has not listed.
        let range = shares.clone().fold(query.range.clone(), |all, share| all.intersection(&share.covered));
        let listed = shares.flat_map(|share| &share.items).filter(|(key, _)| range.includes(key));
        let mut items = Vec::from_iter(listed.cloned());
        items.sort_by(|(one, _), (other, _)| if query.is_reverse { other.cmp(one) } else { one.cmp(other) });
        Query { range, ..query.clone() }.page_of(items.into_iter())
    }

    /// About how much memory the page takes.
    pub fn size_bytes(&self) -> usize {
        self.covered.footprint_bytes()
            + self.items.iter().map(|(key, item)| item_bytes(key, item)).sum::<usize>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Version;

    fn page(query: &Query, keys: &str, value_bytes: usize) -> Page {
        let item =
            Item { value: vec![0; value_bytes].into(), version: Version(1), writer: Default::default() };
        query.page_of(keys.chars().map(|key| (key.to_string().into(), item.clone())))
    }

    #[test]
    fn a_page_has_read_up_to_its_last_key_only_if_it_is_full() {
        let (forward, reverse) = (Query::forward(KeyRange::all()), Query::reverse(KeyRange::all()));
        assert_eq!(page(&forward.clone().limit(2), "abc", 1).covered, KeyRange::between("", "b\0"));
        assert_eq!(page(&reverse.limit(2), "cba", 1).covered, KeyRange::starting_at("b"));
        assert_eq!(page(&forward.clone().limit(4), "abc", 1).covered, KeyRange::all());
        assert!(page(&forward.clone().limit(0), "abc", 1).covered.is_empty());

        let cut = page(&forward, "abc", limits::PAGE_BYTES / 2);
        assert_eq!((cut.items.len(), cut.completes(&forward)), (2, false));
        assert_eq!(page(&forward.keys_only(), "abc", limits::PAGE_BYTES).items.len(), 3);
    }

    #[test]
    fn merged_pages_end_where_the_first_share_does() {
        let query = Query::forward(KeyRange::all()).limit(3);
        let shares = [page(&query, "cf", limits::PAGE_BYTES), page(&query, "ade", 1)];
        let merged = Page::merged(&query, shares.iter());
        assert_eq!(Vec::from_iter(merged.items.iter().map(|(key, _)| key.as_str())), ["a", "c"]);
        assert_eq!(merged.covered, KeyRange::between("", "c\0"));
    }
}
