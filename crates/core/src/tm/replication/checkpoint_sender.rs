//! Sends entries and checkpoints to the replicas that are catching up.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::replica::Replica;
use super::resend::Resend;
use crate::lease::Nonce;
use crate::limits::Limits;
use crate::tm::format::{Cursor, PeerAnswer, TransferId};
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
    store: Store,
    used_at: Duration,
}

impl CheckpointSender {
    pub(crate) fn new(limits: Arc<Limits>, nonce: Nonce) -> Self {
        CheckpointSender { limits, pinned: BTreeMap::new(), last_transfer: TransferId { nonce, number: 0 } }
    }

    /// How many bytes of applied entries the replica should keep.
    pub(crate) fn retained_bytes(&self) -> usize {
        match self.pinned.is_empty() {
            true => self.limits.retained_bytes,
            false => self.limits.transfer_retained_bytes,
        }
    }

    pub(crate) fn handle_tick(&mut self, now: Duration) {
        // A peer goes quiet while it merges and stores what it got, and then wants the entries after it.
        self.pinned.retain(|_, pinned| now - pinned.used_at < Resend::patience(self.limits.retry));
    }

    /// The answer to a peer that has the entries of `held`, and wants those that follow.
    pub(crate) fn handle_pull(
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
        if self.pinned.get(&from).is_none_or(|pinned| applied.covers(pinned.store.applied())) {
            self.last_transfer.number += 1;
            self.pinned.insert(from, Pinned { id: self.last_transfer, store: store.clone(), used_at: now });
        }
        self.handle_continue(now, from, self.pinned[&from].id, Cursor::Head)
    }

    /// The chunk at `cursor`, if the checkpoint of `transfer` is still kept.
    pub(crate) fn handle_continue(
        &mut self,
        now: Duration,
        from: TmId,
        transfer: TransferId,
        cursor: Cursor,
    ) -> Option<PeerAnswer> {
        let pinned = self.pinned.get_mut(&from).filter(|pinned| pinned.id == transfer)?;
        pinned.used_at = now;
        let (chunk, next) = pinned.store.chunk(&cursor, self.limits.batch_bytes);
        Some(PeerAnswer::Transferred { transfer, cursor, chunk, next })
    }
}
