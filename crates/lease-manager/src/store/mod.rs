//! Openraft's storage: the vote, the log and the snapshot, all in one journal.
//!
//! Openraft hears that a vote, an entry or a received snapshot is stored only after its fsync. One
//! journal keeps them in the order in which they were written. Reads are served from memory.
//!
//! A snapshot is a checkpoint of the journal, which also carries the vote and the later entries. So the
//! disk lets go of entries in the same atomic step that stores their snapshot, and openraft's `purge`
//! concerns memory alone. A snapshot of this LM's own making is written in the background: a crash in
//! the middle finds the older one and all the entries since.

mod contents;
mod flushes;
mod format;
mod log;
mod machine;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

use dadtkv_storage::{CheckpointMode, Directory, Writer};
use openraft::impls::leader_id_adv::LeaderId;
use openraft::{EntryPayload, LogIdOptionExt};

use self::contents::Contents;
use self::flushes::Flushes;
use self::format::Record;
pub(crate) use self::machine::StateMachine;
use crate::raft::{Entry, EntryId, Membership, NodeId, Snapshot, entry_bytes};
use crate::{Error, Options};

/// A handle on an LM's stored state.
#[derive(Clone)]
pub(crate) struct Store {
    state: Arc<Mutex<State>>,
    flushes: Arc<Flushes>,
    options: Options,
}

struct State {
    contents: Contents,
    /// `None` once the store is closed.
    writer: Option<Writer>,
    last_write: u64,
}

/// Closes the store when dropped. Openraft's tasks end a moment after their server does, and must neither
/// write nor keep the directory locked meanwhile.
pub(crate) struct CloseOnDrop(Store);

impl Store {
    pub(crate) fn open(directory: &Directory, options: &Options) -> Result<(Self, CloseOnDrop), Error> {
        let (contents, journal) = Contents::recover(directory)?;
        let flushes = Arc::new(Flushes::new());
        let writer = journal.start({
            let flushes = flushes.clone();
            move |progress| flushes.advance(progress.map_err(Error::from))
        });
        let state = Arc::new(Mutex::new(State { contents, writer: Some(writer), last_write: 0 }));
        let store = Store { state, flushes, options: options.clone() };
        Ok((store.clone(), CloseOnDrop(store)))
    }

    /// Gives an empty log its first entry, which names the founders.
    ///
    /// Every LM writes the same entry by itself, so each can vote and stand from the start, whichever of
    /// the others die. Openraft's own `initialize` would also start an election on each.
    pub(crate) async fn found(&self, lm_count: usize) -> Result<(), Error> {
        if self.last_entry().is_some() {
            return Ok(());
        }
        let members = Membership::new_with_defaults(vec![(0..lm_count as NodeId).collect()], []);
        let log_id = EntryId::new(LeaderId { term: 0, node_id: 0 }, 0);
        let entry = Entry { log_id, payload: EntryPayload::Membership(members) };
        match self.write_entries([entry]) {
            Ok(write) if self.flushes.wait_for(write).await.is_ok() => Ok(()),
            _ => Err(self.failure().await),
        }
    }

    pub(crate) fn last_entry(&self) -> Option<EntryId> {
        self.state().contents.last_entry()
    }

    /// Waits until the disk fails.
    pub(crate) async fn failure(&self) -> Error {
        self.flushes.failure().await
    }

    pub(crate) fn checkpoint_running(&self) -> bool {
        self.state().writer.as_ref().is_some_and(Writer::checkpoint_running)
    }

    /// The index up to which entries must go, for at most `kept_bytes` to stay behind the snapshot.
    pub(crate) fn purge_point(&self, kept_bytes: usize) -> Option<u64> {
        let state = self.state();
        let end = state.contents.snapshot.as_ref()?.meta.last_log_id.next_index();
        let mut bytes = 0;
        state.contents.entries.range(..end).rev().find_map(|(index, entry)| {
            bytes += entry_bytes(entry);
            (bytes > kept_bytes).then_some(*index)
        })
    }

    /// Returns the number of the last write. Each entry is a record, so none is too large for the journal.
    fn write_entries(&self, entries: impl IntoIterator<Item = Entry>) -> io::Result<u64> {
        let mut state = self.state();
        let committed = state.contents.committed.map(Into::into);
        for entry in entries {
            state.write(&Record::Entry { entry: (&entry).into(), committed })?;
            state.contents.insert(entry);
        }
        Ok(state.last_write)
    }

    /// Returns the write's number, or `None` if a later snapshot got here first.
    fn write_snapshot(&self, snapshot: Snapshot, mode: CheckpointMode) -> io::Result<Option<u64>> {
        let mut state = self.state();
        let current = state.contents.snapshot.as_ref();
        if current.is_some_and(|current| current.meta.last_log_id > snapshot.meta.last_log_id) {
            return Ok(None);
        }
        let pieces = state.contents.checkpoint(&snapshot);
        let write = state.writer()?.checkpoint(pieces, mode);
        state.contents.snapshot = Some(snapshot);
        Ok(Some(write))
    }

    fn snapshot(&self) -> Option<Snapshot> {
        self.state().contents.snapshot.clone()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }
}

impl State {
    fn writer(&mut self) -> io::Result<&mut Writer> {
        self.writer.as_mut().ok_or_else(|| io::Error::other("the server has stopped"))
    }

    fn write(&mut self, record: &Record) -> io::Result<u64> {
        self.last_write = self.writer()?.append(record.encode());
        Ok(self.last_write)
    }
}

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        let writer = self.0.state.lock().ok().and_then(|mut state| state.writer.take());
        drop(writer);
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("a panic left the store half changed")
}
