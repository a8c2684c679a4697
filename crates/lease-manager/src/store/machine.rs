//! The lease table as openraft's state machine. It lives in memory, and is rebuilt at each start from the
//! snapshot and the log.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use dadtkv_core::lease::LeaseTable;
use dadtkv_core::level::{self, DecodeError};
use dadtkv_storage::CheckpointMode;
use futures_util::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias;
use openraft::{EntryPayload, RaftSnapshotBuilder, StoredMembership};
use tokio::sync::Notify;

use super::{Store, lock};
use crate::Error;
use crate::raft::{Applied, Entry, EntryId, Snapshot, SnapshotMeta, Types, entry_bytes};

/// A handle on the applied state.
#[derive(Clone)]
pub(crate) struct StateMachine {
    state: Arc<Mutex<State>>,
    changed: Arc<Notify>,
    is_traced: Arc<AtomicBool>,
    store: Store,
}

struct State {
    table: LeaseTable,
    applied: SnapshotMeta,
    growth: Growth,
}

/// What was applied since the last snapshot.
#[derive(Default)]
struct Growth {
    snapshot_bytes: usize,
    entries: u64,
    bytes: usize,
}

impl State {
    fn restore(snapshot: &Snapshot) -> Result<Self, DecodeError> {
        Ok(State {
            table: level::decode(&snapshot.snapshot)?.0,
            applied: snapshot.meta.clone(),
            growth: Growth { snapshot_bytes: snapshot.snapshot.len(), ..Growth::default() },
        })
    }

    fn apply(&mut self, entry: Entry, is_traced: bool) -> Applied {
        self.growth.entries += 1;
        self.growth.bytes += entry_bytes(&entry);
        self.applied.last_log_id = Some(entry.log_id);
        match entry.payload {
            EntryPayload::Normal(proposal) => {
                let (batch, mut orders) = (Arc::unwrap_or_clone(proposal.batch), Vec::new());
                let decided = match is_traced {
                    true => self.table.apply_batch_traced(batch, &mut orders),
                    false => self.table.apply_batch(batch),
                };
                Applied { decided, orders }
            }
            EntryPayload::Membership(members) => {
                self.applied.last_membership = StoredMembership::new(Some(entry.log_id), members);
                Applied::default()
            }
            EntryPayload::Blank => Applied::default(),
        }
    }
}

impl StateMachine {
    /// Starts from the store's snapshot. Openraft applies the entries after it.
    pub(crate) fn new(store: Store, founding: LeaseTable) -> Result<Self, Error> {
        let state = match store.snapshot() {
            Some(snapshot) => State::restore(&snapshot).map_err(|error| {
                Error::Consensus(format!("the stored lease table cannot be read: {error}"))
            })?,
            None => State { table: founding, applied: SnapshotMeta::default(), growth: Growth::default() },
        };
        Ok(StateMachine {
            state: Arc::new(Mutex::new(state)),
            changed: Arc::default(),
            is_traced: Arc::default(),
            store,
        })
    }

    pub(crate) fn set_traced(&self, is_traced: bool) {
        self.is_traced.store(is_traced, Ordering::Relaxed);
    }

    pub(crate) fn read<T>(&self, read: impl FnOnce(&LeaseTable) -> T) -> T {
        read(&lock(&self.state).table)
    }

    /// Waits until the table has changed since this last returned. It serves one waiter.
    pub(crate) async fn changed(&self) {
        self.changed.notified().await;
    }

    /// A large table is not written out again until the log has grown as large.
    pub(crate) fn snapshot_is_due(&self) -> bool {
        let options = &self.store.options;
        let growth = &lock(&self.state).growth;
        growth.entries >= options.snapshot_after_entries
            || growth.bytes > options.snapshot_after_bytes.max(growth.snapshot_bytes)
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = Bytes;
    type SnapshotBuilder = Builder;

    async fn applied_state(&mut self) -> io::Result<(Option<EntryId>, alias::StoredMembershipOf<Types>)> {
        let applied = lock(&self.state).applied.clone();
        Ok((applied.last_log_id, applied.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            let applied = lock(&self.state).apply(entry, self.is_traced.load(Ordering::Relaxed));
            if let Some(responder) = responder {
                responder.send(applied);
            }
        }
        self.changed.notify_one();
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Builder {
        let mut state = lock(&self.state);
        let table = Bytes::from(level::encode(&state.table, state.table.level()));
        state.growth = Growth { snapshot_bytes: table.len(), ..Growth::default() };
        Builder {
            snapshot: Snapshot { meta: state.applied.clone(), snapshot: table },
            store: self.store.clone(),
        }
    }

    /// The log does not lead up to a received snapshot, so no later entry may reach the disk before it.
    async fn install_snapshot(&mut self, meta: &SnapshotMeta, table: Bytes) -> io::Result<()> {
        let snapshot = Snapshot { meta: meta.clone(), snapshot: table };
        let state = State::restore(&snapshot)
            .map_err(|error| io::Error::other(format!("the leader's snapshot cannot be read: {error}")))?;
        if let Some(write) = self.store.write_snapshot(snapshot, CheckpointMode::Barrier)? {
            self.store.flushes.wait_for(write).await?;
        }
        tracing::info!(revision = state.table.revision().0, "installed the leader's snapshot");
        *lock(&self.state) = state;
        self.changed.notify_one();
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        Ok(self.store.snapshot())
    }
}

/// A snapshot that is taken and not yet stored.
pub(crate) struct Builder {
    snapshot: Snapshot,
    store: Store,
}

impl RaftSnapshotBuilder<Types> for Builder {
    type SnapshotData = Bytes;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        self.store.write_snapshot(self.snapshot.clone(), CheckpointMode::Background)?;
        tracing::debug!(bytes = self.snapshot.snapshot.len(), "took a snapshot");
        Ok(self.snapshot.clone())
    }
}
