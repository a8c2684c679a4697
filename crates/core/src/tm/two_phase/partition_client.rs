//! The client for *remote calls*, each of which has a partition run a step or a whole transaction.
//!
//! A call goes to the first TM of the partition until that answers, and moves on to the next TM when that one
//! refuses, stays silent or gets nowhere. All coordinators start at the same TM, so that the leases which their
//! steps need can stay put.
//!
//! Partitions exchange no heartbeats, so that a TM's messages do not grow with the cluster. A TM that gets a call a
//! second time says that it is working on it, and that is its sign of life.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use super::remote_stamps::RemoteStamps;
use crate::lease::{Nonce, Slot};
use crate::limits::Limits;
use crate::tm::cluster::{Calls, Clock, Members, Outstanding};
use crate::tm::format::{Attempt, CallNumber, CallResult, PeerCall, TwoPhaseStep, Work};
use crate::tm::output::{Outbox, Unavailable};
use crate::{PartitionId, ServerId, TmId, TransactionId};

/// A TM that got nowhere with a call is tried last for this many times as long as it was waited for.
const STALLED_WAITS: u32 = 10;
/// With per-slot epochs, a call is late only once this many slots have begun too. It may wait a slot for its leases, and
/// before that for an intent whose own steps each wait a slot.
const CALL_SLOTS: u32 = 8;

#[derive(Clone, Debug)]
pub(super) struct PartitionClient {
    limits: Arc<Limits>,
    calls: Calls<RemoteCall>,
    /// The calls that are made on a timer, by their hash, so that a slow partition does not get one copy after another.
    periodic: BTreeMap<u64, CallNumber>,
    /// The TMs that have fallen silent or lost their link, and have said nothing since.
    absent: BTreeSet<TmId>,
    /// The absent TMs that have lost their link.
    unlinked: BTreeSet<TmId>,
    /// For each partition, the TM at which a call was last given up. A call to a partition with no links ends before it can
    /// move on, so the next one begins at another TM, whose link may be back with no hint of that.
    given_up_at: BTreeMap<PartitionId, TmId>,
    /// For each TM that answers but ends no call, as one with a stalled disk may, the time until which it is
    /// tried last.
    stalled: BTreeMap<TmId, Duration>,
    pub(super) stamps: RemoteStamps,
    pub(super) slot: Slot,
    /// Whether this TM takes the steps of its own partition itself. One that is to die at a crash point does,
    /// or it might never get there.
    pub(super) prefers_self: bool,
}

/// Numbers the transactions that one start of a TM coordinates.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct CommitId(pub(super) u64);

/// Who wants the result of a remote call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// This commit or group wants the result, for its next step.
    Commit(CommitId),
    /// This commit tells its home partition that the coordinator is alive, and learns whether its attempt is
    /// still pending.
    Touch(CommitId, Attempt),
    /// Recovery is sending the decision on this attempt, and never gives up on that call.
    Finish(Attempt),
    /// Recovery has asked the home partition about this attempt.
    Ask(Attempt),
    /// Begins a spare attempt under this id, at this home.
    Spare(TransactionId, PartitionId),
    /// Nobody waits for the result.
    Nobody,
}

#[derive(Clone, Debug)]
struct RemoteCall {
    purpose: Purpose,
    partition: PartitionId,
    work: Work,
    /// The extra time for a large call, which takes time to travel. Copies of it would overload the link.
    slack: Duration,
    began_at: Duration,
    began_in: Slot,
    /// Since when the present TM has had the call, without saying what it waits for.
    given_at: Duration,
    /// When the partition last showed that it is at work on the call.
    heard_at: Duration,
    /// Since when the present TM has owed an answer, once the call has been repeated.
    owed_since: Option<Duration>,
    /// How many TMs have refused the call since it was last sent again for being overdue.
    refusals: usize,
}

impl AsRef<Work> for RemoteCall {
    fn as_ref(&self) -> &Work {
        &self.work
    }
}

/// How a remote call ended: with a result, or with the cause of giving up on this partition.
pub(super) type Ending = Result<CallResult, (Unavailable, PartitionId)>;

/// A remote call that has ended, for the coordinator to act on.
pub(super) struct EndedCall {
    pub(super) purpose: Purpose,
    pub(super) ending: Ending,
}

impl PartitionClient {
    pub(super) fn new(limits: Arc<Limits>, nonce: Nonce) -> Self {
        let (calls, (periodic, absent, unlinked, given_up_at, stalled)) =
            (Calls::new(nonce, limits.batch_bytes), Default::default());
        PartitionClient {
            stamps: RemoteStamps::new(limits.clone()),
            limits,
            calls,
            periodic,
            absent,
            unlinked,
            given_up_at,
            stalled,
            slot: Slot::default(),
            prefers_self: false,
        }
    }

    pub(super) fn call(
        &mut self,
        members: &Members,
        now: Duration,
        purpose: Purpose,
        partition: PartitionId,
        work: Work,
    ) {
        let is_periodic = matches!(purpose, Purpose::Touch(..) | Purpose::Nobody);
        let hash = is_periodic.then(|| foldhash::quality::FixedState::default().hash_one((partition, &work)));
        if hash.and_then(|hash| self.periodic.get(&hash)).is_some_and(|&number| self.calls.contains(number)) {
            return;
        }
        let to = match self.prefers_self && partition == members.partition {
            true => members.me,
            false => {
                let last = self.given_up_at.get(&partition).filter(|_| self.is_unlinked(members, partition));
                self.next_tm(members, now, partition, last.copied())
            }
        };
        let (began_at, given_at, heard_at) = (now, now, now);
        let slack = self.limits.retry * (work.size_bytes() >> 20) as u32;
        let call = RemoteCall {
            purpose,
            partition,
            work,
            slack,
            began_at,
            began_in: self.slot,
            given_at,
            heard_at,
            owed_since: None,
            refusals: 0,
        };
        let number = self.calls.start(now, to, call);
        self.periodic.extend(hash.map(|hash| (hash, number)));
    }

    /// Whether every TM of `partition` is absent or suspected.
    pub(super) fn misses(&self, members: &Members, partition: PartitionId) -> bool {
        members
            .of_partition(partition)
            .all(|tm| self.absent.contains(&tm) || members.suspects(ServerId::Tm(tm)))
    }

    /// The TM whose turn it is after `last`. An absent one gets its turn only if there is no other.
    fn next_tm(&self, members: &Members, now: Duration, partition: PartitionId, last: Option<TmId>) -> TmId {
        let tms = members.of_partition(partition);
        let in_turn = tms.clone().filter(|&tm| Some(tm) > last).chain(tms);
        let rank = |&tm: &TmId| {
            let is_stalled = self.stalled.get(&tm).is_some_and(|until| now < *until);
            (members.suspects(ServerId::Tm(tm)), Some(tm) == last, self.absent.contains(&tm), is_stalled)
        };
        in_turn.min_by_key(rank).expect("a partition has a TM")
    }

    fn outstanding(&mut self, number: CallNumber) -> &mut Outstanding<RemoteCall> {
        self.calls.get_mut(number).expect("the call has not ended")
    }

    /// Gives a call to the next TM of its partition.
    fn move_on(&mut self, members: &Members, now: Duration, number: CallNumber) {
        let &mut Outstanding { to, state: RemoteCall { partition, .. }, .. } = self.outstanding(number);
        let next = self.next_tm(members, now, partition, Some(to));
        let call = self.outstanding(number);
        (call.to, call.state.given_at, call.state.owed_since) = (next, now, None);
    }

    /// Stops making the calls whose purpose `is_cancelled`. They get no ending.
    /// How many of the open calls check on an attempt whose home is `home`, or end one.
    pub(super) fn recovery_count(&self, home: PartitionId) -> usize {
        use TwoPhaseStep::{Ask, Expire, Finish, FinishAndKeep, FinishGroup};
        let recovers = |work: &Work| matches!(work.step.as_deref(), Some(Ask(it) | Expire(it, _) | Finish(it, _) | FinishGroup(it, ..) | FinishAndKeep(it, _)) if it.home == home);
        self.calls.select(|call| recovers(&call.state.work)).len()
    }

    pub(super) fn cancel(&mut self, is_cancelled: impl Fn(Purpose) -> bool) {
        for number in self.calls.select(|call| is_cancelled(call.state.purpose)) {
            self.calls.end(number);
        }
    }

    pub(super) fn handle_link_up(&mut self, tm: TmId) {
        self.absent.remove(&tm);
        self.unlinked.remove(&tm);
    }

    pub(super) fn handle_link_down(&mut self, members: &Members, now: Duration, tm: TmId) {
        self.absent.insert(tm);
        self.unlinked.insert(tm);
        for number in self.calls.select(|call| call.to == tm) {
            self.move_on(members, now, number);
            self.calls.resend(number);
        }
    }

    /// Takes the result that `from` gives for a call of the start `nonce`. Returns the call if that ends it.
    pub(super) fn handle_result(
        &mut self,
        members: &Members,
        now: Duration,
        (from, nonce): (TmId, Nonce),
        (number, result): (CallNumber, CallResult),
    ) -> Option<EndedCall> {
        self.handle_link_up(from);
        let is_ours = self.calls.is_for_this_start(nonce);
        let Outstanding { to, state: call, .. } = self.calls.get_mut(number).filter(|_| is_ours)?;
        match result {
            CallResult::Undecided(_) if call.work.step.is_some() => {
                (call.heard_at, call.given_at, call.owed_since) = (now, now, None);
            }
            CallResult::Working => (call.heard_at, call.owed_since) = (now, None),
            CallResult::Refused if from == *to => {
                call.refusals += 1;
                if call.refusals < members.of_partition(call.partition).count() {
                    self.calls.resend(number);
                }
                self.move_on(members, now, number);
            }
            CallResult::Refused => {}
            result => {
                return Some(EndedCall { purpose: self.calls.end(number)?.purpose, ending: Ok(result) });
            }
        }
        None
    }

    /// How long a partition, or one of its TMs, has to get somewhere with a call that has this `slack`.
    fn patience(&self, clock: &Clock, slack: Duration) -> Duration {
        clock.stretched(self.limits.partition_silence) + slack
    }

    fn is_unlinked(&self, members: &Members, partition: PartitionId) -> bool {
        members.of_partition(partition).all(|tm| self.unlinked.contains(&tm))
    }

    fn is_silent(&self, members: &Members, clock: &Clock, call: &RemoteCall) -> bool {
        let is_unlinked = self.is_unlinked(members, call.partition);
        clock.since(call.heard_at)
            >= if is_unlinked { self.limits.retry } else { self.patience(clock, call.slack) }
    }

    /// Gives up on the calls whose partition is silent, and on those that have taken too long.
    pub(super) fn give_up(
        &mut self,
        members: &Members,
        clock: &Clock,
        has_per_slot_epochs: bool,
    ) -> Vec<EndedCall> {
        let is_hopeless = |Outstanding { state: call, .. }: &Outstanding<RemoteCall>| {
            let has_had_slots = !has_per_slot_epochs || self.slot.0.abs_diff(call.began_in.0) >= CALL_SLOTS;
            let is_late =
                has_had_slots && clock.since(call.began_at) >= clock.stretched(self.limits.step_deadline);
            (is_late || self.is_silent(members, clock, call)) && !matches!(call.purpose, Purpose::Finish(_))
        };
        let hopeless = self.calls.select(is_hopeless);
        let end = |number| {
            let to = self.outstanding(number).to;
            let call = self.calls.end(number)?;
            self.given_up_at.insert(call.partition, to);
            let cause = if self.is_silent(members, clock, &call) {
                Unavailable::NoPartition
            } else {
                Unavailable::Undecided
            };
            Some(EndedCall { purpose: call.purpose, ending: Err((cause, call.partition)) })
        };
        hopeless.into_iter().filter_map(end).collect()
    }

    /// Repeats the calls that are overdue, at another TM where the present one is silent or gets nowhere.
    pub(super) fn repeat_overdue(&mut self, members: &Members, clock: &Clock) {
        self.periodic.retain(|_, number| self.calls.contains(*number));
        // A repeat is answered at once, so one that is not has been lost.
        let pause =
            |call: &RemoteCall| if call.owed_since.is_some() { self.limits.tick } else { self.limits.retry };
        for number in self.calls.overdue(clock, |call| pause(&call.state) + call.state.slack) {
            let Outstanding { to, sent_at, state: call } = self.outstanding(number);
            call.refusals = 0;
            let owed_since = *call.owed_since.get_or_insert(*sent_at);
            let (to, slack, given_at) = (*to, call.slack, call.given_at);
            let patience = self.patience(clock, slack);
            if clock.since(owed_since) >= clock.stretched(self.limits.silence) + slack {
                self.absent.insert(to);
                self.move_on(members, clock.now(), number);
            } else if clock.since(given_at) >= patience {
                self.stalled.insert(to, clock.now() + STALLED_WAITS * patience);
                self.move_on(members, clock.now(), number);
            }
            self.calls.resend(number);
        }
    }

    /// Sends the calls that are due.
    pub(super) fn send(&mut self, members: &Members, outbox: &mut Outbox, now: Duration) {
        for (to, calls) in self.calls.poll_batches(now) {
            outbox.call(members, to, PeerCall::Remote { nonce: members.nonce, calls });
        }
    }
}
