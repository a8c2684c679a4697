//! What a replica keeps on disk, and how it comes back from it.
//!
//! The disk has entries and fences, since those are what a replica vouches for. It has no leases: a TM
//! that starts again seals its log, which frees them all.

use serde::{Deserialize, Serialize};

use super::{Chunk, Cursor, LogCopy, Replica, Store};
use crate::tm::Run;
use crate::{LogId, TmId};

/// One record of a TM's log on disk. It is stored as it is serialized, so variants are only ever added,
/// at the end.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum DiskRecord {
    /// Entries of this TM were accepted.
    Entries(TmId, Run),
    /// This log was fenced.
    Fence(LogId),
    /// A piece of the store. Only a checkpoint has these, before its other records.
    Store(Chunk),
}

/// A replica at one instant. Iterating gives the records that bring it back, and may be done at leisure
/// on another thread.
#[derive(Clone, Debug)]
pub struct Checkpoint {
    /// Whether it holds entries that are not in the log on disk. Later writes may follow on from those,
    /// so none of them may reach the disk before this checkpoint has.
    pub is_barrier: bool,
    store: Store,
    cursor: Option<Cursor>,
    chunk_bytes: usize,
    rest: std::vec::IntoIter<DiskRecord>,
}

impl Checkpoint {
    pub(super) fn of(replica: &Replica, chunk_bytes: usize, is_barrier: bool) -> Self {
        let mut rest = Vec::new();
        for (tm, copy) in (0..).map(TmId).zip(&replica.copies) {
            rest.push(DiskRecord::Fence(LogId { tm, generation: copy.fenced() }));
            let mut length = replica.store.applied().get(tm).length;
            while length < copy.length() {
                let run = copy.run(length, copy.length(), chunk_bytes);
                length = run.end();
                rest.push(DiskRecord::Entries(tm, run));
            }
        }
        let store = replica.store.clone();
        Checkpoint { is_barrier, store, cursor: Some(Cursor::Head), chunk_bytes, rest: rest.into_iter() }
    }
}

impl Iterator for Checkpoint {
    type Item = DiskRecord;

    fn next(&mut self) -> Option<DiskRecord> {
        let Some(cursor) = self.cursor.take() else { return self.rest.next() };
        let (chunk, next) = self.store.chunk(&cursor, self.chunk_bytes);
        self.cursor = next.inspect(|next| self.store.forget_before(next));
        Some(DiskRecord::Store(chunk))
    }
}

/// Records on disk that no replica could have written in this order.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RecoveryError {
    /// A record is about a TM that no cluster can have.
    #[error("a record names {0:?}, which is not in this cluster")]
    UnknownTm(TmId),
    /// Entries do not follow on from those before them.
    #[error("the entries of {0:?} have a gap before length {1}")]
    Gap(TmId, u64),
}

impl Replica {
    /// Takes the next record from the disk: those of the latest checkpoint, then those written after it.
    pub(in crate::tm) fn recover(&mut self, record: DiskRecord) -> Result<(), RecoveryError> {
        fn copy_of(copies: &mut Vec<LogCopy>, tm: TmId) -> Result<&mut LogCopy, RecoveryError> {
            if (copies.len()..crate::limits::MEMBER_IDS).contains(&tm.index()) {
                copies.resize(tm.index() + 1, LogCopy::default());
            }
            copies.get_mut(tm.index()).ok_or(RecoveryError::UnknownTm(tm))
        }
        match record {
            DiskRecord::Store(chunk) => {
                self.store.absorb(chunk);
                for (tm, position) in self.store.applied().iter() {
                    copy_of(&mut self.copies, tm)?.skip_to(position);
                }
                self.known.merge(self.store.applied());
            }
            DiskRecord::Fence(log) => copy_of(&mut self.copies, log.tm)?.fence(log.generation),
            DiskRecord::Entries(tm, run) => {
                let gap = RecoveryError::Gap(tm, run.previous.length + 1);
                copy_of(&mut self.copies, tm)?.accept(&run).map_err(|_| gap)?;
                self.learn_from(tm, &run);
            }
        }
        Ok(())
    }
}
