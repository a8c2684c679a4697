//! Gets a replica the decided entries that it lacks, from any peer, since their writer may be gone.
//!
//! It pulls entries while a peer still has them, and takes a checkpoint in chunks when they are gone.
//! Either way one call is out at a time, and the peers are tried in turn.

use std::time::Duration;

use super::context::Context;
use super::peers::Peers;
use super::replica::{Chunk, Cursor, Replica, Store};
use super::{PeerCall, Run, TransferId};
use crate::{Event, Frontier, TmId};

/// The side of a replica that is behind.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct CatchUp {
    /// What should be here by now. Entries that were decided a moment ago are probably on their way.
    target: Frontier,
    known_at_last_tick: Frontier,
    /// The peer that was asked last, as an index.
    turn: usize,
    state: State,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
enum State {
    #[default]
    Idle,
    Pulling {
        called_at: Duration,
    },
    Receiving(Box<Transfer>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Transfer {
    donor: TmId,
    /// Known from the first chunk on.
    id: Option<TransferId>,
    cursor: Cursor,
    store: Store,
    called_at: Option<Duration>,
    progress_at: Duration,
}

impl CatchUp {
    pub(super) fn is_receiving_checkpoint(&self) -> bool {
        matches!(self.state, State::Receiving(_))
    }

    /// Asks for `frontier` without delay, because something waits for it.
    pub(super) fn want(&mut self, frontier: &Frontier) {
        self.target.merge(frontier);
    }

    pub(super) fn handle_tick(&mut self, replica: &Replica) {
        self.target.merge(&std::mem::replace(&mut self.known_at_last_tick, replica.known().clone()));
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
        if !matches!(self.state, State::Pulling { .. }) {
            return;
        }
        if gone {
            let (cursor, store) = (Cursor::Head, Store::default());
            let transfer =
                Transfer { donor: from, id: None, cursor, store, called_at: None, progress_at: context.now };
            self.state = State::Receiving(Box::new(transfer));
        } else if replica.held() != before || before.covers(&self.target) {
            (self.state, self.turn) = (State::Idle, from.index());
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
        let State::Receiving(transfer) = &mut self.state else { return };
        // Chunks of two checkpoints must never be mixed, nor one left out.
        if from != transfer.donor || cursor != transfer.cursor || *transfer.id.get_or_insert(id) != id {
            return;
        }
        transfer.store.absorb(chunk);
        if let Some(next) = next {
            (transfer.cursor, transfer.called_at, transfer.progress_at) = (next, None, context.now);
            return;
        }
        let store = std::mem::take(&mut transfer.store);
        self.state = State::Idle;
        if !replica.applied().covers(store.applied()) {
            replica.install(context, store);
            context.emit(Event::CheckpointReceived { from });
        }
    }

    pub(super) fn advance(&mut self, context: &mut Context, replica: &mut Replica, peers: &Peers) {
        match &mut self.state {
            State::Pulling { called_at } if context.since(*called_at) < context.limits.retry => return,
            State::Receiving(transfer) if context.since(transfer.progress_at) < context.limits.patience => {
                return transfer.advance(context, replica);
            }
            State::Pulling { .. } | State::Receiving(_) => {
                (self.state, self.turn) = (State::Idle, self.turn + 1)
            }
            State::Idle => {}
        }
        if replica.applied().covers(&self.target) {
            return;
        }
        let held = replica.held();
        if held.covers(&self.target) || replica.disk_is_behind(context) {
            return;
        }
        let mut in_turn = context.tms().chain(context.tms()).skip(self.turn % context.tm_count);
        if let Some(peer) = in_turn.find(|&tm| tm != context.me && peers.reaches(context, tm)) {
            context.call(peer, PeerCall::Pull { held, known: replica.known().clone() });
            (self.state, self.turn) = (State::Pulling { called_at: context.now }, peer.index());
        }
    }
}

impl Transfer {
    fn advance(&mut self, context: &mut Context, replica: &Replica) {
        if self.called_at.is_none_or(|at| context.since(at) >= context.limits.retry) {
            self.called_at = Some(context.now);
            let call = match self.id {
                None => PeerCall::BeginTransfer { applied: replica.applied().clone() },
                Some(transfer) => PeerCall::ContinueTransfer { transfer, cursor: self.cursor.clone() },
            };
            context.call(self.donor, call);
        }
    }
}
