//! Whether this replica keeps up with its partition.
//!
//! The lag is measured in time, since neither a count of entries nor their size says how long a request would wait. The replica
//! notes what is known to be decided, and sees how long it takes to apply that. Only speed and readiness depend on it.

use std::time::Duration;

use super::replica::Replica;
use crate::Frontier;
use crate::limits::Limits;
use crate::tm::cluster::Clock;

#[derive(Clone, Debug, Default)]
pub(crate) struct Lag {
    /// The frontier that the replica is to apply next, and since when it has been known.
    goal: Option<(Frontier, Duration)>,
    is_caught_up: bool,
    was_slow: bool,
}

impl Lag {
    /// Whether the replica has caught up, and has not fallen far behind since.
    pub(crate) fn is_caught_up(&self) -> bool {
        self.is_caught_up
    }

    /// Whether the replica is so far behind that a request had better go to another TM than wait here.
    pub(crate) fn is_far_behind(&self) -> bool {
        !self.is_caught_up && self.was_slow
    }

    /// Takes note that the replica has no quorum, and so cannot know what it misses.
    pub(crate) fn handle_cut_off(&mut self) {
        *self = Lag::default();
    }

    pub(crate) fn measure(&mut self, replica: &Replica, clock: &Clock, limits: &Limits) {
        // A goal that took long to reach is followed at once by the next, which may be reached already.
        loop {
            let (goal, since) = self.goal.get_or_insert_with(|| (replica.known().clone(), clock.now()));
            let (is_reached, waited) = (replica.applied().covers(goal), clock.since(*since));
            let is_slow = waited > clock.stretched(limits.retry);
            if !is_reached {
                self.is_caught_up &= waited <= clock.stretched(limits.patience);
                self.was_slow |= is_slow;
                return;
            }
            (self.goal, self.was_slow) = (None, is_slow);
            if !is_slow {
                // A peer's checkpoint that is still being stored keeps the replica from taking entries.
                self.is_caught_up |= !replica.disk_is_behind();
                return;
            }
        }
    }
}
