//! Forwards a transaction to the TM that holds its keys, which costs one hop where moving the leases would cost
//! two rounds of consensus.
//!
//! The holder runs the transaction as it would a client's call, under the same id. So a forward is just one
//! more copy of the call, and is as safe as a retry. A transaction is forwarded at most once. If it is refused,
//! or no answer comes, its own TM requests the leases after all. Refusing is also how a holder lets leases
//! follow the load.
//!
//! When a transaction's keys are with several TMs, it goes to the one with the most leases, and among near
//! equals to the first. That one requests the rest, so keys that are used together gather in one place.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use super::queues::{Requests, State};
use super::request::Request;
use crate::limits::{LOAD_BYTES, Limits};
use crate::tm::cluster::Members;
use crate::tm::format::PeerCall;
use crate::tm::leases::{Hints, Holder, Possession};
use crate::tm::output::{CrashPoint, Outbox};
use crate::tm::state::Store;
use crate::{Awaited, Key, TmId};

/// Fewer leases than this are cheap to move, and count as none.
const FEW_LEASES: u64 = 1024;

#[derive(Clone, Debug)]
pub(crate) struct Router {
    limits: Arc<Limits>,
    hints: Hints,
    /// How many leases each other TM last said that it has.
    lease_counts: Vec<u64>,
    /// Whether lease requests wait for the next slot. Nothing is forwarded then, so that every handover can be watched.
    pub(crate) has_per_slot_epochs: bool,
}

/// What the router looks at to tell where a transaction's keys are.
pub(crate) struct KeyLocations<'a, F> {
    pub(crate) store: &'a Store,
    pub(crate) holder: Option<&'a mut Holder>,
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
                && request.size_bytes < self.limits.forward_bytes
                && request.transaction().ranges().next().is_none();
            let best =
                if is_candidate { self.pick(members, now, &mut locations, &request) } else { members.me };
            // A forward that has come here goes no further. Picking has taken note of its demand.
            if best == members.me || request.forwarded_by().is_some() {
                requests.wait(now, request, State::Ready);
            } else {
                request.trace(outbox, Awaited::Holder(best));
                requests.wait(now, request, State::Forwarded(best));
            }
        }
        requests.send_forwards(members, outbox, now);
    }

    /// The TM that should run `request`.
    fn pick(
        &self,
        members: &Members,
        now: Duration,
        KeyLocations { store, holder, reaches }: &mut KeyLocations<'_, impl Fn(TmId) -> bool>,
        request: &Request,
    ) -> TmId {
        let (me, own_count) = (members.me, holder.as_ref().map_or(0, |holder| holder.keys().len() as u64));
        let rank = |tm: TmId| {
            let count =
                if tm == me { own_count } else { self.lease_counts.get(tm.index()).copied().unwrap_or(0) };
            Some(((count / FEW_LEASES).checked_ilog2(), Reverse(tm)))
        };
        let mut best = None;
        for key in request.transaction().keys() {
            let possession = holder.as_ref().and_then(|holder| holder.possession(key));
            if possession.is_some() {
                best = best.max(rank(me));
            } else if request.transaction().is_read_only() && self.hints.may_have_forgotten(key) {
                // Keys that are only read have no last writer to show where they went.
                let in_reach = members.other_voters().filter(|&tm| reaches(tm));
                best = best.max(in_reach.filter_map(rank).filter(|(size, _)| size.is_some()).max());
            }
            if possession != Some(Possession::Held)
                && let Some(tm) = self.hints.holder(store, key, possession.is_some())
                && tm != me
                && reaches(tm)
            {
                best = best.max(rank(tm));
                if let Some(holder) = holder.as_mut().filter(|_| tm != request.source(me)) {
                    holder.handle_contest(now, tm);
                }
            }
        }
        best.map_or(me, |(_, Reverse(tm))| tm)
    }

    /// Gives back the forwards that do not belong here. A forward belongs here if some key of it is held and
    /// should stay, or is on its way here for another source. With `can_yield` false, all keys that are held
    /// should stay.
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
            let Some((holder, source)) = holder.zip(request.forwarded_by()) else { return false };
            request.transaction().keys().any(|key| match holder.has_moved(now, key, source) {
                Some(has_moved) => !(has_moved && can_yield()),
                None => {
                    let first =
                        holder.request_for(key).and_then(|request| awaiting_lease.get(&request)?.first());
                    first.is_some_and(|first| first.forwarded_by() != Some(source))
                }
            })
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
