//! What every part of a TM shares: who it is, the time, and the way out.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use super::job::{Caller, Job};
use super::pace::Pace;
use super::{
    Answer, Checkpoint, CrashPoint, DiskRecord, ForwardId, Output, PeerAnswer, PeerCall, PeerMessage,
    Unavailable, Verdict,
};
use crate::lease::{Call, Nonce};
use crate::limits::Limits;
use crate::{Event, LmId, ServerId, TmId, majority};

/// A timeout is at least this many times the wait that was measured.
const MARGIN: u32 = 4;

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
    pub(super) has_per_slot_epochs: bool,
    pub(super) pace: Pace,
    pub(super) outputs: VecDeque<Output>,
    /// A TM is one of its own replicas, and talks to itself as to any other.
    pub(super) to_self: VecDeque<PeerMessage>,
    written: u64,
    flushed: u64,
    /// Answers that vouch for the disk, each with the write that it waits for.
    held_back: VecDeque<(u64, TmId, PeerAnswer)>,
    /// Answers to forwards, gathered into one message for each caller.
    verdicts: BTreeMap<(TmId, Nonce), Verdicts>,
    job_count: usize,
    job_bytes: usize,
}

#[derive(Clone, Debug, Default)]
struct Verdicts {
    list: Vec<(ForwardId, Verdict)>,
    size_bytes: usize,
}

impl Context {
    pub(super) fn new(settings: Settings) -> Self {
        let Settings { me, tm_count, lm_count, nonce, limits } = settings;
        Context {
            me,
            tm_count,
            lm_count,
            nonce,
            pace: Pace::new(tm_count, limits.patience),
            limits,
            now: Duration::ZERO,
            wall_ns: 0,
            suspected: BTreeSet::new(),
            crash_point: None,
            has_per_slot_epochs: false,
            outputs: VecDeque::new(),
            to_self: VecDeque::new(),
            written: 0,
            flushed: 0,
            held_back: VecDeque::new(),
            verdicts: BTreeMap::new(),
            job_count: 0,
            job_bytes: 0,
        }
    }

    pub(super) fn tms(&self) -> impl Iterator<Item = TmId> + use<> {
        (0..).map(TmId).take(self.tm_count)
    }

    pub(super) fn others(&self) -> impl Iterator<Item = TmId> + use<> {
        let me = self.me;
        self.tms().filter(move |&tm| tm != me)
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

    /// `timeout`, or more if what it waits for has lately taken `measured`.
    pub(super) fn stretched(&self, timeout: Duration, measured: Duration) -> Duration {
        (measured * MARGIN).min(timeout * self.limits.stretch).max(timeout)
    }

    /// Whether a server that last answered at `heard_at` counts as in reach.
    pub(super) fn reaches(&self, server: ServerId, heard_at: Option<Duration>) -> bool {
        let measured = match server {
            ServerId::Tm(tm) => self.pace.round_trip(tm),
            ServerId::Lm(_) => self.pace.slowest(),
        };
        let is_recent = |at| {
            self.since(at) < self.limits.silence
                || self.since(at) < self.stretched(self.limits.silence, measured)
        };
        !self.suspects(server) && heard_at.is_some_and(is_recent)
    }

    /// Whether `job` is of a kind to be forwarded. A TM that is to die at a crash point runs its own
    /// transactions, or it might never get there.
    pub(super) fn forwards(&self, job: &Job) -> bool {
        job.size_bytes < self.limits.forward_bytes
            && job.transaction.ranges().next().is_none()
            && !self.has_per_slot_epochs
            && self.crash_point.is_none()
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
        self.pace.handle_write(self.now, self.written);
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
        self.pace.handle_flushed(self.now, count);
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
    pub(super) fn admit(&mut self, job: Job) -> Option<Job> {
        let full =
            self.job_count >= self.limits.waiting_transactions || self.job_bytes >= self.limits.waiting_bytes;
        self.job_count += 1;
        self.job_bytes += job.size_bytes;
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
        let (tm, nonce, number) = match job.caller {
            Caller::Client(ticket) => return self.outputs.push_back(Output::Reply(ticket, answer)),
            Caller::Peer(tm, nonce, number) => (tm, nonce, number),
        };
        let (verdict, size_bytes) = match answer {
            // The bound on uncommitted entries covers the results of writes. Nothing covers those of reads.
            Answer::Ended(outcome)
                if outcome.footprint_bytes() < self.limits.forward_bytes || !job.transaction.is_read_only() =>
            {
                let size_bytes = outcome.footprint_bytes();
                (Verdict::Ended(outcome), size_bytes)
            }
            Answer::Unavailable { cause: Unavailable::Claimed, .. } => {
                (Verdict::Claimed, size_of::<Verdict>())
            }
            _ => (Verdict::Refused, size_of::<Verdict>()),
        };
        let verdicts = self.verdicts.entry((tm, nonce)).or_default();
        verdicts.list.push((number, verdict));
        verdicts.size_bytes += size_bytes;
        if verdicts.size_bytes >= self.limits.batch_bytes {
            self.send_verdicts();
        }
    }

    pub(super) fn send_verdicts(&mut self) {
        while let Some(((tm, nonce), verdicts)) = self.verdicts.pop_first() {
            self.answer(tm, PeerAnswer::Forwarded { nonce, verdicts: verdicts.list });
        }
    }

    /// Gives a forwarded transaction back to its own TM.
    pub(super) fn refuse(&mut self, job: Job) {
        self.turn_away(job, Unavailable::Busy);
    }

    /// Sends a client elsewhere, for a cause that no other server is to blame for.
    pub(super) fn turn_away(&mut self, job: Job, cause: Unavailable) {
        self.reply(job, Answer::Unavailable { cause, unreachable: Vec::new() });
    }
}
