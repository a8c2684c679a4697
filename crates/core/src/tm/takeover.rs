//! Decides when to take leases by force, and when to give way to a TM that does.
//!
//! Only progress depends on this. A wrong guess costs the other TM a pause, and nothing else.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::time::Duration;

use super::context::Context;
use super::peers::Peers;
use crate::lease::{Blocker, Sequence, Standing};
use crate::{FenceCause, LogId, ServerId};

/// How long other logs have stood in the way of this TM's requests.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Waits {
    since: BTreeMap<(Sequence, Blocker, LogId, Sequence), Duration>,
    /// The earliest of `since` for each blocker.
    longest: BTreeMap<(Blocker, LogId), Duration>,
}

impl Waits {
    pub(super) fn handle_standing(&mut self, context: &Context, standing: &Standing) {
        let old = std::mem::take(self);
        for wait in &standing.waits {
            for &blocker in &wait.blockers {
                let state = standing.log(blocker.tm());
                let log = LogId { tm: blocker.tm(), generation: state.generation };
                // A holder of many keys releases them in parts, and each part starts the wait anew.
                let released = if let Blocker::Holder(_) = blocker { state.released } else { Sequence(0) };
                let since =
                    old.since.get(&(wait.request, blocker, log, released)).copied().unwrap_or(context.now);
                self.since.insert((wait.request, blocker, log, released), since);
                self.longest.entry((blocker, log)).and_modify(|at| *at = since.min(*at)).or_insert(since);
            }
        }
    }

    /// The logs that are not worth waiting for any longer.
    pub(super) fn hopeless(&self, context: &Context, peers: &Peers) -> Vec<(LogId, FenceCause)> {
        let judge = |(&(blocker, log), &since): (&(Blocker, LogId), &Duration)| {
            // A TM that is only ahead in the queue may be waiting too, and needs time for its own seal.
            let patience = context.stretched(context.limits.patience, context.pace.slowest());
            let patience = match blocker {
                Blocker::Holder(_) => patience,
                Blocker::Ahead(_) => 3 * patience,
            };
            let cause = if context.suspects(ServerId::Tm(log.tm)) {
                FenceCause::Suspected
            } else if !peers.reaches(context, log.tm) {
                FenceCause::Silent
            } else if context.since(since) >= patience {
                FenceCause::NotReleasing
            } else {
                return None;
            };
            Some((log, cause))
        };
        self.longest.iter().filter_map(judge).collect()
    }
}

/// Keeps a TM that is fenced again and again away from leases for a while. Two TMs that suspect each
/// other would otherwise seal each other's logs before either commits.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Backoff {
    strikes: u32,
    until: Duration,
}

impl Backoff {
    /// Fences in quick succession that are put up with.
    const FREE_STRIKES: u32 = 2;
    /// How often the pause doubles.
    const DOUBLINGS: u32 = 3;

    pub(super) fn is_active(&self, context: &Context) -> bool {
        context.now < self.until
    }

    pub(super) fn handle_fenced(&mut self, context: &Context) {
        if context.since(self.until) > context.limits.patience {
            self.strikes = 0;
        }
        self.strikes = self.strikes.saturating_add(1);
        self.until = context.now;
        if let Some(excess) = self.strikes.checked_sub(Self::FREE_STRIKES + 1) {
            // Rivals must not come back in step.
            let scatter =
                foldhash::quality::FixedState::default().hash_one((context.nonce, self.strikes)) % 100;
            let pause = context.limits.retry * (1 << excess.min(Self::DOUBLINGS));
            self.until += pause * (50 + scatter as u32) / 100;
        }
    }
}
