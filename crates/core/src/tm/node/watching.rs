//! The inputs and the phase of watches.

use super::parts::Node;
use crate::level::Level;
use crate::tm::output::{Output, Ticket};
use crate::tm::watches::Freshness;
use crate::watch::{Request, WatchError};

impl Node {
    /// Takes a number that tells this cluster from any other, which its cursors then carry.
    pub fn handle_cluster_id(&mut self, cluster: u64) {
        self.members.cluster = cluster;
    }

    /// Sets how many bytes of the latest changes are kept for watches. Call it before [`recover`](Self::recover).
    pub fn handle_history_limit(&mut self, limit_bytes: usize) {
        self.replica.history.limit_bytes = limit_bytes;
    }

    /// Takes the request of a watch, which [`Output::Changes`] answers within some seconds. These tickets have nothing to do with
    /// those of transactions. The driver must bound how many are open.
    pub fn handle_watch(&mut self, ticket: Ticket, request: Request) {
        self.status.needs_pass = true;
        if self.members.level < Level::SECOND {
            return self.outbox.push(Output::Changes(ticket, Box::new(Err(WatchError::Unavailable))));
        }
        self.relay.handle_request(&self.members, &mut self.outbox, self.clock.now(), ticket, request);
    }

    /// Whether watches wait for nothing but the next call of [`handle_time`](Self::handle_time). The work for watches between two
    /// such calls is bounded, so that the driver can take other inputs in between.
    pub fn has_watch_work(&self) -> bool {
        self.source.has_work()
    }

    /// About how much memory the changes take that are kept for watches.
    pub fn history_bytes(&self) -> usize {
        self.replica.history.size_bytes()
    }

    pub(super) fn freshness(&self) -> Freshness {
        let is_behind = self.catch_up.is_receiving_checkpoint()
            || self.delivery.is_behind(&self.limits, &self.clock, &self.replica);
        if self.has_quorum() && self.is_in_service() && !is_behind {
            Freshness::Fresh
        } else {
            Freshness::Stale
        }
    }

    pub(super) fn serve_watches(&mut self) {
        let freshness = self.freshness();
        let Self { source, relay, delivery, members, clock, detector, replica, outbox, limits, own, .. } =
            self;
        source.serve((members, clock, detector), replica, freshness, outbox);
        relay.send(members, outbox, clock.now(), |tm| detector.reaches(members, clock, tm));
        let executed = own.as_ref().map_or(0, |own| own.uncommitted.executed_length());
        delivery.send((limits, members, clock), replica, (source.is_watched(clock), executed), outbox);
    }

    pub(super) fn tick_watches(&mut self) {
        let Self { source, relay, delivery, members, clock, detector, replica, limits, .. } = self;
        source.handle_tick(clock);
        relay.handle_tick(clock);
        let reaches = |tm| detector.reaches(members, clock, tm);
        delivery.handle_tick((limits, members, clock), replica, source.is_watched(clock), reaches);
    }
}
