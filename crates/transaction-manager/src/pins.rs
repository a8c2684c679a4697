//! The snapshots that a TM keeps for scans across partitions, and what their coordinators ask about them.

use std::collections::BTreeMap;

use dadtkv_core::tm::{Pin, Snapshot};
use dadtkv_core::{Item, Key, Summary};
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;
use tokio::time::Instant;

use crate::limits::{ITEM_OVERHEAD_BYTES, PIN_LIFETIME, PINS};

pub(crate) type Page = Vec<(Key, Item)>;

/// Any of these may be asked again.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Question {
    Summary,
    Page { after: Option<Key>, budget_bytes: usize },
    Renew,
    Release,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Finding {
    Summary(Summary),
    Page(Page),
    Done,
    /// The snapshot is no longer kept.
    Gone,
}

#[derive(Default)]
pub(crate) struct Pins(BTreeMap<Pin, Kept>);

struct Kept {
    snapshot: Snapshot,
    /// A vote that was repeated, or whose attempt was abandoned, leaves a snapshot that nobody asks about.
    is_wanted: bool,
    touched_at: Instant,
}

/// What an item counts for in a page.
pub(crate) fn item_bytes((key, item): &(Key, Item)) -> usize {
    key.as_str().len() + item.value.size_bytes() + ITEM_OVERHEAD_BYTES
}

pub(crate) async fn find(snapshot: Snapshot, question: Question) -> Finding {
    match question {
        // This takes time in proportion to the range, so it gets a thread.
        Question::Summary => {
            spawn_blocking(move || snapshot.summary()).await.map_or(Finding::Gone, Finding::Summary)
        }
        Question::Page { after, budget_bytes } => {
            Finding::Page(page(&snapshot, after.as_ref(), budget_bytes))
        }
        Question::Renew | Question::Release => Finding::Done,
    }
}

/// The items that follow `after`, until they reach `budget_bytes`.
fn page(snapshot: &Snapshot, after: Option<&Key>, budget_bytes: usize) -> Page {
    let (rest, mut size_bytes) = (after.map_or_else(|| snapshot.clone(), |key| snapshot.after(key)), 0);
    let fits = |item: &(Key, Item)| {
        let before = size_bytes;
        size_bytes += item_bytes(item);
        before < budget_bytes
    };
    rest.items().map(|(key, item)| (key.clone(), item)).take_while(fits).collect()
}

impl Pins {
    pub(crate) fn keep(&mut self, pin: Pin, snapshot: Snapshot) {
        if self.0.len() >= PINS {
            let least_wanted = self.0.iter().min_by_key(|(_, kept)| (kept.is_wanted, kept.touched_at));
            self.0.remove(&least_wanted.map_or(pin, |(pin, _)| *pin));
        }
        self.0.insert(pin, Kept { snapshot, is_wanted: false, touched_at: Instant::now() });
    }

    pub(crate) fn expire(&mut self) {
        self.0.retain(|_, kept| kept.touched_at.elapsed() < PIN_LIFETIME);
    }

    /// The work is in the future, so that commits do not wait for it.
    pub(crate) fn answer(&mut self, pin: Pin, question: Question) -> impl Future<Output = Finding> + use<> {
        let snapshot = self.0.get_mut(&pin).map(|kept| {
            (kept.is_wanted, kept.touched_at) = (true, Instant::now());
            kept.snapshot.clone()
        });
        if let Question::Release = question {
            self.0.remove(&pin);
        }
        async move {
            match snapshot {
                Some(snapshot) => find(snapshot, question).await,
                None => Finding::Gone,
            }
        }
    }
}
