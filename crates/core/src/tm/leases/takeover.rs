//! Decides when to take leases by force, and when to give way to a TM that does.
//!
//! Only progress depends on these decisions. A wrong guess costs the other TM a pause, and nothing else.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::time::Duration;

use crate::lease::format::LeaseView;
use crate::lease::{Blocker, Nonce, Sequence};
use crate::limits::Limits;
use crate::tm::cluster::{Clock, FailureDetector, Members};
use crate::{FenceCause, LogId, ServerId};

/// How long other logs have blocked this TM's lease requests.
#[derive(Clone, Debug, Default)]
pub(crate) struct Takeover {
    /// When each wait began, by the request, the blocker, the blocker's log and that log's last release.
    since: BTreeMap<(Sequence, Blocker, LogId, Sequence), Duration>,
    /// The earliest of `since` for each blocker.
    longest: BTreeMap<(Blocker, LogId), Duration>,
}

impl Takeover {
    pub(crate) fn handle_view(&mut self, now: Duration, view: &LeaseView) {
        let old = std::mem::take(self);
        for wait in &view.waits {
            for &blocker in &wait.blockers {
                let log = view.latest_log(blocker.tm());
                // A holder of many keys releases them in parts, and each part starts the wait anew.
                let released =
                    if let Blocker::Holder(tm) = blocker { view.log(tm).released } else { Sequence(0) };
                let since = old.since.get(&(wait.request, blocker, log, released)).copied().unwrap_or(now);
                self.since.insert((wait.request, blocker, log, released), since);
                self.longest.entry((blocker, log)).and_modify(|at| *at = since.min(*at)).or_insert(since);
            }
        }
    }

    /// The logs that are not worth waiting for any longer. A live holder has `patience` to release a key. That
    /// time counts from the end of any large work that delays its releases, up to `stretch` times in all.
    pub(crate) fn logs_to_seal(
        &self,
        detector: &FailureDetector,
        members: &Members,
        clock: &Clock,
        &Limits { patience, stretch, .. }: &Limits,
    ) -> Vec<(LogId, FenceCause)> {
        let judge = |(&(blocker, log), &since): (&(Blocker, LogId), &Duration)| {
            // A TM that is only ahead in the queue may be waiting too, and needs time for its own seal.
            let waits = if let Blocker::Holder(_) = blocker { 1 } else { 3 };
            let unloaded_since = detector.loaded_at(log.tm).map_or(since, |at| at.max(since));
            let is_overdue = clock.since(unloaded_since) >= waits * clock.stretched(patience)
                || clock.since(since) >= waits * stretch.max(1) * patience;
            let cause = if members.suspects(ServerId::Tm(log.tm)) {
                FenceCause::Suspected
            } else if !detector.reaches(members, clock, log.tm) {
                FenceCause::Silent
            } else if is_overdue {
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
#[derive(Clone, Debug, Default)]
pub(crate) struct Backoff {
    /// How many fences have come in quick succession.
    fences: u32,
    until: Duration,
}

impl Backoff {
    /// How many fences in quick succession cause no pause.
    const FREE_FENCES: u32 = 2;
    /// How often the pause doubles.
    const DOUBLINGS: u32 = 3;

    pub(crate) fn is_active(&self, now: Duration) -> bool {
        now < self.until
    }

    pub(crate) fn handle_fenced(&mut self, limits: &Limits, now: Duration, nonce: Nonce) {
        if now.saturating_sub(self.until) > limits.patience {
            self.fences = 0;
        }
        (self.fences, self.until) = (self.fences.saturating_add(1), now);
        if let Some(excess) = self.fences.checked_sub(Self::FREE_FENCES + 1) {
            // Jitter keeps two TMs that seal each other from coming back in step.
            let jitter = foldhash::quality::FixedState::default().hash_one((nonce, self.fences)) % 100;
            let pause = limits.retry * (1 << excess.min(Self::DOUBLINGS));
            self.until += pause * (50 + jitter as u32) / 100;
        }
    }
}
