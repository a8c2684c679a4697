//! A TM as a replica: it stores every TM's entries, keeps fences, and applies what is decided.
//!
//! A replica guarantees two things to others. An entry that it acknowledges to a writer was accepted
//! before that log was fenced here, and is on disk. A fence that it reports is on disk, and the length
//! reported with it includes every entry that it acknowledged. A committed entry and a seal each need a
//! quorum, so some replica saw both, and the seal includes the entry.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use super::disk::Disk;
use super::journal_index::JournalIndex;
use super::log_copy::LogCopy;
use crate::level::Level;
use crate::limits::{Limits, MEMBER_IDS};
use crate::tm::cluster::Clock;
use crate::tm::format::{DiskRecord, EntryBatch, HistoryChunk, PeerAnswer, Receipt};
use crate::tm::output::Outbox;
use crate::tm::state::{Applied, Checkpoint, History, Store};
use crate::{Frontier, Generation, LogId, Position, TmId};

#[derive(Clone, Debug)]
pub(crate) struct Replica {
    me: TmId,
    limits: Arc<Limits>,
    copies: Vec<LogCopy>,
    store: Store,
    pub(crate) history: History,
    /// Everything that this replica knows to be decided, whether it has the entries or not.
    known: Frontier,
    disk: Disk,
    pub(crate) journal: JournalIndex,
    bytes_since_checkpoint: usize,
    is_checkpointing: bool,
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
    pub(crate) fn new(me: TmId, limits: Arc<Limits>, tm_count: usize, store: Store) -> Self {
        let (copies, (history, known, disk)) = (vec![LogCopy::default(); tm_count], Default::default());
        Replica {
            me,
            journal: JournalIndex::new(limits.batch_bytes / 4),
            limits,
            copies,
            store,
            history,
            known,
            disk,
            bytes_since_checkpoint: 0,
            is_checkpointing: false,
        }
    }

    pub(crate) fn store(&self) -> &Store {
        &self.store
    }

    /// The store, the copies, and what is known to be decided.
    pub(crate) fn into_parts(self) -> (Store, Vec<LogCopy>, Frontier) {
        (self.store, self.copies, self.known)
    }

    pub(crate) fn applied(&self) -> &Frontier {
        self.store.applied()
    }

    pub(crate) fn known(&self) -> &Frontier {
        &self.known
    }

    pub(crate) fn disk(&self) -> &Disk {
        &self.disk
    }

    pub(crate) fn copy(&self, tm: TmId) -> &LogCopy {
        static EMPTY: LazyLock<LogCopy> = LazyLock::new(LogCopy::default);
        self.copies.get(tm.index()).unwrap_or(&EMPTY)
    }

    /// The copy of `tm`'s logs, which is made if need be. Entries may name a TM that has joined before this one has
    /// heard so.
    fn copy_mut(&mut self, tm: TmId) -> &mut LogCopy {
        if self.copies.len() <= tm.index() {
            self.copies.resize(tm.index() + 1, LogCopy::default());
        }
        &mut self.copies[tm.index()]
    }

    /// The decided entries that are here, applied or not.
    pub(crate) fn held(&self) -> Frontier {
        let mut held = Frontier::default();
        (0..).map(TmId).zip(&self.copies).for_each(|(tm, copy)| held.advance(tm, copy.decided()));
        held
    }

    /// How many decided entries are left to apply.
    pub(crate) fn lag(&self) -> u64 {
        self.known.iter().map(|(tm, known)| known.length - self.applied().get(tm).length).sum()
    }

    /// Takes note that the entries of `frontier` are decided.
    pub(crate) fn learn(&mut self, frontier: &Frontier) {
        frontier.iter().for_each(|(tm, position)| self.learn_position(tm, position));
    }

    pub(super) fn learn_position(&mut self, tm: TmId, position: Position) {
        let known = self.known.get(tm);
        let copy = self.copy_mut(tm);
        copy.learn(position);
        copy.learn(known);
        let decided = copy.decided();
        self.known.advance(tm, position);
        self.known.advance(tm, decided);
    }

    /// Takes note of all that a newly accepted batch shows to be decided.
    fn learn_from(&mut self, tm: TmId, batch: &EntryBatch) {
        self.learn_position(tm, batch.decided);
        if let Some(last) = batch.entries.last() {
            self.learn(&last.after);
        }
        // The log on disk must not outgrow its bound just because the TM keeps restarting.
        self.bytes_since_checkpoint += self.copy(tm).bytes_between(batch.previous.length, batch.end());
    }

    /// Stores `batch`, whether or not its log is fenced. `log` is the log that the sender is working on. A receipt
    /// that says `Holds` is true only after the next flush.
    pub(super) fn accept(
        &mut self,
        outbox: &mut Outbox,
        now: Duration,
        log: LogId,
        batch: &EntryBatch,
    ) -> Receipt {
        self.learn_position(log.tm, batch.decided);
        let copy = self.copy_mut(log.tm);
        match copy.accept(batch) {
            Err(_) => return Receipt::Lacks(copy.resume_length(log.generation)),
            Ok(None) => {}
            Ok(Some(new)) => {
                let size_bytes = copy.bytes_between(new.previous.length, new.end());
                self.learn_from(log.tm, &new);
                self.index_entries(log.tm, &new, size_bytes);
                self.disk.write(outbox, now, DiskRecord::Entries(log.tm, new), size_bytes);
            }
        }
        Receipt::Holds(batch.end())
    }

    fn index_entries(&mut self, tm: TmId, new: &EntryBatch, size_bytes: usize) {
        self.journal.truncate(tm, new.previous.length);
        self.index_record(size_bytes);
    }

    fn index_record(&mut self, size_bytes: usize) {
        self.journal.push(size_bytes, self.copies.iter().map(LogCopy::length));
    }

    fn reset_index(&mut self) {
        self.journal.reset(self.copies.iter().map(LogCopy::length));
    }

    /// How much of its journal the replica keeps for its peers. To read more than the store has would cost more than a
    /// checkpoint, and the journal grows that long between two checkpoints anyway.
    pub(crate) fn journal_bytes(&self) -> usize {
        self.limits.checkpoint_bytes.max(self.store.size_bytes())
    }

    /// The bytes of the journal that a peer with `held` lacks, unless the journal no longer has all of those entries.
    pub(super) fn bytes_after(&self, held: &Frontier) -> Option<usize> {
        self.journal.bytes_after((0..).map(TmId).take(self.copies.len()).map(|tm| (tm, held.get(tm).length)))
    }

    /// Whether so much waits for the disk that no more entries should be taken on.
    pub(crate) fn disk_is_behind(&self) -> bool {
        self.disk.unflushed_bytes() > self.limits.backlog_bytes
    }

    /// Takes entries from the writer of `log`.
    pub(crate) fn handle_append(
        &mut self,
        outbox: &mut Outbox,
        now: Duration,
        log: LogId,
        batch: &EntryBatch,
    ) {
        let (LogId { tm: from, generation }, copy) = (log, self.copy(log.tm));
        if generation <= copy.fenced() {
            return outbox.answer(from, PeerAnswer::Refused { generation });
        }
        let backlog_bytes = copy.bytes_between(self.applied().get(from).length, copy.decided().length);
        let is_full = backlog_bytes > self.limits.backlog_bytes || self.disk_is_behind();
        // The TM's own entries are held back before they are executed, not here.
        let receipt = match is_full && from != self.me {
            true => Receipt::Lacks(copy.resume_length(generation)),
            false => self.accept(outbox, now, log, batch),
        };
        self.disk.answer_after_flush(outbox, from, PeerAnswer::Appended { generation, receipt });
    }

    pub(crate) fn handle_fence(&mut self, outbox: &mut Outbox, now: Duration, from: TmId, log: LogId) {
        let copy = self.copy_mut(log.tm);
        if log.generation > copy.fenced() {
            copy.fence(log.generation);
            self.disk.write(outbox, now, DiskRecord::Fence(log), 0);
            self.bytes_since_checkpoint += size_of::<DiskRecord>();
            self.index_record(size_of::<DiskRecord>());
        }
        let end = self.copy(log.tm).end_of(log.generation);
        self.disk.answer_after_flush(outbox, from, PeerAnswer::Fenced { log, end });
    }

    pub(crate) fn handle_fetch(&self, outbox: &mut Outbox, from: TmId, log: LogId, after: u64) {
        let copy = self.copy(log.tm);
        // A sealer that is further behind catches up by pulling, as any replica does.
        if (copy.start().length..copy.length()).contains(&after) {
            let batch = copy.batch(after, copy.length(), self.limits.batch_bytes);
            outbox.answer(from, PeerAnswer::Fetched { log, batch });
        }
    }

    /// Takes entries of `log` from the sealer `from`.
    pub(crate) fn handle_copy(
        &mut self,
        outbox: &mut Outbox,
        now: Duration,
        from: TmId,
        log: LogId,
        batch: &EntryBatch,
    ) {
        let receipt = self.accept(outbox, now, log, batch);
        self.disk.answer_after_flush(outbox, from, PeerAnswer::Copied { log, receipt });
    }

    pub(crate) fn handle_flushed(&mut self, outbox: &mut Outbox, clock: &mut Clock, count: u64) {
        self.disk.handle_flushed(outbox, clock, count);
    }

    pub(crate) fn handle_quorum_time(&mut self, time_ns: u64) {
        self.store.handle_quorum_time(time_ns);
    }

    /// The latest generation of this TM's own logs that this replica has fenced.
    pub(crate) fn own_fenced(&self) -> Generation {
        self.copy(self.me).fenced()
    }

    /// Applies every decided entry whose predecessors are applied, and returns what each changed. It then drops what is
    /// no longer needed, but for `retained_bytes` of each TM's entries.
    pub(crate) fn apply(&mut self, retained_bytes: usize) -> Vec<Applied> {
        let (mut applied, mut count_before) = (Vec::new(), None);
        while count_before.replace(applied.len()) != Some(applied.len()) {
            for (tm, copy) in (0..).map(TmId).zip(&self.copies) {
                for length in self.store.applied().get(tm).length + 1..=copy.decided().length {
                    let entry = copy.entry(length);
                    if !self.store.applied().covers(&entry.after) {
                        break;
                    }
                    let changes = self.store.apply(tm, length, entry);
                    changes.record.iter().for_each(|record| self.history.push(record.clone()));
                    applied.push(Applied::Entry(changes));
                }
            }
        }
        self.store.trim_records(&self.limits);
        for (tm, copy) in (0..).map(TmId).zip(&mut self.copies) {
            copy.trim(self.store.applied().get(tm).length, retained_bytes);
        }
        applied
    }

    /// Merges a peer's checkpoint into the store.
    pub(super) fn install(&mut self, outbox: &mut Outbox, store: Store) -> Applied {
        self.store.merge(store);
        let applied = self.applied().clone();
        applied.iter().for_each(|(tm, position)| self.copy_mut(tm).skip_to(position));
        self.learn(&applied);
        self.history.reset(&applied);
        self.reset_index();
        self.checkpoint(outbox, true, Vec::new());
        Applied::Reset
    }

    /// Writes a checkpoint once the log on disk is long enough to be worth replacing.
    pub(crate) fn checkpoint_if_due(&mut self, outbox: &mut Outbox, level: Level) {
        let due_bytes =
            self.limits.checkpoint_bytes.max(self.store.footprint_bytes()).max(self.history.size_bytes());
        if self.bytes_since_checkpoint >= due_bytes && !self.is_checkpointing {
            let history = (level >= Level::SECOND).then(|| self.history.chunks(self.limits.batch_bytes));
            self.checkpoint(outbox, false, history.unwrap_or_default());
        }
    }

    pub(crate) fn handle_checkpoints_stored(&mut self) {
        self.is_checkpointing = false;
    }

    fn checkpoint(&mut self, outbox: &mut Outbox, is_barrier: bool, history: Vec<HistoryChunk>) {
        (self.bytes_since_checkpoint, self.is_checkpointing) = (0, true);
        let mut rest = Vec::from_iter(history.into_iter().map(DiskRecord::History));
        for (tm, copy) in (0..).map(TmId).zip(&self.copies) {
            rest.push(DiskRecord::Fence(LogId { tm, generation: copy.fenced() }));
            let mut length = self.applied().get(tm).length;
            while length < copy.length() {
                let batch = copy.batch(length, copy.length(), self.limits.batch_bytes);
                length = batch.end();
                rest.push(DiskRecord::Entries(tm, batch));
            }
        }
        let checkpoint = Checkpoint::new(self.store.clone(), rest, self.limits.batch_bytes, is_barrier);
        // A peer's checkpoint counts as a full backlog, so that no second one is fetched before it is on disk.
        let size_bytes = if is_barrier { self.limits.backlog_bytes + 1 } else { 0 };
        self.disk.write_checkpoint(outbox, checkpoint, size_bytes);
    }

    /// Takes the next record of the latest checkpoint.
    pub(crate) fn recover(&mut self, record: DiskRecord) -> Result<(), RecoveryError> {
        self.replay(record).map(|_| self.reset_index())
    }

    /// Takes the next record that was written after the checkpoint.
    pub(crate) fn recover_logged(&mut self, record: DiskRecord) -> Result<(), RecoveryError> {
        match self.replay(record)? {
            Some((tm, new, size_bytes)) => self.index_entries(tm, &new, size_bytes),
            None => self.index_record(size_of::<DiskRecord>()),
        }
        Ok(())
    }

    /// Returns the entries that `record` adds, with their TM and their size.
    fn replay(&mut self, record: DiskRecord) -> Result<Option<(TmId, EntryBatch, usize)>, RecoveryError> {
        match record {
            DiskRecord::Store(chunk) => {
                self.store.absorb(chunk);
                let applied = self.applied().clone();
                for (tm, position) in applied.iter() {
                    self.recovered_copy(tm)?.skip_to(position);
                }
                self.known.merge(&applied);
                self.history.reset(&applied);
            }
            DiskRecord::History(chunk) => self.history.absorb(chunk),
            DiskRecord::Fence(log) => self.recovered_copy(log.tm)?.fence(log.generation),
            DiskRecord::Entries(tm, batch) => {
                let gap = RecoveryError::Gap(tm, batch.previous.length + 1);
                let copy = self.recovered_copy(tm)?;
                let new = copy.accept(&batch).map_err(|_| gap)?;
                let size_bytes = copy.bytes_between(batch.previous.length, batch.end());
                self.learn_from(tm, &batch);
                self.apply(self.limits.retained_bytes);
                return Ok(new.map(|new| (tm, new, size_bytes)));
            }
        }
        Ok(None)
    }

    fn recovered_copy(&mut self, tm: TmId) -> Result<&mut LogCopy, RecoveryError> {
        let is_possible = tm.index() < MEMBER_IDS.max(self.copies.len());
        is_possible.then(|| self.copy_mut(tm)).ok_or(RecoveryError::UnknownTm(tm))
    }
}
