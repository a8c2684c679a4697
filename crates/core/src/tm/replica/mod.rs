//! A TM as a replica: it stores every TM's entries, keeps fences, and applies what is decided.
//!
//! A replica guarantees two things to others. An entry that it acknowledges to a writer was accepted
//! before that log was fenced here, and is on disk. A fence that it reports is on disk, and the length
//! reported with it includes every entry that it acknowledged. A committed entry and a seal each need a
//! majority, so some replica saw both, and the seal includes the entry.

mod claims;
mod durable;
mod ledger;
mod log_copy;
#[cfg(test)]
mod merge_tests;
mod snapshot;
mod store;
mod stored;
mod tree;

use std::collections::VecDeque;
use std::sync::LazyLock;

pub(super) use claims::Claims;
pub use durable::{Checkpoint, DiskRecord, RecoveryError};
pub(super) use ledger::Ledger;
pub use ledger::{Decision, Intent, Name, Pact, Posting, Row};
pub(super) use log_copy::LogCopy;
pub use snapshot::Snapshot;
pub use store::{Chunk, Cursor, Head, Store};
pub use stored::Stored;

use super::context::Context;
use super::{PeerAnswer, Receipt, Run};
use crate::{Frontier, Generation, LogId, Position, TmId};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Replica {
    copies: Vec<LogCopy>,
    store: Store,
    pub(super) claims: Claims,
    /// Everything that this replica knows to be decided, whether it has the entries or not.
    known: Frontier,
    /// The bytes of each write that is not yet on disk, by its number.
    unflushed: VecDeque<(u64, usize)>,
    unflushed_bytes: usize,
    bytes_since_checkpoint: usize,
    is_checkpointing: bool,
}

impl Replica {
    pub(super) fn new(tm_count: usize) -> Self {
        Replica {
            copies: vec![LogCopy::default(); tm_count],
            store: Store::default(),
            claims: Claims::default(),
            known: Frontier::default(),
            unflushed: VecDeque::new(),
            unflushed_bytes: 0,
            bytes_since_checkpoint: 0,
            is_checkpointing: false,
        }
    }

    pub(super) fn store(&self) -> &Store {
        &self.store
    }

    pub(super) fn applied(&self) -> &Frontier {
        self.store.applied()
    }

    pub(super) fn known(&self) -> &Frontier {
        &self.known
    }

    pub(super) fn copy(&self, tm: TmId) -> &LogCopy {
        static EMPTY: LazyLock<LogCopy> = LazyLock::new(LogCopy::default);
        self.copies.get(tm.index()).unwrap_or(&EMPTY)
    }

    /// Entries may name a TM that has joined before this one has heard so.
    fn make_room(&mut self, tm: TmId) {
        if self.copies.len() <= tm.index() {
            self.copies.resize(tm.index() + 1, LogCopy::default());
        }
    }

    /// The decided entries that are here, applied or not.
    pub(super) fn held(&self) -> Frontier {
        let mut held = Frontier::default();
        (0..).map(TmId).zip(&self.copies).for_each(|(tm, copy)| held.advance(tm, copy.decided()));
        held
    }

    /// How many decided entries are left to apply.
    pub(super) fn lag(&self) -> u64 {
        self.known.iter().map(|(tm, known)| known.length - self.applied().get(tm).length).sum()
    }

    pub(super) fn learn(&mut self, frontier: &Frontier) {
        frontier.iter().for_each(|(tm, position)| self.learn_position(tm, position));
    }

    pub(super) fn learn_position(&mut self, tm: TmId, position: Position) {
        self.make_room(tm);
        let copy = &mut self.copies[tm.index()];
        copy.learn(position);
        copy.learn(self.known.get(tm));
        self.known.advance(tm, position);
        self.known.advance(tm, copy.decided());
    }

    /// Takes note of all that a newly accepted run shows to be decided.
    fn learn_from(&mut self, tm: TmId, run: &Run) {
        self.learn_position(tm, run.decided);
        if let Some(last) = run.entries.last() {
            self.learn(&last.after);
        }
        // The log on disk must not outgrow its bound just because the TM keeps restarting.
        self.bytes_since_checkpoint += self.copy(tm).bytes_between(run.previous.length, run.end());
    }

    /// Stores `run`, fence or no fence. `generation` is the log that the sender is working on. A receipt
    /// that says `Holds` is true only after the next flush.
    pub(super) fn accept(
        &mut self,
        context: &mut Context,
        tm: TmId,
        generation: Generation,
        run: &Run,
    ) -> Receipt {
        self.learn_position(tm, run.decided);
        let copy = &mut self.copies[tm.index()];
        match copy.accept(run) {
            Err(_) => return Receipt::Lacks(copy.resume_length(generation)),
            Ok(None) => {}
            Ok(Some(new)) => {
                let size_bytes = copy.bytes_between(new.previous.length, new.end());
                self.learn_from(tm, &new);
                self.unflushed.push_back((context.write(DiskRecord::Entries(tm, new)), size_bytes));
                self.unflushed_bytes += size_bytes;
            }
        }
        Receipt::Holds(run.end())
    }

    /// Whether so much waits for the disk that no more entries should be taken on.
    pub(super) fn disk_is_behind(&mut self, context: &Context) -> bool {
        while let Some((_, size_bytes)) =
            self.unflushed.pop_front_if(|(write, _)| *write <= context.flushed())
        {
            self.unflushed_bytes -= size_bytes;
        }
        self.unflushed_bytes > context.limits.backlog_bytes
    }

    pub(super) fn handle_append(
        &mut self,
        context: &mut Context,
        from: TmId,
        generation: Generation,
        run: &Run,
    ) {
        if generation <= self.copy(from).fenced() {
            return context.answer(from, PeerAnswer::Refused { generation });
        }
        let copy = self.copy(from);
        let backlog_bytes = copy.bytes_between(self.applied().get(from).length, copy.decided().length);
        let resume = copy.resume_length(generation);
        // The TM's own entries are held back before they are executed, not here.
        let is_full = backlog_bytes > context.limits.backlog_bytes || self.disk_is_behind(context);
        let receipt = match is_full && from != context.me {
            true => Receipt::Lacks(resume),
            false => self.accept(context, from, generation, run),
        };
        context.answer_after_flush(from, PeerAnswer::Appended { generation, receipt });
    }

    pub(super) fn handle_fence(&mut self, context: &mut Context, from: TmId, log: LogId) {
        self.make_room(log.tm);
        let copy = &mut self.copies[log.tm.index()];
        if log.generation > copy.fenced() {
            copy.fence(log.generation);
            context.write(DiskRecord::Fence(log));
            self.bytes_since_checkpoint += size_of::<DiskRecord>();
        }
        context.answer_after_flush(from, PeerAnswer::Fenced { log, end: copy.end_of(log.generation) });
    }

    pub(super) fn handle_fetch(&self, context: &mut Context, from: TmId, log: LogId, after: u64) {
        let copy = self.copy(log.tm);
        // A sealer that is further behind catches up by pulling, as any replica does.
        if (copy.start().length..copy.length()).contains(&after) {
            let run = copy.run(after, copy.length(), context.limits.batch_bytes);
            context.answer(from, PeerAnswer::Fetched { log, run });
        }
    }

    pub(super) fn handle_copy(&mut self, context: &mut Context, from: TmId, log: LogId, run: &Run) {
        let receipt = self.accept(context, log.tm, log.generation, run);
        context.answer_after_flush(from, PeerAnswer::Copied { log, receipt });
    }

    /// Applies every decided entry whose turn has come, then drops what is no longer needed.
    pub(super) fn apply(&mut self, context: &Context, retained_bytes: usize) {
        let mut progress = true;
        while std::mem::take(&mut progress) {
            for (tm, copy) in (0..).map(TmId).zip(&self.copies) {
                for length in self.store.applied().get(tm).length + 1..=copy.decided().length {
                    let entry = copy.entry(length);
                    if !self.store.applied().covers(&entry.after) {
                        break;
                    }
                    self.store.apply(tm, length, entry);
                    // A TM's own updates took effect as it made them.
                    for update in entry.claims.iter().filter(|_| tm != context.me) {
                        self.claims.apply(context, update);
                    }
                    progress = true;
                }
            }
        }
        self.store.trim_records(context.limits.record_bytes);
        for (tm, copy) in (0..).map(TmId).zip(&mut self.copies) {
            copy.trim(self.store.applied().get(tm).length, retained_bytes);
        }
    }

    /// Adds a peer's checkpoint to what is here.
    pub(super) fn install(&mut self, context: &mut Context, store: Store) {
        self.store.merge(store);
        let applied = self.applied().clone();
        applied.iter().for_each(|(tm, _)| self.make_room(tm));
        applied.iter().for_each(|(tm, position)| self.copies[tm.index()].skip_to(position));
        self.learn(&applied);
        // It counts as a full backlog, so that no second one is fetched before it is on disk.
        let size_bytes = context.limits.backlog_bytes + 1;
        let write = self.checkpoint(context, true);
        self.unflushed.push_back((write, size_bytes));
        self.unflushed_bytes += size_bytes;
    }

    /// Writes a checkpoint once the log on disk is long enough to be worth replacing.
    pub(super) fn checkpoint_if_due(&mut self, context: &mut Context) {
        let due_bytes = context.limits.checkpoint_bytes.max(self.store.footprint_bytes());
        if self.bytes_since_checkpoint >= due_bytes && !self.is_checkpointing {
            self.checkpoint(context, false);
        }
    }

    pub(super) fn handle_checkpoints_stored(&mut self) {
        self.is_checkpointing = false;
    }

    fn checkpoint(&mut self, context: &mut Context, is_barrier: bool) -> u64 {
        (self.bytes_since_checkpoint, self.is_checkpointing) = (0, true);
        context.write_checkpoint(Checkpoint::of(self, context.limits.batch_bytes, is_barrier))
    }
}
