//! Forwards a transaction to the TM that holds its keys, which costs one hop where moving the leases would cost
//! two rounds of consensus.
//!
//! The holder runs the transaction as it would a client's call, under the same id. So a forward is just one
//! more copy of the call, and is as safe as a retry. A transaction is forwarded at most once. If it is refused,
//! or no answer comes, its own TM requests the leases after all. Refusing is also how a holder lets leases
//! follow the load.
//!
//! When a transaction's keys are with several TMs, it goes to the one with the most leases, and among near
//! equals to the first. That one requests the rest, so keys that are used together gather in one place. A range
//! counts as the first key that a scan of it would find.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use super::queues::{Requests, State};
use super::request::Request;
use crate::level::Level;
use crate::limits::{LOAD_BYTES, Limits};
use crate::tm::cluster::Members;
use crate::tm::format::{PeerCall, TwoPhaseStep};
use crate::tm::leases::{Hints, Holder, Move, Possession};
use crate::tm::output::{CrashPoint, Outbox};
use crate::tm::state::Store;
use crate::{Awaited, Key, KeyRange, TmId, Tracking};

/// Fewer leases than this are cheap to move, and count as none.
const FEW_LEASES: u64 = 1024;

#[derive(Clone, Debug)]
pub(crate) struct Router {
    limits: Arc<Limits>,
    pub(crate) hints: Hints,
    /// How many leases each other TM last said that it has.
    lease_counts: Vec<u64>,
    /// Whether lease requests wait for the next slot. Nothing is forwarded then, so that every handover can be watched.
    pub(crate) has_per_slot_epochs: bool,
}

/// What the router looks at to tell where a transaction's keys are.
pub(crate) struct KeyLocations<'a, F> {
    pub(crate) store: &'a Store,
    pub(crate) holder: Option<&'a mut Holder>,
    /// How many keys this TM holds.
    pub(crate) lease_count: u64,
    /// Says whether a TM is in reach.
    pub(crate) reaches: F,
}

impl Router {
    pub(crate) fn new(limits: Arc<Limits>) -> Self {
        Router { limits, hints: Hints::default(), lease_counts: Vec::new(), has_per_slot_epochs: false }
    }

    pub(crate) fn handle_lease_count(&mut self, tm: TmId, count: u64) {
        self.lease_counts.resize(self.lease_counts.len().max(tm.index() + 1), 0);
        self.lease_counts[tm.index()] = count;
    }

    /// Records that `tm` has requested `keys`.
    pub(crate) fn handle_wanted(&mut self, tm: TmId, keys: Vec<Key>) {
        self.hints.handle_wanted(self.limits.hint_bytes, tm, keys);
    }

    /// Forwards the ready requests that are better run elsewhere.
    pub(crate) fn forward(
        &self,
        requests: &mut Requests,
        members: &Members,
        outbox: &mut Outbox,
        now: Duration,
        mut locations: KeyLocations<'_, impl Fn(TmId) -> bool>,
    ) {
        for mut request in requests.take_ready() {
            // A TM that is to die at a crash point keeps the work that gets it there.
            let is_kept = outbox.crash_point.is_some_and(match request.work.step {
                Some(_) => CrashPoint::is_reached_by_running_steps,
                None => CrashPoint::is_reached_by_executing,
            });
            let is_candidate = std::mem::take(&mut request.is_unrouted)
                && !self.has_per_slot_epochs
                && !is_kept
                && self.is_small(&request)
                && (members.level >= Level::SECOND || !request.transaction().has_ranges());
            let best =
                if is_candidate { self.pick(members, now, &mut locations, &request) } else { members.me };
            // A forward that has come here goes no further. Picking has taken note of its demand.
            if best == members.me || request.forwarded_by().is_some() {
                requests.wait(now, request, State::Ready);
            } else {
                request.offer_own_page(&self.limits, locations.store);
                request.trace(outbox, Awaited::Holder(best));
                requests.wait(now, request, State::Forwarded(best));
            }
        }
        requests.send_forwards(members, outbox, now);
    }

    /// Whether `request` costs less to forward than to move its leases. A group is bounded, and many small transactions.
    fn is_small(&self, request: &Request) -> bool {
        let is_of_group = request
            .work
            .step
            .as_deref()
            .is_some_and(|it| it.is_of_open_group() || matches!(it, TwoPhaseStep::FinishGroup(..)));
        (if is_of_group { 0 } else { request.size_bytes }) < self.limits.forward_bytes
    }

    /// The TM that should run `request`.
    fn pick(
        &self,
        members: &Members,
        now: Duration,
        KeyLocations { store, holder, lease_count, reaches }: &mut KeyLocations<'_, impl Fn(TmId) -> bool>,
        request: &Request,
    ) -> TmId {
        let (me, own_count, transaction) = (members.me, *lease_count, request.transaction());
        if let Some(Tracking::Continue(set)) = transaction.extensions().tracking
            && members.voters().any(|tm| tm == set.log.tm && reaches(tm))
        {
            return set.log.tm;
        }
        let rank = |tm: TmId| {
            let count =
                if tm == me { own_count } else { self.lease_counts.get(tm.index()).copied().unwrap_or(0) };
            Some(((count / FEW_LEASES).checked_ilog2(), Reverse(tm)))
        };
        let (mut best, mut first_keys) = (None, Vec::new());
        let is_reverse = transaction.extensions().page.as_ref().is_some_and(|query| query.is_reverse);
        for range in transaction.ranges() {
            match store.first_key_in(range, is_reverse) {
                Some(key) => first_keys.push(key),
                None => {
                    best = best.max(self.hints.holder_within(range).filter(|&tm| reaches(tm)).and_then(rank))
                }
            }
        }
        for (key, is_named) in
            transaction.keys().map(|key| (key, true)).chain(first_keys.into_iter().map(|key| (key, false)))
        {
            let possession = holder.as_ref().and_then(|holder| holder.possession(key));
            if possession.is_some() {
                best = best.max(rank(me));
            } else if request.transaction().is_read_only() && self.hints.may_have_forgotten(key) {
                // Keys that are only read have no last writer to show where they went.
                let in_reach = members.other_voters().filter(|&tm| reaches(tm));
                best = best.max(in_reach.filter_map(rank).filter(|(size, _)| size.is_some()).max());
            }
            if possession != Some(Possession::Held)
                && let Some(tm) = self.hints.holder(store, me, key, possession.is_some())
                && tm != me
                && reaches(tm)
            {
                best = best.max(rank(tm));
                if let Some(holder) = holder.as_mut().filter(|_| is_named && tm != request.source(me)) {
                    holder.handle_contest(now, tm);
                }
            }
        }
        best.map_or(me, |(_, Reverse(tm))| tm)
    }

    /// Gives back the forwards that do not belong here. A forward belongs here if some key of it is held and
    /// should stay, or is on its way here for another source. With `can_yield` false, all keys that are held
    /// should stay. A read of a range moves no lease, and nor does a step whose read set is here.
    pub(crate) fn refuse_unwelcome(
        requests: &mut Requests,
        outbox: &mut Outbox,
        now: Duration,
        holder: Option<&Holder>,
        can_yield: impl Fn() -> bool,
    ) {
        // A TM that is to die before a release needs one to happen.
        let holder = holder.filter(|_| outbox.crash_point != Some(CrashPoint::BeforeRelease));
        requests.refuse_forwards(outbox, |request, awaiting_lease| {
            let Some((holder, source)) = holder.zip(request.forwarded_by()) else { return Move::Key };
            let (transaction, mut due) = (request.transaction(), None);
            for key in transaction.keys() {
                let is_on_its_way = || {
                    let first =
                        holder.request_for(key).and_then(|request| awaiting_lease.get(&request)?.first());
                    first.is_some_and(|first| first.forwarded_by() != Some(source))
                        || holder.range_request_for(key).is_some()
                };
                match holder.due_move(now, key, source) {
                    Some(due) if due == Move::Nothing || !can_yield() => return Move::Nothing,
                    Some(other) if !matches!(due, Some(Move::Range(_))) => due = Some(other),
                    None if is_on_its_way() => return Move::Nothing,
                    _ => {}
                }
            }
            let has_range = transaction.ranges().any(|range: &KeyRange| holder.has_some(range));
            let is_tracked = matches!(transaction.extensions().tracking, Some(Tracking::Continue(_)));
            match due {
                _ if is_tracked || (has_range && transaction.is_read_only()) => Move::Nothing,
                None if has_range => Move::Nothing,
                due => due.unwrap_or(Move::Key),
            }
        });
    }

    /// Tells the other TMs that this one has requested `keys`.
    pub(crate) fn announce(&mut self, members: &Members, outbox: &mut Outbox, mut keys: Vec<Key>) {
        keys.iter().for_each(|key| self.hints.forget(key));
        // More keys would push all others out of the hints, and hold up this TM's entries on its links.
        let mut total_bytes = 0;
        keys.retain(|key| {
            total_bytes += key.footprint_bytes();
            total_bytes <= self.limits.hint_bytes.min(LOAD_BYTES)
        });
        if !keys.is_empty() && !self.has_per_slot_epochs {
            for tm in members.other_voters() {
                outbox.call(members, tm, PeerCall::Wanted { keys: keys.clone() });
            }
        }
    }
}
