//! Keeps the log short, in bytes as well as in entries. Openraft's own policy counts only entries.
//!
//! On disk the bound always holds. In memory, a leader also keeps the entries that it is still sending to a
//! follower, until they arrive or the call fails.

use crate::raft::{EntryId, Raft};
use crate::store::{StateMachine, Store};
use crate::{Error, Options};

pub(crate) struct Compaction {
    store: Store,
    machine: StateMachine,
    kept_bytes: usize,
    /// The last entry of the latest snapshot seen.
    snapshot: Option<EntryId>,
    /// Whether a snapshot was asked for that has not been seen yet.
    is_asked: bool,
}

impl Compaction {
    pub(crate) fn new(store: Store, machine: StateMachine, options: &Options) -> Self {
        Compaction {
            store,
            machine,
            kept_bytes: options.snapshot_after_bytes / 4,
            snapshot: None,
            is_asked: false,
        }
    }

    /// `snapshot` is the last entry of openraft's current snapshot.
    pub(crate) async fn advance(&mut self, raft: &Raft, snapshot: Option<EntryId>) -> Result<(), Error> {
        if self.snapshot != snapshot {
            self.snapshot = snapshot;
            self.is_asked = false;
            if let Some(index) = self.store.purge_point(self.kept_bytes) {
                raft.trigger().purge_log(index).await?;
            }
        }
        if !self.is_asked && self.machine.snapshot_is_due() && !self.store.checkpoint_running() {
            self.is_asked = true;
            raft.trigger().snapshot().await?;
        }
        Ok(())
    }
}
