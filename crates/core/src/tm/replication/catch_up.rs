//! Gets a replica the decided entries that it lacks, from any peer, since their writer may be gone.
//!
//! The replica pulls entries while a peer still has them, in memory or in its journal. It takes a checkpoint in chunks once they
//! are gone from every peer in reach. Either way one call is out at a time, and the peers are tried in turn.

use std::collections::BTreeSet;
use std::time::Duration;

use super::replica::Replica;
use super::resend::Resend;
use crate::level::Level;
use crate::tm::cluster::Members;
use crate::tm::format::{CatchingUp, Chunk, Cursor, EntryBatch, PeerCall, TransferId};
use crate::tm::output::Outbox;
use crate::tm::state::{Applied, Store};
use crate::{Event, Frontier, LogId, TmId};

#[derive(Clone, Debug)]
pub(crate) struct CatchUp {
    /// The frontier that this replica should hold by now. Entries that were decided a moment ago are probably
    /// on their way.
    target: Frontier,
    known_at_last_tick: Frontier,
    /// The peer to ask, as an index.
    turn: usize,
    call: Resend,
    /// How long a transfer may make no progress.
    patience: Duration,
    /// How many peers had nothing to give since the last tick.
    misses: usize,
    /// The peers that have said, since the last progress, that some of the entries are gone.
    lost_at: BTreeSet<TmId>,
    transfer: Option<Transfer>,
    transfer_count: u32,
    has_caught_up: bool,
}

/// A checkpoint that is being received.
#[derive(Clone, Debug)]
struct Transfer {
    sender: TmId,
    /// The sender's name for the transfer, which is known from the first chunk on.
    id: Option<TransferId>,
    cursor: Cursor,
    store: Store,
    chunk_count: u64,
    progress_at: Duration,
}

/// The chunk at `cursor` of a peer's checkpoint, and where the next one starts.
pub(crate) struct ReceivedChunk {
    pub(crate) from: TmId,
    pub(crate) transfer: TransferId,
    pub(crate) cursor: Cursor,
    pub(crate) chunk: Chunk,
    pub(crate) next: Option<Cursor>,
}

impl CatchUp {
    /// `retry` is how long a call first goes unanswered before it is made again.
    pub(crate) fn new(retry: Duration) -> Self {
        let (target, known_at_last_tick, lost_at) = Default::default();
        let (call, patience) = (Resend::new(retry), Resend::patience(retry));
        CatchUp {
            target,
            known_at_last_tick,
            turn: 0,
            call,
            patience,
            misses: 0,
            lost_at,
            transfer: None,
            transfer_count: 0,
            has_caught_up: false,
        }
    }

    pub(crate) fn is_receiving_checkpoint(&self) -> bool {
        self.transfer.is_some()
    }

    pub(crate) fn handle_caught_up(&mut self) {
        self.has_caught_up = true;
    }

    /// What to tell the peers while this replica is behind.
    pub(crate) fn progress(&self, replica: &Replica) -> CatchingUp {
        let mut held = replica.held();
        self.transfer.iter().for_each(|transfer| held.merge(transfer.store.applied()));
        let chunk_count = self.transfer.as_ref().map(|transfer| transfer.chunk_count);
        // A replica that needs one checkpoint after another is too slow for any slowdown to help.
        CatchingUp { held, chunk_count, asks_for_slowdown: !self.has_caught_up && self.transfer_count <= 2 }
    }

    /// Asks for `frontier` without delay, because something waits for it.
    pub(crate) fn want(&mut self, frontier: &Frontier) {
        self.target.merge(frontier);
    }

    pub(crate) fn handle_tick(&mut self, known: &Frontier) {
        self.target.merge(&std::mem::replace(&mut self.known_at_last_tick, known.clone()));
        self.misses = 0;
    }

    /// Takes the answer to a `Pull`. `gone` says that some of the entries are only in a checkpoint now.
    pub(crate) fn handle_pulled(
        &mut self,
        replica: &mut Replica,
        outbox: &mut Outbox,
        (now, level): (Duration, Level),
        from: TmId,
        batches: &[(TmId, EntryBatch)],
        gone: bool,
    ) {
        let before = replica.held();
        for (tm, batch) in batches {
            replica.accept(outbox, now, LogId { tm: *tm, generation: batch.decided.generation }, batch);
        }
        if self.transfer.is_some() || !self.call.is_out() || from.index() != self.turn {
            return;
        }
        self.call.handle_answered(now);
        if gone {
            self.lost_at.insert(from);
            // Another peer is worth asking only once journals serve entries.
            self.turn += usize::from(level >= Level::SECOND);
        } else if replica.held() == before {
            self.handle_miss();
        } else {
            self.lost_at.clear();
        }
    }

    /// Takes a chunk of a checkpoint. After the last one, returns what installing the checkpoint did.
    pub(crate) fn handle_chunk(
        &mut self,
        replica: &mut Replica,
        outbox: &mut Outbox,
        now: Duration,
        ReceivedChunk { from, transfer: id, cursor, chunk, next }: ReceivedChunk,
    ) -> Option<Applied> {
        let transfer = self.transfer.as_mut()?;
        // Chunks of two checkpoints must never be mixed, nor one left out.
        if from != transfer.sender || cursor != transfer.cursor || *transfer.id.get_or_insert(id) != id {
            return None;
        }
        self.call.handle_answered(now);
        transfer.store.absorb_beside(chunk, replica.store());
        transfer.chunk_count += 1;
        if let Some(next) = next {
            (transfer.cursor, transfer.progress_at) = (next, now);
            return None;
        }
        let Transfer { store, .. } = self.transfer.take()?;
        if replica.applied().covers(store.applied()) {
            // The sender holds entries that it cannot apply yet, or the call that asked for this was old.
            self.handle_miss();
            return None;
        }
        self.transfer_count += 1;
        let applied = replica.install(outbox, store);
        outbox.emit(Event::CheckpointReceived { from });
        Some(applied)
    }

    fn handle_miss(&mut self) {
        self.turn += 1;
        self.misses += 1;
    }

    /// The call to make now, if any. `reaches` says whether a TM is in reach, and `is_sending` whether large entries
    /// are on their way from it.
    pub(crate) fn poll_call(
        &mut self,
        replica: &Replica,
        members: &Members,
        now: Duration,
        reaches: impl Fn(TmId) -> bool,
        is_sending: impl Fn(TmId) -> bool,
    ) -> Option<(TmId, PeerCall)> {
        let is_stuck = |transfer: &mut Transfer| {
            !reaches(transfer.sender) || now - transfer.progress_at >= self.patience
        };
        if self.transfer.take_if(is_stuck).is_some() || (self.call.expire(now) && self.transfer.is_none()) {
            self.turn += 1;
        }
        if self.call.is_out() {
            return None;
        }
        let (peer, call) = match &self.transfer {
            Some(Transfer { sender, id: None, .. }) => {
                (*sender, PeerCall::BeginTransfer { applied: replica.applied().clone() })
            }
            Some(Transfer { sender, id: Some(id), cursor, .. }) => {
                (*sender, PeerCall::ContinueTransfer { transfer: *id, cursor: cursor.clone() })
            }
            None => {
                if replica.applied().covers(&self.target) {
                    self.lost_at.clear();
                    return None;
                }
                // To pull entries that are on their way would double the load that makes them late.
                let mut held = replica.held();
                for (tm, position) in replica.known().iter().filter(|&(tm, _)| is_sending(tm)) {
                    held.advance(tm, position);
                }
                let has_asked_all = self.misses >= members.other_voters().count();
                if held.covers(&self.target) || has_asked_all || replica.disk_is_behind() {
                    return None;
                }
                let later = members.other_voters().filter(|tm| tm.index() >= self.turn);
                let peer = later.chain(members.other_voters()).find(|&tm| reaches(tm))?;
                // The turn has come round to a peer that lacks the entries, so no other has had them.
                if self.lost_at.contains(&peer) {
                    let (cursor, store) = (Cursor::Head, Store::default());
                    self.lost_at.clear();
                    self.transfer = Some(Transfer {
                        sender: peer,
                        id: None,
                        cursor,
                        store,
                        chunk_count: 0,
                        progress_at: now,
                    });
                    (peer, PeerCall::BeginTransfer { applied: replica.applied().clone() })
                } else {
                    (peer, PeerCall::Pull { held, known: replica.known().clone() })
                }
            }
        };
        self.turn = peer.index();
        self.call.handle_called(now);
        Some((peer, call))
    }
}
