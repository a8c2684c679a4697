//! The passing of time, and what a TM does at each tick.

use std::time::Duration;

use super::parts::Node;

/// A reading of the driver's clocks. Neither has to be right: only progress depends on them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Time {
    /// The time since any fixed moment.
    pub monotonic: Duration,
    /// Nanoseconds since 1970, which count toward quorum time.
    pub wall_ns: u64,
}

impl Node {
    /// Tells the time. Call it before each group of inputs, and at least once every `limits.tick`.
    pub fn handle_time(&mut self, time: Time) {
        if self.clock.handle_reading(time.monotonic, time.wall_ns) && self.clock.quorum.latest_ns().is_some()
        {
            self.clock.quorum.handle_pause(self.detector.next_round());
            self.detector.hurry();
            self.expirer.handle_service(self.clock.now(), false);
        }
        self.source.begin_turn();
        self.status.needs_pass |= self.source.has_work();
        // The driver's timer is never exact, and an early one should not skip a tick.
        if self.clock.since(self.status.ticked_at) >= self.limits.tick * 3 / 4 {
            self.tick();
        }
    }

    fn tick(&mut self) {
        self.clock.quorum.retire_rounds(self.clock.now(), self.detector.sent());
        self.clock.quorum.update(
            &self.members,
            self.clock.now(),
            self.replica.store().retry_records().time_ns(),
        );
        if let Some(time_ns) = self.clock.quorum.current_ns() {
            self.replica.handle_quorum_time(time_ns);
        }
        let (now, known) = (self.clock.now(), self.replica.known());
        (self.status.ticked_at, self.status.needs_pass, self.status.forwards_are_in_doubt) =
            (now, true, true);
        self.clock.latency.handle_tick();
        self.barrier.expire(now);
        self.claims.expire(&self.limits, now);
        self.requests.time_out_turns(now);
        self.own.iter_mut().for_each(|own| own.uncommitted.read_sets.expire(&self.limits, now));
        self.catch_up.handle_tick(known);
        self.checkpoint_sender.handle_tick(now);
        // The other replicas apply this TM's last entries only once they hear that those are decided.
        if self.status.announced.get(self.members.me) != known.get(self.members.me) {
            self.status.announced = known.clone();
            self.detector.hurry();
        }
        self.laggards.handle_tick(&mut self.replica, &self.limits, now);
        self.count_keys_in_ranges();
        self.tick_two_phase();
        self.tick_watches();
        self.tick_expiry();
    }

    fn tick_two_phase(&mut self) {
        let Self { coordinator, requests, members, clock, outbox, .. } = self;
        coordinator.time_out_calls(members, outbox, clock, self.router.has_per_slot_epochs);
        requests.handle_commit_updates(outbox, coordinator.take_updates());
        coordinator.handle_tick(members, clock, self.replica.store().two_phase(), |it| {
            requests.waits_for_intent(it)
        });
        requests.time_out_blocked(outbox, clock, |attempt| coordinator.unreachable(members, attempt.home));
    }
}
