//! One transaction at its [coordinator](super::coordinator): which errand follows which answer.

use std::sync::Arc;
use std::time::Duration;

use super::courier::{Courier, Ending, Purpose};
use super::finisher::{Finisher, at_home, finish};
use super::{Attempt, Progress, Ruling, Step, Vote, lease_on_decisions, tally};
use crate::tm::context::Context;
use crate::tm::job::{Job, Work};
use crate::tm::{Answer, CrashPoint, Unavailable, Verdict};
use crate::{Awaited, Key, Outcome, PartitionId, ServerId, Transaction, TransactionId};

#[derive(Clone, Debug)]
pub(super) struct Commit {
    pub(super) number: u64,
    pub(super) job: Job,
    /// What its attempts go by.
    pub(super) id: TransactionId,
    pub(super) home: PartitionId,
    pub(super) digest: u64,
    /// The partitions that it needs, each with the keys of its part.
    pub(super) parts: Vec<(PartitionId, Vec<Key>)>,
    pub(super) votes: Vec<(PartitionId, Vote)>,
    pub(super) phase: Phase,
    pub(super) touched_at: Duration,
}

/// What a commit's errand is for.
#[derive(Clone, Debug)]
pub(super) enum Phase {
    /// The whole transaction, which needs one other partition.
    Relaying,
    /// A sign of life from a partition that was missed. Intents elsewhere would wait for it in vain.
    Probing(PartitionId),
    Beginning,
    Voting(Attempt),
    Deciding(Attempt),
    /// The end of an attempt that got no vote, after which the client is told this.
    Abandoning(Attempt, Answer),
}

pub(super) fn members(context: &Context, partition: PartitionId) -> Vec<ServerId> {
    context.partitions.members(partition).map(ServerId::Tm).collect()
}

/// What a client is told of an errand that brought no progress.
fn answer_of(context: &Context, ending: Ending) -> Answer {
    match ending {
        Ok(verdict) => verdict.into_answer().expect("only a step makes progress"),
        Err((cause @ Unavailable::NoPartition, partition)) => {
            Answer::Unavailable { cause, unreachable: members(context, partition) }
        }
        Err((cause, _)) => Answer::Unavailable { cause, unreachable: Vec::new() },
    }
}

impl Commit {
    pub(super) fn vote_bytes(&self) -> usize {
        self.votes.iter().map(|(_, vote)| vote.footprint_bytes()).sum()
    }

    pub(super) fn trace(&mut self, context: &mut Context) {
        let on = match self.phase {
            Phase::Relaying => Awaited::Partition(self.home),
            Phase::Probing(missed) => Awaited::Partition(missed),
            Phase::Voting(_) => Awaited::Vote(self.parts[self.votes.len()].0),
            Phase::Beginning | Phase::Deciding(_) | Phase::Abandoning(..) => Awaited::Home(self.home),
        };
        context.trace(&mut self.job, on);
    }

    fn send(&mut self, context: &Context, courier: &mut Courier, phase: Phase, to: PartitionId, work: Work) {
        self.phase = phase;
        courier.send(context, Purpose::Commit(self.number), to, work);
    }

    pub(super) fn begin(&mut self, context: &Context, courier: &mut Courier) {
        if let Some(&(missed, _)) =
            self.parts.iter().find(|(partition, _)| courier.misses(context, *partition))
        {
            return self.send(
                context,
                courier,
                Phase::Probing(missed),
                missed,
                Work::whole(self.id, Transaction::new()),
            );
        }
        let step = Step::Begin { has_writes: !self.job.transaction.is_read_only(), digest: self.digest };
        let work = Work::step(self.id, Transaction::new().read(lease_on_decisions(self.home)), step);
        self.send(context, courier, Phase::Beginning, self.home, work);
    }

    /// Asks for the next vote, or for the decision once all are in.
    fn proceed(&mut self, context: &Context, courier: &mut Courier, attempt: Attempt) {
        let (placement, whole) = (context.partitions.placement(), &self.job.transaction);
        if let Some(&(partition, _)) = self.parts.get(self.votes.len()) {
            let work = Work::step(self.id, tally::part(placement, partition, whole), Step::Prepare(attempt));
            return self.send(context, courier, Phase::Voting(attempt), partition, work);
        }
        let (mut outcome, has_writes) =
            (tally::outcome(placement, whole, &self.votes), !whole.is_read_only());
        if let (Outcome::Committed { reads, .. }, false) = (&mut outcome, has_writes) {
            // No retry will ask the home for them.
            reads.clear();
        }
        let step =
            Step::Decide { attempt, outcome: Arc::new(outcome), has_writes, parts: self.parts.clone() };
        self.send(context, courier, Phase::Deciding(attempt), self.home, at_home(attempt, step));
    }

    /// Drops the intents of an attempt that the home no longer knows. The watch gets any that this misses.
    fn drop_intents(&mut self, context: &Context, courier: &mut Courier, attempt: Attempt) {
        for (partition, keys) in self.parts.iter().take(self.votes.len() + 1) {
            courier.send(context, Purpose::Nobody, *partition, finish(attempt, None, keys.clone()));
        }
        self.votes.clear();
    }

    /// Returns the client's answer, if this ends the commit.
    pub(super) fn handle_ending(
        &mut self,
        context: &mut Context,
        courier: &mut Courier,
        finisher: &mut Finisher,
        ending: Ending,
    ) -> Option<Answer> {
        let progress = match (ending, &self.phase) {
            (Ok(Verdict::Stepped(progress)), _) => progress,
            (Ok(Verdict::Ended(_)), Phase::Probing(_)) => {
                self.begin(context, courier);
                return None;
            }
            (ending, &Phase::Voting(attempt)) => {
                let phase = Phase::Abandoning(attempt, answer_of(context, ending));
                self.send(context, courier, phase, self.home, at_home(attempt, Step::Abandon(attempt)));
                return None;
            }
            (_, Phase::Abandoning(_, answer)) => return Some(answer.clone()),
            (ending, _) => return Some(answer_of(context, ending)),
        };
        match (progress, self.phase.clone()) {
            (Progress::Pending(number), Phase::Beginning) => {
                context.reach(CrashPoint::BeforeVoteRequests);
                self.touched_at = context.now;
                self.proceed(
                    context,
                    courier,
                    Attempt { id: self.id, number, home: self.home, digest: self.digest },
                );
            }
            (Progress::Decided(outcome), Phase::Beginning) => return Some(Answer::Ended(outcome)),
            (Progress::Voted(vote), Phase::Voting(attempt)) => {
                self.votes.push((self.parts[self.votes.len()].0, *vote));
                if self.votes.len() < self.parts.len() {
                    context.reach(CrashPoint::MidVoteRequests);
                }
                self.proceed(context, courier, attempt);
            }
            (Progress::Decided(outcome), Phase::Deciding(attempt) | Phase::Abandoning(attempt, _)) => {
                context.reach(CrashPoint::AfterDecision);
                finisher.announce(context, courier, (attempt, Ruling::of(&outcome)), &self.parts);
                return Some(self.answer(context, outcome));
            }
            (Progress::Gone, Phase::Voting(attempt) | Phase::Deciding(attempt)) => {
                self.drop_intents(context, courier, attempt);
                return Some(Answer::Unavailable { cause: Unavailable::Undecided, unreachable: Vec::new() });
            }
            (Progress::Gone, Phase::Abandoning(attempt, answer)) => {
                self.drop_intents(context, courier, attempt);
                return Some(answer);
            }
            (progress, phase) => unreachable!("{progress:?} cannot answer {phase:?}"),
        }
        None
    }

    fn answer(&self, context: &Context, mut outcome: Arc<Outcome>) -> Answer {
        if self.job.transaction.is_read_only() {
            outcome =
                tally::outcome(context.partitions.placement(), &self.job.transaction, &self.votes).into();
        }
        let pins: Vec<_> = self.votes.iter().filter_map(|(_, vote)| vote.pin).collect();
        match *outcome {
            Outcome::Committed { .. } if !pins.is_empty() => Answer::Pinned(outcome, pins),
            _ => Answer::Ended(outcome),
        }
    }
}
