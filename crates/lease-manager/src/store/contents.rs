//! The vote, the log and the snapshot in memory, and how they go to and from records.

use std::collections::BTreeMap;
use std::iter;

use dadtkv_storage::{Directory, Journal, Recovered};
use openraft::LogIdOptionExt;
use openraft::impls::leader_id_adv::LeaderId;

use super::format::{self, Record};
use crate::Error;
use crate::limits::CHECKPOINT_CHUNK_BYTES;
use crate::raft::{Entry, EntryId, Snapshot, Vote};

#[derive(Default)]
pub(super) struct Contents {
    pub(super) vote: Option<Vote>,
    pub(super) committed: Option<EntryId>,
    /// The last entry that was let go. It is not stored: after a restart it is the snapshot's last.
    pub(super) purged: Option<EntryId>,
    pub(super) entries: BTreeMap<u64, Entry>,
    pub(super) snapshot: Option<Snapshot>,
}

impl Contents {
    pub(super) fn recover(directory: &Directory) -> Result<(Self, Journal), Error> {
        let mut contents = Contents::default();
        let mut header = None;
        let mut table = Vec::new();
        let journal = Journal::recover(directory, |recovered| {
            let (Recovered::CheckpointChunk(bytes) | Recovered::Record(bytes)) = recovered;
            match Record::decode(bytes)? {
                Record::Vote { term, candidate, won } => {
                    contents.vote =
                        Some(Vote { leader_id: LeaderId { term, node_id: candidate }, committed: won });
                }
                Record::Entry { entry, committed } => {
                    contents.insert(entry.into());
                    contents.committed = committed.map(Into::into);
                }
                Record::Truncate { from } => drop(contents.entries.split_off(&from)),
                Record::Snapshot { last, members_since, members, table_bytes } => {
                    header = Some((format::snapshot_meta(last, members_since, members), table_bytes));
                }
                Record::Table(piece) => table.extend_from_slice(&piece),
            }
            Ok(())
        })?;

        let incomplete =
            |cause| Error::Incomplete { directory: directory.path().display().to_string(), cause };
        if let Some((meta, table_bytes)) = header {
            if table.len() as u64 != table_bytes {
                return Err(incomplete(format!("its snapshot has {} of {table_bytes} bytes", table.len())));
            }
            if let Some(last) = meta.last_log_id {
                contents.purge(last);
            }
            contents.snapshot = Some(Snapshot { meta, snapshot: table.into() });
        }
        let mut indexes = (contents.purged.next_index()..).zip(contents.entries.keys());
        if let Some((missing, _)) = indexes.find(|(expected, found)| expected != *found) {
            return Err(incomplete(format!("entry {missing} is missing")));
        }
        Ok((contents, journal))
    }

    pub(super) fn insert(&mut self, entry: Entry) {
        self.entries.insert(entry.log_id.index, entry);
    }

    pub(super) fn purge(&mut self, last: EntryId) {
        self.entries = self.entries.split_off(&(last.index + 1));
        self.purged = Some(last);
    }

    pub(super) fn last_entry(&self) -> Option<EntryId> {
        self.entries.last_key_value().map(|(_, entry)| entry.log_id).or(self.purged)
    }

    /// The pieces of a checkpoint: `snapshot`, and all that it does not cover. They are encoded as they
    /// are taken, which the journal does off the caller's thread.
    pub(super) fn checkpoint(&self, snapshot: &Snapshot) -> impl Iterator<Item = Vec<u8>> + Send + use<> {
        let table = snapshot.snapshot.clone();
        let pieces = (0..table.len()).step_by(CHECKPOINT_CHUNK_BYTES).map(move |start| {
            Record::Table(table.slice(start..table.len().min(start + CHECKPOINT_CHUNK_BYTES)))
        });
        let committed = self.committed.map(Into::into);
        let later: Vec<_> = self
            .entries
            .range(snapshot.meta.last_log_id.next_index()..)
            .map(|(_, entry)| Record::Entry { entry: entry.into(), committed })
            .collect();
        iter::once(Record::snapshot(snapshot))
            .chain(pieces)
            .chain(self.vote.as_ref().map(Record::vote))
            .chain(later)
            .map(|record| record.encode())
    }
}
