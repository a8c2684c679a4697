//! The messages from other TMs, each handed to the part that it concerns.

use super::parts::Node;
use crate::level::Level;
use crate::tm::expiry::Expirer;
use crate::tm::format::{Call, PeerAnswer, PeerCall, PeerMessage};
use crate::tm::output::CrashPoint;
use crate::tm::replication::ReceivedChunk;
use crate::tm::requests::{Caller, Request, Route, Sender, State};
use crate::tm::watches::Freshness;
use crate::{LogId, TmId};

impl Node {
    /// Takes a message from a TM.
    pub fn handle_peer(&mut self, from: TmId, message: PeerMessage) {
        self.status.needs_pass = true;
        match message {
            // The sender has just joined, and will call again once this TM has heard so.
            _ if from.index() >= self.members.tm_count() => {}
            PeerMessage::Call(call) => self.handle_call(from, call),
            PeerMessage::Answer(answer) => self.handle_answer(from, answer),
        }
    }

    fn handle_call(&mut self, from: TmId, call: PeerCall) {
        // A replica that is behind would take every new session for one that has ended.
        if matches!(call, PeerCall::CheckSessions { .. }) && self.freshness() == Freshness::Stale {
            return;
        }
        let lease_count = self.held_count();
        let Self { replica, outbox, checkpoint_sender: sender, .. } = self;
        let now = self.clock.now();
        match call {
            PeerCall::Ping { nonce, round, known, catching_up } => {
                replica.learn(&known);
                self.laggards.handle_ping(now, from, catching_up.filter(|_| from != self.members.me));
                let (known, fenced) = (replica.known().clone(), replica.copy(from).fenced());
                let wall_ns = self.members.at_level_2(self.clock.wall_ns());
                let load = self
                    .members
                    .at_level_2(&self.own)
                    .and_then(|own| own.as_ref()?.load(replica, &self.lms, from));
                outbox.answer(
                    from,
                    PeerAnswer::Pong { nonce, round, known, fenced, lease_count, wall_ns, load },
                );
            }
            PeerCall::Append { generation, batch } => {
                replica.handle_append(outbox, now, LogId { tm: from, generation }, &batch)
            }
            PeerCall::Fence { log } => {
                replica.handle_fence(outbox, now, from, log);
                self.handle_own_fence(self.replica.own_fenced());
            }
            PeerCall::Fetch { log, after } => replica.handle_fetch(outbox, from, log, after),
            PeerCall::Copy { log, batch } => replica.handle_copy(outbox, now, from, log, &batch),
            PeerCall::Pull { held, known } => {
                replica.learn(&known);
                sender.handle_pull(replica, outbox, (now, self.members.level), from, &held);
            }
            PeerCall::BeginTransfer { applied } => {
                sender
                    .handle_begin(replica.store(), now, from, &applied)
                    .into_iter()
                    .for_each(|it| outbox.answer(from, it));
            }
            PeerCall::ContinueTransfer { transfer, cursor } => {
                sender
                    .handle_continue(now, from, transfer, cursor)
                    .into_iter()
                    .for_each(|it| outbox.answer(from, it));
            }
            PeerCall::Forward { nonce, calls } => {
                self.admit(Sender { tm: from, nonce, route: Route::Forward }, calls)
            }
            PeerCall::Remote { nonce, calls } => {
                self.admit(Sender { tm: from, nonce, route: Route::Remote }, calls)
            }
            PeerCall::Barrier { keys, ranges } => self.barrier.handle_raised(&self.clock, keys, ranges),
            PeerCall::Wanted { keys } => self.router.handle_wanted(from, keys),
            PeerCall::Pause { log, number, frontier } => {
                replica.learn(&frontier);
                self.catch_up.want(&frontier);
                if let Some(own) = self.own.as_mut().filter(|own| own.writer.log() == log) {
                    own.pauses.handle_pause(now, from, number, frontier);
                }
            }
            PeerCall::Watch { nonce, requests } => {
                let (source, detector) = (&mut self.source, &mut self.detector);
                requests.into_iter().for_each(|it| source.handle_request(detector, now, (from, nonce), it));
            }
            PeerCall::Watching => self.delivery.handle_watching(now, from),
            PeerCall::Decided { known } => replica.learn(&known),
            PeerCall::CheckSessions { sessions } => {
                Expirer::handle_check(&self.members, replica.store(), outbox, from, sessions)
            }
            PeerCall::SessionsEnded { sessions } => {
                self.expirer.handle_sessions_ended(&self.members, replica.store(), &sessions)
            }
        }
    }

    fn admit(&mut self, sender: Sender, calls: Vec<Call>) {
        for Call { number, work } in calls {
            let request = Request::arrived(&self.members, &self.clock, Caller::Tm(sender, number), work);
            if let Some(request) = self.requests.replies.admit(&mut self.outbox, request) {
                self.requests.wait(self.clock.now(), request, State::Ready);
            }
        }
    }

    fn handle_answer(&mut self, from: TmId, answer: PeerAnswer) {
        let Self { replica, outbox, sealer, catch_up, members, .. } = self;
        let now = self.clock.now();
        match answer {
            PeerAnswer::Pong { nonce, round, known, fenced, lease_count, wall_ns, load } => {
                replica.learn(&known);
                self.router.handle_lease_count(from, lease_count);
                // The fence comes first, so that only "not fenced" can confirm a read.
                self.handle_own_fence(fenced);
                // Rounds count from 1 at each start, so an answer to an earlier start would seem fresh.
                if nonce == self.members.nonce {
                    self.detector.handle_pong(&self.members, &mut self.clock, from, round, load);
                    if let Some(wall_ns) = wall_ns.filter(|_| self.members.level >= Level::SECOND) {
                        self.clock.quorum.handle_reading(&self.members, now, from, round, wall_ns);
                    }
                }
            }
            PeerAnswer::Appended { generation, receipt } => {
                if let Some(own) = self.own.as_mut().filter(|own| own.writer.log().generation == generation) {
                    if from == members.me {
                        outbox.reach(CrashPoint::AfterFlush);
                    }
                    own.writer.handle_receipt(replica, members, now, from, receipt);
                }
            }
            PeerAnswer::Refused { generation } => self.handle_own_fence(generation),
            PeerAnswer::Fenced { log, end } => sealer.handle_fenced(from, log, end),
            PeerAnswer::Fetched { log, batch } => sealer.handle_fetched(replica, outbox, now, log, &batch),
            PeerAnswer::Copied { log, receipt } => sealer.handle_copied(now, from, log, receipt),
            PeerAnswer::Pulled { batches, gone } => {
                catch_up.handle_pulled(replica, outbox, (now, members.level), from, &batches, gone)
            }
            PeerAnswer::Transferred { transfer, cursor, chunk, next } => {
                let chunk = ReceivedChunk { from, transfer, cursor, chunk, next };
                if let Some(applied) = catch_up.handle_chunk(replica, outbox, now, chunk) {
                    self.handle_applied(&applied);
                }
            }
            PeerAnswer::ForwardResults { nonce, results } => {
                self.requests.handle_forward_results(outbox, nonce, results)
            }
            PeerAnswer::RemoteResults { nonce, results, stamps } => {
                self.coordinator.handle_stamp_bounds(members, from, stamps);
                for result in results {
                    self.coordinator.handle_result(members, outbox, now, (from, nonce), result);
                }
                self.requests.handle_commit_updates(outbox, self.coordinator.take_updates());
            }
            PeerAnswer::Watched { nonce, replies } => {
                for (number, reply) in replies.into_iter().filter(|_| nonce == members.nonce) {
                    self.relay.handle_reply(outbox, number, reply);
                }
            }
            PeerAnswer::Paused { log, number, frontier, has_waiting } => {
                replica.learn(&frontier);
                catch_up.want(&frontier);
                self.own
                    .iter_mut()
                    .for_each(|own| own.pauses.handle_paused(log, number, &frontier, has_waiting));
            }
        }
    }
}
