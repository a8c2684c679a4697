//! The snapshots that a TM keeps for scans across partitions, and what their coordinators ask about them.

use std::collections::BTreeMap;

use dadtkv_core::tm::{Pin, Snapshot};
use dadtkv_core::{Item, Key, KeyRange, Lifetime, Projection, Query, Summary};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::limits::{ITEM_OVERHEAD_BYTES, PIN_LIFETIME, PINS};
use crate::snapshots::Registration;

pub(crate) type Page = Vec<(Key, Item)>;

/// What a scan asks of a pinned snapshot. Every request is safe to repeat.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum PinRequest {
    Summary,
    Page {
        after: Option<Key>,
        budget_bytes: usize,
    },
    Renew,
    Release,
    /// Is `Page` in either direction, with or without values and lifetimes. It needs format level 2.
    Listing {
        after: Option<Key>,
        budget_bytes: usize,
        is_reverse: bool,
        has_values: bool,
        has_lifetimes: bool,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum PinResponse {
    Summary(Summary),
    Page(Page),
    Done,
    /// The snapshot is no longer kept.
    Gone,
    /// A page, and the lifetimes of those of its keys that expire.
    PageWithLifetimes(Page, Vec<(Key, Lifetime)>),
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

/// What the lifetime of `key` counts for in a page.
pub(crate) fn lifetime_bytes(key: &Key, lifetime: &Lifetime) -> usize {
    key.as_str().len() + lifetime.session().map_or(0, |session| session.as_str().len()) + ITEM_OVERHEAD_BYTES
}

impl PinRequest {
    /// The request for the items of `query` that follow `after`, until they reach `budget_bytes`.
    pub(crate) fn page(query: &Query, has_lifetimes: bool, after: Option<Key>, budget_bytes: usize) -> Self {
        match (query.is_reverse, query.projection == Projection::Items) {
            (false, true) if !has_lifetimes => PinRequest::Page { after, budget_bytes },
            (is_reverse, has_values) => {
                PinRequest::Listing { after, budget_bytes, is_reverse, has_values, has_lifetimes }
            }
        }
    }
}

pub(crate) fn respond(snapshot: &Snapshot, request: PinRequest) -> PinResponse {
    let (after, budget_bytes, is_reverse, has_values, has_lifetimes) = match request {
        PinRequest::Summary => return PinResponse::Summary(snapshot.summary()),
        PinRequest::Renew | PinRequest::Release => return PinResponse::Done,
        PinRequest::Page { after, budget_bytes } => (after, budget_bytes, false, true, false),
        PinRequest::Listing { after, budget_bytes, is_reverse, has_values, has_lifetimes } => {
            (after, budget_bytes, is_reverse, has_values, has_lifetimes)
        }
    };
    let query = if is_reverse { Query::reverse(KeyRange::all()) } else { Query::forward(KeyRange::all()) };
    let query = after.into_iter().fold(if has_values { query } else { query.keys_only() }, Query::after);
    let items =
        snapshot.items_in(&query.range, is_reverse).map(|(key, item)| (key.clone(), query.project(item)));
    let (mut page, mut lifetimes, mut size_bytes) = (Vec::new(), Vec::new(), 0);
    for item in items {
        if size_bytes >= budget_bytes {
            break;
        }
        if let Some(lifetime) = has_lifetimes.then(|| snapshot.lifetime(&item.0)).flatten() {
            size_bytes += lifetime_bytes(&item.0, lifetime);
            lifetimes.push((item.0.clone(), lifetime.clone()));
        }
        size_bytes += item_bytes(&item);
        page.push(item);
    }
    if lifetimes.is_empty() {
        PinResponse::Page(page)
    } else {
        PinResponse::PageWithLifetimes(page, lifetimes)
    }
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
                Some(snapshot) => respond(&snapshot, request),
                None => PinResponse::Gone,
            }
        }
    }
}
