//! What every part of a TM shares: who it is, the time, and the way out.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::commit::Hush;
use super::job::Job;
use super::pace::Pace;
use super::replies::Replies;
use super::{Checkpoint, CrashPoint, DiskRecord, Output, PeerAnswer, PeerCall, PeerMessage, Pin, Snapshot};
use crate::lease::{Call, Nonce};
use crate::limits::Limits;
use crate::membership::{Group, Membership};
use crate::{Event, LmId, PartitionId, Partitions, Placement, ServerId, TmId, majority};

/// A timeout is at least this many times the wait that was measured.
const MARGIN: u32 = 4;

/// What a TM is told when it starts.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Settings {
    /// Its own id.
    pub me: TmId,
    /// Where keys live.
    pub placement: Placement,
    /// The members, as far as its server knows. It must be among them.
    pub membership: Arc<Membership>,
    /// A new random number for each start.
    pub nonce: Nonce,
    /// Its bounds and timings.
    pub limits: Limits,
}

#[derive(Clone, Debug)]
pub(super) struct Context {
    pub(super) me: TmId,
    /// Those of the latest standing, which is the only word that says who the replicas of an open log are.
    pub(super) partitions: Partitions,
    /// The newest from any source, which says whom there is to talk to.
    pub(super) membership: Arc<Membership>,
    pub(super) partition: PartitionId,
    /// The TMs of its own partition.
    members: Arc<[TmId]>,
    lms: Arc<[LmId]>,
    /// How many TMs there are in all, which is the length of a list that goes by their ids.
    pub(super) tm_count: usize,
    pub(super) nonce: Nonce,
    pub(super) limits: Limits,
    /// How long this TM has been running, not counting its own pauses.
    pub(super) now: Duration,
    pub(super) wall_ns: u64,
    pub(super) suspected: BTreeSet<ServerId>,
    pub(super) crash_point: Option<CrashPoint>,
    pub(super) has_per_slot_epochs: bool,
    pub(super) is_traced: bool,
    pub(super) pace: Pace,
    pub(super) outputs: VecDeque<Output>,
    /// A TM is one of its own replicas, and talks to itself as to any other.
    pub(super) to_self: VecDeque<PeerMessage>,
    written: u64,
    flushed: u64,
    /// Answers that vouch for the disk, each with the write that it waits for.
    held_back: VecDeque<(u64, TmId, PeerAnswer)>,
    pub(super) replies: Replies,
    pub(super) hush: Hush,
    pin_count: u64,
}

fn voting_lms(membership: &Membership) -> Arc<[LmId]> {
    membership.voters(Group::Lms).filter_map(ServerId::lm).collect()
}

impl Context {
    pub(super) fn new(settings: Settings) -> Self {
        let Settings { me, placement, membership, nonce, limits } = settings;
        let partitions = Partitions::under(placement, &membership);
        let (partition, tm_count) = (partitions.of_tm(me), partitions.tm_count());
        Context {
            me,
            members: partitions.members(partition).collect(),
            lms: voting_lms(&membership),
            partitions,
            partition,
            tm_count,
            membership,
            nonce,
            pace: Pace::new(tm_count, limits.patience),
            limits,
            now: Duration::ZERO,
            wall_ns: 0,
            suspected: BTreeSet::new(),
            crash_point: None,
            has_per_slot_epochs: false,
            is_traced: false,
            outputs: VecDeque::new(),
            to_self: VecDeque::new(),
            written: 0,
            flushed: 0,
            held_back: VecDeque::new(),
            replies: Replies::default(),
            hush: Hush::default(),
            pin_count: 0,
        }
    }

    pub(super) fn take_membership(&mut self, membership: Arc<Membership>) {
        (self.tm_count, self.lms) = (membership.tm_count(), voting_lms(&membership));
        self.pace.make_room(self.tm_count);
        self.membership = membership;
    }

    pub(super) fn take_voters(&mut self, membership: &Membership) {
        self.partitions = Partitions::under(self.partitions.placement().clone(), membership);
        self.members = self.partitions.members(self.partition).collect();
    }

    pub(super) fn is_voter(&self) -> bool {
        self.members.contains(&self.me)
    }

    /// The voters of its own partition. It is not among them while it joins.
    pub(super) fn tms(&self) -> impl ExactSizeIterator<Item = TmId> + use<> {
        let members = self.members.clone();
        (0..members.len()).map(move |index| members[index])
    }

    pub(super) fn others(&self) -> impl Iterator<Item = TmId> + use<> {
        let me = self.me;
        self.tms().filter(move |&tm| tm != me)
    }

    pub(super) fn lms(&self) -> impl Iterator<Item = LmId> + use<> {
        let lms = self.lms.clone();
        (0..lms.len()).map(move |index| lms[index])
    }

    pub(super) fn majority(&self) -> usize {
        majority(self.members.len())
    }

    /// The greatest value that a majority has reached.
    pub(super) fn reached_by_majority<T: Ord + Copy>(&self, value_of: impl Fn(TmId) -> T) -> T {
        let mut values: Vec<T> = self.tms().map(value_of).collect();
        values.sort_unstable();
        values[values.len() - self.majority()]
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

    pub(super) fn written(&self) -> u64 {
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

    /// Has the driver keep `snapshot`, under the name that this returns.
    pub(super) fn pin(&mut self, snapshot: Snapshot) -> Pin {
        self.pin_count += 1;
        let pin = Pin { tm: self.me, nonce: self.nonce, number: self.pin_count };
        self.outputs.push_back(Output::Pin(pin, snapshot));
        pin
    }

    pub(super) fn emit(&mut self, event: Event) {
        self.outputs.push_back(Output::Event(event));
    }

    pub(super) fn reach(&mut self, point: CrashPoint) {
        if self.crash_point == Some(point) {
            self.outputs.push_back(Output::Crash(point));
        }
    }
}
