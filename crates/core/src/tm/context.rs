//! What every part of a TM shares: who it is, the time, and the way out.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use super::{
    Answer, Checkpoint, CrashPoint, DiskRecord, Output, PeerAnswer, PeerCall, PeerMessage, Ticket,
    Unavailable,
};
use crate::lease::{Call, Nonce};
use crate::limits::Limits;
use crate::{Event, LmId, ServerId, TmId, Transaction, TransactionId, majority};

/// What a TM is told when it starts.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Settings {
    /// Its own id.
    pub me: TmId,
    /// How many TMs the cluster has.
    pub tm_count: usize,
    /// How many LMs the cluster has.
    pub lm_count: usize,
    /// A new random number for each start.
    pub nonce: Nonce,
    /// Its bounds and timings.
    pub limits: Limits,
}

/// A client's transaction that waits for its answer.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Job {
    ticket: Ticket,
    size_bytes: usize,
    pub(super) id: TransactionId,
    pub(super) transaction: Transaction,
}

#[derive(Clone, Debug)]
pub(super) struct Context {
    pub(super) me: TmId,
    pub(super) tm_count: usize,
    pub(super) lm_count: usize,
    pub(super) nonce: Nonce,
    pub(super) limits: Limits,
    /// How long this TM has been running, not counting its own pauses.
    pub(super) now: Duration,
    pub(super) wall_ns: u64,
    pub(super) suspected: BTreeSet<ServerId>,
    pub(super) crash_point: Option<CrashPoint>,
    pub(super) outputs: VecDeque<Output>,
    /// A TM is one of its own replicas, and talks to itself as to any other.
    pub(super) to_self: VecDeque<PeerMessage>,
    written: u64,
    flushed: u64,
    /// Answers that vouch for the disk, each with the write that it waits for.
    held_back: VecDeque<(u64, TmId, PeerAnswer)>,
    job_count: usize,
    job_bytes: usize,
}

impl Context {
    pub(super) fn new(settings: Settings) -> Self {
        let Settings { me, tm_count, lm_count, nonce, limits } = settings;
        Context {
            me,
            tm_count,
            lm_count,
            nonce,
            limits,
            now: Duration::ZERO,
            wall_ns: 0,
            suspected: BTreeSet::new(),
            crash_point: None,
            outputs: VecDeque::new(),
            to_self: VecDeque::new(),
            written: 0,
            flushed: 0,
            held_back: VecDeque::new(),
            job_count: 0,
            job_bytes: 0,
        }
    }

    pub(super) fn tms(&self) -> impl Iterator<Item = TmId> + use<> {
        (0..).map(TmId).take(self.tm_count)
    }

    pub(super) fn lms(&self) -> impl Iterator<Item = LmId> + use<> {
        (0..).map(LmId).take(self.lm_count)
    }

    pub(super) fn majority(&self) -> usize {
        majority(self.tm_count)
    }

    /// The greatest value that a majority has reached, given one value for each TM.
    pub(super) fn reached_by_majority<T: Ord + Copy>(&self, values: impl Iterator<Item = T>) -> T {
        let mut values: Vec<T> = values.collect();
        values.sort_unstable();
        values[self.tm_count - self.majority()]
    }

    pub(super) fn since(&self, then: Duration) -> Duration {
        self.now.saturating_sub(then)
    }

    pub(super) fn suspects(&self, server: ServerId) -> bool {
        self.suspected.contains(&server)
    }

    /// Whether a server that last answered at `heard_at` counts as in reach.
    pub(super) fn reaches(&self, server: ServerId, heard_at: Option<Duration>) -> bool {
        !self.suspects(server) && heard_at.is_some_and(|at| self.since(at) < self.limits.silence)
    }

    pub(super) fn call(&mut self, to: TmId, call: PeerCall) {
        if !self.suspects(ServerId::Tm(to)) {
            self.send(to, PeerMessage::Call(call));
        }
    }

    pub(super) fn call_lm(&mut self, to: LmId, call: Call) {
        if !self.suspects(ServerId::Lm(to)) {
            self.outputs.push_back(Output::ToLm(to, call));
        }
    }

    pub(super) fn answer(&mut self, to: TmId, answer: PeerAnswer) {
        self.send(to, PeerMessage::Answer(answer));
    }

    /// Sends `answer` once everything written so far is on disk.
    pub(super) fn answer_after_flush(&mut self, to: TmId, answer: PeerAnswer) {
        if self.flushed == self.written {
            return self.answer(to, answer);
        }
        // Callers repeat themselves while the disk is stuck, and that must not grow the queue.
        let waiting = (self.written, to, answer);
        if !self.held_back.iter().rev().take_while(|held| held.0 == self.written).any(|held| *held == waiting)
        {
            self.held_back.push_back(waiting);
        }
    }

    fn send(&mut self, to: TmId, message: PeerMessage) {
        if to == self.me {
            self.to_self.push_back(message);
        } else {
            self.outputs.push_back(Output::ToTm(to, message));
        }
    }

    /// Returns the write's number.
    pub(super) fn write(&mut self, record: DiskRecord) -> u64 {
        self.outputs.push_back(Output::Write(record));
        self.written += 1;
        self.written
    }

    pub(super) fn write_checkpoint(&mut self, checkpoint: Checkpoint) -> u64 {
        self.outputs.push_back(Output::Checkpoint(Box::new(checkpoint)));
        self.written += 1;
        self.written
    }

    pub(super) fn flushed(&self) -> u64 {
        self.flushed
    }

    pub(super) fn handle_flushed(&mut self, count: u64) {
        assert!(count <= self.written, "the disk reported a write that was never asked for");
        self.flushed = self.flushed.max(count);
        while let Some((_, to, answer)) = self.held_back.pop_front_if(|(write, ..)| *write <= count) {
            self.answer(to, answer);
        }
    }

    pub(super) fn emit(&mut self, event: Event) {
        self.outputs.push_back(Output::Event(event));
    }

    pub(super) fn reach(&mut self, point: CrashPoint) {
        if self.crash_point == Some(point) {
            self.outputs.push_back(Output::Crash(point));
        }
    }

    /// Counts a transaction as waiting until [`reply`](Self::reply), or turns it away.
    pub(super) fn admit(
        &mut self,
        ticket: Ticket,
        id: TransactionId,
        transaction: Transaction,
    ) -> Option<Job> {
        let full =
            self.job_count >= self.limits.waiting_transactions || self.job_bytes >= self.limits.waiting_bytes;
        let size_bytes =
            transaction.size_bytes() + 64 * (transaction.keys().count() + transaction.ranges().count());
        let job = Job { ticket, size_bytes, id, transaction };
        self.job_count += 1;
        self.job_bytes += size_bytes;
        if full {
            self.turn_away(job, Unavailable::Busy);
            return None;
        }
        Some(job)
    }

    pub(super) fn reply(&mut self, job: Job, answer: Answer) {
        if matches!(answer, Answer::Ended(_) | Answer::Scanned(..)) {
            self.reach(CrashPoint::BeforeReply);
        }
        self.job_count -= 1;
        self.job_bytes -= job.size_bytes;
        self.outputs.push_back(Output::Reply(job.ticket, answer));
    }

    /// Sends a client elsewhere, for a cause that no other server is to blame for.
    pub(super) fn turn_away(&mut self, job: Job, cause: Unavailable) {
        self.reply(job, Answer::Unavailable { cause, unreachable: Vec::new() });
    }
}
