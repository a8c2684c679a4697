//! Takes the grants that have come, and runs the requests that waited for them, at once or after a pause.

use std::time::Duration;

use super::execute::HAS_LOG;
use super::parts::Node;
use crate::KeyRange;
use crate::lease::Sequence;
use crate::tm::execution::RangeAccess;
use crate::tm::leases::{Grant, OtherHolders, lease_on_pauses};
use crate::tm::output::Unavailable;
use crate::tm::requests::{Request, State};

impl Node {
    /// Starts to use the grants whose frontier is applied, and returns whether there was one. A grant that has waited
    /// `patience` for its frontier goes back, and its requests are turned away.
    pub(crate) fn take_grants(&mut self, patience: Duration) -> bool {
        let (now, mut has_any) = (self.clock.now(), false);
        for number in
            self.own.as_ref().expect(HAS_LOG).holder.due_grants(now, self.replica.applied(), patience)
        {
            let own = self.own.as_mut().expect(HAS_LOG);
            let executed = own.uncommitted.executed_length();
            if let Some(grant) =
                own.holder.take_grant(&mut self.outbox, now, number, self.replica.applied(), executed)
            {
                has_any = true;
                self.use_grant(number, grant);
            } else {
                for request in self.requests.take_granted(number) {
                    self.requests.replies.turn_away(&mut self.outbox, request, Unavailable::CatchingUp);
                }
            }
        }
        has_any
    }

    fn use_grant(&mut self, number: Sequence, Grant { shared, other_holders }: Grant) {
        let (now, has_shared) = (self.clock.now(), !shared.is_empty());
        let Self { own, detector, members, clock, replica, .. } = self;
        let own = own.as_mut().expect(HAS_LOG);
        match other_holders {
            OtherHolders::None => {
                let access = if has_shared { RangeAccess::Shared } else { RangeAccess::Held };
                self.run_granted(number, &shared, access);
            }
            OtherHolders::Logs(logs) if logs.iter().all(|log| detector.reaches(members, clock, log.tm)) => {
                if own.pauses.may_begin(now) {
                    own.pauses.begin(
                        &mut own.uncommitted,
                        replica.store(),
                        members,
                        now,
                        (number, shared, logs),
                    );
                } else {
                    own.holder.stop_retaining(number);
                    self.requests
                        .take_granted(number)
                        .into_iter()
                        .for_each(|it| self.requests.wait(now, it, State::AwaitingPause));
                }
            }
            OtherHolders::Logs(_) | OtherHolders::Unknown => self.give_up_on_pause(number),
        }
        let own = self.own.as_mut().expect(HAS_LOG);
        if has_shared {
            own.holder.let_go_of_shared(number, own.uncommitted.executed_length());
        }
    }

    /// Executes the requests that waited for the grant `number`, which may read `ranges` by `access`.
    fn run_granted(&mut self, number: Sequence, ranges: &[KeyRange], access: RangeAccess) {
        for mut request in self.requests.take_granted(number) {
            // Only a read can do with a pause. Two writers that paused each other's ranges would both be blocked.
            let is_allowed = access != RangeAccess::Paused || request.transaction().is_read_only();
            let leased = self.leased_form(&request, 0);
            if self.try_use(&request, leased.as_ref(), if is_allowed { ranges } else { &[] }) {
                self.execute(request, leased, access);
            } else {
                request.avoids_pause |= std::mem::replace(&mut request.asks_for_all, true);
                self.requests.wait(self.clock.now(), request, State::Ready);
            }
        }
    }

    /// Has the requests that waited for the grant `number` recall the leases in their ranges. That way seals a holder which
    /// does not answer.
    fn give_up_on_pause(&mut self, number: Sequence) {
        self.own.as_mut().expect(HAS_LOG).holder.stop_retaining(number);
        for request in self.requests.take_granted(number) {
            self.requests.wait(self.clock.now(), Request::without_pause(request), State::Ready);
        }
    }

    /// Runs the requests whose pause has succeeded, and lifts the pauses that have ended. Returns whether there was one.
    pub(super) fn end_pauses(&mut self) -> bool {
        let Self { own, detector, members, clock, replica, limits, .. } = self;
        let (own, now) = (own.as_mut().expect(HAS_LOG), clock.now());
        let reaches = |tm| detector.reaches(members, clock, tm);
        let ended = own.pauses.take_ended(&own.uncommitted, replica.store(), (limits, clock), reaches);
        let has_any = !ended.is_empty();
        for pause in ended {
            // Without the intent's lease, another TM may have dropped the intent. Recovery drops it in any case.
            let has_lease =
                self.own.as_ref().expect(HAS_LOG).holder.has_key(&lease_on_pauses(self.members.me));
            match pause.has_succeeded && has_lease {
                true => self.run_granted(pause.grant, pause.ranges(), RangeAccess::Paused),
                false => self.give_up_on_pause(pause.grant),
            }
            let (own, has_waiting) =
                (self.own.as_mut().expect(HAS_LOG), self.requests.is_any_awaiting_intent());
            own.holder.stop_retaining(pause.grant);
            if has_lease {
                own.pauses.lift(
                    &mut own.uncommitted,
                    self.replica.store(),
                    (&self.limits, now),
                    pause,
                    has_waiting,
                );
            }
        }
        // The next pass wakes this TM's own writers.
        self.status.needs_pass |= has_any;
        has_any
    }
}
