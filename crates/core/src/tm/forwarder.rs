//! Sends a transaction to the TM that holds its keys, which costs one hop where moving the leases would cost
//! two rounds of consensus.
//!
//! The holder runs it as it would a client's call, under the same id. So a forward is just one more copy of
//! the call, and is as safe as a retry. A transaction is forwarded at most once. If it is refused, or no
//! answer comes, its own TM requests the leases after all. Refusing is also how a holder lets leases
//! [follow the load](super::demand).
//!
//! When a transaction's keys are with several TMs, it goes to the one with the most leases, and among near
//! equals to the first. That one requests the rest, so keys that are used together gather in one place.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::time::Duration;

use super::context::Context;
use super::hints::Hints;
use super::holder::{Holder, Possession};
use super::job::Job;
use super::peers::Peers;
use super::replica::Store;
use super::{Forward, ForwardId, PeerCall, Verdict};
use crate::lease::Nonce;
use crate::{Awaited, Key, TmId};

/// Fewer leases than this are cheap to move, and count as none.
const FEW_LEASES: u64 = 1024;

#[derive(Clone, Debug, Default)]
pub(super) struct Forwarder {
    pub(super) hints: Hints,
    /// How many leases each other TM last said that it has.
    lease_counts: Vec<u64>,
    /// The forwards from `first` on, with `None` for those that have ended.
    out: VecDeque<Option<Out>>,
    first: ForwardId,
}

#[derive(Clone, Debug)]
struct Out {
    job: Job,
    to: TmId,
    sent_at: Duration,
}

/// What the forwarder looks at to pick a TM.
pub(super) struct Survey<'a> {
    pub(super) peers: &'a Peers,
    pub(super) store: &'a Store,
    pub(super) holder: Option<&'a mut Holder>,
}

impl Forwarder {
    pub(super) fn handle_lease_count(&mut self, context: &Context, tm: TmId, count: u64) {
        self.lease_counts.resize(context.tm_count, 0);
        self.lease_counts[tm.index()] = count;
    }

    /// Forwards those of `jobs` that are better run elsewhere, and returns the rest.
    pub(super) fn route(
        &mut self,
        context: &mut Context,
        mut survey: Survey<'_>,
        jobs: Vec<Job>,
    ) -> Vec<Job> {
        let mut staying = Vec::new();
        let mut batches: Vec<(Vec<Forward>, usize)> = Vec::new();
        for mut job in jobs {
            let is_unrouted = std::mem::take(&mut job.is_unrouted) && context.forwards(&job);
            let best = if is_unrouted { self.pick(context, &mut survey, &job) } else { context.me };
            // A forward that has come here goes no further. Picking has taken note of its demand.
            if best == context.me || job.source(context) != context.me {
                staying.push(job);
                continue;
            }
            context.trace(&mut job, Awaited::Holder(best));
            batches.resize_with(context.tm_count, Default::default);
            let (forwards, size_bytes) = &mut batches[best.index()];
            let number = ForwardId(self.first.0 + self.out.len() as u64);
            forwards.push(Forward { number, work: job.work() });
            *size_bytes += job.size_bytes;
            self.out.push_back(Some(Out { job, to: best, sent_at: context.now }));
            if *size_bytes >= context.limits.batch_bytes {
                send(context, best, std::mem::take(&mut batches[best.index()]).0);
            }
        }
        (0..).map(TmId).zip(batches).for_each(|(tm, (forwards, _))| send(context, tm, forwards));
        staying
    }

    fn pick(&self, context: &Context, Survey { peers, store, holder }: &mut Survey<'_>, job: &Job) -> TmId {
        let own_count = holder.as_ref().map_or(0, |holder| holder.keys().len() as u64);
        let rank = |tm: TmId| {
            let theirs = self.lease_counts.get(tm.index()).copied().unwrap_or(0);
            let count = if tm == context.me { own_count } else { theirs };
            Some(((count / FEW_LEASES).checked_ilog2(), Reverse(tm)))
        };
        let mut best = None;
        for key in job.transaction.keys() {
            let possession = holder.as_ref().and_then(|holder| holder.possession(key));
            if possession.is_some() {
                best = best.max(rank(context.me));
            } else if job.transaction.is_read_only() && self.hints.may_have_forgotten(key) {
                // Keys that are only read have no last writer to show where they went.
                let in_reach = context.others().filter(|&tm| peers.reaches(context, tm));
                best = best.max(in_reach.filter_map(rank).filter(|(size, _)| size.is_some()).max());
            }
            if possession != Some(Possession::Held)
                && let Some(tm) = self.hints.holder(store, key, possession.is_some())
                && tm != context.me
                && peers.reaches(context, tm)
            {
                best = best.max(rank(tm));
                if let Some(holder) = holder.as_mut().filter(|_| tm != job.source(context)) {
                    holder.handle_contest(context, tm);
                }
            }
        }
        best.map_or(context.me, |(_, Reverse(tm))| tm)
    }

    /// Tells the others that this TM has requested `keys`.
    pub(super) fn announce(&mut self, context: &mut Context, mut keys: Vec<Key>) {
        keys.iter().for_each(|key| self.hints.forget(key));
        // More would only push each other out of the hints.
        let mut total_bytes = 0;
        keys.retain(|key| {
            total_bytes += key.footprint_bytes();
            total_bytes <= context.limits.hint_bytes
        });
        if !keys.is_empty() && !context.has_per_slot_epochs {
            for tm in context.others() {
                context.call(tm, PeerCall::Wanted { keys: keys.clone() });
            }
        }
    }

    /// Answers clients, and adds the transactions that were refused to `parked`.
    pub(super) fn handle_verdicts(
        &mut self,
        context: &mut Context,
        nonce: Nonce,
        verdicts: Vec<(ForwardId, Verdict)>,
        parked: &mut Vec<Job>,
    ) {
        // Forwards count from 0 at each start, so an answer to an earlier start is about another transaction.
        if nonce != context.nonce {
            return;
        }
        for (number, verdict) in verdicts {
            let index = number.0.checked_sub(self.first.0).and_then(|index| usize::try_from(index).ok());
            let Some(Out { job, .. }) = index.and_then(|index| self.out.get_mut(index)?.take()) else {
                continue;
            };
            match verdict {
                Verdict::Stepped(_) => context.conclude(job, verdict),
                _ => match verdict.into_answer() {
                    Some(answer) => context.reply(job, answer),
                    None => parked.push(job),
                },
            }
        }
        self.drop_ended();
    }

    /// Takes back the forwards that are overdue, or whose TM is out of reach.
    pub(super) fn take_back(&mut self, context: &Context, peers: &Peers, parked: &mut Vec<Job>) {
        let patience = context.stretched(2 * context.limits.retry, context.pace.slowest());
        let is_lost =
            |out: &mut Out| context.since(out.sent_at) >= patience || !peers.reaches(context, out.to);
        parked.extend(self.out.iter_mut().filter_map(|out| out.take_if(is_lost)).map(|out| out.job));
        self.drop_ended();
    }

    fn drop_ended(&mut self) {
        while self.out.pop_front_if(|out| out.is_none()).is_some() {
            self.first.0 += 1;
        }
    }
}

fn send(context: &mut Context, to: TmId, forwards: Vec<Forward>) {
    if !forwards.is_empty() {
        context.call(to, PeerCall::Forward { nonce: context.nonce, forwards });
    }
}
