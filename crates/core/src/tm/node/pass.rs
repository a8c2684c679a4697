//! One pass: what a TM does after its inputs, as a list of phases.
//!
//! The order lets a transaction whose leases are held get from its arrival to the network in one pass, and from its
//! last receipt to its answer in another. Each phase says why it stands where it does.

use super::parts::Node;
use crate::level::Level;
use crate::tm::format::{PeerCall, TwoPhaseKey};
use crate::tm::output::Unavailable;
use crate::tm::requests::Router;
use crate::tm::state::Applied;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// Applies the decided entries. It comes first, since opening a log, using a grant and answering a write each wait
    /// for something to be applied.
    Apply,
    /// Checks the quorum, and closes or opens this TM's own log. It comes before `Execute`, so that a TM which may no
    /// longer write executes nothing.
    ManageLog,
    /// Answers what is proven, and makes the requests ready whose wait is over. It comes before `Screen`, because a
    /// request that has its proof keeps its answer even if the quorum is now gone.
    Wake,
    /// Takes the answers to this TM's expiries, and begins the next ones. It comes after `Wake`, which brings those answers,
    /// and before `Execute`, so that an expiry runs on the very state in which its keys were found.
    Expire,
    /// Answers retries from their records, and turns away what this TM cannot or should not run. It comes
    /// before `Execute`, where a forward would count as a use of its keys and keep them from following the
    /// load.
    Screen,
    /// Executes the requests whose leases are held. It comes before `Acquire`, which then sees only those that
    /// lack one.
    Execute,
    /// Forwards the remaining requests or asks for their leases, and begins to seal the logs that block them.
    Acquire,
    /// Closes the open entry and sends entries to the replicas. It comes after `Execute`, so that all the transactions
    /// of a pass share one entry and one flush.
    Replicate,
    /// Proposes the releases whose entries are committed. It comes after `Execute`, so that the transactions
    /// which asked for a grant run before the grant goes back.
    Release,
    /// Takes each seal as far as it can go.
    Seal,
    /// Pulls missing entries, and writes a checkpoint if one is due.
    CatchUp,
    /// Answers and relays the requests of watches. It comes after `Replicate`, so that entries leave first.
    Watch,
    /// Sends a round of heartbeats. It comes after `Execute`: a round proves only the reads that were executed
    /// before it.
    Heartbeat,
    /// Sends the commands, remote calls and results of the earlier phases. It comes last, so that they share messages.
    Send,
}

impl Phase {
    pub(crate) const PASS: [Phase; 14] = {
        use Phase::*;
        [
            Apply, ManageLog, Wake, Expire, Screen, Execute, Acquire, Replicate, Release, Seal, CatchUp,
            Watch, Heartbeat, Send,
        ]
    };
}

impl Node {
    pub(crate) fn run(&mut self, phase: Phase) {
        match phase {
            Phase::Apply => self.apply(),
            Phase::ManageLog => self.manage_log(),
            Phase::Wake => self.wake(),
            Phase::Expire => self.expire(),
            Phase::Screen => self.screen(),
            Phase::Execute => self.execute_ready(),
            Phase::Acquire => self.acquire(),
            Phase::Replicate => self.replicate(),
            Phase::Release => self.release(),
            Phase::Seal => self.seal(),
            Phase::CatchUp => self.catch_up(),
            Phase::Watch => self.serve_watches(),
            Phase::Heartbeat => self.heartbeat(),
            Phase::Send => self.send(),
        }
    }

    fn apply(&mut self) {
        for applied in self.replica.apply(self.checkpoint_sender.retained_bytes(self.members.level)) {
            self.handle_applied(&applied);
        }
        self.requests.replies.stamps =
            self.members.at_level_2(self.clock.quorum.bounds(self.replica.store().floor()));
    }

    /// Hands one step of the stream of committed changes to the parts that follow it.
    pub(super) fn handle_applied(&mut self, applied: &Applied) {
        self.claims.handle_applied(&self.limits, self.clock.now(), self.members.me, applied);
        if let Some(own) = &mut self.own {
            own.uncommitted.handle_applied(self.replica.store(), applied);
            if matches!(applied, Applied::Entry(it) if it.writer == self.members.me) {
                own.committed_at = self.clock.now();
            }
        }
        // The holders that wait for the end of an intent on a range learn from a heartbeat that it is committed.
        if matches!(applied, Applied::Entry(it) if it.writer == self.members.me && it.had_range_intents) {
            self.detector.hurry();
        }
        self.follow_rotation(applied);
        self.source.handle_applied(applied);
        if let Applied::Entry(entry) = applied {
            self.expirer.handle_entry(&self.members, self.replica.store(), &mut self.outbox, entry);
        }
    }

    fn wake(&mut self) {
        self.answer_proven();
        let Self { requests, replica, detector, members, clock, .. } = self;
        if let Some(own) = &self.own {
            let overlay = own.uncommitted.overlay();
            requests.wake_unblocked(|it| {
                overlay.two_phase_row(replica.store(), &TwoPhaseKey::Intent(it)).is_none()
            });
            if own.pauses.may_begin(clock.now()) {
                requests.wake_for_pause();
            }
        }
        if std::mem::take(&mut self.status.forwards_are_in_doubt) {
            requests.take_back_forwards(clock, |tm| detector.reaches(members, clock, tm));
        }
    }

    fn answer_proven(&mut self) {
        let committed = self.replica.applied().get(self.members.me).length;
        self.requests.answer_proven(&mut self.outbox, self.detector.confirmed(), committed);
    }

    fn screen(&mut self) {
        self.requests.answer_from_records(&mut self.outbox, self.replica.store());
        if !self.has_quorum() {
            let is_starting = self.status.had_quorum.is_none() && self.clock.now() < self.limits.silence;
            self.requests.abandon_executed();
            self.turn_away_leaseless(if is_starting {
                Unavailable::CatchingUp
            } else {
                Unavailable::NoTmMajority
            });
        } else if !self.is_in_service() {
            self.turn_away_leaseless(Unavailable::OutOfService);
        }
        let Self { requests, outbox, lms, members, clock, own, .. } = self;
        // Leases cannot move without the LMs.
        let can_yield = || lms.has_quorum(members, clock);
        Router::refuse_unwelcome(
            requests,
            outbox,
            clock.now(),
            own.as_ref().map(|own| &own.holder),
            can_yield,
        );
    }

    /// An entry costs each replica a message and a share of a flush, so it stays open while closing it would gain nothing: as
    /// long as the entry before it is being flushed, and until the next tick if it only has claims.
    fn holds_entry_open(&self) -> bool {
        let Some(own) = &self.own else { return false };
        let is_awaited = own.holder.is_releasing()
            || own.pauses.owes_answer()
            || self.status.ticked_at == self.clock.now();
        own.writer.awaits_flush(&self.replica) || (own.uncommitted.has_only_claims() && !is_awaited)
    }

    fn replicate(&mut self) {
        if !self.holds_entry_open() {
            self.close_entry(1);
        }
        if let Some(own) = &mut self.own {
            own.writer.replicate(&self.replica, &self.members, &mut self.outbox, self.clock.now());
        }
        // A retry that has just found its record in an applied entry needs nothing more.
        self.answer_proven();
    }

    fn release(&mut self) {
        if let Some(own) = &mut self.own {
            own.holder.let_go_of_idle(
                self.clock.now(),
                self.limits.lease_bytes,
                own.uncommitted.executed_length(),
            );
            own.holder.release(&mut self.lms, &mut self.outbox, self.clock.now(), self.replica.applied());
            self.end_lost_read_sets();
        }
    }

    fn seal(&mut self) {
        let (now, confirmed) = (self.clock.now(), self.detector.confirmed());
        for command in self.sealer.advance(&self.replica, &self.members, &mut self.outbox, now, confirmed) {
            self.lms.propose(now, command);
        }
    }

    fn catch_up(&mut self) {
        let Self { replica, members, clock, detector, outbox, .. } = self;
        let reaches = |tm| detector.reaches(members, clock, tm);
        let is_sending = |tm| detector.is_sending(members, clock, tm);
        if let Some((peer, call)) =
            self.catch_up.poll_call(replica, members, clock.now(), reaches, is_sending)
        {
            outbox.call(members, peer, call);
        }
        replica.checkpoint_if_due(outbox, members.level);
    }

    fn heartbeat(&mut self) {
        let Self { members, replica, outbox, .. } = self;
        if let Some(round) = self.detector.poll_round(&mut self.clock) {
            let is_behind = members.level >= Level::SECOND
                && (self.lag.is_far_behind() || self.catch_up.is_receiving_checkpoint());
            let (known, catching_up) =
                (replica.known().clone(), is_behind.then(|| self.catch_up.progress(replica)));
            let ping = PeerCall::Ping { nonce: members.nonce, round, known, catching_up };
            members.voters().for_each(|tm| outbox.call(members, tm, ping.clone()));
        }
    }

    fn send(&mut self) {
        let Self { members, outbox, clock, .. } = self;
        for (lm, call) in self.lms.poll_calls(members, clock) {
            outbox.call_lm(members, lm, call);
        }
        if let Some(own) = &mut self.own {
            let (context, has_waiting) =
                ((&*members, &*self.limits, clock.now()), self.requests.is_any_awaiting_intent());
            own.pauses.send(&own.uncommitted, self.replica.applied(), context, outbox, has_waiting);
        }
        self.coordinator.send(members, outbox, clock.now());
        self.requests.handle_commit_updates(outbox, self.coordinator.take_updates());
        self.requests.replies.send_results(outbox);
    }
}
