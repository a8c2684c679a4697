//! Bounds the bytes of large transactions that are on their way through a TM's log.
//!
//! A small write waits for all that is ahead of it in the log, on the links and on the disks. So a large transaction
//! takes room until the replicas have it. That means every replica that keeps up, and not only a quorum: the others
//! would be left further behind with each one, and then need a checkpoint, which costs far more. An entry
//! that takes all the room is a *bulk* entry, and the TMs [take turns](super::rotation) with those.
//!
//! During a [slowdown](super::laggards), writes of every size wait for room, which then comes at a fixed rate.
//!
//! Only speed depends on these rules. A replica that is slow or stuck holds large transactions up for one `patience`.

use std::collections::VecDeque;
use std::time::Duration;

use super::rotation::Rotation;
use crate::limits::Limits;
use crate::{TmId, Version};

#[derive(Clone, Debug)]
pub(crate) struct Pacer {
    /// A transaction of this size or more is large.
    large_bytes: usize,
    /// Further large transactions wait once this much is under way.
    most_bytes: usize,
    patience: Duration,
    under_way: VecDeque<Logged>,
    bytes: usize,
    /// The entry of the last transaction that gave its room back. A replica that lacks it does not keep up.
    passed: u64,
    rotation: Rotation,
    /// The bytes a second that may be logged, during a slowdown.
    pub(crate) write_rate: Option<usize>,
    /// When the bytes that were logged during the slowdown will be paid for.
    paid_at: Duration,
    /// The longest that a slowdown holds all writes up, and how much of its rate may be saved for later.
    longest_wait: Duration,
    is_in_debt: bool,
}

#[derive(Clone, Copy, Debug)]
struct Logged {
    entry: u64,
    bytes: usize,
    logged_at: Duration,
    is_in_turn: bool,
    committed_at: Option<Duration>,
}

impl Pacer {
    pub(crate) fn new(limits: &Limits, me: TmId) -> Self {
        // The other half of the window lets small writes reach a replica that has large ones to store.
        let most_bytes = limits.window_bytes.div_ceil(2).max(1);
        let (large_bytes, patience) = (most_bytes.div_ceil(16), limits.patience);
        let (under_way, rotation) = (VecDeque::new(), Rotation::new(me));
        Pacer {
            large_bytes,
            most_bytes,
            patience,
            under_way,
            bytes: 0,
            passed: 0,
            rotation,
            write_rate: None,
            paid_at: Duration::ZERO,
            longest_wait: limits.heartbeat,
            is_in_debt: false,
        }
    }

    pub(crate) fn is_large(&self, bytes: usize) -> bool {
        bytes >= self.large_bytes
    }

    pub(crate) fn is_bulk(&self, entry_bytes: usize) -> bool {
        entry_bytes >= self.most_bytes
    }

    /// Whether one more large transaction of any size may begin, beside others that will take `promised_bytes`.
    pub(crate) fn has_room(&self, promised_bytes: usize) -> bool {
        self.bytes + promised_bytes < self.most_bytes && !self.is_in_debt
    }

    /// Whether another TM is to write its bulk entry first.
    pub(crate) fn gives_way(&self) -> bool {
        self.rotation.is_waiting()
    }

    /// The bytes of the largest transaction that is under way.
    pub(crate) fn largest_bytes(&self) -> usize {
        self.under_way.iter().map(|logged| logged.bytes).max().unwrap_or(0)
    }

    /// Takes note that a transaction has added `bytes` to the entry that brings the log to the length `entry`.
    pub(crate) fn handle_logged(&mut self, now: Duration, entry: u64, bytes: usize) {
        if let Some(rate) = self.write_rate {
            let cost = Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64);
            self.paid_at =
                (self.paid_at.max(now.saturating_sub(self.longest_wait)) + cost).min(now + self.longest_wait);
            self.is_in_debt = self.paid_at > now;
        }
        if self.is_large(bytes) {
            let is_in_turn = !self.gives_way();
            self.under_way.push_back(Logged { entry, bytes, logged_at: now, is_in_turn, committed_at: None });
            self.bytes += bytes;
        }
    }

    /// Takes note that this TM has applied the bulk entry that brings its own log to the length `entry`.
    pub(crate) fn handle_own_bulk(&mut self, now: Duration, entry: u64, version: Version) {
        match self.under_way.iter().find(|logged| logged.entry == entry && logged.is_in_turn) {
            // The next TM's entry will take about as long as this one has.
            Some(it) => self.rotation.handle_own(now, version, self.patience.min(2 * (now - it.logged_at))),
            None => self.rotation.handle_own_out_of_turn(version),
        }
    }

    /// Takes note that this TM has applied a bulk entry of `tm`.
    pub(crate) fn handle_other_bulk(&mut self, now: Duration, tm: TmId, version: Version) {
        self.rotation.handle_other(now, tm, version);
    }

    /// Frees the room of the transactions that the replicas have. `held` gives the length at each replica in reach.
    pub(crate) fn advance<I: Iterator<Item = u64>>(
        &mut self,
        now: Duration,
        committed: u64,
        held: impl Fn() -> I,
    ) {
        self.rotation.expire(now);
        self.is_in_debt = self.write_rate.is_some() && self.paid_at > now;
        while let Some(first) = self.under_way.front_mut().filter(|first| first.entry <= committed) {
            let is_awaited = held().any(|length| (self.passed..first.entry).contains(&length));
            if is_awaited && now - *first.committed_at.get_or_insert(now) < self.patience {
                return;
            }
            (self.passed, self.bytes) = (first.entry, self.bytes - first.bytes);
            self.under_way.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replica_is_waited_for_until_it_has_once_been_too_slow() {
        let limits = Limits::default();
        let mut pacer = Pacer::new(&limits, TmId(0));
        // Each step gives the time, the committed length and the slower replica's length, and whether there is room then.
        let mut assert_room = |logged: Option<u64>, now, committed, slower, has_room| {
            logged.into_iter().for_each(|entry| pacer.handle_logged(now, entry, limits.window_bytes));
            pacer.advance(now, committed, || [committed, slower].into_iter());
            assert_eq!(pacer.has_room(0), has_room, "at {committed} and {slower}");
        };
        let (start, late) = (Duration::ZERO, limits.patience);
        assert_room(Some(1), start, 0, 0, false);
        assert_room(None, start, 1, 0, false);
        assert_room(None, start, 1, 1, true);
        assert_room(Some(2), start, 2, 1, false);
        assert_room(None, late, 2, 1, true);
        assert_room(Some(3), late, 3, 1, true);
        assert_room(Some(4), late, 4, 3, false);
    }

    #[test]
    fn entries_out_of_turn_do_not_prolong_the_wait_for_another_tm() {
        let (limits, millis) = (Limits::default(), Duration::from_millis);
        let mut pacer = Pacer::new(&limits, TmId(0));
        pacer.handle_other_bulk(Duration::ZERO, TmId(1), Version(1));
        // Each entry takes 100 ms, so the other TM has until 200 ms after the first.
        for (entry, gives_way) in [(1, true), (2, true), (3, false)] {
            let now = millis(100 * entry);
            pacer.handle_logged(now - millis(100), entry, limits.window_bytes);
            pacer.handle_own_bulk(now, entry, Version(1 + entry));
            pacer.advance(now, entry, std::iter::empty);
            assert_eq!(pacer.gives_way(), gives_way, "after entry {entry}");
        }
    }
}
