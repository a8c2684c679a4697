//! The coordinator: takes each client's transaction through the partitions that it needs, by itself or in a group.
//!
//! Two coordinators of one transaction, as a retry makes, share its pending attempt. They get the same votes,
//! and the home partition takes the first decision.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::commit::{Commit, Next, Phase};
use super::group::{self, Group};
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
    limits: Arc<Limits>,
    commits: BTreeMap<CommitId, Commit>,
    groups: BTreeMap<CommitId, Group>,
    queue: CommitQueue,
    spares: SpareAttempts,
    /// Until when groups reserve their keys in order, because one that did not has met an intent.
    in_order_until: Duration,
    last_commit: CommitId,
    /// The latest commit under each client's id.
    by_id: BTreeMap<TransactionId, CommitId>,
    /// The bytes of the votes and the reservations that all commits and groups have.
    vote_bytes: usize,
    client: PartitionClient,
    recovery: Recovery,
    updates: Vec<CommitUpdate>,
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
fn drop_intents(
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
    fn own_id(&mut self, members: &Members) -> TransactionId {
        TransactionId { stamp_ns: self.next_number().0, client: members.nonce.0 }
    }

    fn start_alone(&mut self, members: &Members, now: Duration, queued: Queued) {
        let Queued { number, client_id, transaction, fingerprint, may_have_run, .. } = queued;
        let mut commit = Commit::new(members, client_id, self.own_id(members), transaction, fingerprint);
        commit.may_have_run = may_have_run;
        self.by_id.insert(client_id, number);
        self.commits.insert(number, commit);
        self.proceed(members, now, number, Next::Begin);
    }

    /// Starts the transactions that have waited in the queue and need wait no longer.
    fn start_queued(&mut self, members: &Members, now: Duration) {
        for (number, queued) in self.queue.take_startable(&self.limits, now, &mut self.last_commit) {
            let (&Queued { kind, ref transaction, .. }, placement) = (&queued[0], members.placement());
            // Only a transaction by itself probes a silent partition before it takes an intent.
            let is_missed = placement.of_transaction(transaction).any(|it| self.client.misses(members, it));
            let Some(GroupKind { home, .. }) = kind.filter(|_| !is_missed) else {
                if kind.is_some() {
                    self.queue.handle_end(number);
                }
                queued.into_iter().for_each(|it| self.start_alone(members, now, it));
                continue;
            };
            let mut group = Group::new(placement, self.own_id(members), home, queued);
            let spare = (group.home_is_last() || now >= self.in_order_until)
                .then(|| self.take_spare(members, now, home));
            let next = match spare.flatten() {
                Some((attempt, begun_at)) => group.begin_with(attempt, begun_at),
                None => group.begin(),
            };
            self.proceed_group(members, now, (number, group), next);
        }
    }

    /// A spare attempt at `home`, if there is one. While groups follow each other closely, each begins one for a later group.
    fn take_spare(
        &mut self,
        members: &Members,
        now: Duration,
        home: PartitionId,
    ) -> Option<(Attempt, Duration)> {
        if self.spares.handle_start(home, now, self.limits.tick) {
            let id = self.own_id(members);
            self.client.call(members, now, Purpose::Spare(id, home), home, group::plain_begin(id, home));
        }
        self.spares.take(home)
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
        if let Some(mut group) = self.groups.remove(&number) {
            let mut left_out = Vec::new();
            self.vote_bytes -= group.read_bytes;
            if matches!(ending, Ok(CallResult::Stepped(StepResult::Reserved(_))))
                && self.vote_bytes > self.limits.waiting_bytes
            {
                ending = Err((Unavailable::Busy, members.partition));
            }
            let next = group.handle_ending(members, now, ending, &mut left_out);
            self.queue.put_back(left_out.into_iter().map(|it| it.after_failure(false)).collect());
            return self.proceed_group(members, now, (number, group), next);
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

    fn proceed_group(
        &mut self,
        members: &Members,
        now: Duration,
        (number, group): (CommitId, Group),
        next: group::Next,
    ) {
        let (had_company, mut failed) = (group.members.len() > 1, Vec::new());
        match next {
            group::Next::Call(partition, work) => {
                self.vote_bytes += group.read_bytes;
                self.groups.insert(number, group);
                return self.client.call(members, now, Purpose::Commit(number), partition, work);
            }
            group::Next::Announce(decided, responses) => {
                self.recovery.announce(&mut self.client, members, now, &decided);
                let (were_lost, mut responses) = (responses.is_empty(), responses.into_iter());
                for member in group.members {
                    match responses.next().flatten() {
                        Some(it) => {
                            self.updates.push(CommitUpdate::Ends(member.number, Answer::Ended(Arc::new(it))))
                        }
                        None => failed.push(if were_lost { member } else { member.after_failure(false) }),
                    }
                }
            }
            group::Next::Dissolve(gone, answer) => {
                gone.inspect(|attempt| drop_intents(&mut self.client, members, now, *attempt, group.asked()));
                match answer {
                    Some(it) => self.updates.extend(
                        group.members.iter().map(|member| CommitUpdate::Ends(member.number, it.clone())),
                    ),
                    None if group.is_out_of_order => {
                        (failed, self.in_order_until) = (group.members, now + self.limits.patience)
                    }
                    None => failed.extend(group.members.into_iter().map(|it| it.after_failure(had_company))),
                }
            }
        }
        self.queue.handle_end(number);
        self.queue.put_back(failed);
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
        self.queue.expire(clock.now(), clock.stretched(2 * self.limits.retry));
        for attempt in self.spares.take_unused(clock.now(), self.limits.tick) {
            self.client.call(
                members,
                clock.now(),
                Purpose::Nobody,
                attempt.home,
                at_home(attempt, TwoPhaseStep::Abandon(attempt)),
            );
        }
        let overdue = self.queue.take_overdue(clock.now(), clock.stretched(self.limits.partition_silence));
        self.updates.extend(
            overdue
                .iter()
                .map(|it| CommitUpdate::Ends(it.number, Answer::unavailable(Unavailable::Undecided))),
        );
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
