//! The coordinator: takes each client's transaction through the partitions that it needs, by itself or in a group.
//!
//! Two coordinators of one transaction, as a retry makes, share its pending attempt. They get the same votes,
//! and the home partition takes the first decision.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::commit::{Commit, Next, Phase};
use super::group::Group;
use super::partition_client::{CommitId, EndedCall, Ending, PartitionClient, Purpose};
use super::queue::{CommitQueue, GroupKind, Queued};
use super::recovery::Recovery;
use super::spare_attempts::SpareAttempts;
use super::steps::{at_home, finish};
use crate::lease::{Nonce, Slot};
use crate::level::Level;
use crate::limits::Limits;
use crate::tm::cluster::{Clock, Members};
use crate::tm::format::{
    Attempt, CallNumber, CallResult, Fingerprint, StampBounds, StepResult, TwoPhaseStep, Work,
};
use crate::tm::output::{Answer, CrashPoint, Outbox, Unavailable};
use crate::tm::state::TwoPhaseTable;
use crate::{Awaited, Claim, ClaimAction, Key, PartitionId, ServerId, TmId, Transaction, TransactionId};

#[derive(Clone, Debug)]
pub(crate) struct Coordinator {
    pub(super) limits: Arc<Limits>,
    commits: BTreeMap<CommitId, Commit>,
    pub(super) groups: BTreeMap<CommitId, Group>,
    pub(super) queue: CommitQueue,
    pub(super) spares: SpareAttempts,
    /// Until when groups reserve their keys in order, because one that did not has met an intent.
    pub(super) in_order_until: Duration,
    pub(super) last_commit: CommitId,
    /// The latest commit under each client's id.
    by_id: BTreeMap<TransactionId, CommitId>,
    /// The bytes of the votes and the reservations that all commits and groups have.
    pub(super) vote_bytes: usize,
    pub(super) client: PartitionClient,
    pub(super) recovery: Recovery,
    pub(super) updates: Vec<CommitUpdate>,
}

/// News for the request that waits for a commit.
#[derive(Clone, Debug)]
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

/// Has `participants` drop their intents for an attempt that is gone. Recovery gets any intent that these calls miss.
pub(super) fn drop_intents(
    client: &mut PartitionClient,
    members: &Members,
    now: Duration,
    attempt: Attempt,
    participants: impl Iterator<Item = (PartitionId, Vec<Key>)>,
) {
    for (partition, keys) in participants {
        client.call(members, now, Purpose::Nobody, partition, finish(attempt, None, keys));
    }
}

impl Coordinator {
    pub(crate) fn new(limits: Arc<Limits>, nonce: Nonce) -> Self {
        let (client, recovery) = (PartitionClient::new(limits.clone(), nonce), Recovery::new(limits.clone()));
        let (commits, groups, queue, by_id, updates) = Default::default();
        Coordinator {
            limits,
            commits,
            groups,
            queue,
            spares: SpareAttempts::default(),
            in_order_until: Duration::ZERO,
            last_commit: CommitId(0),
            by_id,
            vote_bytes: 0,
            client,
            recovery,
            updates,
        }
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

    /// Begins a commit if `transaction` needs another partition, and returns its number. With `shows_steps`, the
    /// transaction takes each step by itself and at once, as a scenario expects.
    pub(crate) fn begin(
        &mut self,
        members: &Members,
        now: Duration,
        id: TransactionId,
        (transaction, fingerprint): (&Transaction, Option<Fingerprint>),
        shows_steps: bool,
    ) -> Option<CommitId> {
        if !members.is_partitioned() {
            return None;
        }
        if let Some(claim) = &transaction.claim {
            self.spread(members, now, claim);
        }
        if members.placement().of_transaction(transaction).all(|partition| partition == members.partition) {
            return None;
        }
        let (number, placement) = (self.next_number(), members.placement());
        let queued = Queued {
            number,
            client_id: id,
            transaction: transaction.clone(),
            fingerprint,
            queued_at: now,
            kind: None,
            may_have_run: false,
        };
        // A transaction that needs one other partition is relayed, and takes no intent.
        let takes_key_intents =
            !transaction.has_ranges() && placement.of_transaction(transaction).count() > 1;
        match takes_key_intents && members.level >= Level::SECOND && !shows_steps {
            true => self
                .queue
                .push(Queued { kind: GroupKind::of(&self.limits, placement, id, transaction), ..queued }),
            false => self.start_alone(members, now, queued),
        }
        Some(number)
    }

    fn next_number(&mut self) -> CommitId {
        self.last_commit.0 += 1;
        self.last_commit
    }

    /// An id that no client has, and no other attempt.
    pub(super) fn own_id(&mut self, members: &Members) -> TransactionId {
        TransactionId { stamp_ns: self.next_number().0, client: members.nonce.0 }
    }

    pub(super) fn start_alone(&mut self, members: &Members, now: Duration, queued: Queued) {
        let Queued { number, client_id, transaction, fingerprint, may_have_run, .. } = queued;
        let mut commit = Commit::new(members, client_id, self.own_id(members), transaction, fingerprint);
        commit.may_have_run = may_have_run;
        self.by_id.insert(client_id, number);
        self.commits.insert(number, commit);
        self.proceed(members, now, number, Next::Begin);
    }

    /// The news for waiting requests since the last call.
    pub(crate) fn take_updates(&mut self) -> Vec<CommitUpdate> {
        std::mem::take(&mut self.updates)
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
    ) {
        if let Some(ended) = self.client.handle_result(members, now, from, result) {
            self.handle_ended(members, outbox, now, ended);
        }
    }

    /// Repeats the remote calls that are overdue, and gives up on those that are hopeless.
    pub(crate) fn time_out_calls(
        &mut self,
        members: &Members,
        outbox: &mut Outbox,
        clock: &Clock,
        has_per_slot_epochs: bool,
    ) {
        let ended = self.client.give_up(members, clock, has_per_slot_epochs);
        self.client.repeat_overdue(members, clock);
        ended.into_iter().for_each(|ended| self.handle_ended(members, outbox, clock.now(), ended));
    }

    fn handle_ended(
        &mut self,
        members: &Members,
        outbox: &mut Outbox,
        now: Duration,
        EndedCall { purpose, ending }: EndedCall,
    ) {
        match purpose {
            Purpose::Commit(number) => self.advance(members, outbox, now, number, ending),
            // Votes for an attempt that has ended would only hold others up.
            Purpose::Touch(number, attempt) => {
                let is_voting = self
                    .commits
                    .get(&number)
                    .is_some_and(|it| matches!(it.phase, Phase::Voting(its) if its == attempt))
                    || self
                        .groups
                        .get(&number)
                        .is_some_and(|it| it.is_reserving() && it.pending_attempt() == Some(attempt));
                if is_voting && matches!(ending, Ok(CallResult::Stepped(StepResult::Gone))) {
                    self.client.cancel(|purpose| purpose == Purpose::Commit(number));
                    self.advance(members, outbox, now, number, ending);
                }
            }
            Purpose::Finish(attempt) => {
                outbox.reach(CrashPoint::MidOutcome);
                self.recovery.handle_finished(&mut self.client, members, now, attempt);
            }
            Purpose::Ask(attempt) => {
                self.recovery.handle_answer(&mut self.client, members, now, attempt, ending)
            }
            Purpose::Spare(id, home) => {
                if let Ok(CallResult::Stepped(StepResult::Pending(number))) = ending {
                    self.spares.add(Attempt { id, number, home, digest: 0 }, now);
                }
            }
            Purpose::Nobody => {}
        }
    }

    /// Takes a commit or a group on, now that its remote call has ended.
    fn advance(
        &mut self,
        members: &Members,
        outbox: &mut Outbox,
        now: Duration,
        number: CommitId,
        mut ending: Ending,
    ) {
        if let Some(group) = self.groups.remove(&number) {
            return self.advance_group(members, now, (number, group), ending);
        }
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

    fn proceed(&mut self, members: &Members, now: Duration, number: CommitId, next: Next) {
        let Self { commits, client, recovery, vote_bytes, .. } = self;
        let commit = commits.get_mut(&number).expect("a commit lasts until it ends");
        let (partition, work) = match next {
            Next::Begin => {
                let next = commit.begin(members, client);
                return self.proceed(members, now, number, next);
            }
            Next::Call(partition, work) => (partition, work),
            Next::Answer(answer) => return self.end(number, CommitUpdate::Ends(number, answer)),
            Next::NotRun(answer) => return self.end(number, CommitUpdate::NotRun(number, answer)),
            Next::Announce(decided, answer) => {
                recovery.announce(client, members, now, &decided);
                return self.end(number, CommitUpdate::Ends(number, answer));
            }
            Next::DropIntents(attempt, answer) => {
                drop_intents(client, members, now, attempt, commit.asked().cloned());
                return self.end(number, CommitUpdate::Ends(number, answer));
            }
        };
        client.call(members, now, Purpose::Commit(number), partition, work);
        *vote_bytes += commit.vote_bytes();
        self.updates.push(CommitUpdate::Waits(number, commit.awaited()));
    }

    fn end(&mut self, number: CommitId, update: CommitUpdate) {
        self.updates.push(update);
        self.queue.handle_end(number);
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
        self.tick_queue(members, clock);
        let commits =
            self.commits.iter_mut().map(|(number, it)| (number, it.pending_attempt(), &mut it.touched_at));
        let groups =
            self.groups.iter_mut().map(|(number, it)| (number, it.pending_attempt(), &mut it.touched_at));
        for (&number, attempt, touched_at) in commits.chain(groups) {
            if let Some(attempt) =
                attempt.filter(|_| clock.since(*touched_at) >= self.limits.pending_lifetime / 3)
            {
                *touched_at = clock.now();
                let touch = at_home(attempt, TwoPhaseStep::Touch(attempt));
                self.client.call(members, clock.now(), Purpose::Touch(number, attempt), attempt.home, touch);
            }
        }
        self.recovery.handle_tick(&mut self.client, members, clock, table, is_awaited);
    }

    /// The TMs of `partition` if all of them have fallen silent, and none otherwise.
    pub(crate) fn unreachable(&self, members: &Members, partition: PartitionId) -> Vec<ServerId> {
        let is_missed = self.client.misses(members, partition);
        members.of_partition(partition).filter(|_| is_missed).map(ServerId::Tm).collect()
    }

    /// Starts what the queue lets go, and sends the remote calls that are due.
    pub(crate) fn send(&mut self, members: &Members, outbox: &mut Outbox, now: Duration) {
        self.start_queued(members, now);
        self.client.send(members, outbox, now);
    }
}
