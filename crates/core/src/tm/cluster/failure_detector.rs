//! The failure detector: which TMs are in reach, and the rounds of heartbeats that find out.
//!
//! A round is a `Ping` to every voter. Only answers count, so "in reach" means that messages pass both ways.
//!
//! Rounds also serve as Raft's read index does. Whoever needs a quorum to have answered *after* some moment
//! takes [`FailureDetector::next_round`] then, and waits for [`FailureDetector::confirmed`] to get there. All
//! who ask while one round is out share the next.

use std::time::Duration;

use super::clock::Clock;
use super::members::Members;
use crate::tm::format::{Load, Round};
use crate::{ServerId, TmId};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FailureDetector {
    peers: Vec<Peer>,
    heartbeat: Duration,
    sent: Round,
    sent_at: Option<Duration>,
    confirmed: Round,
    is_round_wanted: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Peer {
    answered: Round,
    heard_at: Option<Duration>,
    /// Whether its latest answer said that large entries are on their way here.
    is_sending: bool,
    /// When it last said that its releases are delayed.
    loaded_at: Option<Duration>,
    /// When it last said that its work stalls servers.
    stalling_at: Option<Duration>,
}

impl FailureDetector {
    pub(crate) fn new(tm_count: usize, heartbeat: Duration) -> Self {
        let (peers, sent) = (vec![Peer::default(); tm_count], Round(0));
        FailureDetector { peers, heartbeat, sent, sent_at: None, confirmed: sent, is_round_wanted: false }
    }

    pub(crate) fn make_room(&mut self, tm_count: usize) {
        self.peers.resize(tm_count, Peer::default());
    }

    /// Whether `tm` is in reach. The store may name a TM that has joined before this one has heard so.
    pub(crate) fn reaches(&self, members: &Members, clock: &Clock, tm: TmId) -> bool {
        let server = ServerId::Tm(tm);
        // A replica answers nothing while it encodes or decodes a large entry, be that its own or another TM's.
        let is_recent = |at: Option<Duration>| at.is_some_and(|at| clock.since(at) < clock.longest_silence());
        let may_be_busy =
            |peer: &Peer| is_recent(peer.heard_at) && self.peers.iter().any(|it| is_recent(it.stalling_at));
        let is_heard = |peer: &Peer| {
            !members.suspects(server) && (!clock.is_silent(server, peer.heard_at) || may_be_busy(peer))
        };
        tm == members.me || self.peers.get(tm.index()).is_some_and(is_heard)
    }

    pub(crate) fn has_quorum(&self, members: &Members, clock: &Clock) -> bool {
        members.voters().filter(|&tm| self.reaches(members, clock, tm)).count() >= members.quorum()
    }

    /// A round that has not been sent yet, and soon will be.
    pub(crate) fn next_round(&mut self) -> Round {
        self.is_round_wanted = true;
        Round(self.sent.0 + 1)
    }

    /// The latest round that has been sent.
    pub(crate) fn sent(&self) -> Round {
        self.sent
    }

    /// The latest round that a quorum has answered.
    pub(crate) fn confirmed(&self) -> Round {
        self.confirmed
    }

    /// Whether a quorum has answered `round`, and so has every other voter in reach.
    pub(crate) fn is_answered_by_all(&self, members: &Members, clock: &Clock, round: Round) -> bool {
        let has_answered =
            |tm: TmId| self.peers[tm.index()].answered >= round || !self.reaches(members, clock, tm);
        self.confirmed >= round && members.other_voters().all(has_answered)
    }

    /// Whether large entries of `tm` are on their way here.
    pub(crate) fn is_sending(&self, members: &Members, clock: &Clock, tm: TmId) -> bool {
        self.peers.get(tm.index()).is_some_and(|peer| peer.is_sending) && self.reaches(members, clock, tm)
    }

    /// When `tm` last said that large work delays its releases.
    pub(crate) fn loaded_at(&self, tm: TmId) -> Option<Duration> {
        self.peers.get(tm.index())?.loaded_at
    }

    /// Takes the answer to a round of this start of the TM.
    pub(crate) fn handle_pong(
        &mut self,
        members: &Members,
        clock: &mut Clock,
        from: TmId,
        round: Round,
        load: Option<Load>,
    ) {
        let (peer, now) = (&mut self.peers[from.index()], clock.now());
        if round > peer.answered {
            clock.latency.handle_pong(now, from, round);
            let is_sending = load.is_some_and(|load| load.is_sending);
            let loaded_at = load.filter(|load| load.delays_releases).map(|_| now).or(peer.loaded_at);
            let stalling_at = load.filter(|load| load.stalls_servers).map(|_| now).or(peer.stalling_at);
            *peer = Peer { answered: round, heard_at: Some(now), is_sending, loaded_at, stalling_at };
            self.confirmed = members.reached_by_quorum(|tm| self.peers[tm.index()].answered);
        }
    }

    pub(crate) fn handle_link_down(&mut self, tm: TmId) {
        self.peers[tm.index()].heard_at = None;
    }

    /// Makes the next heartbeat due at once.
    pub(crate) fn hurry(&mut self) {
        self.sent_at = None;
    }

    /// The round to send to every voter now, if one is due.
    pub(crate) fn poll_round(&mut self, clock: &mut Clock) -> Option<Round> {
        let (is_due, now) = (self.sent_at.is_none_or(|at| clock.since(at) >= self.heartbeat), clock.now());
        (is_due || (self.is_round_wanted && self.confirmed == self.sent)).then(|| {
            self.sent.0 += 1;
            (self.sent_at, self.is_round_wanted) = (Some(now), false);
            clock.latency.handle_ping(now, self.sent);
            self.sent
        })
    }
}
