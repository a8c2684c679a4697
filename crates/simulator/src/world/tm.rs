//! A transaction manager's process: the shipping state machine, driven as the shipping server drives it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use dadtkv_core::lease::Nonce;
use dadtkv_core::limits::Limits;
use dadtkv_core::membership::Membership;
use dadtkv_core::tm::{
    Answer, Chunk, CrashPoint, DiskRecord, Output, PeerAnswer, PeerMessage, Settings, Ticket, Time,
    TransactionManager, Verdict,
};
use dadtkv_core::{Event, Frontier, ServerId, TmId, Transaction, TransactionId};
use dadtkv_storage::simulation::MemoryDisk;
use rand::RngExt;

use super::disk::{self, OpenDisk, Write};
use super::env::{Chore, Env, Happening};
use super::network::{CallId, Packet};
use super::sightings;
use crate::Path;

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
    pub(crate) has_per_slot_epochs: bool,
    /// Whether it is meant to die at a crash point. It may have reached one just before that was called off.
    pub(crate) is_doomed: bool,
    pub(crate) process: Option<Process>,
    /// Counts the starts.
    pub(crate) start: u64,
    /// What its server has stored beside the journal.
    pub(crate) membership: Arc<Membership>,
    disk: MemoryDisk,
}

pub(crate) struct Process {
    pub(crate) manager: TransactionManager,
    pub(crate) nonce: Nonce,
    disk: OpenDisk,
    calls: BTreeMap<Ticket, OpenCall>,
    last_ticket: u64,
    has_work: bool,
    audited: Frontier,
    /// The frontier of the checkpoint that it last began to receive.
    offered: Frontier,
}

struct OpenCall {
    caller: CallId,
    /// The id, if the transaction has writes.
    write: Option<TransactionId>,
}

impl Tm {
    pub(crate) fn new(env: &mut Env, id: TmId, limits: Limits, membership: Arc<Membership>) -> Self {
        let (clock, suspected, disk) = (Clock::default(), BTreeSet::new(), disk::format(env.dice.random()));
        Tm {
            id,
            limits,
            clock,
            suspected,
            disk_is_stalled: false,
            has_per_slot_epochs: false,
            is_doomed: false,
            process: None,
            start: 0,
            membership,
            disk,
        }
    }

    pub(crate) fn boot(&mut self, env: &mut Env) {
        let (me, nonce, limits) = (self.id, Nonce(env.dice.random()), self.limits.clone());
        let (placement, membership) = (env.partitions.placement().clone(), self.membership.clone());
        let mut manager = TransactionManager::new(Settings { me, placement, membership, nonce, limits });
        let disk = OpenDisk::recover(&self.disk, |record| {
            env.auditor.see_durable(me, &record);
            if let DiskRecord::Store(Chunk::Head(_)) = record {
                env.coverage.hit(Path::CheckpointRecovered);
            }
            if let DiskRecord::Store(Chunk::Ledger(_)) = record {
                env.coverage.hit(Path::LedgerRecovered);
            }
            manager.recover(record).unwrap_or_else(|error| panic!("{me:?} cannot recover: {error}"));
        });
        self.start += 1;
        let (calls, audited, offered) = Default::default();
        self.process =
            Some(Process { manager, nonce, disk, calls, last_ticket: 0, has_work: false, audited, offered });
        let suspected = self.suspected.clone();
        self.input(env, |manager| manager.handle_suspicions(suspected));
    }

    /// Kills the process. Its queued writes get `disk_steps` more operations, and the cache goes if
    /// `loses_power`.
    pub(crate) fn kill(&mut self, env: &mut Env, disk_steps: u64, loses_power: bool) {
        let Some(process) = self.process.take() else { return };
        if !process.disk.queue.is_empty() && disk_steps == 0 {
            env.coverage.hit(Path::WritesLost);
        }
        if process.disk.die_after(&self.disk, if self.disk_is_stalled { 0 } else { disk_steps }) {
            env.coverage.hit(Path::WritesTorn);
        }
        if loses_power {
            self.disk.lose_power();
        }
        for call in process.calls.into_values().filter(|_| !loses_power) {
            let delay = env.latency();
            env.schedule(delay, Happening::Broken(call.caller));
        }
    }

    fn schedule(&self, env: &mut Env, delay: Duration, chore: Chore) {
        env.schedule(delay, Happening::Chore { tm: self.id, start: self.start, chore });
    }

    /// Gives the state machine an input. Its outputs are drawn a moment later, so that inputs can batch.
    pub(crate) fn input(&mut self, env: &mut Env, feed: impl FnOnce(&mut TransactionManager)) {
        let Some(process) = &mut self.process else { return };
        process.manager.handle_time(self.clock.read(env.now));
        process.manager.handle_per_slot_epochs(self.has_per_slot_epochs);
        process.manager.handle_tracing(process.nonce.0 % 2 == 0);
        feed(&mut process.manager);
        if !std::mem::replace(&mut process.has_work, true) {
            let delay = if env.weather.reorders && env.chance(0.2) { env.latency() } else { Duration::ZERO };
            self.schedule(env, delay, Chore::Work);
        }
    }

    pub(crate) fn handle_tick(&mut self, env: &mut Env) {
        let is_checkpointing = self.process.as_ref().is_some_and(|process| process.disk.is_checkpointing());
        self.input(env, |manager| {
            if !is_checkpointing {
                manager.handle_checkpoints_stored();
            }
        });
    }

    pub(crate) fn handle_peer(&mut self, env: &mut Env, from: TmId, message: PeerMessage) {
        if let Some(process) = &mut self.process
            && let PeerMessage::Answer(PeerAnswer::Transferred { chunk: Chunk::Head(head), .. }) = &message
        {
            process.offered = head.applied().clone();
        }
        if let Some(process) = &self.process
            && let PeerMessage::Answer(PeerAnswer::Forwarded { nonce, verdicts }) = &message
        {
            for (_, verdict) in verdicts {
                env.coverage.hit(match verdict {
                    _ if *nonce != process.nonce => Path::LateVerdict,
                    Verdict::Refused => Path::ForwardRefused,
                    _ => Path::ForwardRuns,
                });
            }
        }
        self.input(env, |manager| manager.handle_peer(from, message));
    }

    pub(crate) fn handle_request(
        &mut self,
        env: &mut Env,
        caller: CallId,
        id: TransactionId,
        transaction: Transaction,
    ) {
        let Some(process) = &mut self.process else {
            return env.schedule(Duration::ZERO, Happening::Broken(caller));
        };
        process.last_ticket += 1;
        let (ticket, write) = (Ticket(process.last_ticket), Some(id).filter(|_| !transaction.is_read_only()));
        process.calls.insert(ticket, OpenCall { caller, write });
        if env.auditor.was_logged(id) && process.manager.store().record(id).is_some() {
            env.coverage.hit(Path::RetryFindsRecord);
        }
        self.input(env, |manager| manager.handle_transaction(ticket, id, transaction));
    }

    /// Returns the crash point at which the TM must now die, if it reached one.
    pub(crate) fn handle_chore(&mut self, env: &mut Env, chore: Chore) -> Option<CrashPoint> {
        let process = self.process.as_mut()?;
        match chore {
            Chore::Work => {
                process.has_work = false;
                while let Some(output) = process.manager.poll_output() {
                    if let Output::Membership(membership) = &output {
                        self.membership = membership.clone();
                    }
                    if let Some(point) = process.carry_out(env, self.id, output) {
                        return Some(point);
                    }
                }
                if process.audited != *process.manager.store().applied() {
                    process.audited = process.manager.store().applied().clone();
                    env.auditor.check_store(self.id, process.manager.store());
                }
            }
            Chore::Flush(_) if self.disk_is_stalled => process.disk.is_flushing = false,
            Chore::Flush(count) => {
                process.disk.is_flushing = false;
                let was_checkpointing = process.disk.has_unfinished_checkpoint();
                let records = process.disk.flush(count).expect("the disk has no fault");
                records.iter().for_each(|record| env.auditor.see_durable(self.id, record));
                let flushed = process.disk.flushed;
                if process.disk.has_unfinished_checkpoint() && !was_checkpointing {
                    let delay = 20 * env.flush_time();
                    self.schedule(env, delay, Chore::FinishCheckpoint);
                }
                self.input(env, |manager| manager.handle_flushed(flushed));
            }
            Chore::FinishCheckpoint => process.disk.finish_checkpoint().expect("the disk has no fault"),
        }
        let disk = &mut self.process.as_mut()?.disk;
        if !disk.is_flushing && !disk.queue.is_empty() && !self.disk_is_stalled {
            disk.is_flushing = true;
            let (delay, count) = (env.flush_time(), disk.queue.len());
            self.schedule(env, delay, Chore::Flush(count));
        }
        None
    }
}

impl Process {
    fn carry_out(&mut self, env: &mut Env, me: TmId, output: Output) -> Option<CrashPoint> {
        sightings::see_output(&output, &mut env.coverage);
        if matches!(&output, Output::Checkpoint(it) if it.is_barrier && !self.offered.covers(&self.audited)) {
            env.coverage.hit(Path::CheckpointsMerged);
        }
        match output {
            Output::ToTm(to, message) => env.send(Packet::Peer { from: me, to, message }),
            Output::ToLm(to, call) => env.send(Packet::Call { from: me, to, call }),
            Output::Write(record) => {
                env.note(format_args!("{me:?} writes {record:?}"));
                env.auditor.see_write(&record);
                self.disk.queue.push_back(Write::Record(record));
            }
            Output::Checkpoint(checkpoint) => self.disk.queue.push_back(Write::Checkpoint(checkpoint)),
            Output::Reply(ticket, answer) => {
                let call = self.calls.remove(&ticket).expect("a ticket is answered once");
                if let (Some(id), Answer::Ended(outcome)) = (call.write, &answer) {
                    env.auditor.see_acknowledgement(id, outcome);
                }
                env.send(Packet::Reply { from: me, to: call.caller, answer });
            }
            Output::Event(Event::Waiting { .. } | Event::Released { .. }) => {}
            Output::Event(event) => {
                env.note(format_args!("{me:?} reports {event:?}"));
                env.events.push((ServerId::Tm(me), event));
            }
            Output::Pin(pin, snapshot) => _ = env.pins.insert(pin, snapshot),
            Output::Membership(_) => {}
            Output::Crash(point) => return Some(point),
        }
        None
    }
}
