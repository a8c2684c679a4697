//! The phase that executes requests under this TM's leases, and closes entries.

use std::time::Duration;

use super::parts::{Node, OwnLog};
use crate::Awaited;
use crate::tm::execution::{Execution, Executor, NotExecuted};
use crate::tm::format::{TwoPhaseStep, Work};
use crate::tm::output::{CrashPoint, Unavailable};
use crate::tm::requests::{Request, State};
use crate::tm::two_phase::{Participant, Precedence};

const HAS_LOG: &str = "only a TM with a log executes";

impl Node {
    /// Executes the requests that got their grant, then those that need none.
    pub(super) fn execute_ready(&mut self) {
        if self.own.is_none() {
            return;
        }
        let granted = self.take_grants(self.clock.stretched(self.limits.patience) / 2);
        let has_new_leases = granted.is_some();
        granted.into_iter().flatten().for_each(|request| self.execute(request));
        let own = self.own.as_mut().expect(HAS_LOG);
        own.holder.let_go_of_ranges(own.uncommitted.executed_length());

        self.requests.take_ready().into_iter().for_each(|request| self.execute_or_wait(request));
        self.give_turns();
        // A recall of a new grant was put off until its requests had run.
        if let Some((own, view)) = self.own.as_mut().zip(self.lms.view()).filter(|_| has_new_leases) {
            own.holder.obey_recalls(view, own.uncommitted.executed_length());
        }
    }

    /// Starts to use the grants whose frontier is applied, and returns their requests if there was such a
    /// grant. A grant that has waited `patience` for its frontier goes back, and its requests are turned away.
    pub(crate) fn take_grants(&mut self, patience: Duration) -> Option<Vec<Request>> {
        let Self { requests, outbox, replica, .. } = self;
        let (own, me, now) = (self.own.as_mut()?, self.members.me, self.clock.now());
        let mut granted = None;
        for grant in own.holder.due_grants(now, replica.applied(), patience) {
            let waiting = requests.take_granted(grant);
            if own.holder.take_grant(outbox, now, grant, replica.applied(), own.uncommitted.executed_length())
            {
                waiting.iter().for_each(|it| _ = own.holder.try_use(now, it.transaction(), it.source(me)));
                granted.get_or_insert_with(Vec::new).extend(waiting);
            } else {
                waiting
                    .into_iter()
                    .for_each(|it| requests.replies.turn_away(outbox, it, Unavailable::CatchingUp));
            }
        }
        granted
    }

    /// Executes a request whose leases this TM holds, and has it wait for whatever comes next.
    pub(crate) fn execute(&mut self, mut request: Request) {
        request.trace(&mut self.outbox, Awaited::Majority);
        let (now, bytes_before) =
            (self.clock.now(), self.own.as_ref().expect(HAS_LOG).uncommitted.open_bytes());
        match self.try_execute(&request) {
            Ok(state) => self.requests.wait(now, request, state),
            Err(NotExecuted::Refused(answer)) => {
                self.requests.replies.reply(&mut self.outbox, request, answer)
            }
            Err(NotExecuted::Blocked(attempt)) => {
                request.trace(&mut self.outbox, Awaited::Intent);
                if request.blocked_for(now).unwrap_or_default() >= self.limits.tick {
                    self.barrier.raise(&self.members, &self.clock, &mut self.outbox, request.transaction());
                }
                self.requests.wait(now, request, State::AwaitingIntent(attempt));
            }
        }
        let OwnLog { pacer, uncommitted, .. } = self.own.as_mut().expect(HAS_LOG);
        pacer.handle_logged(now, uncommitted.open_length(), uncommitted.open_bytes() - bytes_before);
        self.close_entry(self.limits.batch_bytes.max(1));
    }

    fn try_execute(&mut self, request: &Request) -> Result<State, NotExecuted> {
        let Self { replica, claims, clock, limits, members, requests, outbox, .. } = self;
        let (own, Work { id, transaction, step }) = (self.own.as_mut().expect(HAS_LOG), &request.work);
        let is_full =
            own.uncommitted.unapplied_bytes() > limits.uncommitted_bytes || replica.disk_is_behind();
        let (uncommitted, store, arrival) = (&mut own.uncommitted, replica.store(), request.arrival(clock));
        let mut executor = Executor { uncommitted, store, claims, clock, limits, members, arrival };
        let Some(step) = step else {
            let granted = own.holder.granted_version();
            return Ok(match executor.execute(*id, transaction, request.fingerprint, granted, is_full)? {
                Execution::Read { answer, entry } => {
                    State::AwaitingRound { round: self.detector.next_round(), entry, answer }
                }
                Execution::Logged { answer, entry } => State::AwaitingCommit { entry, answer },
            });
        };
        if is_full {
            return Err(Unavailable::Busy.into());
        }
        let mut precedence = Precedence::default();
        match **step {
            TwoPhaseStep::Prepare(_) => {
                outbox.reach(CrashPoint::BeforeVote);
                // A step that has waited for an intent itself is not new, and passes the barrier.
                let is_new = request.blocked_for(clock.now()).is_none();
                precedence.is_barred = is_new && self.barrier.covers(clock.now(), transaction);
                precedence.ahead = requests.ahead_of(transaction);
            }
            TwoPhaseStep::Finish(attempt, _) => {
                outbox.reach(CrashPoint::BeforeOutcome);
                requests.turn_away_steps_of(outbox, attempt);
            }
            _ => {}
        }
        let mut participant = Participant { executor, partition: members.partition };
        participant.take_step(*id, step, transaction, precedence).map(State::AwaitingStepCommit)
    }

    /// Appends the open entry to this TM's log, if it has at least `least_bytes`.
    pub(super) fn close_entry(&mut self, least_bytes: usize) {
        let Some(own) = self.own.as_mut().filter(|own| own.uncommitted.open_bytes() >= least_bytes) else {
            return;
        };
        let entry =
            own.uncommitted.close_entry(self.replica.applied().clone(), self.clock.quorum.latest_ns());
        if !entry.transactions.is_empty() || !entry.two_phase.is_empty() {
            self.outbox.reach(CrashPoint::BeforeFlush);
        }
        own.writer.append(&mut self.replica, &mut self.outbox, self.clock.now(), entry);
    }
}
