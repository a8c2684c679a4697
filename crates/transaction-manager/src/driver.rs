//! The one task that owns the TM's state machine. It never waits for a disk or a peer.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use dadtkv_core::lease::format::Call;
use dadtkv_core::level::{self, Level, Versioned};
use dadtkv_core::tm::format::PeerMessage;
use dadtkv_core::tm::node::Node;
use dadtkv_core::tm::output::Answer;
use dadtkv_core::tm::output::Output;
use dadtkv_core::tm::{CrashPoint, Ticket, Time};
use dadtkv_core::{Event, ServerId, Transaction, TransactionId, watch};
use dadtkv_proto::v1::watch_end::Cause;
use dadtkv_proto::v1::{BadStamp, WatchEnd};
use dadtkv_proto::wire::{NEEDS_UPGRADE, StampRefusal};
use dadtkv_storage::{CheckpointMode, Journal, Writer};
use dadtkv_transport::{FaultInjection, Inbox, Incoming, Network, machine};
use slab::Slab;
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep};

use crate::callers::{Caller, Callers, Waiting};
use crate::clocks::ClockWarnings;
use crate::journal_reader::JournalReader;
use crate::limits::{CLOSE_GRACE, SCRATCH_BYTES, STOP_PATIENCE};
use crate::meters::Meters;
use crate::pin_calls::PinCalls;
use crate::results::{Delivery, Results};
use crate::services::{Readiness, Request, Services};
use crate::snapshots::Snapshots;
use crate::status::View;
use crate::watch::{Census, Recipient};
use crate::{CancellationToken, Error};

/// The most inputs of one kind that are taken before the outputs get their turn.
const INPUTS_PER_TURN: usize = 1024;

type Flushed = Result<u64, dadtkv_storage::Error>;

pub(crate) struct Driver {
    manager: Node,
    writer: Writer,
    reader: JournalReader,
    /// The journal's reports of flushes. The channel has at most one item for each write in flight.
    flushes: mpsc::UnboundedReceiver<Flushed>,
    network: Network,
    injection: FaultInjection,
    die: fn(CrashPoint) -> !,
    callers: Callers,
    /// Who waits for each request of a watch. A request's ticket is its place here.
    recipients: Slab<Recipient>,
    census: Arc<Census>,
    results: Results,
    snapshots: Arc<Snapshots>,
    readiness: Arc<Readiness>,
    pin_calls: PinCalls,
    scratch: Vec<u8>,
    /// This turn's latest message to a TM, with its bytes. A writer sends the same entries to each of its replicas.
    last_sent: Option<(PeerMessage, Bytes)>,
    meters: Meters,
    clock_warnings: ClockWarnings,
    started_at: Instant,
    /// When this turn began, counted from `started_at`.
    now: Duration,
}

/// What woke the driver.
enum Input {
    Flushed(Flushed),
    Conditions,
    Tick,
    Incoming(Incoming),
    Request(Request),
}

impl Driver {
    pub(crate) fn new(
        manager: Node,
        (journal, reader): (Journal, JournalReader),
        network: Network,
        injection: FaultInjection,
        services: &Services,
        die: fn(CrashPoint) -> !,
    ) -> Self {
        let (flushed, flushes) = mpsc::unbounded_channel();
        let writer = journal.start(move |result| drop(flushed.send(result)));
        let (callers, scratch, started_at) =
            (Callers::default(), Vec::with_capacity(SCRATCH_BYTES), Instant::now());
        let results = Results::new(network.roster().partitions().count() > 1);
        Driver {
            manager,
            writer,
            reader,
            flushes,
            network,
            injection,
            die,
            callers,
            recipients: Slab::new(),
            census: services.census.clone(),
            results,
            snapshots: services.snapshots.clone(),
            readiness: services.readiness.clone(),
            pin_calls: PinCalls::default(),
            scratch,
            last_sent: None,
            meters: Meters::new(),
            clock_warnings: ClockWarnings::default(),
            started_at,
            now: Duration::ZERO,
        }
    }

    pub(crate) async fn run(
        mut self,
        inbox: Inbox,
        requests: mpsc::Receiver<Request>,
        tick: Duration,
        stop: CancellationToken,
    ) -> Result<Infallible, Error> {
        let Err(error) = self.serve(inbox, requests, tick, stop).await;
        drop((self.reader, self.network));
        sleep(CLOSE_GRACE).await;
        Err(error)
    }

    async fn serve(
        &mut self,
        mut inbox: Inbox,
        mut requests: mpsc::Receiver<Request>,
        tick: Duration,
        stop: CancellationToken,
    ) -> Result<Infallible, Error> {
        let mut ticks = interval(tick);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut input = Input::Conditions;
        let (mut stopped_at, mut watched_at) = (None, Duration::ZERO);
        loop {
            let time = self.time();
            self.now = time.monotonic;
            self.manager.handle_level(self.network.level());
            self.manager.handle_time(time);
            // A TM whose status has said that it is ready must not turn a request of HTTP away until the next tick.
            if !self.readiness.is_ready.load(Ordering::Relaxed) {
                self.publish_readiness();
            }
            if self.now >= watched_at + tick / 2 {
                watched_at = self.now;
                self.pin_calls.pins.expire();
                self.snapshots.handle_tick(self.manager.store());
                self.meters.handle_tick(&self.manager, &self.census);
                self.clock_warnings.handle_tick(self.now, self.manager.clock_error_ns());
                self.publish_readiness();
                self.reader.keep_from(self.manager.first_kept_record());
                if stopped_at.is_some_and(|at| self.manager.has_stopped() || self.now >= at + STOP_PATIENCE) {
                    return Err(Error::Stopped);
                }
                if stop.is_cancelled() && stopped_at.is_none() {
                    stopped_at = Some(self.now);
                    self.manager.handle_stop();
                }
            }
            // Under load a flush is always ready, so nothing else may depend on winning the select.
            if self.injection.conditions.has_changed().unwrap_or(false) {
                self.handle(Input::Conditions)?;
            }
            // The input is handled after the conditions, so that it cannot reach a crash point that has been called
            // off.
            self.handle(input)?;
            if !self.writer.checkpoint_running() {
                self.manager.handle_checkpoints_stored();
            }
            // Taking all that is ready is what makes it share one entry and one flush.
            while let Ok(flushed) = self.flushes.try_recv() {
                self.handle(Input::Flushed(flushed))?;
            }
            for incoming in std::iter::from_fn(|| inbox.try_recv()).take(INPUTS_PER_TURN) {
                self.handle_incoming(incoming);
            }
            let mut call_count = 0;
            while call_count < INPUTS_PER_TURN
                && let Ok(request) = requests.try_recv()
            {
                call_count += request.call_count();
                self.handle_request(request);
            }
            while let Some(output) = self.manager.poll_output() {
                self.carry_out(output);
            }
            self.last_sent = None;
            input = tokio::select! {
                biased;
                Some(flushed) = self.flushes.recv() => Input::Flushed(flushed),
                Ok(()) = self.injection.conditions.changed() => Input::Conditions,
                _ = ticks.tick() => Input::Tick,
                incoming = inbox.recv() => Input::Incoming(incoming.ok_or_else(|| inbox.failure())?),
                Some(request) = requests.recv() => Input::Request(request),
                () = tokio::task::yield_now(), if self.manager.has_watch_work() => Input::Tick,
            };
        }
    }

    fn publish_readiness(&self) {
        let is_ready = self.manager.is_ready();
        self.network.set_serving(is_ready);
        self.readiness.is_ready.store(is_ready, Ordering::Relaxed);
        self.readiness.takes_requests.store(self.manager.has_log_and_quorum(), Ordering::Relaxed);
    }

    fn time(&self) -> Time {
        let wall = machine::wall_time();
        Time { monotonic: self.started_at.elapsed(), wall_ns: wall.as_nanos() as u64 }
    }

    fn handle(&mut self, input: Input) -> Result<(), Error> {
        match input {
            Input::Flushed(flushed) => self.manager.handle_flushed(flushed?),
            Input::Conditions => {
                let conditions = self.injection.conditions.borrow_and_update();
                let roster = self.network.roster();
                let suspected = conditions.suspected.iter().filter_map(|name| roster.id(name));
                self.manager.handle_suspicions(suspected.collect());
                self.manager.handle_crash_point(conditions.crash_point);
                self.manager.handle_per_slot_epochs(conditions.per_slot_epochs);
                self.manager.handle_slot(conditions.slot);
                self.manager.handle_tracing(conditions.traced);
            }
            Input::Tick => {}
            Input::Incoming(incoming) => self.handle_incoming(incoming),
            Input::Request(request) => self.handle_request(request),
        }
        Ok(())
    }

    fn handle_incoming(&mut self, incoming: Incoming) {
        match incoming {
            Incoming::Message { from: from @ ServerId::Tm(tm), payload } => {
                if let Some(message) = self.decode(from, &payload) {
                    self.manager.handle_peer(tm, message);
                }
            }
            Incoming::Message { from: from @ ServerId::Lm(lm), payload } => {
                if let Some(report) = self.decode(from, &payload) {
                    self.manager.handle_report(lm, report);
                }
            }
            Incoming::Call { from, payload, reply } => {
                self.pin_calls.answer(from, &payload, move |it| reply.send(it))
            }
            Incoming::LinkUp(server) => {
                self.manager.handle_membership(&self.network.roster().membership());
                self.manager.handle_link_up(server);
            }
            Incoming::Applicant { .. } => {}
            Incoming::LinkDown(server) => self.manager.handle_link_down(server),
        }
    }

    /// Reads a message. Its level proves that the cluster has risen that far, so this TM adopts the level first.
    fn decode<T: Versioned>(&mut self, from: ServerId, payload: &[u8]) -> Option<T> {
        let (message, level) = level::decode(payload)
            .inspect_err(|error| tracing::warn!(?from, %error, "dropped an unreadable message"))
            .ok()?;
        self.network.adopt_level(level).then(|| {
            self.manager.handle_level(level);
            message
        })
    }

    /// Encodes at the cluster's level, with one allocation of the right size. A vector that grows from empty would take
    /// a dozen.
    fn encode(&mut self, value: &impl Versioned) -> Vec<u8> {
        self.scratch.clear();
        level::encode_into(value, self.network.level(), &mut self.scratch);
        if self.scratch.capacity() > SCRATCH_BYTES {
            return std::mem::replace(&mut self.scratch, Vec::with_capacity(SCRATCH_BYTES));
        }
        self.scratch.clone()
    }

    fn handle_request(&mut self, request: Request) {
        match request {
            Request::Transact { id, transaction, caller } => self.handle_transaction(caller, id, transaction),
            Request::TransactMany { calls, outbox } => {
                for (label, id, transaction) in calls {
                    self.handle_transaction(Caller::Streamed(outbox.clone(), label), id, transaction);
                }
            }
            // A caller that has hung up has given its turn back, so nothing else bounds how many of these wait.
            Request::View { caller, .. } if caller.is_closed() => {}
            Request::View { limit, caller } => {
                drop(caller.send(View::new(&self.manager, limit, self.meters.commit_count)));
            }
            Request::Pinned { pin, request, caller } => {
                self.pin_calls.ask(&self.network, pin, request, caller)
            }
            Request::Watch(requests) => requests.into_iter().for_each(|(to, it)| self.handle_watch(to, it)),
        }
    }

    /// A TM that is not ready may have yet to hear of the rise, and sends its callers elsewhere instead.
    fn needs_upgrade(&self) -> bool {
        self.network.level() < Level::LATEST && self.manager.has_log_and_quorum()
    }

    fn handle_watch(&mut self, recipient: Recipient, request: watch::Request) {
        if self.needs_upgrade() {
            return recipient.end(WatchEnd::new(Cause::Refused, self.upgrade_advice()));
        }
        self.manager.handle_watch(Ticket(self.recipients.insert(recipient) as u64), request);
    }

    fn handle_transaction(&mut self, caller: Caller, id: TransactionId, transaction: Transaction) {
        if transaction.extensions.is_some() && self.needs_upgrade() {
            return caller.answer(|_| Delivery::Refused(self.upgrade_advice()));
        }
        let ticket = self.callers.admit(caller, id, self.now);
        self.manager.handle_transaction(ticket, id, transaction);
    }

    fn upgrade_advice(&self) -> String {
        let roster = self.network.roster();
        let names =
            Vec::from_iter(self.network.members_below(Level::LATEST).into_iter().map(|it| roster.name(it)));
        match names.is_empty() {
            true => format!("{NEEDS_UPGRADE}, to which the cluster is about to rise"),
            false => format!("{NEEDS_UPGRADE}; upgrade or start {}", names.join(", ")),
        }
    }

    fn reply(&mut self, ticket: Ticket, answer: Answer, has_not_run: bool) {
        let answer =
            if let Answer::Ended(response) = answer { Answer::Ended(response.replayed()) } else { answer };
        let Waiting { caller, id, came_at } = self.callers.take(ticket);
        self.meters.handle_answer(&answer, self.now - came_at);
        let Answer::BadStamp { expired, good_stamp_ns, clock_ns } = answer else {
            return caller.answer(|account| self.results.deliver(answer, account));
        };
        let refusal =
            StampRefusal::new(id.stamp_ns, BadStamp { expired, good_stamp_ns, clock_ns }, has_not_run);
        self.clock_warnings.handle_refusal(self.now, id, &refusal);
        caller.answer(|_| Delivery::BadStamp(Box::new((answer, refusal))));
    }

    fn carry_out(&mut self, output: Output) {
        match output {
            Output::ToTm(tm, message) => {
                let bytes = match self.last_sent.take() {
                    Some((last, bytes)) if last == message => bytes,
                    _ => self.encode(&message).into(),
                };
                // At level 1 only a heartbeat's delay tells a peer of this TM's load, so it keeps its place.
                match message.is_urgent() && self.network.level() > Level::FIRST {
                    true => self.network.send_urgent(ServerId::Tm(tm), bytes.clone()),
                    false => self.network.send(ServerId::Tm(tm), bytes.clone()),
                }
                self.last_sent = Some((message, bytes));
            }
            Output::ToLm(lm, call) => {
                let bytes = self.encode(&call);
                match call {
                    Call::Poll { .. } => self.network.send_urgent(ServerId::Lm(lm), bytes.into()),
                    _ => self.network.send(ServerId::Lm(lm), bytes.into()),
                }
            }
            Output::Write(record) => {
                let bytes = self.encode(&record);
                self.results.handle_written(bytes.len());
                self.writer.append(bytes);
            }
            Output::Checkpoint(checkpoint) => {
                let mode =
                    if checkpoint.is_barrier { CheckpointMode::Barrier } else { CheckpointMode::Background };
                tracing::info!(applied = ?self.manager.store().applied(), ?mode, "writing a checkpoint");
                if checkpoint.is_barrier {
                    // The store has taken a peer's checkpoint, whose values were in no write.
                    self.results.handle_written(self.manager.store().size_bytes());
                    self.meters.transfers.increment(1);
                }
                let level = self.network.level();
                self.writer.checkpoint(checkpoint.map(move |record| level::encode(&record, level)), mode);
            }
            Output::ReadJournal(read) => self.reader.serve(read, &self.network),
            Output::Reply(ticket, answer) => self.reply(ticket, answer, false),
            Output::NotRun(ticket, answer) => self.reply(ticket, answer, true),
            Output::Changes(ticket, reply) => self.recipients.remove(ticket.0 as usize).reply(reply),
            Output::Pin(pin, snapshot) => {
                self.pin_calls.pins.keep(pin, snapshot.clone(), self.snapshots.register(snapshot))
            }
            Output::Membership(membership) => self.network.adopt(&membership),
            Output::Crash(point) => (self.die)(point),
            Output::Event(event) => {
                match event {
                    Event::Granted { .. } | Event::GrantedRange { .. } => tracing::debug!(?event),
                    _ if event.needs_tracing() => tracing::debug!(?event),
                    _ => tracing::info!(?event),
                }
                self.meters.handle_event(&event);
                (self.injection.events)(event);
            }
            // To skip an output could lose a write that the state machine counts on.
            output => unreachable!("the driver cannot carry out {output:?}"),
        }
    }
}
