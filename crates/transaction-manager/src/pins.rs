//! The snapshots that a TM keeps for scans across partitions, and what their coordinators ask about them.

use std::collections::BTreeMap;
use std::sync::Arc;

use dadtkv_core::tm::{Pin, Snapshot};
use dadtkv_core::{Item, Key, Summary};
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;
use tokio::time::Instant;

use crate::limits::{ITEM_OVERHEAD_BYTES, PIN_LIFETIME, PINS};
use crate::snapshots::Registration;

pub(crate) type Page = Vec<(Key, Item)>;

/// What a scan asks of a pinned snapshot. Every request is safe to repeat.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum PinRequest {
    Summary,
    Page { after: Option<Key>, budget_bytes: usize },
    Renew,
    Release,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum PinResponse {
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
    registration: Registration,
    /// A vote that was repeated, or whose attempt was abandoned, leaves a snapshot that nobody asks about.
    is_wanted: bool,
    touched_at: Instant,
}

/// What an item counts for in a page.
pub(crate) fn item_bytes((key, item): &(Key, Item)) -> usize {
    key.as_str().len() + item.value.size_bytes() + ITEM_OVERHEAD_BYTES
}

pub(crate) async fn respond(snapshot: Snapshot, request: PinRequest) -> PinResponse {
    match request {
        // A summary takes time in proportion to the range, so it gets a thread. That thread stops when this future is
        // dropped, or a client that keeps giving up on its scans would pile up threads and their snapshots.
        PinRequest::Summary => {
            let waiter = Arc::new(());
            let watched = Arc::downgrade(&waiter);
            let summary = spawn_blocking(move || snapshot.summary_while(|| watched.strong_count() > 0)).await;
            summary.ok().flatten().map_or(PinResponse::Gone, PinResponse::Summary)
        }
        PinRequest::Page { after, budget_bytes } => {
            PinResponse::Page(page(&snapshot, after.as_ref(), budget_bytes))
        }
        PinRequest::Renew | PinRequest::Release => PinResponse::Done,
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
    pub(crate) fn keep(&mut self, pin: Pin, snapshot: Snapshot, registration: Registration) {
        if self.0.len() >= PINS {
            let least_wanted = self.0.iter().min_by_key(|(_, kept)| (kept.is_wanted, kept.touched_at));
            self.0.remove(&least_wanted.map_or(pin, |(pin, _)| *pin));
        }
        self.0.insert(pin, Kept { snapshot, registration, is_wanted: false, touched_at: Instant::now() });
    }

    pub(crate) fn expire(&mut self) {
        self.0.retain(|_, kept| {
            kept.touched_at.elapsed() < PIN_LIFETIME && !kept.registration.evicted.is_cancelled()
        });
    }

    /// The work is in the future, so that commits do not wait for it.
    pub(crate) fn answer(
        &mut self,
        pin: Pin,
        request: PinRequest,
    ) -> impl Future<Output = PinResponse> + use<> {
        let snapshot = self.0.get_mut(&pin).map(|kept| {
            (kept.is_wanted, kept.touched_at) = (true, Instant::now());
            kept.snapshot.clone()
        });
        if let PinRequest::Release = request {
            self.0.remove(&pin);
        }
        async move {
            match snapshot {
                Some(snapshot) => respond(snapshot, request).await,
                None => PinResponse::Gone,
            }
        }
    }
}
