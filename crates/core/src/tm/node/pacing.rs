//! Has large transactions take turns in this TM's log, so that small ones find little ahead of them.
//!
//! A transaction waits for its turn before it asks for its leases. Were it to wait with them, a recall could take them
//! away each time, and it would starve.

use super::execute::HAS_LOG;
use super::parts::Node;
use crate::tm::execution::RangeAccess;
use crate::tm::format::TwoPhaseStep;
use crate::tm::requests::{Request, State};
use crate::tm::state::Applied;

impl Node {
    /// Executes a ready request if its leases are held, unless it is large and has to wait for room in the log.
    pub(super) fn execute_or_wait(&mut self, request: Request) {
        let leased = self.leased_form(&request, 0);
        let is_held = self.try_use(&request, leased.as_ref(), &[]);
        let (own, now) = (self.own.as_ref().expect(HAS_LOG), self.clock.now());
        // Sizing a request takes a look-up for each read, which a TM without large work spares itself.
        let has_room = own.pacer.has_room(0) && !own.pacer.gives_way();
        let is_clear = is_held && has_room && !self.requests.is_any_awaiting_room();
        if !is_clear && !request.has_had_turn() {
            let bytes = self.log_bytes(&request);
            // A renewal that waited could cost a client its session.
            let is_slowed = own.pacer.write_rate.is_some()
                && is_held
                && bytes > 0
                && !request.transaction().passes_claims();
            if own.pacer.is_large(bytes) || is_slowed {
                return self.requests.wait(now, request, State::AwaitingRoom { bytes });
            }
        }
        match is_held {
            true => self.execute(request, leased, RangeAccess::Held),
            false => self.requests.wait(now, request, State::Ready),
        }
    }

    /// Gives their turn to as many large requests as the log has room for.
    pub(super) fn give_turns(&mut self) {
        let Self { own: Some(own), members, clock, detector, replica, .. } = self else { return };
        let in_reach = || members.other_voters().filter(|&tm| detector.reaches(members, clock, tm));
        let committed = replica.applied().get(members.me).length;
        own.pacer.advance(clock.now(), committed, || in_reach().map(|tm| own.writer.held_by(tm)));
        // A `Prepare` has a deadline, and its intents in other partitions block others meanwhile.
        while let Some(own) = &self.own
            && (!own.pacer.gives_way() || self.requests.is_any_step_awaiting_room())
            && let Some(request) = self.requests.take_next_turn(|promised| own.pacer.has_room(promised))
        {
            self.execute_or_wait(request);
        }
    }

    /// Passes the turn on if a bulk entry has been applied.
    pub(super) fn follow_rotation(&mut self, applied: &Applied) {
        let (Some(own), Applied::Entry(changes)) = (&mut self.own, applied) else { return };
        let (now, version) = (self.clock.now(), changes.entry.version);
        if !own.pacer.is_bulk(changes.entry.footprint_bytes()) {
            return;
        }
        if changes.writer == self.members.me {
            own.pacer.handle_own_bulk(now, changes.length, version);
            // The next TM learns from a heartbeat that the entry is committed.
            self.detector.hurry();
        } else {
            own.pacer.handle_other_bulk(now, changes.writer, version);
        }
    }

    /// About how many bytes `request` would add to the log. The steps that follow a vote count as nothing, since others
    /// wait for the intents that they end.
    fn log_bytes(&self, request: &Request) -> usize {
        let transaction = request.transaction();
        match request.work.step.as_deref() {
            None if !transaction.is_read_only() => {
                // The retry record keeps the values that were read.
                let reads = transaction.reads.iter().filter_map(|key| self.store().get(key));
                request.size_bytes() + reads.map(|item| item.value.size_bytes()).sum::<usize>()
            }
            Some(TwoPhaseStep::Prepare(_)) => request.size_bytes(),
            _ => 0,
        }
    }
}
