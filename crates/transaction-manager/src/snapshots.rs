//! Bounds the memory that snapshots keep beside the store: those of scans, of scans across partitions, and of statuses.
//!
//! A snapshot keeps what has been overwritten since it was taken, and snapshots share much of that. Together they keep
//! at most the sum, over all of them, of what each does not share with the next, where the store itself follows the
//! newest. Once that sum passes the budget the oldest are evicted. The newest never is, so a lone scan always finishes.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use dadtkv_core::KeyRange;
use dadtkv_core::tm::Snapshot;
use dadtkv_core::tm::state::Store;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use crate::limits::LEAST_SNAPSHOTS_BYTES;
use crate::{lock, meters};

pub(crate) struct Snapshots {
    budget_bytes: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The snapshots, by numbers that rise in the order in which they were taken.
    kept: BTreeMap<u64, Kept>,
    last_number: u64,
    is_measuring: bool,
}

#[derive(Clone)]
struct Kept {
    snapshot: Snapshot,
    evicted: CancellationToken,
    /// The number of a later snapshot, and the bytes that this one does not share with it.
    measured: Option<(u64, usize)>,
}

/// Has a snapshot counted until this is dropped.
pub(crate) struct Registration {
    snapshots: Arc<Snapshots>,
    number: u64,
    /// Once this is cancelled, the holder must drop the snapshot.
    pub(crate) evicted: CancellationToken,
}

/// What the client of an evicted snapshot is told.
pub(crate) fn evicted() -> Status {
    Status::aborted(
        "the call's snapshot was the oldest, and snapshots kept more memory than --max-store-bytes",
    )
}

impl Snapshots {
    pub(crate) fn new(store_limit_bytes: usize) -> Arc<Self> {
        Arc::new(Snapshots {
            budget_bytes: store_limit_bytes.max(LEAST_SNAPSHOTS_BYTES),
            state: Mutex::default(),
        })
    }

    pub(crate) fn register(self: &Arc<Self>, snapshot: Snapshot) -> Registration {
        let (mut state, evicted) = (lock(&self.state), CancellationToken::new());
        state.last_number += 1;
        let number = state.last_number;
        state.kept.insert(number, Kept { snapshot, evicted: evicted.clone(), measured: None });
        Registration { snapshots: self.clone(), number, evicted }
    }

    /// Measures the snapshots against `store` if they can be past the budget at all. That takes time in proportion to
    /// the writes since they were taken, so it gets a thread.
    pub(crate) fn handle_tick(self: &Arc<Self>, store: &Store) {
        let mut state = lock(&self.state);
        let most_bytes: usize = state.kept.values().map(|kept| kept.snapshot.size_bytes()).sum();
        if state.kept.len() > 1 && most_bytes > self.budget_bytes && !state.is_measuring {
            state.is_measuring = true;
            let (snapshots, kept, now) = (self.clone(), state.kept.clone(), store.snapshot(KeyRange::all()));
            tokio::task::spawn_blocking(move || snapshots.evict(kept, &now));
        }
    }

    /// Evicts the oldest of `kept`, until the rest are within the budget.
    fn evict(&self, kept: BTreeMap<u64, Kept>, now: &Snapshot) {
        let (mut total_bytes, mut allowed_bytes, mut next) = (0, self.budget_bytes, None);
        for (&number, Kept { snapshot, evicted, measured }) in kept.iter().rev() {
            match next.replace((number, snapshot)) {
                // A store may be a little past its limit, and then so may one snapshot.
                None => {
                    total_bytes = snapshot.unshared_bytes(now);
                    allowed_bytes = allowed_bytes.max(total_bytes);
                }
                Some((next_number, next)) if total_bytes <= allowed_bytes => {
                    let known = measured.filter(|(against, _)| *against == next_number);
                    let known = known.unwrap_or_else(|| (next_number, snapshot.unshared_bytes(next)));
                    total_bytes += known.1;
                    lock(&self.state).kept.entry(number).and_modify(|kept| kept.measured = Some(known));
                }
                Some(_) => {}
            }
            if total_bytes > allowed_bytes && lock(&self.state).kept.remove(&number).is_some() {
                tracing::warn!(budget_bytes = self.budget_bytes, "evicted the oldest snapshot");
                meters::handle_evicted_snapshot();
                evicted.cancel();
            }
        }
        lock(&self.state).is_measuring = false;
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // Freeing a snapshot may take long, so it is done after the lock is let go.
        let kept = lock(&self.snapshots.state).kept.remove(&self.number);
        drop(kept);
    }
}
