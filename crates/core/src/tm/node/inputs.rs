//! The inputs that come from the driver, from clients and from the LMs, and the way to the outputs.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::parts::Node;
use super::pass::Phase;
use crate::lease::Slot;
use crate::lease::format::Report;
use crate::level::Level;
use crate::limits::CLOCK_TOLERANCE;
use crate::membership::Membership;
use crate::tm::execution::check_stamp;
use crate::tm::format::{DiskRecord, Work};
use crate::tm::output::{Answer, CrashPoint, Output, Ticket, Unavailable};
use crate::tm::replication::RecoveryError;
use crate::tm::requests::{Caller, Request, State};
use crate::{Awaited, LmId, ServerId, Transaction, TransactionId};

impl Node {
    /// The next thing for the driver to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        // What the inputs have brought goes first, so that the disk writes new entries while the pass applies older ones.
        self.outbox.poll().or_else(|| self.poll_settled_output())
    }

    /// The next output, once the inputs so far have had their whole effect on the store.
    pub(crate) fn poll_settled_output(&mut self) -> Option<Output> {
        while self.status.needs_pass || self.outbox.has_message_to_self() {
            while let Some(message) = self.outbox.poll_message_to_self() {
                self.handle_peer(self.members.me, message);
            }
            self.status.needs_pass = false;
            Phase::PASS.into_iter().for_each(|phase| self.run(phase));
        }
        self.outbox.poll()
    }

    /// Takes the next record of the latest checkpoint.
    ///
    /// The claims in those records are not restored, since there is no telling how old they are.
    pub fn recover(&mut self, record: DiskRecord) -> Result<(), RecoveryError> {
        self.replica.recover(record)
    }

    /// Takes the next record that was written after that checkpoint. A driver that stays at format level 1 may give these to
    /// [`recover`](Self::recover) too.
    pub fn recover_logged(&mut self, record: DiskRecord) -> Result<(), RecoveryError> {
        self.replica.recover_logged(record)
    }

    /// Takes a client's transaction, which must have passed [`Transaction::check_size`] and
    /// [`RestoreMarks::check`](crate::RestoreMarks::check). One with extensions must have valid bounds and
    /// [expiries](Transaction::check_expiries), and is turned away at format level 1.
    pub fn handle_transaction(&mut self, ticket: Ticket, id: TransactionId, mut transaction: Transaction) {
        let Self { requests, outbox, coordinator, .. } = self;
        self.status.needs_pass = true;
        transaction.bind_idempotency_key("");
        if let Some(retried) = coordinator.find_retried(id, &transaction) {
            requests.handle_retry(
                outbox,
                retried.commit,
                retried.awaited,
                retried.answers_retry.then_some(ticket),
            );
            if retried.answers_retry {
                return;
            }
        }
        self.begin(Caller::Client(ticket), id, transaction);
    }

    /// Admits a whole transaction, and has it wait for the coordinator or for the next pass.
    pub(super) fn begin(&mut self, caller: Caller, id: TransactionId, transaction: Transaction) {
        let (now, is_in_service) = (self.clock.now(), self.is_in_service());
        let Self { requests, outbox, coordinator, .. } = self;
        let mut request = Request::arrived(&self.members, &self.clock, caller, Work::whole(id, transaction));
        request.trace(outbox, Awaited::Turn);
        let Some(request) = requests.replies.admit(outbox, request) else { return };
        // This check cannot be left to the next pass. A newcomer may be a voter by then, and would run another
        // partition's keys.
        if !is_in_service {
            return requests.replies.turn_away(outbox, request, Unavailable::OutOfService);
        }
        if request.transaction().extensions.is_some() && self.members.level < Level::SECOND {
            return requests.replies.turn_away(outbox, request, Unavailable::CatchingUp);
        }
        // Each retry would otherwise begin an attempt and abandon it, in the very logs that the restore needs.
        let (store, transaction) = (self.replica.store(), request.transaction());
        if store.is_restoring() && !transaction.keys().any(|key| key == store.restore_mark()) {
            let partitions = Vec::from_iter(self.members.placement().of_transaction(transaction));
            if partitions.len() > 1 && partitions.contains(&self.members.partition) {
                return requests.replies.turn_away(outbox, request, Unavailable::Restoring);
            }
        }
        let shows_steps = outbox.is_traced || outbox.crash_point.is_some() || self.router.has_per_slot_epochs;
        match coordinator.begin(
            &self.members,
            now,
            id,
            (request.transaction(), request.fingerprint),
            shows_steps,
        ) {
            Some(commit) => {
                requests.wait(now, request, State::Coordinating(commit));
                requests.handle_commit_updates(outbox, coordinator.take_updates());
            }
            None => match self.check_on_arrival(&request) {
                Ok(()) => self.requests.wait(now, request, State::Ready),
                Err(answer) => self.requests.replies.reply(&mut self.outbox, request, answer),
            },
        }
    }

    /// Refuses a bad stamp before its transaction can be forwarded, while the client can still be told that it has not
    /// run. A stamp that passes is judged again under the transaction's leases.
    fn check_on_arrival(&self, request: &Request) -> Result<(), Answer> {
        let (store, id, level) = (self.replica.store(), request.work.id, self.members.level);
        if level < Level::SECOND || request.transaction().is_read_only() {
            return Ok(());
        }
        let has_record = || {
            let uncommitted =
                self.own.as_ref().and_then(|own| own.uncommitted.overlay().recall(store, id, None));
            uncommitted.is_some() || store.retry_records().get(id).is_some()
        };
        // A TM that is cut off may have been removed. A floor in the future may then be its own alone, and every other TM
        // would refuse the stamps that it advises.
        let is_doubtful = |good_stamp_ns: u64| {
            good_stamp_ns > self.clock.wall_ns().saturating_add(CLOCK_TOLERANCE.as_nanos() as u64)
                && !self.lms.has_quorum(&self.members, &self.clock)
        };
        match check_stamp(store.retry_records(), &self.clock, &self.limits, level, id) {
            Err(Answer::BadStamp { expired: true, good_stamp_ns, .. }) if is_doubtful(good_stamp_ns) => {
                Ok(())
            }
            Err(answer @ Answer::BadStamp { .. }) if !has_record() => Err(answer),
            _ => Ok(()),
        }
    }

    /// Takes the cluster's format level. The driver must encode all later outputs at this level or a higher one. A TM
    /// that is told no level keeps to the first, where it has no quorum time and cannot tell two requests under one id
    /// apart.
    pub fn handle_level(&mut self, level: Level) {
        if level > self.members.level {
            self.members.level = level;
            self.hurry();
        }
    }

    /// Takes a message from an LM.
    pub fn handle_report(&mut self, from: LmId, report: Report) {
        self.status.needs_pass = true;
        if !self.lms.handle_report(&mut self.clock, from, report) {
            return;
        }
        const HAS_VIEW: &str = "a lease view has just come";
        let membership = self.lms.view().expect(HAS_VIEW).membership.clone();
        self.handle_membership(&membership);
        if self.members.handle_voters(&membership) {
            self.detector.hurry();
        }
        let (view, now) = (self.lms.view().expect(HAS_VIEW), self.clock.now());
        self.replica.learn(&view.frontier);
        self.router.hints.handle_view(view);
        self.sealer.handle_view(&mut self.outbox, view);
        let Some(own) = &mut self.own else { return self.catch_up.want(&view.frontier) };
        // A seal empties the view's waits, which must not be taken for grants.
        let log = own.writer.log();
        if view.is_sealed(log) {
            return self.handle_own_fence(log.generation);
        }
        if own.holder.handle_view(now, view) {
            self.catch_up.want(&view.frontier);
        }
        own.holder.obey_recalls(view, own.uncommitted.executed_length());
        own.takeover.handle_view(now, view);
    }

    /// Takes a membership from any source, and ignores it unless it is newer than the known one.
    pub fn handle_membership(&mut self, membership: &Arc<Membership>) {
        if self.members.handle_membership(membership) {
            self.clock.latency.make_room(membership.tm_count());
            self.detector.make_room(membership.tm_count());
            self.outbox.push(Output::Membership(membership.clone()));
            self.hurry();
        }
    }

    /// Records that the first `count` writes and checkpoints are on disk.
    pub fn handle_flushed(&mut self, count: u64) {
        self.status.needs_pass = true;
        self.replica.handle_flushed(&mut self.outbox, &mut self.clock, count);
    }

    /// Records that no checkpoint is being written any more. Until then the TM starts no other checkpoint that it
    /// can do without.
    pub fn handle_checkpoints_stored(&mut self) {
        self.replica.handle_checkpoints_stored();
    }

    /// Takes a hint that `server` can be reached again.
    pub fn handle_link_up(&mut self, server: ServerId) {
        self.hurry();
        if let ServerId::Tm(tm) = server {
            self.coordinator.handle_link_up(tm);
            self.relay.handle_link_up(tm);
        }
    }

    /// Takes a hint that `server` cannot be reached, which saves waiting for its silence.
    pub fn handle_link_down(&mut self, server: ServerId) {
        (self.status.needs_pass, self.status.forwards_are_in_doubt) = (true, true);
        match server {
            ServerId::Tm(tm) if tm.index() >= self.members.tm_count() => {}
            ServerId::Tm(tm) => {
                self.detector.handle_link_down(tm);
                self.relay.handle_link_down(tm);
                self.coordinator.handle_link_down(&self.members, self.clock.now(), tm);
            }
            ServerId::Lm(lm) => self.lms.handle_link_down(lm),
        }
    }

    /// Has the TM send its clients elsewhere and free its leases, so that no other TM has to wait for its silence.
    pub fn handle_stop(&mut self) {
        self.status.is_stopping = true;
        self.hurry();
    }

    /// Takes the servers that a scenario makes this TM suspect, in place of those that it did before.
    pub fn handle_suspicions(&mut self, suspected: BTreeSet<ServerId>) {
        self.members.handle_suspicions(suspected);
        self.status.forwards_are_in_doubt = true;
        self.hurry();
    }

    /// Takes the point at which a scenario makes this TM die, or `None` to call that off.
    pub fn handle_crash_point(&mut self, point: Option<CrashPoint>) {
        (self.status.needs_pass, self.outbox.crash_point) = (true, point);
        self.coordinator.handle_crash_point(point);
    }

    /// Sets whether lease requests wait for the next slot. Nothing is forwarded then, so that every
    /// handover can be watched.
    pub fn handle_per_slot_epochs(&mut self, has_per_slot_epochs: bool) {
        self.router.has_per_slot_epochs = has_per_slot_epochs;
    }

    /// Takes the present slot. With per-slot epochs, the deadline of a step of a two-phase commit is counted in slots too.
    pub fn handle_slot(&mut self, slot: Slot) {
        self.coordinator.handle_slot(slot);
    }

    /// Sets whether to give an event for each release, and for each wait of a transaction.
    pub fn handle_tracing(&mut self, is_traced: bool) {
        self.outbox.is_traced = is_traced;
    }

    /// Makes the next heartbeat and the next poll of the LMs due at once.
    fn hurry(&mut self) {
        self.status.needs_pass = true;
        self.detector.hurry();
        self.lms.hurry();
    }
}
