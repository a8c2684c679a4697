//! Executes the steps of a [commit across partitions](crate::tm::commit), whose leases this log holds.
//!
//! A step's answer always waits for a new entry, even an empty one. That one proof covers both what the step
//! wrote and what it only read.

use std::sync::Arc;

use super::evaluate::{Effects, evaluate, veto};
use super::{Writer, check_stamp};
use crate::tm::commit::keys_of_part;
use crate::tm::context::Context;
use crate::tm::job::Job;
use crate::tm::replica::{Decision, Intent, Name, Pact, Posting, Replica};
use crate::tm::{Attempt, CrashPoint, Progress, Ruling, Snapshot, Step, Unavailable, Verdict, Vote};
use crate::{Age, Transaction, Version};

/// A step that waits for the entry at `length`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Stepped {
    pub(super) length: u64,
    pub(super) job: Job,
    progress: Progress,
    snapshot: Option<Snapshot>,
}

impl Stepped {
    pub(super) fn answer(mut self, context: &mut Context) {
        match &mut self.progress {
            Progress::Voted(vote) => {
                context.reach(CrashPoint::AfterVote);
                vote.pin = self.snapshot.map(|snapshot| context.pin(snapshot));
            }
            Progress::Finished => context.reach(CrashPoint::BeforeConfirm),
            _ => {}
        }
        context.conclude(self.job, Verdict::Stepped(self.progress));
    }
}

impl Writer {
    /// The transactions that were set aside for an intent that has gone since.
    pub(in crate::tm) fn take_free(&mut self, replica: &Replica) -> Vec<Job> {
        self.set_aside.take_free(|attempt| {
            let name = Name::Intent(attempt);
            self.overlay.ledger(replica.store(), &name).get(&name).is_none()
        })
    }

    /// What `name` has now, and the version at which it got that.
    fn look_up(&self, replica: &Replica, name: Name) -> Option<(Pact, Version)> {
        let ledger = self.overlay.ledger(replica.store(), &name);
        ledger.get(&name).cloned().zip(ledger.version(&name))
    }

    pub(super) fn take_step(&mut self, context: &mut Context, replica: &mut Replica, step: &Step, job: Job) {
        let (id, mut snapshot) = (job.id, None);
        let name = Name::Decision(id);
        let known = self.look_up(replica, name).map(|(pact, _)| pact);
        let progress = match (step, known) {
            (Step::Prepare(attempt), _) => {
                context.reach(CrashPoint::BeforeVote);
                let part = &job.transaction;
                let earlier = self.look_up(replica, Name::Intent(*attempt));
                if earlier.is_none() {
                    if self.overlay.waits_for_restore(replica.store(), part) {
                        return context.turn_away(job, Unavailable::Restoring);
                    }
                    if job.set_aside_at.is_none() && context.hush.covers(context.now, part) {
                        return context.turn_away(job, Unavailable::Undecided);
                    }
                    let in_the_way = self.overlay.in_the_way_of(replica.store(), part);
                    if let Some(other) = in_the_way.or_else(|| self.set_aside.ahead_of(part)) {
                        return self.set_aside.push(context, other, job);
                    }
                    if part.claim.is_none() && replica.claims.against_writes(Age(id), part).is_some() {
                        return context.turn_away(job, Unavailable::Claimed);
                    }
                }
                Progress::Voted(Box::new(self.vote(
                    context,
                    replica,
                    (*attempt, earlier),
                    part,
                    &mut snapshot,
                )))
            }
            (Step::Finish(attempt, ruling), _) => {
                context.reach(CrashPoint::BeforeOutcome);
                for late in self.set_aside.take_steps_of(*attempt) {
                    context.turn_away(late, Unavailable::Undecided);
                }
                self.finish(replica, *attempt, *ruling)
            }
            (Step::Begin { digest, .. }, Some(Pact::Pending(other))) if other.digest != *digest => {
                return context.turn_away(job, Unavailable::Undecided);
            }
            (Step::Begin { .. }, Some(pact)) => standing_of(&pact),
            (&Step::Begin { has_writes, digest }, None) => match self.overlay.record(replica.store(), id) {
                Some((outcome, _)) if has_writes => Progress::Decided(outcome),
                _ => {
                    if let Some(refusal) = check_stamp(context, replica.store(), &job).filter(|_| has_writes)
                    {
                        return context.reply(job, refusal);
                    }
                    if replica.store().ledger().len() >= context.limits.undecided {
                        return context.turn_away(job, Unavailable::Undecided);
                    }
                    let attempt =
                        Attempt { id, number: self.next_version(replica), home: context.partition, digest };
                    self.post(replica, name, Some(Pact::Pending(attempt)), None);
                    Progress::Pending(attempt.number)
                }
            },
            (step, Some(pact)) if step.attempt() == Some(pact.attempt()) => self.at_home(replica, step, pact),
            _ => Progress::Gone,
        };
        self.open_bytes += size_of::<Stepped>();
        self.stepped.push_back(Stepped { length: self.last.length + 1, job, progress, snapshot });
    }

    /// Takes a step for the attempt that `pact` is about.
    fn at_home(&mut self, replica: &Replica, step: &Step, pact: Pact) -> Progress {
        let next = match (step.clone(), &pact) {
            (Step::Touch(_), Pact::Pending(_)) => Some(pact.clone()),
            (Step::Decide { attempt, outcome, has_writes, parts }, Pact::Pending(_)) => {
                Some(Pact::Decided(Arc::new(Decision { attempt, outcome, has_writes, parts })))
            }
            (Step::Expire(attempt, seen), Pact::Pending(_))
                if self.look_up(replica, Name::Decision(attempt.id)).is_some_and(|(_, it)| it == seen) =>
            {
                None
            }
            (Step::Abandon(_), Pact::Pending(_)) | (Step::Forget(_), Pact::Decided(_)) => None,
            _ => return standing_of(&pact),
        };
        let progress = next.as_ref().map_or(Progress::Gone, standing_of);
        self.post(replica, Name::Decision(pact.attempt().id), next, None);
        progress
    }

    /// An intent that is there already has kept its keys as they were, so its vote comes out the same.
    fn vote(
        &mut self,
        context: &Context,
        replica: &mut Replica,
        (attempt, earlier): (Attempt, Option<(Pact, Version)>),
        part: &Transaction,
        snapshot: &mut Option<Snapshot>,
    ) -> Vote {
        let (mut view, mut summaries) = (self.overlay.view(replica.store()), Vec::new());
        let veto = match &earlier {
            Some((Pact::Intent(intent), _)) => intent.veto.clone(),
            _ => veto(context, replica, part),
        };
        let mut result = evaluate(&mut view, part, veto.clone(), Some(&mut summaries));
        *snapshot = part.scan.as_ref().filter(|_| result.is_ok()).map(|range| view.snapshot(range));
        let version = match earlier {
            Some((_, version)) => version,
            None => {
                self.update_claims(context, replica, part, result.is_err());
                let writes = result.as_mut().map(|it| std::mem::take(&mut it.writes)).unwrap_or_default();
                let (leases, ranges) = (keys_of_part(part), part.ranges().cloned().collect());
                let intent = Intent { attempt, leases, ranges, writes, veto };
                self.post(replica, Name::Intent(attempt), Some(Pact::Intent(Arc::new(intent))), None)
            }
        };
        Vote { version, result: result.map(|Effects { reads, .. }| reads), summaries, pin: None }
    }

    fn finish(&mut self, replica: &Replica, attempt: Attempt, ruling: Option<Ruling>) -> Progress {
        let name = Name::Intent(attempt);
        if let Some((_, voted_at)) = self.look_up(replica, name) {
            self.version = self.version.max(ruling.map_or(Version(0), |ruling| ruling.as_of));
            self.post(
                replica,
                name,
                None,
                ruling.filter(|ruling| ruling.is_commit && voted_at <= ruling.as_of),
            );
        }
        Progress::Finished
    }

    fn next_version(&self, replica: &Replica) -> Version {
        Version(self.version.max(replica.applied().version()).0 + 1)
    }

    /// Logs a change to the ledger, and returns its version.
    fn post(&mut self, replica: &Replica, name: Name, pact: Option<Pact>, commit: Option<Ruling>) -> Version {
        self.version = self.next_version(replica);
        let posting = Posting { place: self.open.len() as u32, version: self.version, name, pact, commit };
        self.overlay.post(replica.store(), self.log.tm, &posting, self.last.length + 1);
        self.open_bytes += posting.footprint_bytes();
        self.open_postings.push(posting);
        self.version
    }
}

fn standing_of(pact: &Pact) -> Progress {
    match pact {
        Pact::Decided(decision) => Progress::Decided(decision.outcome.clone()),
        pending => Progress::Pending(pending.attempt().number),
    }
}
