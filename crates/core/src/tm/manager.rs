//! The TM's inputs, each handed to the part that it concerns.

use std::collections::BTreeSet;
use std::time::Duration;

use super::catch_up::CatchUp;
use super::commit::{Coordinator, SetAside};
use super::context::Context;
use super::donor::Donor;
use super::forwarder::Forwarder;
use super::holder::Holder;
use super::job::{Caller, Job, Sender};
use super::lm_link::LmLink;
use super::peers::Peers;
use super::replica::{Claims, Replica};
use super::sealer::Sealer;
use super::takeover::{Backoff, Waits};
use super::tenure::Tenure;
use super::writer::Writer;
use super::{
    Answer, CrashPoint, DiskRecord, Forward, Output, PeerAnswer, PeerCall, PeerMessage, RecoveryError,
    Settings, Store, Ticket, Unavailable, Work, is_internal_lease,
};
use crate::lease::Report;
use crate::{
    Awaited, Event, Frontier, Generation, Key, LmId, LogId, ServerId, TmId, Transaction, TransactionId,
};

/// A reading of the driver's clocks. Neither has to be right: only progress depends on them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Time {
    /// The time since any fixed moment.
    pub monotonic: Duration,
    /// Nanoseconds since 1970, to judge the stamps of ids by.
    pub wall_ns: u64,
}

/// One start of one transaction manager. See the [module](super) for how to drive it.
#[derive(Clone, Debug)]
pub struct TransactionManager {
    pub(super) context: Context,
    pub(super) replica: Replica,
    pub(super) peers: Peers,
    pub(super) lms: LmLink,
    pub(super) sealer: Sealer,
    pub(super) catch_up: CatchUp,
    pub(super) donor: Donor,
    pub(super) backoff: Backoff,
    pub(super) forwarder: Forwarder,
    pub(super) coordinator: Coordinator,
    pub(super) tenure: Tenure,
    /// Whether something has happened that may have lost forwards, or made them overdue.
    pub(super) forwards_are_in_doubt: bool,
    pub(super) own: Option<OwnLog>,
    /// The latest log that this start has written. A log that was given up is never taken up again.
    pub(super) last_opened: Generation,
    /// Transactions that have neither their leases nor a request for them.
    pub(super) parked: Vec<Job>,
    /// Since when the TM has been unable to request leases for `parked`.
    pub(super) unfit_since: Option<Duration>,
    /// Whether a majority of TMs was in reach at the last look. `None` until the first time that it is.
    pub(super) had_majority: Option<bool>,
    /// Whether an input has come since the TM last worked out what to do.
    has_news: bool,
    last_reading: Option<Duration>,
    ticked_at: Duration,
    /// What the other TMs were last told is decided.
    announced: Frontier,
}

/// Everything that ends with the TM's current log.
#[derive(Clone, Debug)]
pub(super) struct OwnLog {
    pub(super) writer: Writer,
    pub(super) holder: Holder,
    pub(super) waits: Waits,
}

impl TransactionManager {
    /// A TM with an empty disk. If its disk is not empty, [`recover`](Self::recover) comes first.
    pub fn new(settings: Settings) -> Self {
        TransactionManager {
            replica: Replica::new(settings.membership.tm_count()),
            peers: Peers::new(settings.membership.tm_count()),
            lms: LmLink::new(),
            context: Context::new(settings),
            sealer: Sealer::default(),
            catch_up: CatchUp::default(),
            donor: Donor::default(),
            backoff: Backoff::default(),
            forwarder: Forwarder::default(),
            coordinator: Coordinator::default(),
            tenure: Tenure::default(),
            forwards_are_in_doubt: false,
            own: None,
            last_opened: Generation(0),
            parked: Vec::new(),
            unfit_since: None,
            had_majority: None,
            has_news: true,
            last_reading: None,
            ticked_at: Duration::ZERO,
            announced: Frontier::default(),
        }
    }

    /// Takes the next record from the disk: those of the latest checkpoint, then those written after it.
    pub fn recover(&mut self, record: DiskRecord) -> Result<(), RecoveryError> {
        let is_entries = matches!(record, DiskRecord::Entries(..));
        self.replica.recover(record)?;
        if is_entries {
            self.replica.apply(&self.context, self.context.limits.retained_bytes);
            // There is no telling how old the claims on disk are.
            self.replica.claims = Claims::default();
        }
        Ok(())
    }

    /// Tells the time. Call it before each group of inputs, and at least once every `limits.tick`.
    pub fn handle_time(&mut self, time: Time) {
        let context = &mut self.context;
        let elapsed =
            self.last_reading.replace(time.monotonic).map(|last| time.monotonic.saturating_sub(last));
        // A long gap is a pause of this TM, and says nothing about the silence of others.
        context.now += elapsed.unwrap_or_default().min(2 * context.limits.tick);
        context.wall_ns = time.wall_ns;
        // The driver's timer is never exact, and an early one should not skip a tick.
        if context.since(self.ticked_at) >= context.limits.tick * 3 / 4 {
            self.ticked_at = context.now;
            (self.has_news, self.forwards_are_in_doubt) = (true, true);
            context.pace.handle_tick();
            context.hush.expire(context.now);
            self.catch_up.handle_tick(&self.replica);
            self.donor.handle_tick(context);
            self.replica.claims.expire(context);
            let mut none = SetAside::default();
            let set_aside = self.own.as_mut().map_or(&mut none, |own| &mut own.writer.set_aside);
            self.coordinator.handle_tick(context, self.replica.store().ledger(), set_aside);
            if self.announced.get(context.me) != self.replica.known().get(context.me) {
                self.announced = self.replica.known().clone();
                self.peers.hurry();
            }
        }
    }

    /// Takes a client's transaction, which must have passed [`Transaction::check_size`].
    pub fn handle_transaction(&mut self, ticket: Ticket, id: TransactionId, transaction: Transaction) {
        self.has_news = true;
        if let Some(earlier) = self.coordinator.handle_retry(&mut self.context, ticket, id, &transaction) {
            let answer = Answer::Unavailable { cause: Unavailable::Undecided, unreachable: Vec::new() };
            return self.context.outputs.push_back(Output::Reply(earlier, answer));
        }
        let mut job = Job::new(Caller::Client(ticket), Work::whole(id, transaction));
        self.context.trace(&mut job, Awaited::Turn);
        let Some(job) = self.context.admit(job) else { return };
        // This cannot be left to the next turn. A newcomer may be a voter by then, and would run another partition's keys.
        if !self.is_in_service() {
            return self.context.turn_away(job, Unavailable::OutOfService);
        }
        self.parked.extend(self.coordinator.handle_job(&mut self.context, job));
    }

    /// Takes word that the first `count` writes and checkpoints are on disk.
    pub fn handle_flushed(&mut self, count: u64) {
        self.has_news = true;
        self.context.handle_flushed(count);
    }

    /// Takes word that no checkpoint is being written any more. Until then the TM starts no other that it
    /// can do without.
    pub fn handle_checkpoints_stored(&mut self) {
        self.replica.handle_checkpoints_stored();
    }

    /// Takes the servers that a scenario makes this TM suspect, in place of those that it did before.
    pub fn handle_suspicions(&mut self, mut suspected: BTreeSet<ServerId>) {
        suspected.remove(&ServerId::Tm(self.context.me));
        self.context.suspected = suspected;
        self.forwards_are_in_doubt = true;
        self.hurry();
    }

    /// Takes the point at which a scenario makes this TM die, or `None` to call that off.
    pub fn handle_crash_point(&mut self, point: Option<CrashPoint>) {
        self.has_news = true;
        if std::mem::replace(&mut self.context.crash_point, point) == Some(CrashPoint::MidOutcome) {
            self.coordinator.handle_crash_point_lifted();
        }
    }

    /// Takes word of whether lease requests wait for the next slot. Nothing is forwarded then, so that every
    /// handover can be watched.
    pub fn handle_per_slot_epochs(&mut self, has_per_slot_epochs: bool) {
        self.context.has_per_slot_epochs = has_per_slot_epochs;
    }

    /// Takes word of whether to give an event for each release, and for each wait of a transaction.
    pub fn handle_tracing(&mut self, is_traced: bool) {
        self.context.is_traced = is_traced;
    }

    /// Takes a hint that `server` can be reached again.
    pub fn handle_link_up(&mut self, server: ServerId) {
        self.hurry();
        if let ServerId::Tm(tm) = server {
            self.coordinator.handle_link_up(tm);
        }
    }

    pub(super) fn hurry(&mut self) {
        self.has_news = true;
        self.peers.hurry();
        self.lms.hurry();
    }

    /// Takes a hint that `server` cannot be reached, which saves waiting for its silence.
    pub fn handle_link_down(&mut self, server: ServerId) {
        (self.has_news, self.forwards_are_in_doubt) = (true, true);
        match server {
            ServerId::Tm(tm) if tm.index() >= self.context.tm_count => {}
            ServerId::Tm(tm) => {
                self.peers.handle_link_down(tm);
                self.coordinator.handle_link_down(&self.context, tm);
            }
            ServerId::Lm(lm) => self.lms.handle_link_down(lm),
        }
    }

    /// Takes a message from an LM.
    pub fn handle_report(&mut self, from: LmId, report: Report) {
        self.has_news = true;
        if !self.lms.handle_report(&mut self.context, from, report) {
            return;
        }
        self.follow_standing();
        let standing = self.lms.standing().expect("one has just come");
        self.replica.learn(&standing.frontier);
        self.sealer.handle_standing(&mut self.context, standing);
        let Some(own) = &mut self.own else { return self.catch_up.want(&standing.frontier) };
        // A seal empties the standing's waits, which must not be taken for grants.
        if standing.is_sealed(own.writer.log()) {
            return self.give_up_log();
        }
        if own.holder.handle_standing(&self.context, standing) {
            self.catch_up.want(&standing.frontier);
        }
        own.holder.obey_recalls(standing, own.writer.executed_length());
        own.waits.handle_standing(&self.context, standing);
    }

    /// Takes a message from a TM.
    pub fn handle_peer(&mut self, from: TmId, message: PeerMessage) {
        self.has_news = true;
        match message {
            // It has joined, and will call again once this TM has heard so.
            _ if from.index() >= self.context.tm_count => {}
            PeerMessage::Call(call) => self.handle_call(from, call),
            PeerMessage::Answer(answer) => self.handle_answer(from, answer),
        }
    }

    fn handle_call(&mut self, from: TmId, call: PeerCall) {
        let Self { context, replica, donor, .. } = self;
        match call {
            PeerCall::Ping { nonce, round, known } => {
                replica.learn(&known);
                let (known, fenced) = (replica.known().clone(), replica.copy(from).fenced());
                let lease_count = self.own.as_ref().map_or(0, |own| own.holder.keys().len() as u64);
                context.answer(from, PeerAnswer::Pong { nonce, round, known, fenced, lease_count });
            }
            PeerCall::Append { generation, run } => replica.handle_append(context, from, generation, &run),
            PeerCall::Fence { log } => {
                replica.handle_fence(context, from, log);
                self.handle_fence(self.replica.copy(self.context.me).fenced());
            }
            PeerCall::Fetch { log, after } => replica.handle_fetch(context, from, log, after),
            PeerCall::Copy { log, run } => replica.handle_copy(context, from, log, &run),
            PeerCall::Pull { held, known } => {
                replica.learn(&known);
                donor.handle_pull(context, replica, from, &held);
            }
            PeerCall::BeginTransfer { applied } => donor.handle_begin(context, replica, from, &applied),
            PeerCall::ContinueTransfer { transfer, cursor } => {
                donor.handle_continue(context, from, transfer, cursor)
            }
            PeerCall::Forward { nonce, forwards } => {
                self.admit(Sender { tm: from, nonce, is_errand: false }, forwards)
            }
            PeerCall::Errands { nonce, errands } => {
                self.admit(Sender { tm: from, nonce, is_errand: true }, errands)
            }
            PeerCall::Hush { keys, ranges } => context.handle_hush(keys, ranges),
            PeerCall::Wanted { keys } => self.forwarder.hints.handle_wanted(context, from, keys),
        }
    }

    fn admit(&mut self, sender: Sender, forwards: Vec<Forward>) {
        let jobs =
            forwards.into_iter().map(|Forward { number, work }| Job::new(Caller::Tm(sender, number), work));
        self.parked.extend(jobs.filter_map(|job| self.context.admit(job)));
    }

    fn handle_answer(&mut self, from: TmId, answer: PeerAnswer) {
        let Self { context, replica, sealer, catch_up, .. } = self;
        match answer {
            PeerAnswer::Pong { nonce, round, known, fenced, lease_count } => {
                replica.learn(&known);
                self.forwarder.handle_lease_count(context, from, lease_count);
                // The fence comes first, so that only "not fenced" can confirm a read.
                self.handle_fence(fenced);
                self.peers.handle_pong(&mut self.context, from, nonce, round);
            }
            PeerAnswer::Appended { generation, receipt } => {
                if let Some(own) = self.own.as_mut().filter(|own| own.writer.log().generation == generation) {
                    own.writer.handle_receipt(context, replica, from, receipt);
                }
            }
            PeerAnswer::Refused { generation } => self.handle_fence(generation),
            PeerAnswer::Fenced { log, end } => sealer.handle_fenced(from, log, end),
            PeerAnswer::Fetched { log, run } => sealer.handle_fetched(context, replica, log, &run),
            PeerAnswer::Copied { log, receipt } => sealer.handle_copied(context, from, log, receipt),
            PeerAnswer::Pulled { runs, gone } => catch_up.handle_pulled(context, replica, from, &runs, gone),
            PeerAnswer::Transferred { transfer, cursor, chunk, next } => {
                catch_up.handle_chunk(context, replica, from, (transfer, cursor), chunk, next);
            }
            PeerAnswer::Forwarded { nonce, verdicts } => {
                self.forwarder.handle_verdicts(context, nonce, verdicts, &mut self.parked);
            }
            PeerAnswer::ErrandsRun { nonce, verdicts } => {
                self.coordinator.handle_verdicts(context, (from, nonce), verdicts);
            }
        }
    }

    /// Takes word that some replica has fenced this TM's logs up to `generation`.
    fn handle_fence(&mut self, generation: Generation) {
        if self.log().is_some_and(|log| log.generation <= generation) {
            self.give_up_log();
        }
    }

    fn give_up_log(&mut self) {
        if let Some(log) = self.close_log() {
            self.backoff.handle_fenced(&self.context);
            self.context.emit(Event::Fenced { log });
        }
    }

    /// Drops the overlay and the leases. The transactions run again in the next log, under their ids: one
    /// whose entry makes it into the seal will find its own record.
    pub(super) fn close_log(&mut self) -> Option<LogId> {
        let OwnLog { mut writer, mut holder, .. } = self.own.take()?;
        self.parked.splice(..0, writer.take_jobs().chain(holder.take_jobs()));
        self.lms.forget_steps(writer.log());
        Some(writer.log())
    }

    /// The next thing for the driver to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        while self.has_news || !self.context.to_self.is_empty() {
            while let Some(message) = self.context.to_self.pop_front() {
                self.handle_peer(self.context.me, message);
            }
            self.has_news = false;
            self.advance();
        }
        self.context.outputs.pop_front()
    }

    /// What this TM has applied. It is consistent, but may be out of date.
    pub fn store(&self) -> &Store {
        self.replica.store()
    }

    /// How many entries it knows to be decided, and has yet to apply.
    pub fn lag(&self) -> u64 {
        self.replica.lag()
    }

    /// The log that this TM writes, if it has one now.
    pub fn log(&self) -> Option<LogId> {
        self.own.as_ref().map(|own| own.writer.log())
    }

    /// The keys that this TM would execute on without asking, in no order.
    pub fn leases(&self) -> impl Iterator<Item = &Key> {
        self.own.iter().flat_map(|own| own.holder.keys()).filter(|key| !is_internal_lease(key))
    }

    /// Whether this TM has a log to write and a majority in reach.
    pub fn is_ready(&self) -> bool {
        self.own.is_some() && self.peers.has_majority(&self.context)
    }
}
