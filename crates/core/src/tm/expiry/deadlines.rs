//! Finds the keys whose deadline has passed in quorum time.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::Duration;

use super::batch::{Batch, Head, SKIPPED_KEYS, Scene};
use crate::tm::state::DeadlineQueue;
use crate::{Key, Lifetime};

#[derive(Clone, Debug, Default)]
pub(super) struct Deadlines {
    heads: BTreeMap<DeadlineQueue, Option<Head>>,
    /// Since when this TM has had a quorum of both tiers without a break. Until then no renewal may have got through.
    serving_since: Option<Duration>,
    /// The queue that the latest expiry began with. The queues take turns, so that a million keys delay no session's end.
    last_first: Option<DeadlineQueue>,
}

impl Deadlines {
    pub(super) fn handle_service(&mut self, now: Duration, is_serving: bool) {
        self.serving_since = is_serving.then(|| self.serving_since.unwrap_or(now));
    }

    /// Adds to `batch` the keys that are due at `time_ns`, as far as they are this TM's job.
    pub(super) fn fill(&mut self, scene: &Scene<'_>, time_ns: u64, batch: &mut Batch) {
        let served = self.serving_since.map(|since| scene.now - since);
        // After an outage, a client gets the whole time to live of its session in which to renew it.
        let has_had_time = |key: &&Key| match scene.store.lifetime(key) {
            Some(Lifetime::Session { ttl, .. }) => served >= Some(*ttl),
            _ => true,
        };
        let (lifetimes, mut earlier) = (scene.store.lifetimes(), std::mem::take(&mut self.heads));
        let mut queues = Vec::from_iter(lifetimes.queues());
        queues.sort_by_key(|queue| Some(*queue) <= self.last_first);
        for queue in queues {
            let due = lifetimes.due(queue, time_ns).take_while(has_had_time);
            let skips = Cell::new(SKIPPED_KEYS);
            let mut due = scene.free(due, &skips).peekable();
            let Some(&(first, _)) = due.peek() else { continue };
            let head = self.heads.entry(queue).or_insert(earlier.remove(&queue).flatten());
            let is_first = batch.transaction.writes.is_empty();
            if scene.is_own_job(head, first) && batch.add(due) && is_first {
                self.last_first = Some(queue);
            }
        }
    }
}
