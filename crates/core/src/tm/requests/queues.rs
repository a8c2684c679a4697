//! The states of a waiting request, a queue for each, and the events that move a request on.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::intent_queue::IntentQueue;
use super::replies::Replies;
use super::request::{Caller, Request};
use crate::lease::Sequence;
use crate::limits::Limits;
use crate::tm::cluster::{Calls, Clock, Members};
use crate::tm::format::{Attempt, Round};
use crate::tm::output::{Answer, Outbox, Output, Ticket, Unavailable};
use crate::tm::state::{Recall, Store};
use crate::tm::two_phase::{CommitId, CommitUpdate, TakenStep};
use crate::{Age, Awaited, ServerId, TmId, Transaction};

/// After so many waits for a pause, a TM has more scans than pauses can serve, and the request recalls its leases instead.
const PAUSE_WAITS: u8 = 4;

/// What an admitted request waits for. `entry` is the length up to which this TM's log must be committed.
pub(crate) enum State {
    /// The next pass looks at the request, and executes it, forwards it or asks for its leases.
    Ready,
    /// The request was forwarded to the named TM, which seems to hold its keys.
    Forwarded(TmId),
    /// The request is large, and waits until the log has room. It would add about `bytes`.
    AwaitingRoom { bytes: usize },
    /// The request waits for the grant of this lease request.
    AwaitingLease(Sequence),
    /// The request reads a range that has other holders, and waits until they may be paused again.
    AwaitingPause,
    /// The request is a turn, and waits for the claims of the transaction of this age to go.
    AwaitingTurn(Age),
    /// The request waits for the intent of this attempt to end.
    AwaitingIntent(Attempt),
    /// The request is a read that was executed. It waits for a quorum to answer `round`, and then for `entry`.
    AwaitingRound { round: Round, entry: u64, answer: Answer },
    /// The request was executed, and waits for `entry`.
    AwaitingCommit { entry: u64, answer: Answer },
    /// The request is a step of a two-phase commit that was taken, and waits for the step's entry.
    AwaitingStepCommit(TakenStep),
    /// The request needs another partition, and waits for the coordinator to end this commit.
    Coordinating(CommitId),
}

/// Every request that waits at this TM, in one queue for each [`State`].
#[derive(Clone, Debug)]
pub(crate) struct Requests {
    pub(super) limits: Arc<Limits>,
    pub(crate) replies: Replies,
    pub(super) ready: Vec<Request>,
    pub(super) forwarded: Calls<Request>,
    awaiting_room: VecDeque<(usize, Request)>,
    pub(super) awaiting_lease: BTreeMap<Sequence, Vec<Request>>,
    awaiting_pause: Vec<Request>,
    awaiting_turn: BTreeMap<Age, Vec<Request>>,
    awaiting_intent: IntentQueue,
    awaiting_round: VecDeque<(Round, u64, Request, Answer)>,
    awaiting_commit: BTreeMap<u64, Vec<(Request, Answer)>>,
    awaiting_step_commit: VecDeque<(Request, TakenStep)>,
    coordinating: BTreeMap<CommitId, Request>,
}

impl Requests {
    pub(crate) fn new(limits: Arc<Limits>, members: &Members) -> Self {
        Requests {
            replies: Replies::new(limits.clone(), members),
            ready: Vec::new(),
            forwarded: Calls::new(members.nonce, limits.batch_bytes),
            awaiting_room: VecDeque::new(),
            awaiting_lease: BTreeMap::new(),
            awaiting_pause: Vec::new(),
            awaiting_turn: BTreeMap::new(),
            awaiting_intent: IntentQueue::default(),
            awaiting_round: VecDeque::new(),
            awaiting_commit: BTreeMap::new(),
            awaiting_step_commit: VecDeque::new(),
            coordinating: BTreeMap::new(),
            limits,
        }
    }

    /// Puts an admitted request in the queue for `state`.
    pub(crate) fn wait(&mut self, now: Duration, mut request: Request, state: State) {
        request.has_not_run &= matches!(
            state,
            State::Ready
                | State::AwaitingLease(_)
                | State::AwaitingIntent(_)
                | State::AwaitingRoom { .. }
                | State::AwaitingPause
        );
        match state {
            State::Ready => self.ready.push(request),
            State::Forwarded(to) => _ = self.forwarded.start(now, to, request),
            State::AwaitingRoom { bytes } => self.awaiting_room.push_back((bytes, request)),
            State::AwaitingLease(sequence) => self.awaiting_lease.entry(sequence).or_default().push(request),
            State::AwaitingPause => {
                request.pause_waits += 1;
                request.avoids_pause |= request.pause_waits >= PAUSE_WAITS;
                self.awaiting_pause.push(request);
            }
            State::AwaitingTurn(age) => {
                request.in_line_at.get_or_insert(now);
                self.awaiting_turn.entry(age).or_default().push(request);
            }
            State::AwaitingIntent(attempt) => {
                request.blocked_at.get_or_insert(now);
                self.awaiting_intent.push(attempt, request);
            }
            State::AwaitingRound { round, entry, answer } => {
                self.awaiting_round.push_back((round, entry, request, answer))
            }
            State::AwaitingCommit { entry, answer } => {
                self.awaiting_commit.entry(entry).or_default().push((request, answer))
            }
            State::AwaitingStepCommit(step) => self.awaiting_step_commit.push_back((request, step)),
            State::Coordinating(commit) => _ = self.coordinating.insert(commit, request),
        }
    }

    // Ready

    /// Takes all ready requests, for a phase that answers each or has it [wait](Self::wait) again.
    pub(crate) fn take_ready(&mut self) -> Vec<Request> {
        std::mem::take(&mut self.ready)
    }

    pub(crate) fn trace_ready(&mut self, outbox: &mut Outbox, on: Awaited) {
        self.ready.iter_mut().for_each(|request| request.trace(outbox, on));
    }

    /// Answers the retries whose record `store` has. An applied record is final, so they need no lease and no quorum.
    pub(crate) fn answer_from_records(&mut self, outbox: &mut Outbox, store: &Store) {
        let recorded = |request: &Request| {
            let (id, fingerprint) = (request.work.id, request.fingerprint);
            match fingerprint.and_then(|_| store.retry_records().get(id))?.recall(id, fingerprint) {
                Recall::Outcome(outcome) => Some(outcome),
                // Only the holder of the request's leases can tell that the request has not run too.
                Recall::OtherRequest | Recall::Forgotten => None,
            }
        };
        for request in self.ready.extract_if(.., |request| recorded(request).is_some()) {
            let outcome = recorded(&request).expect("the record was just seen");
            self.replies.reply(outbox, request, Answer::Ended(outcome));
        }
    }

    // AwaitingRoom

    pub(crate) fn is_any_awaiting_room(&self) -> bool {
        !self.awaiting_room.is_empty()
    }

    pub(crate) fn is_any_step_awaiting_room(&self) -> bool {
        self.awaiting_room.iter().any(|(_, request)| request.work.step.is_some())
    }

    /// Takes the large request that has waited longest, if the log `has_room` beside the bytes that are promised to those
    /// which have had their turn and still lack their leases.
    pub(crate) fn take_next_turn(&mut self, has_room: impl Fn(usize) -> bool) -> Option<Request> {
        let leaseless = self.ready.iter().chain(self.awaiting_lease.values().flatten());
        let promised = || leaseless.filter_map(|request| request.room_bytes).sum();
        let (bytes, mut request) =
            self.awaiting_room.pop_front_if(|_| has_room(0) && has_room(promised()))?;
        request.room_bytes = Some(bytes);
        Some(request)
    }

    // AwaitingLease

    /// Takes the requests that waited for `grant`.
    pub(crate) fn take_granted(&mut self, grant: Sequence) -> Vec<Request> {
        self.awaiting_lease.remove(&grant).unwrap_or_default()
    }

    /// Sends elsewhere every request that has no leases. The lease requests stay, since they cannot be taken back.
    pub(crate) fn turn_away_leaseless(
        &mut self,
        outbox: &mut Outbox,
        cause: Unavailable,
        unreachable: impl FnOnce() -> Vec<ServerId>,
    ) {
        self.ready.extend(std::mem::take(&mut self.awaiting_lease).into_values().flatten());
        self.ready.append(&mut self.awaiting_pause);
        if !self.ready.is_empty() {
            let answer = Answer::Unavailable { cause, unreachable: unreachable() };
            self.ready.drain(..).for_each(|request| self.replies.reply(outbox, request, answer.clone()));
        }
    }

    // AwaitingPause

    pub(crate) fn wake_for_pause(&mut self) {
        self.ready.append(&mut self.awaiting_pause);
    }

    // AwaitingTurn

    /// Takes the turns that waited for the claims of the transactions that have `ended`.
    pub(crate) fn take_next_in_line(&mut self, ended: Vec<Age>) -> Vec<Request> {
        let next = ended.into_iter().filter_map(|age| self.awaiting_turn.remove(&age)).flatten();
        // Their leases may have moved meanwhile.
        next.map(Request::unrouted).collect()
    }

    /// Makes the turns ready that have waited so long that their clients should hear from them.
    pub(crate) fn time_out_turns(&mut self, now: Duration) {
        let is_overdue = |request: &mut Request| request.in_line_for(now) >= Some(self.limits.retry);
        self.awaiting_turn.retain(|_, requests| {
            self.ready.extend(requests.extract_if(.., is_overdue).map(Request::unrouted));
            !requests.is_empty()
        });
    }

    // AwaitingIntent

    pub(crate) fn is_any_awaiting_intent(&self) -> bool {
        !self.awaiting_intent.is_empty()
    }

    pub(crate) fn waits_for_intent(&self, attempt: Attempt) -> bool {
        self.awaiting_intent.waits_for(attempt)
    }

    /// The attempt that a new intent for `part` has to line up behind, so that it starves no waiting writer.
    pub(crate) fn ahead_of(&self, part: &Transaction) -> Option<Attempt> {
        self.awaiting_intent.ahead_of(part)
    }

    /// Makes the requests ready whose intent is gone. They go first, since they have waited longest.
    pub(crate) fn wake_unblocked(&mut self, is_gone: impl Fn(Attempt) -> bool) {
        self.ready.splice(..0, self.awaiting_intent.take_free(is_gone));
    }

    /// Turns away the steps of the attempt `ended` that still wait for an intent, or for room.
    pub(crate) fn turn_away_steps_of(&mut self, outbox: &mut Outbox, ended: Attempt) {
        let is_its =
            |request: &Request| request.work.step.as_ref().and_then(|step| step.attempt()) == Some(ended);
        let large: VecDeque<_>;
        (large, self.awaiting_room) = self.awaiting_room.drain(..).partition(|(_, request)| is_its(request));
        let blocked = self.awaiting_intent.take(is_its).into_iter().map(|(_, request)| request);
        for request in blocked.chain(large.into_iter().map(|(_, request)| request)) {
            self.replies.turn_away(outbox, request, Unavailable::Undecided);
        }
    }

    /// Tells the requests that have waited too long for an intent to come again. `unreachable` gives the
    /// servers to blame for an attempt.
    pub(crate) fn time_out_blocked(
        &mut self,
        outbox: &mut Outbox,
        clock: &Clock,
        unreachable: impl Fn(Attempt) -> Vec<ServerId>,
    ) {
        // One blocked key of a group holds up all its members, so a group waits only briefly.
        let (now, patience) = (clock.now(), clock.stretched(self.limits.retry));
        for (_, request) in
            self.awaiting_intent.take(|it| it.is_of_open_group() && it.blocked_for(now) >= Some(patience))
        {
            self.replies.decline(outbox, request);
        }
        let is_overdue = |request: &Request| request.blocked_for(now) >= Some(self.limits.partition_silence);
        for (attempt, request) in self.awaiting_intent.take(is_overdue) {
            let answer =
                Answer::Unavailable { cause: Unavailable::Undecided, unreachable: unreachable(attempt) };
            self.replies.reply(outbox, request, answer);
        }
    }

    // AwaitingRound, AwaitingCommit and AwaitingStepCommit

    /// Answers the requests whose proof is complete. `confirmed` is the latest round that a quorum answered with "not
    /// fenced", and `committed` is how much of this TM's log is applied.
    pub(crate) fn answer_proven(&mut self, outbox: &mut Outbox, confirmed: Round, committed: u64) {
        while let Some((_, entry, request, answer)) =
            self.awaiting_round.pop_front_if(|(round, ..)| *round <= confirmed)
        {
            self.awaiting_commit.entry(entry).or_default().push((request, answer));
        }
        while let Some(waiting) =
            self.awaiting_commit.first_entry().filter(|waiting| *waiting.key() <= committed)
        {
            waiting
                .remove()
                .into_iter()
                .for_each(|(request, answer)| self.replies.reply(outbox, request, answer));
        }
        while let Some((request, step)) =
            self.awaiting_step_commit.pop_front_if(|(_, step)| step.entry <= committed)
        {
            self.replies.reply_to_step(outbox, request, step);
        }
    }

    /// Takes every request that has come to execution, or waits for room to. The entries stay, and may still be committed.
    pub(crate) fn take_executed(&mut self) -> Vec<Request> {
        let commits =
            std::mem::take(&mut self.awaiting_commit).into_values().flatten().map(|(request, _)| request);
        let rounds = self.awaiting_round.drain(..).map(|(_, _, request, _)| request);
        let steps = self.awaiting_step_commit.drain(..).map(|(request, _)| request);
        let (blocked, large) = (self.awaiting_intent.take_free(|_| true), self.awaiting_room.drain(..));
        let turns = std::mem::take(&mut self.awaiting_turn).into_values().flatten();
        commits
            .chain(rounds)
            .chain(steps)
            .chain(blocked)
            .chain(turns)
            .chain(large.map(|(_, request)| request))
            .collect()
    }

    /// Stops waiting for proofs and intents, and makes those requests ready.
    pub(crate) fn abandon_executed(&mut self) {
        let executed = self.take_executed();
        self.ready.extend(executed);
    }

    /// Makes every request ready that depended on this TM's log. Each runs again in the next log, under its id, so one
    /// whose entry makes it into the seal finds its own retry record.
    pub(crate) fn handle_log_closed(&mut self) {
        let (executed, leaseless) = (self.take_executed(), std::mem::take(&mut self.awaiting_lease));
        self.ready.splice(..0, executed.into_iter().chain(leaseless.into_values().flatten()));
        self.wake_for_pause();
    }

    // Coordinating

    /// Takes note that the client of `commit` has called again. With a `ticket`, that call takes the place of
    /// the earlier one, which is told to expect nothing more.
    pub(crate) fn handle_retry(
        &mut self,
        outbox: &mut Outbox,
        commit: CommitId,
        awaited: Awaited,
        ticket: Option<Ticket>,
    ) {
        let request = self.coordinating.get_mut(&commit).expect("a commit has a request");
        request.traced = None;
        request.trace(outbox, awaited);
        if let Some(ticket) = ticket {
            let Caller::Client(earlier) = std::mem::replace(&mut request.caller, Caller::Client(ticket))
            else {
                unreachable!("only a client can send the same transaction again")
            };
            outbox.push(Output::Reply(earlier, Answer::unavailable(Unavailable::Undecided)));
        }
    }

    pub(crate) fn handle_commit_updates(&mut self, outbox: &mut Outbox, updates: Vec<CommitUpdate>) {
        const MISSING: &str = "a commit has a request";
        for update in updates {
            match update {
                CommitUpdate::Waits(commit, on) => {
                    self.coordinating.get_mut(&commit).expect(MISSING).trace(outbox, on)
                }
                CommitUpdate::Ends(commit, answer) => {
                    self.replies.reply(outbox, self.coordinating.remove(&commit).expect(MISSING), answer);
                }
                CommitUpdate::NotRun(commit, answer) => {
                    let mut request = self.coordinating.remove(&commit).expect(MISSING);
                    request.has_not_run = true;
                    self.replies.reply(outbox, request, answer);
                }
            }
        }
    }
}

/// Hashes the queues that the model checks reach, which have neither forwards nor partitions.
#[cfg(test)]
impl std::hash::Hash for Requests {
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        (
            &self.ready,
            &self.awaiting_lease,
            &self.awaiting_intent,
            &self.awaiting_round,
            &self.awaiting_commit,
        )
            .hash(hasher);
    }
}
