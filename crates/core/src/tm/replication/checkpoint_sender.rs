//! Sends entries and checkpoints to the replicas that are catching up.
//!
//! Recent entries come from memory, and older ones from the journal. A checkpoint is for a replica that needs still older ones.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::replica::Replica;
use super::resend::Resend;
use crate::lease::Nonce;
use crate::level::Level;
use crate::limits::Limits;
use crate::tm::format::{Cursor, PeerAnswer, TransferId};
use crate::tm::output::{JournalRead, Outbox, Output};
use crate::tm::state::Store;
use crate::{Frontier, TmId};

#[derive(Clone, Debug)]
pub(crate) struct CheckpointSender {
    limits: Arc<Limits>,
    /// At most one checkpoint for each peer, kept until that peer stops asking.
    pinned: BTreeMap<TmId, Pinned>,
    last_transfer: TransferId,
}

#[derive(Clone, Debug)]
struct Pinned {
    id: TransferId,
    /// The store from `cursor` on. What lies before it is let go, or the pin would keep every value that is overwritten.
    store: Store,
    /// Where the chunk that was sent last begins, and where the next one does.
    cursor: Cursor,
    next: Option<Cursor>,
    used_at: Duration,
}

impl CheckpointSender {
    pub(crate) fn new(limits: Arc<Limits>, nonce: Nonce) -> Self {
        CheckpointSender { limits, pinned: BTreeMap::new(), last_transfer: TransferId { nonce, number: 0 } }
    }

    /// How many bytes of applied entries the replica should keep in memory.
    pub(crate) fn retained_bytes(&self, level: Level) -> usize {
        match self.pinned.is_empty() || level >= Level::SECOND {
            true => self.limits.retained_bytes,
            false => self.limits.transfer_retained_bytes,
        }
    }

    pub(crate) fn handle_tick(&mut self, now: Duration) {
        // A peer goes quiet while it merges and stores what it got, and then wants the entries after it.
        self.pinned.retain(|_, pinned| now - pinned.used_at < Resend::patience(self.limits.retry));
    }

    /// Answers a peer that has the entries of `held`, and wants those that follow.
    pub(crate) fn handle_pull(
        &mut self,
        replica: &Replica,
        outbox: &mut Outbox,
        (now, level): (Duration, Level),
        from: TmId,
        held: &Frontier,
    ) {
        match self.journal_read(replica, from, held).filter(|_| level >= Level::SECOND) {
            Some(read) => outbox.push(Output::ReadJournal(Box::new(read))),
            None => outbox.answer(from, self.pull_from_memory(replica, now, from, held)),
        }
    }

    /// The read that answers a pull, if memory lacks some of its entries and the journal has them all.
    fn journal_read(&self, replica: &Replica, from: TmId, held: &Frontier) -> Option<JournalRead> {
        let own = replica.held();
        let lacking = own
            .iter()
            .map(|(tm, own)| (tm, held.get(tm).length..own.length))
            .filter(|(_, it)| !it.is_empty());
        let (on_disk, in_memory): (Vec<_>, Vec<_>) =
            lacking.partition(|(tm, lengths)| lengths.start < replica.copy(*tm).start().length);
        let firsts = on_disk.iter().map(|(tm, lengths)| (*tm, lengths.start));
        let stretches = replica.journal.stretches_after(firsts, self.limits.window_bytes / 2)?;
        // The other logs go only as far as they had then, since the peer could not yet apply more of them.
        let (ends, share_bytes) =
            (&stretches.last()?.ends, self.limits.batch_bytes.div_ceil(in_memory.len().max(1)));
        // A message has room for one large entry, whether from the journal or from memory.
        let read_bytes: usize = stretches.iter().map(|stretch| stretch.bytes.len()).sum();
        let (mut batches, mut total_bytes) =
            (Vec::new(), read_bytes.saturating_sub(self.limits.window_bytes));
        for (tm, lengths) in in_memory {
            let batch = replica.copy(tm).batch(lengths.start, lengths.end.min(ends.get(tm)), share_bytes);
            if total_bytes <= 2 * self.limits.batch_bytes && !batch.entries.is_empty() {
                total_bytes += replica.copy(tm).bytes_between(lengths.start, batch.end());
                batches.push((tm, batch));
            }
        }
        let stretches = stretches.into_iter().map(|stretch| (stretch.records, stretch.ends.0)).collect();
        Some(JournalRead::new(from, stretches, on_disk, batches))
    }

    fn pull_from_memory(
        &mut self,
        replica: &Replica,
        now: Duration,
        from: TmId,
        held: &Frontier,
    ) -> PeerAnswer {
        let own = replica.held();
        let lacking = own.iter().filter(|&(tm, position)| held.get(tm).length < position.length);
        let mut lacking: Vec<TmId> = lacking.map(|(tm, _)| tm).collect();
        // Large entries leave no room for every log. Those that the caller can apply go first, or a busy log would
        // keep out the entries that its own depend on.
        lacking.sort_by_key(|&tm| {
            let (copy, after) = (replica.copy(tm), held.get(tm).length);
            after >= copy.start().length && !held.covers(&copy.entry(after + 1).after)
        });
        // Logs depend on each other, so the caller can apply more if it gets some of each.
        let share_bytes = self.limits.batch_bytes.div_ceil(lacking.len().max(1));
        let (mut batches, mut gone, mut total_bytes) = (Vec::new(), false, 0);
        for tm in lacking {
            let (copy, after) = (replica.copy(tm), held.get(tm).length);
            if after < copy.start().length {
                gone = true;
            } else if total_bytes <= 2 * self.limits.batch_bytes {
                let batch = copy.batch(after, copy.decided().length, share_bytes);
                total_bytes += copy.bytes_between(after, batch.end());
                batches.push((tm, batch));
            }
        }
        if let Some(pinned) = self.pinned.get_mut(&from).filter(|_| total_bytes >= share_bytes && !gone) {
            pinned.used_at = now;
        }
        PeerAnswer::Pulled { batches, gone }
    }

    /// The first chunk of a checkpoint of `store`, for a peer that has `applied` so much.
    pub(crate) fn handle_begin(
        &mut self,
        store: &Store,
        now: Duration,
        from: TmId,
        applied: &Frontier,
    ) -> Option<PeerAnswer> {
        // The call may be a repeat, which must not replace the checkpoint of a transfer that is under way.
        let is_of_use = |pinned: &Pinned| {
            !applied.covers(pinned.store.applied())
                && (pinned.cursor == Cursor::Head || now - pinned.used_at < self.limits.patience)
        };
        if !self.pinned.get(&from).is_some_and(is_of_use) {
            self.last_transfer.number += 1;
            let (id, store) = (self.last_transfer, store.clone());
            self.pinned.insert(from, Pinned { id, store, cursor: Cursor::Head, next: None, used_at: now });
        }
        self.handle_continue(now, from, self.pinned[&from].id, Cursor::Head)
    }

    /// The chunk at `cursor`, if the checkpoint of `transfer` still has it.
    pub(crate) fn handle_continue(
        &mut self,
        now: Duration,
        from: TmId,
        transfer: TransferId,
        cursor: Cursor,
    ) -> Option<PeerAnswer> {
        let pinned = self.pinned.get_mut(&from).filter(|pinned| pinned.id == transfer)?;
        if pinned.next.as_ref() == Some(&cursor) {
            pinned.store.forget_before(&cursor);
        } else if pinned.cursor != cursor {
            return None;
        }
        let (chunk, next) = pinned.store.chunk(&cursor, self.limits.batch_bytes);
        (pinned.cursor, pinned.next, pinned.used_at) = (cursor.clone(), next.clone(), now);
        Some(PeerAnswer::Transferred { transfer, cursor, chunk, next })
    }
}
