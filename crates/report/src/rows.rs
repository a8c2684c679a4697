//! What a call read and wrote, one row for each thing.

use dadtkv_core::{Change, Details, Item, Key, Projection, Transaction};
use dadtkv_history::Ending;

use crate::limits;
use crate::words::{brief, counted, number};

/// The first few rows of a list, and how many there are.
#[derive(Default)]
pub(crate) struct Rows {
    first: Vec<String>,
    count: usize,
}

impl Rows {
    fn add<T>(&mut self, items: impl IntoIterator<Item = T>, row: impl Fn(T) -> String) {
        for item in items {
            self.first.extend((self.count < limits::CALL_ROWS).then(|| row(item)));
            self.count += 1;
        }
    }

    /// The rows to show, the last of which counts those that have no room.
    pub(crate) fn shown(mut self) -> Vec<String> {
        if self.count > limits::CALL_ROWS {
            self.first[limits::CALL_ROWS - 1] =
                format!("and {} more", number(self.count + 1 - limits::CALL_ROWS));
        }
        self.first
    }
}

impl FromIterator<String> for Rows {
    fn from_iter<I: IntoIterator<Item = String>>(all: I) -> Self {
        let mut rows = Rows::default();
        rows.add(all, |row| row);
        rows
    }
}

fn item_row((key, item): &(Key, Item)) -> String {
    format!("{} = {}", brief(key), item.value.brief())
}

pub(crate) fn reads(transaction: &Transaction, ending: Option<&Ending>, details: Option<&Details>) -> Rows {
    let (found, scanned) = match ending {
        Some(Ending::Committed { reads, scanned, .. }) => (&reads[..], Some(scanned)),
        _ => (details.and_then(|it| it.reads_at_abort.as_deref()).unwrap_or_default(), None),
    };
    let mut rows = Rows::default();
    rows.add(transaction.reads.iter().enumerate(), |(place, key)| match found.get(place) {
        Some(Some(Item { value, .. })) => format!("{} = {}", brief(key), value.brief()),
        Some(None) => format!("{} is absent", brief(key)),
        None => brief(key),
    });
    let finding = |count: Option<u64>| {
        count.map(|it| format!(", which found {}", counted(it, "key"))).unwrap_or_default()
    };
    if let Some(range) = &transaction.scan {
        rows.add([range], |it| {
            format!("a scan of {}{}", brief(it), finding(scanned.map(|it| it.len() as u64)))
        });
        rows.add(scanned.into_iter().flatten(), item_row);
    }
    if let Some(query) = &transaction.extensions().page {
        let page = details.and_then(|it| it.page.as_ref());
        let what = if query.projection == Projection::Count { "count" } else { "page" };
        rows.add([query], |it| {
            format!("a {what} of {}{}", brief(&it.range), finding(page.map(|it| it.summary.count)))
        });
        rows.add(page.into_iter().flat_map(|page| &page.items), |found| match query.projection {
            Projection::Keys => brief(&found.0),
            _ => item_row(found),
        });
    }
    rows.add(&transaction.conditions, |condition| format!("requires that {}", brief(condition)));
    rows
}

pub(crate) fn writes(transaction: &Transaction) -> Rows {
    let mut rows = Rows::default();
    rows.add(&transaction.extensions().range_deletes, |range| format!("{} are deleted", brief(range)));
    rows.add(&transaction.writes, |(key, change)| match change {
        Change::Put(value) => format!("{} = {}", brief(key), value.brief()),
        Change::Add(amount) => format!("{} changes by {amount}", brief(key)),
        Change::Delete => format!("{} is deleted", brief(key)),
    });
    rows
}
