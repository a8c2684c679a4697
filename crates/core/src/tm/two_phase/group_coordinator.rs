//! The coordinator's work on its queue and its [groups](super::group).

use std::sync::Arc;
use std::time::Duration;

use super::coordinator::{CommitUpdate, Coordinator, drop_intents};
use super::group::{self, Group};
use super::partition_client::{CommitId, Ending, Purpose};
use super::queue::{GroupKind, Queued};
use super::steps::at_home;
use crate::PartitionId;
use crate::tm::cluster::{Clock, Members};
use crate::tm::format::{Attempt, CallResult, StepResult, TwoPhaseStep};
use crate::tm::output::{Answer, Unavailable};

impl Coordinator {
    /// Starts the transactions that have waited in the queue and need wait no longer.
    pub(super) fn start_queued(&mut self, members: &Members, now: Duration) {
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

    /// Takes a group on, now that its remote call has ended.
    pub(super) fn advance_group(
        &mut self,
        members: &Members,
        now: Duration,
        (number, mut group): (CommitId, Group),
        mut ending: Ending,
    ) {
        let mut left_out = Vec::new();
        self.vote_bytes -= group.read_bytes;
        if matches!(ending, Ok(CallResult::Stepped(StepResult::Reserved(_))))
            && self.vote_bytes > self.limits.waiting_bytes
        {
            ending = Err((Unavailable::Busy, members.partition));
        }
        let next = group.handle_ending(members, now, ending, &mut left_out);
        self.queue.put_back(left_out.into_iter().map(|it| it.after_failure(false)).collect());
        self.proceed_group(members, now, (number, group), next);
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

    /// Ends what has waited too long in the queue, and the spare attempts that no group has needed.
    pub(super) fn tick_queue(&mut self, members: &Members, clock: &Clock) {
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
    }
}
