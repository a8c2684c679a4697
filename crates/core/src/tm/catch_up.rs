//! Gets a replica the decided entries that it lacks, from any peer, since their writer may be gone.
//!
//! It pulls entries while a peer still has them, and takes a checkpoint in chunks when they are gone.
//! Either way one call is out at a time, and the peers are tried in turn.

use std::time::Duration;

use super::context::Context;
use super::peers::Peers;
use super::replica::{Chunk, Cursor, Replica, Store};
use super::resend::Resend;
use super::{PeerCall, Run, TransferId};
use crate::{Event, Frontier, TmId};

/// The side of a replica that is behind.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct CatchUp {
    /// What should be here by now. Entries that were decided a moment ago are probably on their way.
    target: Frontier,
    known_at_last_tick: Frontier,
    /// The peer to ask, as an index.
    turn: usize,
    call: Resend,
    /// How many peers had nothing to give since the last tick.
    misses: usize,
    transfer: Option<Transfer>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Transfer {
    donor: TmId,
    /// Known from the first chunk on.
    id: Option<TransferId>,
    cursor: Cursor,
    store: Store,
    progress_at: Duration,
}

impl CatchUp {
    pub(super) fn is_receiving_checkpoint(&self) -> bool {
        self.transfer.is_some()
    }

    /// Asks for `frontier` without delay, because something waits for it.
    pub(super) fn want(&mut self, frontier: &Frontier) {
        self.target.merge(frontier);
    }

    pub(super) fn handle_tick(&mut self, replica: &Replica) {
        self.target.merge(&std::mem::replace(&mut self.known_at_last_tick, replica.known().clone()));
        self.misses = 0;
    }

    pub(super) fn handle_pulled(
        &mut self,
        context: &mut Context,
        replica: &mut Replica,
        from: TmId,
        runs: &[(TmId, Run)],
        gone: bool,
    ) {
        let before = replica.held();
        for (tm, run) in runs {
            replica.accept(context, *tm, run.decided.generation, run);
        }
        if self.transfer.is_some() || !self.call.is_out() || from.index() != self.turn {
            return;
        }
        self.call.handle_answered(context);
        if gone {
            let (cursor, store) = (Cursor::Head, Store::default());
            self.transfer = Some(Transfer { donor: from, id: None, cursor, store, progress_at: context.now });
        } else if replica.held() == before {
            self.turn += 1;
            self.misses += 1;
        }
    }

    pub(super) fn handle_chunk(
        &mut self,
        context: &mut Context,
        replica: &mut Replica,
        from: TmId,
        (id, cursor): (TransferId, Cursor),
        chunk: Chunk,
        next: Option<Cursor>,
    ) {
        let Some(transfer) = &mut self.transfer else { return };
        // Chunks of two checkpoints must never be mixed, nor one left out.
        if from != transfer.donor || cursor != transfer.cursor || *transfer.id.get_or_insert(id) != id {
            return;
        }
        self.call.handle_answered(context);
        transfer.store.absorb(chunk);
        if let Some(next) = next {
            (transfer.cursor, transfer.progress_at) = (next, context.now);
        } else if let Some(Transfer { store, .. }) = self.transfer.take()
            && !replica.applied().covers(store.applied())
        {
            replica.install(context, store);
            context.emit(Event::CheckpointReceived { from });
        } else {
            // The donor holds entries that it cannot apply yet, or the call that asked for this was old.
            self.turn += 1;
            self.misses += 1;
        }
    }

    pub(super) fn advance(&mut self, context: &mut Context, replica: &mut Replica, peers: &Peers) {
        let is_stuck = |transfer: &mut Transfer| {
            !peers.reaches(context, transfer.donor)
                || context.since(transfer.progress_at) >= 2 * Resend::longest_wait(context)
        };
        if self.transfer.take_if(is_stuck).is_some() || (self.call.expire(context) && self.transfer.is_none())
        {
            self.turn += 1;
        }
        if self.call.is_out() {
            return;
        }
        let (peer, call) = match &self.transfer {
            Some(Transfer { donor, id: None, .. }) => {
                (*donor, PeerCall::BeginTransfer { applied: replica.applied().clone() })
            }
            Some(Transfer { donor, id: Some(id), cursor, .. }) => {
                (*donor, PeerCall::ContinueTransfer { transfer: *id, cursor: cursor.clone() })
            }
            None => {
                let Some(peer) = self.peer_to_pull_from(context, replica, peers) else { return };
                (peer, PeerCall::Pull { held: replica.held(), known: replica.known().clone() })
            }
        };
        self.turn = peer.index();
        self.call.handle_called(context);
        context.call(peer, call);
    }

    fn peer_to_pull_from(&self, context: &Context, replica: &mut Replica, peers: &Peers) -> Option<TmId> {
        let is_behind = !replica.applied().covers(&self.target) && !replica.held().covers(&self.target);
        if !is_behind || self.misses >= context.others().count() || replica.disk_is_behind(context) {
            return None;
        }
        let mut in_turn = context.tms().filter(|tm| tm.index() >= self.turn).chain(context.tms());
        in_turn.find(|&tm| tm != context.me && peers.reaches(context, tm))
    }
}
