//! The phase that finds a way for the requests that lack a lease: a forward, a lease request, or a seal.

use std::borrow::Cow;

use super::parts::Node;
use crate::lease::format::Operation;
use crate::tm::leases::Wish;
use crate::tm::output::Unavailable;
use crate::tm::requests::{KeyLocations, Request, State};
use crate::{Awaited, FenceCause, KeyRange, ServerId, Tracking};

/// A page asks for the leases of this many keys more than it would list now, since some may be gone when the grant comes.
const PAGE_MARGIN_KEYS: u64 = 64;
/// How many keys a long transaction takes out of another TM's range lease at a time.
const READ_AHEAD_KEYS: usize = 256;

impl Node {
    pub(super) fn acquire(&mut self) {
        self.forward();
        self.request_leases();
        if self.has_quorum() {
            self.take_over();
        }
    }

    fn forward(&mut self) {
        let lease_count = self.held_count();
        let (members, clock, detector) = (&self.members, &self.clock, &self.detector);
        let locations = KeyLocations {
            store: self.replica.store(),
            holder: self.own.as_mut().map(|own| &mut own.holder),
            lease_count,
            reaches: |tm| detector.reaches(members, clock, tm),
        };
        self.router.forward(&mut self.requests, members, &mut self.outbox, clock.now(), locations);
    }

    /// Requests the leases of the ready requests, or sends their callers elsewhere.
    fn request_leases(&mut self) {
        let now = self.clock.now();
        self.requests.trace_ready(&mut self.outbox, Awaited::Lease);
        if self.lms.is_stalled(&self.clock) {
            return self.turn_away_leaseless(Unavailable::NoLmMajority);
        }
        if self.backoff.is_active(now) {
            return self.turn_away_leaseless(Unavailable::BackingOff);
        }
        let is_caught_up =
            self.replica.lag() <= self.limits.lag_entries && !self.catch_up.is_receiving_checkpoint();
        // A lease that went to a TM which is behind would be of no use to anyone until that TM had caught up.
        if self.own.is_none() || !is_caught_up || !self.lag.is_caught_up() {
            let waited = now - *self.status.behind_since.get_or_insert(now);
            if waited >= self.limits.patience || self.lag.is_far_behind() {
                self.turn_away_leaseless(Unavailable::CatchingUp);
            }
            return;
        }
        self.status.behind_since = None;
        let ready = self.requests.take_ready();
        let wishes = Vec::from_iter(ready.iter().map(|request| self.wish(request)));
        let holder = &mut self.own.as_mut().expect("the TM has a log").holder;
        let (assigned, new_keys) = holder.request(&mut self.lms, &self.router.hints, now, wishes.into_iter());
        for (request, sequence) in ready.into_iter().zip(assigned) {
            self.requests.wait(now, request, sequence.map_or(State::Ready, State::AwaitingLease));
        }
        self.router.announce(&self.members, &mut self.outbox, new_keys);
    }

    fn wish<'a>(&self, request: &'a Request) -> Wish<'a> {
        let leased = self.leased_form(request, PAGE_MARGIN_KEYS);
        Wish {
            transaction: leased.map_or(Cow::Borrowed(request.transaction()), Cow::Owned),
            moved: request.moved.as_deref().cloned().or_else(|| self.read_ahead(request)),
            asks_for_all: request.asks_for_all,
            tolerates_holders: request.transaction().is_read_only() && !request.avoids_pause,
        }
    }

    /// A tracked step stays with its read set. If its key is in another TM's range lease, the next keys are likely to follow,
    /// and should not take a round of consensus each.
    fn read_ahead(&self, request: &Request) -> Option<KeyRange> {
        let step = request.transaction();
        let key = step
            .reads
            .first()
            .filter(|_| matches!(step.extensions().tracking, Some(Tracking::Continue(_))))?;
        let rest =
            self.router.hints.range_of_other(self.members.me, key)?.intersection(&KeyRange::starting_at(key));
        Some(rest.through(self.replica.store().keys_in(rest.clone(), false).take(READ_AHEAD_KEYS).last()?))
    }

    /// Begins to seal the logs that this TM or a watch waits for in vain.
    fn take_over(&mut self) {
        let Self { sealer, detector, members, clock, lms, .. } = self;
        let Some(own) = &mut self.own else { return };
        let mut undecided = self.delivery.logs_to_seal(&self.limits, clock, &self.replica);
        undecided.retain(|log| lms.view().is_some_and(|view| !view.is_sealed(*log)));
        let blocking = own.takeover.logs_to_seal(detector, members, clock, &self.limits);
        for (log, cause) in
            blocking.into_iter().chain(undecided.into_iter().map(|log| (log, FenceCause::Silent)))
        {
            if sealer.is_sealing(log) {
                continue;
            }
            // With no quorum of LMs the seal could not be decided, and the fence would only stop a holder
            // that can still serve its keys.
            if lms.just_decided(clock) {
                sealer.begin(clock.now(), log, cause, || detector.next_round());
            } else if lms.is_idle() {
                own.holder.propose(lms, clock.now(), Operation::Confirm);
            }
        }
    }

    /// Sends elsewhere every request that has no leases, and names the servers that are out of reach.
    pub(super) fn turn_away_leaseless(&mut self, cause: Unavailable) {
        let Self { members, clock, detector, lms, .. } = self;
        self.requests.turn_away_leaseless(&mut self.outbox, cause, || {
            let tms = members.voters().filter(|&tm| !detector.reaches(members, clock, tm)).map(ServerId::Tm);
            tms.chain(members.lms().filter(|&lm| !lms.reaches(members, clock, lm)).map(ServerId::Lm))
                .collect()
        });
    }
}
