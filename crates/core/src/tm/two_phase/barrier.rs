//! The starvation barrier, which keeps new intents away from a transaction that they would starve.
//!
//! A scan, or a transaction of many keys, needs a moment at which none of its keys has an intent. Under a
//! steady load of two-phase commits there may never be one. So once it has been overtaken for a while, its TM
//! raises a barrier in the whole partition: for a moment, no new attempt gets an intent that writes those keys.
//!
//! A barrier is dear: an attempt that it turns away comes again only when its coordinator repeats the call. So a request
//! that merely stands in line raises none, until it has used up half of the time that it may wait.
//!
//! Only progress depends on barriers. A barrier ends by itself, and an attempt that it turns away comes again.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::tm::cluster::{Clock, Members};
use crate::tm::format::{Attempt, PeerCall};
use crate::tm::output::Outbox;
use crate::{Key, KeyRange, Transaction};

#[derive(Clone, Debug)]
pub(crate) struct StarvationBarrier {
    /// How long a barrier lasts while the cluster is fast.
    lifetime: Duration,
    /// When the barrier on each key ends.
    keys: BTreeMap<Key, Duration>,
    /// When the barrier on each range ends.
    ranges: BTreeMap<KeyRange, Duration>,
    /// The attempts that have got their intents since the last tick after a wait, each with the time when that began.
    served: BTreeMap<Attempt, Duration>,
}

impl StarvationBarrier {
    pub(crate) fn new(lifetime: Duration) -> Self {
        StarvationBarrier {
            lifetime,
            keys: BTreeMap::new(),
            ranges: BTreeMap::new(),
            served: BTreeMap::new(),
        }
    }

    /// Whether `part` writes a key that has a barrier.
    pub(crate) fn covers(&self, now: Duration, part: &Transaction) -> bool {
        let is_barred = |key| {
            let ranges = self.ranges.iter().filter(|(range, _)| range.includes(key)).map(|(_, until)| until);
            ranges.chain(self.keys.get(key)).any(|until| now < *until)
        };
        let has_barred = |deleted: &KeyRange| {
            let ranges =
                self.ranges.iter().filter(|(range, _)| range.overlaps(deleted)).map(|(_, until)| until);
            ranges.chain(self.keys.range(deleted.clone()).map(|(_, until)| until)).any(|until| now < *until)
        };
        part.writes.iter().any(|(key, _)| is_barred(key))
            || part.extensions().range_deletes.iter().any(has_barred)
    }

    /// Takes note that `attempt` has got its intent, for which it had waited since `blocked_at`.
    pub(crate) fn handle_served(&mut self, attempt: Attempt, blocked_at: Duration) {
        self.served.insert(attempt, blocked_at);
    }

    /// Whether `blocker` may have overtaken a request that has waited since `blocked_at`.
    pub(crate) fn may_have_overtaken(&self, blocker: Attempt, blocked_at: Duration) -> bool {
        self.served.get(&blocker).is_none_or(|&its| its > blocked_at)
    }

    pub(crate) fn expire(&mut self, now: Duration) {
        self.keys.retain(|_, until| now < *until);
        self.ranges.retain(|_, until| now < *until);
        self.served.clear();
    }

    /// Raises or renews the barrier on all that `starved` names, at every TM of the partition.
    pub(crate) fn raise(
        &mut self,
        members: &Members,
        clock: &Clock,
        outbox: &mut Outbox,
        starved: &Transaction,
    ) {
        let is_due = |until: Option<&Duration>| until.is_none_or(|it| *it <= clock.now() + self.lifetime / 2);
        let keys = Vec::from_iter(starved.keys().filter(|key| is_due(self.keys.get(*key))).cloned());
        let ranges = Vec::from_iter(starved.ranges().filter(|it| is_due(self.ranges.get(*it))).cloned());
        if !keys.is_empty() || !ranges.is_empty() {
            for tm in members.other_voters() {
                outbox.call(members, tm, PeerCall::Barrier { keys: keys.clone(), ranges: ranges.clone() });
            }
            self.handle_raised(clock, keys, ranges);
        }
    }

    pub(crate) fn handle_raised(&mut self, clock: &Clock, keys: Vec<Key>, ranges: Vec<KeyRange>) {
        let until = clock.now() + clock.stretched(self.lifetime);
        self.keys.extend(keys.into_iter().map(|key| (key, until)));
        self.ranges.extend(ranges.into_iter().map(|range| (range, until)));
    }
}
