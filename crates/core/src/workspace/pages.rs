//! Pages and counts in an interactive transaction, which show the transaction's own writes.

use std::collections::BTreeMap;

use super::Workspace;
use crate::{Key, KeyRange, Page, Query, Summary, Transaction, Value};

/// How many keys more a page asks for if its transaction has deleted a part of the range, which may hide any number.
const DELETED_RANGE_KEYS: u64 = 1024;

/// What a page shows to its transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listing {
    /// The keys and their values, in the query's order.
    pub items: Vec<(Key, Value)>,
    /// The query for what the page had no room for.
    pub rest: Option<Query>,
}

impl Workspace {
    /// Reads a page of `query`, which must not be a count.
    pub fn page_step(&self, query: &Query) -> Transaction {
        // Each of the transaction's own deletions may hide one of the keys.
        let hidden = self.writes_in(&query.range).filter(|(_, value)| value.is_none()).count() as u64;
        let margin = if self.deleted.within(&query.range).next().is_some() { DELETED_RANGE_KEYS } else { 0 };
        let limit = query.limit.map(|limit| limit.saturating_add(hidden + margin));
        self.reading_step(true).read_page(Query { limit, ..query.clone() })
    }

    /// Takes the page of a [`page_step`](Self::page_step) for `query`. If the listing reaches the query's limit, the commit
    /// requires only the keys up to its last to be unchanged.
    pub fn handle_page(&mut self, query: &Query, page: &Page) -> Listing {
        let stored = page.items.iter().filter(|(key, _)| self.deleted.get(key).is_none());
        let mut merged = BTreeMap::from_iter(stored.map(|(key, item)| (key, Some(&item.value))));
        merged.extend(self.writes_in(&page.covered).map(|(key, value)| (key, value.as_ref())));
        let mut items = Vec::from_iter(
            merged
                .into_iter()
                .filter_map(|(key, value)| Some((key.clone(), query.project_value(value?.clone())))),
        );
        if query.is_reverse {
            items.reverse();
        }
        let most = usize::try_from(query.limit.unwrap_or(u64::MAX)).unwrap_or(usize::MAX);
        if items.len() < most {
            self.add_range(page.covered.clone(), page.summary);
            let last = page.items.last().filter(|_| page.covered != query.range);
            let limit = query.limit.map(|limit| limit - items.len() as u64);
            return Listing {
                items,
                rest: last.map(|(last, _)| Query { limit, ..query.clone().after(last) }),
            };
        }
        items.truncate(most);
        if let Some(read) = items.last().map(|(last, _)| query.through(last)) {
            let summary = page
                .items
                .iter()
                .filter(|(key, _)| read.includes(key))
                .map(|(_, item)| item.version)
                .collect();
            self.add_range(read, summary);
        }
        Listing { items, rest: None }
    }

    /// Adds a range that was read. One that continues another is joined to it, so that paging takes only one range.
    fn add_range(&mut self, range: KeyRange, summary: Summary) {
        let joins = |other: &KeyRange| {
            !other.is_empty() && (other.end() == Some(range.start()) || range.end() == Some(other.start()))
        };
        let neighbour = self.ranges.extract_if(.., |other, _| !range.is_empty() && joins(other)).next();
        match neighbour {
            Some((other, its)) => {
                let (first, last) = if other < range { (other, range) } else { (range, other) };
                self.ranges
                    .insert(KeyRange::new(first.start().clone(), last.end().cloned()), summary.with(its))
            }
            None => self.ranges.insert(range, summary),
        };
    }

    /// The parts of `range` that a count needs one [`count_step`](Self::count_step) each for. The transaction has deleted
    /// the rest.
    pub fn parts_to_count(&self, range: &KeyRange) -> Vec<KeyRange> {
        self.deleted.gaps(range).collect()
    }

    /// Counts the keys of `part`, and reads those that the transaction has written there.
    pub fn count_step(&self, part: KeyRange) -> Transaction {
        let reads = self.writes_in(&part).map(|(key, _)| key).filter(|key| !self.reads.contains_key(*key));
        Transaction { reads: reads.cloned().collect(), ..self.reading_step(true) }
            .read_page(Query::count(part))
    }

    /// Takes the page of a [`count_step`](Self::count_step), whose response has been handled. Returns how many of its keys
    /// the transaction has not written.
    pub fn handle_count(&mut self, page: &Page) -> u64 {
        let is_stored = |(key, _): &(&Key, _)| self.reads.get(*key).is_some_and(Option::is_some);
        let overwritten = self.writes_in(&page.covered).filter(is_stored).count() as u64;
        self.add_range(page.covered.clone(), page.summary);
        page.summary.count - overwritten
    }

    /// How many keys of `range` the transaction has given a value.
    pub fn put_count(&self, range: &KeyRange) -> u64 {
        self.writes_in(range).filter(|(_, value)| value.is_some()).count() as u64
    }
}
