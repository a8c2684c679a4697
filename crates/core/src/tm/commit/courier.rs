//! Gets an *errand*, a step or a whole transaction, through to a partition.
//!
//! It sends the errand to the first TM there until that answers, and moves on to the next when it refuses, stays
//! silent or gets nowhere. All coordinators start at the same TM, so that the leases which their steps need can stay put.
//!
//! Partitions exchange no heartbeats, so that a TM's messages do not grow with the cluster. A TM that
//! gets an errand a second time says that it is working on it, and that is its sign of life.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::time::Duration;

use super::Attempt;
use crate::lease::Nonce;
use crate::tm::context::Context;
use crate::tm::job::Work;
use crate::tm::{Forward, ForwardId, PeerCall, Unavailable, Verdict};
use crate::{PartitionId, ServerId, TmId};

/// A TM that got nowhere with an errand is passed over for this many times as long as it was waited for.
const SHUNNED_WAITS: u32 = 10;

#[derive(Clone, Debug, Default)]
pub(super) struct Courier {
    errands: BTreeMap<ForwardId, Errand>,
    next: ForwardId,
    /// The errands to send at the end of this turn.
    due: BTreeSet<ForwardId>,
    /// The errands that are sent on a timer, by their hash, so that a slow partition is not buried in copies.
    chores: BTreeMap<u64, ForwardId>,
    /// The TMs that have fallen silent or lost their link, and have said nothing since.
    absent: BTreeSet<TmId>,
    /// Those of them that have lost their link.
    unlinked: BTreeSet<TmId>,
    /// Until when each TM is passed over that answers but ends nothing, as one with a stalled disk may.
    shunned: BTreeMap<TmId, Duration>,
}

/// Who wants an errand's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// The commit of this number.
    Commit(u64),
    /// The same, for word of whether its attempt is still pending.
    Touch(u64),
    /// The finisher, which never gives up on a decision.
    Finish(Attempt),
    /// The finisher, for an attempt that it has asked about.
    Ask(Attempt),
    Nobody,
}

#[derive(Clone, Debug)]
struct Errand {
    purpose: Purpose,
    partition: PartitionId,
    work: Work,
    to: TmId,
    began_at: Duration,
    sent_at: Duration,
    /// Since when `to` has had it, without saying what it waits for.
    given_at: Duration,
    /// When the partition last showed that it is at work on this.
    heard_at: Duration,
    /// Once it has been repeated, since when `to` has owed an answer.
    owed_since: Option<Duration>,
    /// How many TMs have refused it since it was last sent again for being overdue.
    refusals: usize,
}

/// How an errand ended: with an answer, or with the cause of giving up on this partition.
pub(super) type Ending = Result<Verdict, (Unavailable, PartitionId)>;

impl Courier {
    pub(super) fn send(&mut self, context: &Context, purpose: Purpose, partition: PartitionId, work: Work) {
        if let Purpose::Touch(_) | Purpose::Nobody = purpose {
            let hash = foldhash::quality::FixedState::default().hash_one((partition, &work));
            if self.chores.get(&hash).is_some_and(|number| self.errands.contains_key(number)) {
                return;
            }
            self.chores.insert(hash, self.next);
        }
        // A TM that is to die at a crash point takes its own steps, or it might never get there.
        let own = (partition == context.partition && context.crash_point.is_some()).then_some(context.me);
        let (to, now) = (own.unwrap_or_else(|| self.next_tm(context, partition, None)), context.now);
        let errand = Errand {
            purpose,
            partition,
            work,
            to,
            began_at: now,
            sent_at: now,
            given_at: now,
            heard_at: now,
            owed_since: None,
            refusals: 0,
        };
        self.errands.insert(self.next, errand);
        self.due.insert(self.next);
        self.next.0 += 1;
    }

    fn is_present(&self, context: &Context, tm: TmId) -> bool {
        !self.absent.contains(&tm) && !context.suspects(ServerId::Tm(tm))
    }

    /// Whether no TM of `partition` has been heard since it was last missed.
    pub(super) fn misses(&self, context: &Context, partition: PartitionId) -> bool {
        !context.partitions.members(partition).any(|tm| self.is_present(context, tm))
    }

    /// The TM whose turn it is after `last`. An absent one gets its turn only if there is no other.
    fn next_tm(&self, context: &Context, partition: PartitionId, last: Option<TmId>) -> TmId {
        let members = context.partitions.members(partition);
        let in_turn = members.clone().filter(|&tm| Some(tm) > last).chain(members);
        let rank = |&tm: &TmId| {
            let is_shunned = self.shunned.get(&tm).is_some_and(|until| context.now < *until);
            (context.suspects(ServerId::Tm(tm)), Some(tm) == last, self.absent.contains(&tm), is_shunned)
        };
        in_turn.min_by_key(rank).expect("a partition has a TM")
    }

    fn move_on(&mut self, context: &Context, number: ForwardId) {
        let Errand { partition, to, .. } = self.errands[&number];
        let next = self.next_tm(context, partition, Some(to));
        let errand = self.errands.get_mut(&number).expect("it was just seen");
        (errand.to, errand.given_at, errand.owed_since) = (next, context.now, None);
    }

    /// Stops sending these errands. They get no ending.
    pub(super) fn cancel(&mut self, is_cancelled: impl Fn(Purpose) -> bool) {
        self.errands.retain(|_, errand| !is_cancelled(errand.purpose));
    }

    pub(super) fn handle_link_up(&mut self, tm: TmId) {
        self.absent.remove(&tm);
        self.unlinked.remove(&tm);
    }

    pub(super) fn handle_link_down(&mut self, context: &Context, tm: TmId) {
        self.absent.insert(tm);
        self.unlinked.insert(tm);
        let lost = self.errands.iter().filter(|(_, errand)| errand.to == tm).map(|(number, _)| *number);
        for number in lost.collect::<Vec<_>>() {
            self.move_on(context, number);
            self.due.insert(number);
        }
    }

    /// Returns the errand's ending, if this is it.
    pub(super) fn handle_verdict(
        &mut self,
        context: &Context,
        (from, nonce): (TmId, Nonce),
        number: ForwardId,
        verdict: Verdict,
    ) -> Option<(Purpose, Ending)> {
        self.handle_link_up(from);
        let errand = self.errands.get_mut(&number).filter(|_| nonce == context.nonce)?;
        match verdict {
            Verdict::Undecided(_) if errand.work.step.is_some() => {
                (errand.heard_at, errand.given_at, errand.owed_since) = (context.now, context.now, None);
            }
            Verdict::Working => (errand.heard_at, errand.owed_since) = (context.now, None),
            Verdict::Refused if from == errand.to => {
                errand.refusals += 1;
                if errand.refusals < context.partitions.members(errand.partition).count() {
                    self.due.insert(number);
                }
                self.move_on(context, number);
            }
            Verdict::Refused => {}
            verdict => {
                return Some((self.errands.remove(&number)?.purpose, Ok(verdict)));
            }
        }
        None
    }

    /// Sends again what is overdue, and returns what it gives up on.
    pub(super) fn handle_tick(&mut self, context: &Context) -> Vec<(Purpose, Ending)> {
        let stretched = |timeout| context.stretched(timeout, context.pace.slowest());
        let mut endings = Vec::new();
        self.chores.retain(|_, number| self.errands.contains_key(number));
        for number in self.errands.keys().copied().collect::<Vec<_>>() {
            let errand = self.errands.get_mut(&number).expect("it was just listed");
            // A large errand takes time to travel, and copies of it would bury the link.
            let slack = context.limits.retry * (errand.work.size_bytes() >> 20) as u32;
            let patience = stretched(context.limits.partition_silence) + slack;
            let silence =
                match context.partitions.members(errand.partition).all(|tm| self.unlinked.contains(&tm)) {
                    true => context.limits.retry,
                    false => patience,
                };
            let is_silent = context.since(errand.heard_at) >= silence;
            // A repeat is answered at once, so one that is not has been lost.
            let pause = if errand.owed_since.is_some() { context.limits.tick } else { context.limits.retry };
            // A request that waits for its slot is not overdue.
            let is_overdue = context.since(errand.began_at) >= stretched(context.limits.step_deadline)
                && !context.has_per_slot_epochs;
            if (is_silent || is_overdue) && !matches!(errand.purpose, Purpose::Finish(_)) {
                let cause = if is_silent { Unavailable::NoPartition } else { Unavailable::Undecided };
                endings.push((errand.purpose, Err((cause, errand.partition))));
                self.errands.remove(&number);
            } else if context.since(errand.sent_at) >= pause + slack {
                errand.refusals = 0;
                let owed_since = *errand.owed_since.get_or_insert(errand.sent_at);
                if context.since(owed_since) >= stretched(context.limits.silence) + slack {
                    self.absent.insert(errand.to);
                    self.move_on(context, number);
                } else if context.since(errand.given_at) >= patience {
                    self.shunned.insert(errand.to, context.now + SHUNNED_WAITS * patience);
                    self.move_on(context, number);
                }
                self.due.insert(number);
            }
        }
        endings
    }

    /// Sends what is due, in one message for each TM as far as it fits.
    pub(super) fn advance(&mut self, context: &mut Context) {
        let mut batches: BTreeMap<TmId, (Vec<Forward>, usize)> = BTreeMap::new();
        while let Some(number) = self.due.pop_first() {
            let Some(errand) = self.errands.get_mut(&number) else { continue };
            errand.sent_at = context.now;
            let (errands, size_bytes) = batches.entry(errand.to).or_default();
            errands.push(Forward { number, work: errand.work.clone() });
            *size_bytes += errand.work.size_bytes();
            if *size_bytes >= context.limits.batch_bytes {
                let (errands, _) = batches.remove(&errand.to).expect("it was just filled");
                context.call(errand.to, PeerCall::Errands { nonce: context.nonce, errands });
            }
        }
        for (to, (errands, _)) in batches {
            context.call(to, PeerCall::Errands { nonce: context.nonce, errands });
        }
    }
}
