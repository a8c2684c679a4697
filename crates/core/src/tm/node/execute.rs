//! The phase that executes requests under this TM's leases, and closes entries.

use super::parts::{Node, OwnLog};
use crate::tm::execution::{Circumstances, Execution, Executor, NotExecuted, RangeAccess};
use crate::tm::format::{TwoPhaseKey, TwoPhaseRecord, TwoPhaseStep};
use crate::tm::output::{CrashPoint, Unavailable};
use crate::tm::requests::{Request, State};
use crate::tm::two_phase::{Participant, Precedence};
use crate::{Awaited, KeyRange, Projection, Query, Transaction};

pub(super) const HAS_LOG: &str = "only a TM with a log executes";

/// How far past its limit a log takes the steps that finish, decide or prolong an attempt.
const ENDING_STEPS_BYTES: usize = 1 << 20;

impl Node {
    /// Executes the requests that got their grant, then those that need none.
    pub(super) fn execute_ready(&mut self) {
        if self.own.is_none() {
            return drop(self.claims.take_ended());
        }
        let has_new_leases = self.take_grants(self.clock.stretched(self.limits.patience) / 2);
        let has_ended_pause = self.end_pauses();
        self.requests.take_ready().into_iter().for_each(|request| self.execute_or_wait(request));
        self.give_turns();
        // The next in line reads behind the commit that it waited for, and shares that commit's wait for its proof.
        while let ended = self.claims.take_ended()
            && !ended.is_empty()
        {
            self.requests
                .take_next_in_line(ended)
                .into_iter()
                .for_each(|request| self.execute_or_wait(request));
        }
        // A recall of a new grant was put off until its requests had run.
        if let Some((own, view)) =
            self.own.as_mut().zip(self.lms.view()).filter(|_| has_new_leases || has_ended_pause)
        {
            own.holder.obey_recalls(view, own.uncommitted.executed_length());
        }
    }

    /// The transaction that `request` needs the leases of, if that is not its own.
    ///
    /// A page needs only the part of its range that it reads, which is found in this TM's own copy. That copy is right if the
    /// part turns out to be leased. `margin` widens the part by so many keys, for a lease that has yet to come.
    pub(super) fn leased_form(&self, request: &Request, margin: u64) -> Option<Transaction> {
        let (own, store, transaction) = (self.own.as_ref()?, self.replica.store(), request.transaction());
        let overlay = own.uncommitted.overlay();
        if let Some(attempt) = request.work.step.as_ref().and_then(|step| step.finished()) {
            let TwoPhaseRecord::Intent(intent) =
                &overlay.two_phase_row(store, &TwoPhaseKey::Intent(attempt))?.record
            else {
                return None;
            };
            let deleted = Some(intent.range_deletes()).filter(|ranges| !ranges.is_empty())?;
            return Some(deleted.iter().cloned().fold(transaction.clone(), Transaction::delete_range));
        }
        let query =
            transaction.extensions().page.as_ref().filter(|query| query.projection != Projection::Count)?;
        let is_plain =
            transaction.claim.is_none() && request.work.step.is_none() && !overlay.may_have_intents(store);
        if (is_plain && own.holder.covers(&query.range)) || (margin > 0 && request.asks_for_all) {
            return None;
        }
        let page = overlay.view(store).page(query);
        let range = match page.items.last().filter(|_| margin > 0 && page.covered != query.range) {
            Some((last, _)) => {
                let next = query.clone().after(last).keys_only().limit(margin);
                let covered = overlay.view(store).page(&next).covered;
                let (first, last) =
                    if query.is_reverse { (&covered, &page.covered) } else { (&page.covered, &covered) };
                KeyRange::new(first.start().clone(), last.end().cloned())
            }
            None => page.covered,
        };
        (range != query.range).then(|| transaction.clone().read_page(Query { range, ..query.clone() }))
    }

    /// Whether this TM has the leases of `request`, or of its `leased` form, given the `shared` ranges that are in use.
    pub(super) fn try_use(
        &mut self,
        request: &Request,
        leased: Option<&Transaction>,
        shared: &[KeyRange],
    ) -> bool {
        let (holder, source) =
            (&mut self.own.as_mut().expect(HAS_LOG).holder, request.source(self.members.me));
        holder.try_use(self.clock.now(), leased.unwrap_or(request.transaction()), shared, source)
    }

    /// Executes a request whose leases this TM holds, in its `leased` form if it has one, and has it wait for whatever comes
    /// next.
    pub(crate) fn execute(&mut self, mut request: Request, leased: Option<Transaction>, ranges: RangeAccess) {
        // The crash points of a participant lie between the separate steps.
        if request.is_of_open_group() && self.outbox.crash_point.is_some_and(CrashPoint::needs_partitions) {
            return self.requests.replies.decline(&mut self.outbox, request);
        }
        request.trace(&mut self.outbox, Awaited::Majority);
        self.end_lost_read_sets();
        let (now, bytes_before) =
            (self.clock.now(), self.own.as_ref().expect(HAS_LOG).uncommitted.open_bytes());
        let transaction = leased.as_ref().unwrap_or(request.transaction());
        match self.try_execute(&request, transaction, ranges) {
            Ok(state) => {
                if let (Some(&TwoPhaseStep::Prepare(attempt)), Some(blocked_at)) =
                    (request.work.step.as_deref(), request.blocked_at)
                {
                    self.barrier.handle_served(attempt, blocked_at);
                }
                self.requests.wait(now, request, state)
            }
            Err(NotExecuted::Refused(answer)) => {
                self.requests.replies.reply(&mut self.outbox, request, answer)
            }
            Err(NotExecuted::InLine(age)) => {
                request.trace(&mut self.outbox, Awaited::Turn);
                self.requests.wait(now, request, State::AwaitingTurn(age));
            }
            Err(NotExecuted::Blocked(attempt)) => {
                // A line that is too long to get through has to be held back, even if nothing overtakes.
                let is_starved = |at| match self.barrier.may_have_overtaken(attempt, at) {
                    true => now - at >= self.limits.tick,
                    false => now - at >= self.limits.partition_silence / 2,
                };
                // A group that waits long is declined instead.
                if request.blocked_at.is_some_and(is_starved) && !request.is_of_open_group() {
                    self.barrier.raise(&self.members, &self.clock, &mut self.outbox, transaction);
                }
                request.trace(&mut self.outbox, Awaited::Intent);
                self.requests.wait(now, request, State::AwaitingIntent(attempt));
            }
        }
        let OwnLog { pacer, uncommitted, .. } = self.own.as_mut().expect(HAS_LOG);
        pacer.handle_logged(now, uncommitted.open_length(), uncommitted.open_bytes() - bytes_before);
        self.close_entry(self.limits.batch_bytes.max(1));
    }

    /// Ends the read sets that have a key whose lease has gone.
    pub(super) fn end_lost_read_sets(&mut self) {
        let OwnLog { holder, uncommitted, .. } = self.own.as_mut().expect(HAS_LOG);
        if let Some((keys, ranges)) = holder.take_lost() {
            uncommitted.read_sets.handle_change(keys.iter(), &ranges);
        }
    }

    fn try_execute(
        &mut self,
        request: &Request,
        transaction: &Transaction,
        ranges: RangeAccess,
    ) -> Result<State, NotExecuted> {
        let Self { replica, claims, clock, limits, members, requests, outbox, .. } = self;
        let (own, id) = (self.own.as_mut().expect(HAS_LOG), request.work.id);
        let excess_bytes = own.uncommitted.unapplied_bytes().saturating_sub(limits.uncommitted_bytes);
        let is_full = excess_bytes > 0 || replica.disk_is_behind();
        let takes_no_step = excess_bytes > ENDING_STEPS_BYTES || replica.disk_is_behind();
        let (uncommitted, store, arrival) = (&mut own.uncommitted, replica.store(), request.arrival(clock));
        let mut executor = Executor { uncommitted, store, claims, clock, limits, members, arrival };
        let Some(step) = request.work.step.as_deref() else {
            let (granted, waited) = (own.holder.granted_version(), request.in_line_for(clock.now()));
            let circumstances = Circumstances { granted, ranges, is_full, waited };
            return Ok(match executor.execute(id, transaction, request.fingerprint, circumstances)? {
                Execution::Read { answer, entry } => {
                    State::AwaitingRound { round: self.detector.next_round(), entry, answer }
                }
                Execution::Logged { answer, entry } => State::AwaitingCommit { entry, answer },
            });
        };
        // A refused step goes to another TM, which must first get its leases, and its attempt may expire meanwhile. So a
        // full log still takes the steps that start no new work.
        let needs_intent = matches!(step, TwoPhaseStep::Prepare(_)) || step.is_of_open_group();
        if takes_no_step || (is_full && (needs_intent || matches!(step, TwoPhaseStep::Begin { .. }))) {
            return Err(Unavailable::Busy.into());
        }
        let mut precedence = Precedence::default();
        if needs_intent {
            outbox.reach(CrashPoint::BeforeVote);
            // A step that has waited for an intent itself is not new, and passes the barrier.
            let is_new = request.blocked_for(clock.now()).is_none();
            precedence.is_barred = is_new && self.barrier.covers(clock.now(), transaction);
            // The writers that wait during a pause wait for that very pause.
            precedence.ahead = requests.ahead_of(transaction).filter(|_| ranges != RangeAccess::Paused);
        } else if let Some(attempt) = step.finished() {
            outbox.reach(CrashPoint::BeforeOutcome);
            requests.turn_away_steps_of(outbox, attempt);
        }
        let mut participant = Participant { executor, partition: members.partition };
        participant.take_step(id, step, transaction, precedence).map(State::AwaitingStepCommit)
    }

    /// Appends the open entry to this TM's log, if it has at least `least_bytes`.
    pub(crate) fn close_entry(&mut self, least_bytes: usize) {
        let Some(own) = self.own.as_mut().filter(|own| own.uncommitted.open_bytes() >= least_bytes) else {
            return;
        };
        let mut entry =
            own.uncommitted.close_entry(self.replica.applied().clone(), self.clock.quorum.latest_ns());
        entry.seals = self
            .members
            .at_level_2(self.lms.view())
            .flatten()
            .and_then(|view| self.replica.store().seals().news_in(view));
        if !entry.transactions.is_empty() || !entry.two_phase.is_empty() {
            self.outbox.reach(CrashPoint::BeforeFlush);
        }
        own.writer.append(&mut self.replica, &mut self.outbox, self.clock.now(), entry);
    }
}
