//! A transaction manager's process: the shipping state machine, driven as the shipping server drives it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use dadtkv_core::lease::{Nonce, Slot};
use dadtkv_core::level::Level;
use dadtkv_core::limits::Limits;
use dadtkv_core::membership::Membership;
use dadtkv_core::tm::format::{CallResult, Chunk, DiskRecord, Fingerprint, PeerAnswer, PeerMessage};
use dadtkv_core::tm::node::Node;
use dadtkv_core::tm::output::{Answer, JournalRead, Output};
use dadtkv_core::tm::{CrashPoint, Settings, Ticket, Time};
use dadtkv_core::watch::Request;
use dadtkv_core::{Frontier, PartitionId, ServerId, TmId, Transaction, TransactionId};
use dadtkv_storage::simulation::MemoryDisk;
use rand::RngExt;

use super::disk::{self, OpenDisk, Write};
use super::env::{Env, SimEvent, TmTask};
use super::network::{CallId, Packet};
use super::{paths, store_checks};
use crate::RarePath;
use crate::released::ReleasedNode;

/// How far a node's clocks are from the true time, in microseconds.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Clock {
    pub(crate) monotonic_us: i64,
    pub(crate) wall_us: i64,
}

impl Clock {
    pub(crate) fn read(self, now: Duration) -> Time {
        // Far enough from zero that no jump goes past it.
        let shifted =
            |offset_us| (now.as_micros() as u64 + 1_000_000_000_000).saturating_add_signed(offset_us);
        Time {
            monotonic: Duration::from_micros(shifted(self.monotonic_us)),
            wall_ns: shifted(self.wall_us) * 1000,
        }
    }
}

pub(crate) struct Tm {
    id: TmId,
    pub(crate) limits: Limits,
    pub(crate) clock: Clock,
    pub(crate) suspected: BTreeSet<ServerId>,
    pub(crate) disk_is_stalled: bool,
    pub(crate) journal_is_gone: bool,
    /// The present slot, with per-slot epochs.
    pub(crate) slot: Option<Slot>,
    /// Whether the TM is meant to die at a crash point. It may have reached one just before that was called off.
    pub(crate) is_armed: bool,
    /// Whether every second start of the TM is traced, or else none.
    pub(crate) may_be_traced: bool,
    pub(crate) process: Option<Process>,
    /// Counts the TM's starts.
    pub(crate) start: u64,
    /// What the TM's server has stored beside the journal.
    pub(crate) membership: Arc<Membership>,
    pub(super) disk: MemoryDisk,
}

pub(crate) struct Process {
    pub(crate) node: Node,
    pub(crate) released: ReleasedNode,
    pub(crate) nonce: Nonce,
    pub(super) disk: OpenDisk,
    calls: BTreeMap<Ticket, OpenCall>,
    watches: BTreeMap<Ticket, CallId>,
    journal_reads: VecDeque<JournalRead>,
    last_ticket: u64,
    has_work: bool,
    audited: Frontier,
    /// The frontier of the checkpoint that it last began to receive.
    offered: Frontier,
    /// Whether the floor of that checkpoint differed from this TM's.
    is_offered_other_floor: bool,
}

struct OpenCall {
    caller: CallId,
    /// The name that the auditor has for the transaction, if it has writes.
    write: Option<TransactionId>,
    home: Option<PartitionId>,
}

impl Tm {
    pub(crate) fn new(env: &mut Env, id: TmId, limits: Limits, membership: Arc<Membership>) -> Self {
        let (clock, suspected, disk) = (Clock::default(), BTreeSet::new(), disk::format(env.rng.random()));
        Tm {
            id,
            limits,
            clock,
            suspected,
            disk_is_stalled: false,
            journal_is_gone: false,
            slot: None,
            is_armed: false,
            may_be_traced: true,
            process: None,
            start: 0,
            membership,
            disk,
        }
    }

    pub(crate) fn boot(&mut self, env: &mut Env) {
        let (me, nonce, limits) = (self.id, Nonce(env.rng.random()), self.limits.clone());
        let (placement, membership) = (env.partitions.placement().clone(), self.membership.clone());
        let mut node = Node::new(Settings { me, placement, membership, nonce, limits });
        env.history_bytes.inspect(|limit_bytes| node.handle_history_limit(*limit_bytes));
        let (server, mut levels) = (ServerId::Tm(me), BTreeSet::new());
        let disk = OpenDisk::recover(&self.disk, |record, level, is_logged| {
            assert!(
                level <= env.releases.levels(server).marked,
                "{me:?} has a record of level {level}, and no mark"
            );
            levels.insert(level);
            if env.is_audited() {
                env.auditor.see_durable(me, &record);
            }
            if let DiskRecord::Store(Chunk::Head(_)) = record {
                env.coverage.hit(RarePath::CheckpointRecovered);
            }
            if let DiskRecord::Store(Chunk::TwoPhase(_)) = record {
                env.coverage.hit(RarePath::TwoPhaseRecovered);
            }
            let recovered = if is_logged { node.recover_logged(record) } else { node.recover(record) };
            recovered.unwrap_or_else(|error| panic!("{me:?} cannot recover: {error}"));
        });
        if levels.len() > 1 {
            env.coverage.hit(RarePath::MixedJournal);
        }
        if env.is_audited() {
            env.auditor.check_records(me, node.store());
        }
        self.start += 1;
        let (calls, watches, journal_reads, audited, offered) = Default::default();
        self.process = Some(Process {
            node,
            released: ReleasedNode::default(),
            nonce,
            disk,
            calls,
            watches,
            journal_reads,
            last_ticket: 0,
            has_work: false,
            audited,
            offered,
            is_offered_other_floor: false,
        });
        let suspected = self.suspected.clone();
        self.input(env, |node| node.handle_suspicions(suspected));
    }

    /// Kills the process. Its queued writes get `disk_steps` more operations, and the cache goes if
    /// `loses_power`.
    pub(crate) fn kill(&mut self, env: &mut Env, disk_steps: u64, loses_power: bool) {
        let Some(process) = self.process.take() else { return };
        if !process.disk.queue.is_empty() && disk_steps == 0 {
            env.coverage.hit(RarePath::WritesLost);
        }
        if process.disk.die_after(&self.disk, if self.disk_is_stalled { 0 } else { disk_steps }) {
            env.coverage.hit(RarePath::WritesTorn);
        }
        if loses_power {
            self.disk.lose_power();
        }
        let callers =
            process.calls.into_values().map(|call| call.caller).chain(process.watches.into_values());
        for caller in callers.filter(|_| !loses_power) {
            let delay = env.latency();
            env.schedule(delay, SimEvent::Broken(caller));
        }
    }

    fn schedule(&self, env: &mut Env, delay: Duration, task: TmTask) {
        env.schedule(delay, SimEvent::TmTask { tm: self.id, start: self.start, task });
    }

    /// Gives the state machine an input. Its outputs are drawn a moment later, so that inputs can batch.
    pub(crate) fn input(&mut self, env: &mut Env, feed: impl FnOnce(&mut Node)) {
        let Some(process) = &mut self.process else { return };
        process.released.forget();
        process.node.handle_level(env.releases.levels(ServerId::Tm(self.id)).current);
        process.node.handle_time(self.clock.read(env.now));
        process.node.handle_per_slot_epochs(self.slot.is_some());
        process.node.handle_slot(self.slot.unwrap_or_default());
        process.node.handle_tracing(env.lab.is_some() || (self.may_be_traced && process.nonce.0 % 2 == 0));
        feed(&mut process.node);
        if !std::mem::replace(&mut process.has_work, true) {
            let delay = if env.network.reorders && env.chance(0.2) { env.latency() } else { Duration::ZERO };
            self.schedule(env, delay, TmTask::Work);
        }
    }

    pub(crate) fn handle_tick(&mut self, env: &mut Env) {
        let is_checkpointing = self.process.as_ref().is_some_and(|process| process.disk.is_checkpointing());
        self.input(env, |node| {
            if !is_checkpointing {
                node.handle_checkpoints_stored();
            }
        });
    }

    pub(crate) fn handle_peer(&mut self, env: &mut Env, from: TmId, message: PeerMessage) {
        if let Some(process) = &mut self.process
            && let PeerMessage::Answer(PeerAnswer::Transferred { chunk: Chunk::Head(head), .. }) = &message
        {
            process.offered = head.applied().clone();
            process.is_offered_other_floor = head.floor() != process.node.store().floor();
        }
        if let Some(process) = &self.process
            && let PeerMessage::Answer(PeerAnswer::ForwardResults { nonce, results, .. }) = &message
        {
            for (_, result) in results {
                env.coverage.hit(match result {
                    _ if *nonce != process.nonce => RarePath::LateResult,
                    CallResult::EndedAsKnown(_) => RarePath::PageKnown,
                    CallResult::Refused => RarePath::ForwardRefused,
                    _ => RarePath::ForwardRuns,
                });
            }
        }
        self.input(env, |node| node.handle_peer(from, message));
    }

    pub(crate) fn handle_request(
        &mut self,
        env: &mut Env,
        caller: CallId,
        id: TransactionId,
        transaction: Transaction,
    ) {
        // A server at the first level refuses extensions before its state machine sees them.
        let is_refused = transaction.extensions.is_some()
            && env.releases.levels(ServerId::Tm(self.id)).current == Level::FIRST;
        let Some(process) = self.process.as_mut().filter(|_| !is_refused) else {
            return env.schedule(Duration::ZERO, SimEvent::Broken(caller));
        };
        process.last_ticket += 1;
        let name = || env.auditor.name_of(id, || Some(Fingerprint::of(&transaction)));
        let (ticket, write) =
            (Ticket(process.last_ticket), (env.is_audited() && !transaction.is_read_only()).then(name));
        // The record of an idempotency key is a write like the others, and can decide where the transaction runs.
        let mut bound = transaction.clone();
        bound.bind_idempotency_key("");
        let home = env.partitions.placement().home(id, &bound);
        process.calls.insert(ticket, OpenCall { caller, write, home });
        match process.node.store().records_under(id) {
            [] => {}
            [record] if record.is_forgotten() => env.coverage.hit(RarePath::OutcomeForgotten),
            [_] => env.coverage.hit(RarePath::RetryFindsRecord),
            [..] => env.coverage.hit(RarePath::IdRanTwice),
        }
        self.input(env, |node| node.handle_transaction(ticket, id, transaction));
    }

    pub(crate) fn handle_watch(&mut self, env: &mut Env, caller: CallId, request: Request) {
        let Some(process) = &mut self.process else {
            return env.schedule(Duration::ZERO, SimEvent::Broken(caller));
        };
        process.last_ticket += 1;
        let ticket = Ticket(process.last_ticket);
        process.watches.insert(ticket, caller);
        self.input(env, |node| node.handle_watch(ticket, request));
    }

    /// Returns the crash point at which the TM must now die, if it reached one.
    pub(crate) fn handle_task(&mut self, env: &mut Env, task: TmTask) -> Option<CrashPoint> {
        let process = self.process.as_mut()?;
        match task {
            TmTask::Work => {
                process.has_work = false;
                process.released.forget();
                while let Some(output) = process.node.poll_output() {
                    if let Output::Membership(membership) = &output {
                        self.membership = membership.clone();
                    }
                    if let Output::ReadJournal(_) = &output {
                        let (delay, task) = (env.flush_time(), TmTask::ReadJournal);
                        env.schedule(delay, SimEvent::TmTask { tm: self.id, start: self.start, task });
                    }
                    if let Some(point) = process.carry_out(env, self.id, output) {
                        return Some(point);
                    }
                }
                if env.is_audited() && process.audited != *process.node.store().applied() {
                    process.audited = process.node.store().applied().clone();
                    let store = process.node.store();
                    env.auditor.check_store(self.id, store);
                    env.clocks.check_floor(env.now, self.id, store);
                    store_checks::check_restore(&env.partitions, self.id, store);
                }
                process.disk.keep_from(process.node.first_kept_record());
                if process.node.is_slowed() {
                    env.coverage.hit(RarePath::WritersSlowed);
                }
                if process.node.has_watch_work() {
                    self.input(env, |_| {});
                }
            }
            TmTask::Flush(_) if self.disk_is_stalled => process.disk.is_flushing = false,
            TmTask::Flush(count) if env.lab.as_ref().is_some_and(|lab| lab.skips_syncs) => {
                process.disk.is_flushing = false;
                process.disk.flush_to_cache(env.now, count);
                let flushed = process.disk.flushed;
                self.input(env, |node| node.handle_flushed(flushed));
            }
            TmTask::Flush(count) => {
                process.disk.is_flushing = false;
                let was_checkpointing = process.disk.has_unfinished_checkpoint();
                let records = process.disk.flush(count).expect("the disk has no fault");
                if env.is_audited() {
                    records.iter().for_each(|record| env.auditor.see_durable(self.id, record));
                }
                let flushed = process.disk.flushed;
                if process.disk.has_unfinished_checkpoint() && !was_checkpointing {
                    let delay = 20 * env.flush_time();
                    self.schedule(env, delay, TmTask::FinishCheckpoint);
                }
                self.input(env, |node| node.handle_flushed(flushed));
            }
            TmTask::ReadJournal => {
                let read = process.journal_reads.pop_front().expect("each read has one task");
                let to = read.to();
                let message =
                    if self.journal_is_gone { read.into_answer(false) } else { process.disk.answer(read) };
                if let PeerMessage::Answer(PeerAnswer::Pulled { batches, .. }) = &message {
                    batches.first().inspect(|_| env.coverage.hit(RarePath::JournalRead));
                    if env.is_audited() {
                        batches.iter().for_each(|(tm, batch)| env.auditor.check_decided(self.id, *tm, batch));
                    }
                }
                env.send(Packet::Peer { from: self.id, to, message });
            }
            TmTask::FinishCheckpoint => process.disk.finish_checkpoint().expect("the disk has no fault"),
        }
        let disk = &mut self.process.as_mut()?.disk;
        if !disk.is_flushing && !disk.queue.is_empty() && !self.disk_is_stalled {
            disk.is_flushing = true;
            let (delay, count) = (env.flush_time(), disk.queue.len());
            self.schedule(env, delay, TmTask::Flush(count));
        }
        None
    }
}

impl Process {
    /// The calls that have no answer yet.
    pub(super) fn callers(&self) -> impl Iterator<Item = CallId> {
        self.calls.values().map(|call| call.caller)
    }

    fn carry_out(&mut self, env: &mut Env, me: TmId, output: Output) -> Option<CrashPoint> {
        paths::see_output(&output, &mut env.coverage);
        if env.is_audited() && matches!(&output, Output::Checkpoint(it) if it.is_barrier) {
            env.auditor.check_records(me, self.node.store());
            if !self.offered.covers(&self.audited) {
                env.coverage.hit(RarePath::CheckpointsMerged);
                self.is_offered_other_floor.then(|| env.coverage.hit(RarePath::MergeOverFloor));
            }
        }
        let level = env.releases.levels(ServerId::Tm(me)).current;
        match output {
            Output::ToTm(to, message) => env.send(Packet::Peer { from: me, to, message }),
            Output::ToLm(to, call) => env.send(Packet::Call { from: me, to, call }),
            Output::Write(record) => {
                env.note(format_args!("{me:?} writes {record:?}"));
                if env.is_audited() {
                    env.auditor.see_write(env.now, &record);
                }
                self.disk.queue.push_back(Write::Record(record, level));
            }
            Output::Checkpoint(checkpoint) => self.disk.queue.push_back(Write::Checkpoint(checkpoint, level)),
            Output::ReadJournal(read) => self.journal_reads.push_back(*read),
            Output::Reply(ticket, answer) => {
                let call = self.calls.remove(&ticket).expect("a ticket is answered once");
                if let (Some(id), Answer::Ended(response)) = (call.write, &answer) {
                    env.auditor.see_acknowledgement(id, response);
                }
                env.send(Packet::Reply { from: me, to: call.caller, answer });
            }
            Output::NotRun(ticket, answer) => {
                let call = self.calls.remove(&ticket).expect("a ticket is answered once");
                if let (Some(home), Answer::BadStamp { clock_ns, .. }) = (call.home, &answer) {
                    env.clocks.check_advice(env.now, home, *clock_ns);
                }
                env.not_run.insert(call.caller);
                env.send(Packet::Reply { from: me, to: call.caller, answer });
            }
            Output::Changes(ticket, reply) => {
                let to = self.watches.remove(&ticket).expect("a ticket is answered once");
                env.send(Packet::Changes { from: me, to, reply: *reply });
            }
            Output::Event(event) if event.needs_tracing() && env.lab.is_none() => {}
            Output::Event(event) => {
                env.note(format_args!("{me:?} reports {event:?}"));
                env.report(ServerId::Tm(me), event);
            }
            Output::Pin(pin, snapshot) => _ = env.pins.insert(pin, snapshot),
            Output::Membership(_) => {}
            Output::Crash(point) => return Some(point),
            output => panic!("the simulator cannot carry out {output:?}"),
        }
        None
    }
}
