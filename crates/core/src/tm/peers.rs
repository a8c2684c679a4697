//! Which TMs are in reach, and the rounds that find out.
//!
//! A round is a `Ping` to every TM. Only answers count, so "in reach" means that talk goes both ways.
//! Whoever needs a majority to have answered *after* some moment takes [`Peers::next_round`] then, and waits
//! for [`Peers::confirmed`] to get there. All who ask while one round is out share the next.

use std::time::Duration;

use super::context::Context;
use super::{PeerCall, Round};
use crate::lease::Nonce;
use crate::{Frontier, ServerId, TmId};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Peers {
    peers: Vec<Peer>,
    sent: Round,
    sent_at: Option<Duration>,
    confirmed: Round,
    wanted: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Peer {
    answered: Round,
    heard_at: Option<Duration>,
}

impl Peers {
    pub(super) fn new(tm_count: usize) -> Self {
        let peers = vec![Peer::default(); tm_count];
        Peers { peers, sent: Round(0), sent_at: None, confirmed: Round(0), wanted: false }
    }

    pub(super) fn make_room(&mut self, tm_count: usize) {
        self.peers.resize(tm_count, Peer::default());
    }

    /// The store may name a TM that has joined before this one has heard so.
    pub(super) fn reaches(&self, context: &Context, tm: TmId) -> bool {
        let is_heard = |peer: &Peer| context.reaches(ServerId::Tm(tm), peer.heard_at);
        tm == context.me || self.peers.get(tm.index()).is_some_and(is_heard)
    }

    pub(super) fn has_majority(&self, context: &Context) -> bool {
        context.tms().filter(|&tm| self.reaches(context, tm)).count() >= context.majority()
    }

    /// A round that has not been sent yet, and soon will be.
    pub(super) fn next_round(&mut self) -> Round {
        self.wanted = true;
        Round(self.sent.0 + 1)
    }

    /// The latest round that a majority has answered.
    pub(super) fn confirmed(&self) -> Round {
        self.confirmed
    }

    pub(super) fn handle_pong(&mut self, context: &mut Context, from: TmId, nonce: Nonce, round: Round) {
        // Rounds count from 1 at each start, so an answer to an earlier start would seem fresh.
        let peer = &mut self.peers[from.index()];
        if nonce == context.nonce && round > peer.answered {
            context.pace.handle_pong(context.now, from, round);
            *peer = Peer { answered: round, heard_at: Some(context.now) };
            self.confirmed = context.reached_by_majority(|tm| self.peers[tm.index()].answered);
        }
    }

    pub(super) fn handle_link_down(&mut self, tm: TmId) {
        self.peers[tm.index()].heard_at = None;
    }

    /// Makes the next heartbeat due at once.
    pub(super) fn hurry(&mut self) {
        self.sent_at = None;
    }

    pub(super) fn advance(&mut self, context: &mut Context, known: &Frontier) {
        let heartbeat_is_due = self.sent_at.is_none_or(|at| context.since(at) >= context.limits.heartbeat);
        if heartbeat_is_due || (self.wanted && self.confirmed == self.sent) {
            self.sent.0 += 1;
            self.sent_at = Some(context.now);
            self.wanted = false;
            context.pace.handle_ping(context.now, self.sent);
            for tm in context.tms() {
                context.call(
                    tm,
                    PeerCall::Ping { nonce: context.nonce, round: self.sent, known: known.clone() },
                );
            }
        }
    }
}
