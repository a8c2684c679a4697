//! Serves the replicas that are [catching up](super::catch_up).

use std::collections::BTreeMap;
use std::time::Duration;

use super::context::Context;
use super::replica::{Cursor, Replica, Store};
use super::resend::Resend;
use super::{PeerAnswer, TransferId};
use crate::{Frontier, TmId};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Donor {
    /// At most one checkpoint for each peer, kept until that peer stops asking.
    pinned: BTreeMap<TmId, Pinned>,
    transfer_count: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Pinned {
    id: TransferId,
    store: Store,
    used_at: Duration,
}

impl Donor {
    /// How many bytes of applied entries the replica should keep.
    pub(super) fn retained_bytes(&self, context: &Context) -> usize {
        match self.pinned.is_empty() {
            true => context.limits.retained_bytes,
            false => context.limits.transfer_retained_bytes,
        }
    }

    pub(super) fn handle_tick(&mut self, context: &Context) {
        // A peer goes quiet while it merges and stores what it got, and then wants the entries after it.
        self.pinned.retain(|_, pinned| context.since(pinned.used_at) < 2 * Resend::longest_wait(context));
    }

    pub(super) fn handle_pull(
        &mut self,
        context: &mut Context,
        replica: &Replica,
        from: TmId,
        held: &Frontier,
    ) {
        let own = replica.held();
        let lacking = own.iter().filter(|&(tm, position)| held.get(tm).length < position.length);
        let lacking: Vec<TmId> = lacking.map(|(tm, _)| tm).collect();
        // Logs depend on each other, so the caller can apply more if it gets some of each.
        let share_bytes = context.limits.batch_bytes.div_ceil(lacking.len().max(1));
        let (mut runs, mut gone, mut total_bytes) = (Vec::new(), false, 0);
        for tm in lacking {
            let (copy, after) = (replica.copy(tm), held.get(tm).length);
            if after < copy.start().length {
                gone = true;
            } else if total_bytes <= 2 * context.limits.batch_bytes {
                let run = copy.run(after, copy.decided().length, share_bytes);
                total_bytes += copy.bytes_between(after, run.end());
                runs.push((tm, run));
            }
        }
        if let Some(pinned) = self.pinned.get_mut(&from).filter(|_| total_bytes >= share_bytes && !gone) {
            pinned.used_at = context.now;
        }
        context.answer(from, PeerAnswer::Pulled { runs, gone });
    }

    pub(super) fn handle_begin(
        &mut self,
        context: &mut Context,
        replica: &Replica,
        from: TmId,
        applied: &Frontier,
    ) {
        // The call may be a repeat, which must not pull the checkpoint from under a transfer.
        if self.pinned.get(&from).is_none_or(|pinned| applied.covers(pinned.store.applied())) {
            self.transfer_count += 1;
            let id = TransferId { nonce: context.nonce, number: self.transfer_count };
            self.pinned.insert(from, Pinned { id, store: replica.store().clone(), used_at: context.now });
        }
        self.handle_continue(context, from, self.pinned[&from].id, Cursor::Head);
    }

    pub(super) fn handle_continue(
        &mut self,
        context: &mut Context,
        from: TmId,
        transfer: TransferId,
        cursor: Cursor,
    ) {
        if let Some(pinned) = self.pinned.get_mut(&from).filter(|pinned| pinned.id == transfer) {
            pinned.used_at = context.now;
            let (chunk, next) = pinned.store.chunk(&cursor, context.limits.batch_bytes);
            context.answer(from, PeerAnswer::Transferred { transfer, cursor, chunk, next });
        }
    }
}
