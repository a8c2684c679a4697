//! The coordinator's state machine for one transaction: which step follows which result.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use super::partition_client::{Ending, PartitionClient};
use super::steps::{at_home, for_home, keys_of_part};
use super::tally;
use crate::level::Level;
use crate::tm::cluster::Members;
use crate::tm::format::{
    Attempt, CallResult, DecisionRecord, Fingerprint, StepResult, TwoPhaseStep, Vote, Work,
};
use crate::tm::output::{Answer, CrashPoint, Outbox, Unavailable};
use crate::{
    Awaited, Event, Key, Outcome, PartitionId, Placement, Response, ServerId, Transaction, TransactionId,
};

#[derive(Clone, Debug)]
pub(super) struct Commit {
    /// The id that the client gave the transaction.
    pub(super) client_id: TransactionId,
    /// The id that the transaction's attempts go by.
    id: TransactionId,
    pub(super) transaction: Transaction,
    home: PartitionId,
    digest: u64,
    fingerprint: Option<Fingerprint>,
    /// The participants, each with the keys of its part. A relayed transaction has none.
    pub(super) parts: Vec<(PartitionId, Vec<Key>)>,
    votes: Vec<(PartitionId, Vote)>,
    pub(super) phase: Phase,
    /// When the home partition was last told that the coordinator is alive.
    pub(super) touched_at: Duration,
    /// Whether the transaction may have run as a member of a group, in this very call.
    pub(super) may_have_run: bool,
}

/// What a commit's one outstanding remote call is for.
#[derive(Clone, Debug)]
pub(super) enum Phase {
    /// The whole transaction runs in one other partition, with no two-phase commit.
    Relaying,
    /// The coordinator first probes a partition that has been silent, so that no intent in another partition waits for
    /// one that is down. It also probes a partition that may refuse the stamp of a relayed write.
    Probing(PartitionId),
    /// The home partition records the attempt.
    Beginning,
    /// The next participant votes.
    Voting(Attempt),
    /// The home partition records the outcome.
    Deciding(Attempt),
    /// The home partition ends an attempt that lacks a vote, after which the client gets this answer.
    Abandoning(Attempt, Answer),
}

/// What the coordinator has to do next for a commit.
pub(super) enum Next {
    /// Call [`Commit::begin`].
    Begin,
    /// Make this remote call.
    Call(PartitionId, Work),
    /// Answer the client.
    Answer(Answer),
    /// Answer the client, whose call has run nowhere.
    NotRun(Answer),
    /// Send the decision to the participants, and answer the client.
    Announce(DecisionRecord, Answer),
    /// Drop the intents of an attempt that the home partition no longer knows, and answer the client.
    DropIntents(Attempt, Answer),
}

impl Commit {
    /// A commit of `transaction`, which needs another partition. `own_id` is an id that no client has.
    pub(super) fn new(
        members: &Members,
        client_id: TransactionId,
        own_id: TransactionId,
        transaction: Transaction,
        fingerprint: Option<Fingerprint>,
    ) -> Self {
        let (placement, fingerprint) = (members.placement(), members.at_level_2(fingerprint).flatten());
        // A read has no retry record, and a scan's snapshots are known only to the coordinator that got them.
        let id = if transaction.is_read_only() { own_id } else { client_id };
        let home = placement.home(id, &transaction).expect("the transaction needs a partition");
        let is_scan = transaction.scan.is_some() && transaction.is_read_only();
        let is_relayed = placement.of_transaction(&transaction).count() == 1 && !is_scan;
        let digest = foldhash::quality::FixedState::default().hash_one((!is_relayed).then_some(&transaction));
        let keys = |partition| (partition, keys_of_part(&tally::part(placement, partition, &transaction)));
        let parts = placement.of_transaction(&transaction).filter(|_| !is_relayed).map(keys).collect();
        let (votes, phase) = (Vec::new(), Phase::Relaying);
        let (touched_at, may_have_run) = (Duration::ZERO, false);
        Commit {
            client_id,
            id,
            transaction,
            home,
            digest,
            fingerprint,
            parts,
            votes,
            phase,
            touched_at,
            may_have_run,
        }
    }

    pub(super) fn vote_bytes(&self) -> usize {
        self.votes.iter().map(|(_, vote)| vote.footprint_bytes()).sum()
    }

    /// The participants that have been asked for a vote.
    pub(super) fn asked(&self) -> impl Iterator<Item = &(PartitionId, Vec<Key>)> {
        self.parts.iter().take(self.votes.len() + 1)
    }

    /// The attempt, while the coordinator wants it to stay pending.
    pub(super) fn pending_attempt(&self) -> Option<Attempt> {
        if let Phase::Voting(attempt) | Phase::Deciding(attempt) = self.phase { Some(attempt) } else { None }
    }

    pub(super) fn awaited(&self) -> Awaited {
        match self.phase {
            Phase::Relaying => Awaited::Partition(self.home),
            Phase::Probing(missed) => Awaited::Partition(missed),
            Phase::Voting(_) => Awaited::Vote(self.parts[self.votes.len()].0),
            Phase::Beginning | Phase::Deciding(_) | Phase::Abandoning(..) => Awaited::Home(self.home),
        }
    }

    /// The commit's first remote call, or its first after a probe.
    pub(super) fn begin(&mut self, members: &Members, client: &PartitionClient) -> Next {
        if self.parts.is_empty() {
            return self.relay(members, client);
        }
        if let Some(&(missed, _)) =
            self.parts.iter().find(|(partition, _)| client.misses(members, *partition))
        {
            return self.probe(missed);
        }
        self.phase = Phase::Beginning;
        let (has_writes, digest, fingerprint) =
            (!self.transaction.is_read_only(), self.digest, self.fingerprint);
        Next::Call(
            self.home,
            for_home(self.id, self.home, TwoPhaseStep::Begin { has_writes, digest, fingerprint }),
        )
    }

    fn probe(&mut self, partition: PartitionId) -> Next {
        self.phase = Phase::Probing(partition);
        Next::Call(partition, Work::whole(self.id, Transaction::new()))
    }

    /// A relayed call is repeated until it is answered, so a refusal of it says nothing of its other copies. A bad stamp
    /// is therefore refused here, where its client can be told that it has not run.
    fn relay(&mut self, members: &Members, client: &PartitionClient) -> Next {
        if members.level >= Level::SECOND && !self.transaction.is_read_only() {
            if let Phase::Probing(_) = self.phase {
                if let Some(refusal) = client.stamps.refusal(self.home, self.id) {
                    return Next::NotRun(refusal);
                }
            } else if client.stamps.is_in_doubt(self.home, self.id) {
                return self.probe(self.home);
            }
        }
        self.phase = Phase::Relaying;
        Next::Call(self.home, Work::whole(self.client_id, self.transaction.clone()))
    }

    /// Asks for the next vote, or for the decision once all are in.
    fn proceed(&mut self, placement: &Placement, attempt: Attempt) -> Next {
        let whole = &self.transaction;
        if let Some(&(partition, _)) = self.parts.get(self.votes.len()) {
            self.phase = Phase::Voting(attempt);
            let part = tally::part(placement, partition, whole);
            // The stamp of the client's own id dates the part's claims.
            return Next::Call(partition, Work::step(self.client_id, part, TwoPhaseStep::Prepare(attempt)));
        }
        let (mut outcome, has_writes) =
            (tally::response(placement, whole, &self.votes), !whole.is_read_only());
        if !has_writes {
            // No retry will ask the home partition for the reads of a transaction without writes.
            outcome.details = None;
            if let Outcome::Committed { reads, .. } = &mut outcome.outcome {
                reads.clear();
            }
        }
        self.phase = Phase::Deciding(attempt);
        let step = TwoPhaseStep::Decide {
            attempt,
            outcome: Arc::new(outcome),
            has_writes,
            parts: self.parts.clone(),
            fingerprint: self.fingerprint,
        };
        Next::Call(self.home, at_home(attempt, step))
    }

    /// Takes the ending of the commit's remote call.
    pub(super) fn handle_ending(
        &mut self,
        members: &Members,
        outbox: &mut Outbox,
        now: Duration,
        ending: Ending,
    ) -> Next {
        let placement = members.placement();
        let result = match (ending, &self.phase) {
            (Ok(CallResult::Stepped(result)), _) => result,
            (Ok(CallResult::Ended(_)), Phase::Probing(_)) => return Next::Begin,
            // Another copy of `Begin` may have begun an attempt, but only a coordinator can take that further.
            (ending @ Ok(CallResult::BadStamp { .. }), Phase::Beginning)
                if members.level >= Level::SECOND && !self.may_have_run =>
            {
                return Next::NotRun(answer_of(members, ending));
            }
            (ending, &Phase::Voting(attempt)) => {
                self.phase = Phase::Abandoning(attempt, answer_of(members, ending));
                return Next::Call(self.home, at_home(attempt, TwoPhaseStep::Abandon(attempt)));
            }
            (_, Phase::Abandoning(_, answer)) => return Next::Answer(answer.clone()),
            (ending, _) => return Next::Answer(answer_of(members, ending)),
        };
        self.trace(outbox, &result);
        match (result, self.phase.clone()) {
            (StepResult::Pending(number), Phase::Beginning) => {
                outbox.reach(CrashPoint::BeforeVoteRequests);
                self.touched_at = now;
                self.proceed(placement, Attempt { id: self.id, number, home: self.home, digest: self.digest })
            }
            (StepResult::Decided(outcome), Phase::Beginning) => Next::Answer(Answer::Ended(outcome)),
            (StepResult::Voted(vote), Phase::Voting(attempt)) => {
                self.votes.push((self.parts[self.votes.len()].0, *vote));
                if self.votes.len() < self.parts.len() {
                    outbox.reach(CrashPoint::MidVoteRequests);
                }
                self.proceed(placement, attempt)
            }
            (StepResult::Decided(outcome), Phase::Deciding(attempt) | Phase::Abandoning(attempt, _)) => {
                outbox.reach(CrashPoint::AfterDecision);
                let (answer, parts) = (self.answer(placement, outcome.clone()), self.parts.clone());
                let (has_writes, fingerprint) = (!self.transaction.is_read_only(), self.fingerprint);
                Next::Announce(
                    DecisionRecord { attempt, outcome, has_writes, parts, fingerprint, group: None },
                    answer,
                )
            }
            (StepResult::Gone, Phase::Voting(attempt) | Phase::Deciding(attempt)) => {
                Next::DropIntents(attempt, Answer::unavailable(Unavailable::Undecided))
            }
            (StepResult::Gone, Phase::Abandoning(attempt, answer)) => Next::DropIntents(attempt, answer),
            (result, phase) => unreachable!("{result:?} cannot answer {phase:?}"),
        }
    }

    fn trace(&self, outbox: &mut Outbox, result: &StepResult) {
        let id = self.client_id;
        match (result, &self.phase) {
            (StepResult::Voted(vote), Phase::Voting(_)) => outbox.trace(|| Event::Voted {
                id,
                partition: self.parts[self.votes.len()].0,
                veto: vote.result.as_ref().err().map(|(cause, _)| cause.to_string()),
            }),
            (StepResult::Decided(response), _) => outbox.trace(|| Event::Decided {
                id,
                is_commit: matches!(response.outcome, Outcome::Committed { .. }),
            }),
            (StepResult::Gone, _) => outbox.trace(|| Event::Abandoned { id }),
            _ => {}
        }
    }

    fn answer(&self, placement: &Placement, mut outcome: Arc<Response>) -> Answer {
        if self.transaction.is_read_only() {
            outcome = tally::response(placement, &self.transaction, &self.votes).into();
        }
        let pins: Vec<_> = self.votes.iter().filter_map(|(_, vote)| vote.pin).collect();
        match outcome.outcome {
            Outcome::Committed { .. } if !pins.is_empty() => Answer::Pinned(outcome, pins),
            _ => Answer::Ended(outcome),
        }
    }
}

/// What a client is told of a remote call that took no step.
pub(super) fn answer_of(members: &Members, ending: Ending) -> Answer {
    match ending {
        Ok(result) => Answer::of_result(result).expect("the partition client handles the other results"),
        Err((cause @ Unavailable::NoPartition, partition)) => Answer::Unavailable {
            cause,
            unreachable: members.of_partition(partition).map(ServerId::Tm).collect(),
        },
        Err((cause, _)) => Answer::unavailable(cause),
    }
}
