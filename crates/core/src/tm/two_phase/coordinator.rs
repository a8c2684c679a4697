//! The coordinator: takes each client's transaction through the partitions that it needs, one remote call at a time.
//!
//! Two coordinators of one transaction, as a retry makes, share its pending attempt. They get the same votes,
//! and the home partition takes the first decision.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::commit::{Commit, Next, Phase};
use super::partition_client::{CommitId, EndedCall, Ending, PartitionClient, Purpose};
use super::recovery::Recovery;
use super::steps::{at_home, finish};
use crate::lease::{Nonce, Slot};
use crate::limits::Limits;
use crate::tm::cluster::{Clock, Members};
use crate::tm::format::{
    Attempt, CallNumber, CallResult, Fingerprint, StampBounds, StepResult, TwoPhaseStep, Work,
};
use crate::tm::output::{Answer, CrashPoint, Outbox, Unavailable};
use crate::tm::state::TwoPhaseTable;
use crate::{Awaited, Claim, ClaimAction, PartitionId, ServerId, TmId, Transaction, TransactionId};

#[derive(Clone, Debug)]
pub(crate) struct Coordinator {
    limits: Arc<Limits>,
    commits: BTreeMap<CommitId, Commit>,
    last_commit: CommitId,
    /// The latest commit under each client's id.
    by_id: BTreeMap<TransactionId, CommitId>,
    /// The bytes of the votes that all commits have.
    vote_bytes: usize,
    client: PartitionClient,
    recovery: Recovery,
}

/// News for the request that waits for a commit.
pub(crate) enum CommitUpdate {
    /// The commit now waits for this.
    Waits(CommitId, Awaited),
    /// The commit is over, and the client gets this answer.
    Ends(CommitId, Answer),
    /// The commit is over before anything has run, and the client gets this answer.
    NotRun(CommitId, Answer),
}

/// A commit of the very transaction that a client has sent again.
pub(crate) struct Retried {
    pub(crate) commit: CommitId,
    pub(crate) awaited: Awaited,
    /// Whether the commit's answer is good for the retry, so that a slow commit is not made slower by copies.
    pub(crate) answers_retry: bool,
}

impl Coordinator {
    pub(crate) fn new(limits: Arc<Limits>, nonce: Nonce) -> Self {
        let (client, recovery) = (PartitionClient::new(limits.clone(), nonce), Recovery::new(limits.clone()));
        let (commits, by_id) = Default::default();
        Coordinator { limits, commits, last_commit: CommitId(0), by_id, vote_bytes: 0, client, recovery }
    }

    /// The commit that is under way for `transaction`, if there is one.
    pub(crate) fn find_retried(&self, id: TransactionId, transaction: &Transaction) -> Option<Retried> {
        let number = *self.by_id.get(&id)?;
        let commit = self.commits.get(&number).filter(|commit| commit.transaction == *transaction)?;
        // A read must have its instant after the call that it answers.
        let is_to_come = matches!(commit.phase, Phase::Probing(_) | Phase::Beginning | Phase::Voting(_));
        Some(Retried {
            commit: number,
            awaited: commit.awaited(),
            answers_retry: is_to_come || !transaction.is_read_only(),
        })
    }

    /// Begins a commit if `transaction` needs another partition, and returns it with its first update.
    pub(crate) fn begin(
        &mut self,
        members: &Members,
        now: Duration,
        id: TransactionId,
        transaction: &Transaction,
        fingerprint: Option<Fingerprint>,
    ) -> Option<(CommitId, CommitUpdate)> {
        if !members.is_partitioned() {
            return None;
        }
        if let Some(claim) = &transaction.claim {
            self.spread(members, now, claim);
        }
        if members.placement().of_transaction(transaction).all(|partition| partition == members.partition) {
            return None;
        }
        self.last_commit.0 += 1;
        let (number, own_id) =
            (self.last_commit, TransactionId { stamp_ns: self.last_commit.0, client: members.nonce.0 });
        self.by_id.insert(id, number);
        self.commits.insert(number, Commit::new(members, id, own_id, transaction, fingerprint));
        Some((number, self.proceed(members, now, number, Next::Begin)))
    }

    /// Tells every partition of a renewal or an abort. A renewal names no keys, and an abort needs only some of
    /// its leases.
    fn spread(&mut self, members: &Members, now: Duration, claim: &Claim) {
        let claim = match claim.action {
            ClaimAction::Renew => claim.clone(),
            ClaimAction::Drop(_) => Claim { action: ClaimAction::Drop(Vec::new()), ..*claim },
            _ => return,
        };
        for partition in members.placement().ids() {
            let transaction = Transaction { claim: Some(claim.clone()), ..Transaction::new() };
            if !self.client.misses(members, partition) {
                self.client.call(
                    members,
                    now,
                    Purpose::Nobody,
                    partition,
                    Work::whole(claim.age.0, transaction),
                );
            }
        }
    }

    /// Takes the result that a TM gives for a remote call of the start that `from` names.
    pub(crate) fn handle_result(
        &mut self,
        members: &Members,
        outbox: &mut Outbox,
        now: Duration,
        from: (TmId, Nonce),
        result: (CallNumber, CallResult),
    ) -> Option<CommitUpdate> {
        let ended = self.client.handle_result(members, now, from, result)?;
        self.handle_ended(members, outbox, now, ended)
    }

    /// Repeats the remote calls that are overdue, and returns those that it gives up on. Each must go to
    /// [`handle_ended`](Self::handle_ended).
    pub(crate) fn time_out_calls(
        &mut self,
        members: &Members,
        clock: &Clock,
        has_per_slot_epochs: bool,
    ) -> Vec<EndedCall> {
        let ended = self.client.give_up(members, clock, has_per_slot_epochs);
        self.client.repeat_overdue(members, clock);
        ended
    }

    pub(crate) fn handle_ended(
        &mut self,
        members: &Members,
        outbox: &mut Outbox,
        now: Duration,
        EndedCall { purpose, ending }: EndedCall,
    ) -> Option<CommitUpdate> {
        match purpose {
            Purpose::Commit(number) => return Some(self.advance(members, outbox, now, number, ending)),
            // Votes for an attempt that has ended would only hold others up.
            Purpose::Touch(number) => {
                if let Ok(CallResult::Stepped(StepResult::Gone)) = ending
                    && self
                        .commits
                        .get(&number)
                        .is_some_and(|commit| matches!(commit.phase, Phase::Voting(_)))
                {
                    self.client.cancel(|purpose| purpose == Purpose::Commit(number));
                    return Some(self.advance(members, outbox, now, number, ending));
                }
            }
            Purpose::Finish(attempt) => {
                outbox.reach(CrashPoint::MidOutcome);
                self.recovery.handle_finished(&mut self.client, members, now, attempt);
            }
            Purpose::Ask(attempt) => {
                self.recovery.handle_answer(&mut self.client, members, now, attempt, ending)
            }
            Purpose::Nobody => {}
        }
        None
    }

    /// Takes a commit on, now that its remote call has ended.
    fn advance(
        &mut self,
        members: &Members,
        outbox: &mut Outbox,
        now: Duration,
        number: CommitId,
        mut ending: Ending,
    ) -> CommitUpdate {
        let Self { commits, vote_bytes, .. } = self;
        let commit = commits.get_mut(&number).expect("a commit lasts as long as its call");
        *vote_bytes -= commit.vote_bytes();
        // A small request may read much, and nothing else bounds what its votes bring here.
        if matches!(ending, Ok(CallResult::Stepped(StepResult::Voted(_))))
            && *vote_bytes > self.limits.waiting_bytes
        {
            ending = Err((Unavailable::Busy, members.partition));
        }
        let next = commit.handle_ending(members, outbox, now, ending);
        self.proceed(members, now, number, next)
    }

    fn proceed(&mut self, members: &Members, now: Duration, number: CommitId, next: Next) -> CommitUpdate {
        let Self { commits, client, recovery, vote_bytes, .. } = self;
        let commit = commits.get_mut(&number).expect("a commit lasts until it ends");
        let (partition, work) = match next {
            Next::Begin => {
                let next = commit.begin(members, client);
                return self.proceed(members, now, number, next);
            }
            Next::Call(partition, work) => (partition, work),
            Next::Answer(answer) => return self.end(number, answer),
            Next::NotRun(answer) => {
                self.remove(number);
                return CommitUpdate::NotRun(number, answer);
            }
            Next::Announce(attempt, decision, answer) => {
                recovery.announce(client, members, now, (attempt, decision), &commit.parts);
                return self.end(number, answer);
            }
            Next::DropIntents(attempt, answer) => {
                // Recovery gets any intent that these calls miss.
                for (partition, keys) in commit.asked() {
                    client.call(
                        members,
                        now,
                        Purpose::Nobody,
                        *partition,
                        finish(attempt, None, keys.clone()),
                    );
                }
                return self.end(number, answer);
            }
        };
        client.call(members, now, Purpose::Commit(number), partition, work);
        *vote_bytes += commit.vote_bytes();
        CommitUpdate::Waits(number, commit.awaited())
    }

    fn end(&mut self, number: CommitId, answer: Answer) -> CommitUpdate {
        self.remove(number);
        CommitUpdate::Ends(number, answer)
    }

    fn remove(&mut self, number: CommitId) {
        let id = self.commits.remove(&number).expect("a commit ends once").client_id;
        self.by_id.extract_if(id..=id, |_, latest| *latest == number).for_each(drop);
    }

    /// Takes the bounds that came with the results from `tm`.
    pub(crate) fn handle_stamp_bounds(&mut self, members: &Members, tm: TmId, bounds: Option<StampBounds>) {
        self.client.stamps.handle_bounds(members.membership().partition(tm), bounds.unwrap_or_default());
    }

    pub(crate) fn handle_slot(&mut self, slot: Slot) {
        self.client.slot = slot;
    }

    pub(crate) fn handle_link_up(&mut self, tm: TmId) {
        self.client.handle_link_up(tm);
    }

    pub(crate) fn handle_link_down(&mut self, members: &Members, now: Duration, tm: TmId) {
        self.client.handle_link_down(members, now, tm);
    }

    pub(crate) fn handle_crash_point(&mut self, point: Option<CrashPoint>) {
        self.client.prefers_self = point.is_some_and(CrashPoint::is_reached_by_running_steps);
        self.recovery.set_tells_only_first(&mut self.client, point == Some(CrashPoint::MidOutcome));
    }

    /// Keeps this TM's attempts pending, and recovers those in `table` that seem to have lost their coordinator.
    /// `is_awaited` says whether a transaction waits for the intent of an attempt.
    pub(crate) fn handle_tick(
        &mut self,
        members: &Members,
        clock: &Clock,
        table: &TwoPhaseTable,
        is_awaited: impl Fn(Attempt) -> bool,
    ) {
        self.client.stamps.handle_time(&clock.quorum);
        for (&number, commit) in &mut self.commits {
            if let Phase::Voting(attempt) | Phase::Deciding(attempt) = commit.phase
                && clock.since(commit.touched_at) >= self.limits.pending_lifetime / 3
            {
                commit.touched_at = clock.now();
                let touch = at_home(attempt, TwoPhaseStep::Touch(attempt));
                self.client.call(members, clock.now(), Purpose::Touch(number), attempt.home, touch);
            }
        }
        self.recovery.handle_tick(&mut self.client, members, clock, table, is_awaited);
    }

    /// The TMs of `partition` if all of them have fallen silent, and none otherwise.
    pub(crate) fn unreachable(&self, members: &Members, partition: PartitionId) -> Vec<ServerId> {
        let is_missed = self.client.misses(members, partition);
        members.of_partition(partition).filter(|_| is_missed).map(ServerId::Tm).collect()
    }

    /// Sends the remote calls that are due.
    pub(crate) fn send(&mut self, members: &Members, outbox: &mut Outbox, now: Duration) {
        self.client.send(members, outbox, now);
    }
}
