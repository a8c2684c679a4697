//! The stamps of ids: which ones a partition takes, and how a client makes them.
//!
//! ```text
//!           floor      horizon    quorum time   + tolerance     + skew
//!  too old ───┤───────────┤───────────┤─────────────┤─────────────┤─── too far ahead
//!              may be dropped    kept       kept      own budget
//! ```
//!
//! Retry records are dropped in the order of their stamps, and the floor follows. A floor in the future would make
//! every right stamp too old. So no record past the horizon is dropped, and records in the future get a budget of
//! their own, which only the clients with a wrong clock can run out of.

use std::fmt;
use std::hash::BuildHasher;
use std::time::Duration;

use crate::TransactionId;
use crate::limits::{CLOCK_TOLERANCE, Limits};
use crate::tm::output::Answer;

const TOLERANCE_NS: u64 = CLOCK_TOLERANCE.as_nanos() as u64;

/// What a partition judges stamps by.
#[derive(Clone, Copy, Debug)]
pub(crate) struct StampWindow {
    /// The greatest id whose retry record was dropped.
    pub(crate) floor: Option<TransactionId>,
    pub(crate) time_ns: u64,
}

impl StampWindow {
    fn floor_ns(self) -> u64 {
        self.floor.map_or(0, |floor| floor.stamp_ns)
    }

    /// The stamp that clients are advised to use. It is the time, unless the floor is in the future, where release 0.1.0
    /// or a quorum of wrong clocks may have left it. The floor is never lowered, since that could run an id twice.
    pub(crate) fn good_ns(self) -> u64 {
        if self.time_ns > self.floor_ns() {
            self.time_ns
        } else {
            self.floor_ns().saturating_add(TOLERANCE_NS)
        }
    }

    /// The last stamp that is not in the future.
    pub(crate) fn present_ns(self) -> u64 {
        self.good_ns().saturating_add(TOLERANCE_NS)
    }

    /// The last stamp whose record may be dropped. While the floor is in the future, all clients use the advised stamps,
    /// so those records have to go in their turn.
    pub(crate) fn horizon_ns(self, retention: Duration) -> u64 {
        match self.floor_ns() > self.time_ns.saturating_add(TOLERANCE_NS) {
            true => self.present_ns(),
            false => self.time_ns.saturating_sub(retention.as_nanos() as u64),
        }
    }

    pub(crate) fn has_expired(self, id: TransactionId) -> bool {
        Some(id) <= self.floor
    }

    /// Whether `id` is further ahead than the limits allow, even if the true time is as late as `upper_ns`.
    pub(crate) fn is_too_far(self, limits: &Limits, upper_ns: Option<u64>, id: TransactionId) -> bool {
        let ahead_ns = id.stamp_ns.saturating_sub(self.good_ns().max(upper_ns.unwrap_or(0)));
        u128::from(ahead_ns) > limits.stamp_skew.as_nanos()
    }

    /// The answer to a stamp that is too old, or else too far ahead.
    pub(crate) fn refusal(self, expired: bool) -> Answer {
        Answer::BadStamp { expired, good_stamp_ns: self.good_ns(), clock_ns: self.time_ns }
    }
}

/// A unit that a stamp has by mistake, in place of nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names say it")]
pub enum WrongUnit {
    Seconds,
    Milliseconds,
    Microseconds,
}

impl WrongUnit {
    /// The unit in which `stamp` would be within a year of `clock_ns`, if there is one.
    pub fn of(stamp: u64, clock_ns: u64) -> Option<Self> {
        const YEAR_NS: u64 = 365 * 24 * 3600 * 1_000_000_000;
        let fits = |unit_ns| stamp.saturating_mul(unit_ns).abs_diff(clock_ns) < YEAR_NS.min(clock_ns / 2);
        let units =
            [(Self::Seconds, 1_000_000_000), (Self::Milliseconds, 1_000_000), (Self::Microseconds, 1000)];
        units.into_iter().find_map(|(unit, unit_ns)| fits(unit_ns).then_some(unit))
    }
}

impl fmt::Display for WrongUnit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let unit = match self {
            WrongUnit::Seconds => "seconds",
            WrongUnit::Milliseconds => "milliseconds",
            WrongUnit::Microseconds => "microseconds",
        };
        write!(f, "the id's stamp seems to count {unit}, and must count nanoseconds since 1970")
    }
}

/// Gives out the ids of one client.
#[derive(Clone, Debug)]
pub struct Stamper {
    client: u64,
    last_ns: u64,
    advice: Option<Advice>,
}

/// What a TM said when it refused a stamp, and when.
#[derive(Clone, Copy, Debug)]
struct Advice {
    good_stamp_ns: u64,
    clock_ns: u64,
    at: Duration,
    /// Whether the client's own clock is ahead, and so counts for nothing.
    overrules_clock: bool,
}

impl Advice {
    /// The TM's clock runs on. The good stamp does not: if it is ahead of that clock, because a wrong clock
    /// once raised the floor, it stays where it is until the time gets there.
    fn stamp_ns(self, now: Duration, wall_ns: u64) -> u64 {
        let clock_ns = self.clock_ns.saturating_add(now.saturating_sub(self.at).as_nanos() as u64);
        self.good_stamp_ns.max(clock_ns).max(if self.overrules_clock { 0 } else { wall_ns })
    }
}

impl Stamper {
    /// `client` must be random, so that no other client has it.
    pub fn new(client: u64) -> Self {
        Stamper { client, last_ns: 0, advice: None }
    }

    /// An id that this client has not used, whatever its clocks do.
    pub fn next_id(&mut self, now: Duration, wall_ns: u64) -> TransactionId {
        let best_ns = self.advice.map_or(wall_ns, |advice| advice.stamp_ns(now, wall_ns));
        if self.last_ns > best_ns.saturating_add(TOLERANCE_NS) {
            // The clock was set back, and TMs may refuse stamps that go on from the old time. Under a new
            // number, stamps can be used again.
            self.client = foldhash::quality::FixedState::default().hash_one((self.client, self.last_ns));
            self.last_ns = 0;
        }
        self.last_ns = best_ns.max(self.last_ns + 1);
        TransactionId { stamp_ns: self.last_ns, client: self.client }
    }

    /// Takes a TM's answer that a stamp was too old, so that a slow clock does not fail every transaction.
    pub fn handle_expired(&mut self, now: Duration, good_stamp_ns: u64, clock_ns: u64) {
        self.handle_bad_stamp(now, true, good_stamp_ns, clock_ns, false);
    }

    /// Takes a TM's answer that a stamp was far in the future, which may go by that TM's clock alone. Advice from a TM
    /// with a wrong clock ends here.
    pub fn handle_ahead(&mut self) {
        self.advice.take_if(|advice| !advice.overrules_clock);
    }

    /// Takes an [`Answer::BadStamp`]. `has_not_run` says that it came as [`Output::NotRun`](crate::tm::output::Output),
    /// which goes by quorum time, so a client whose clock is ahead follows that time from now on.
    pub fn handle_bad_stamp(
        &mut self,
        now: Duration,
        expired: bool,
        good_stamp_ns: u64,
        clock_ns: u64,
        has_not_run: bool,
    ) {
        match expired || has_not_run {
            true => {
                self.advice = Some(Advice { good_stamp_ns, clock_ns, at: now, overrules_clock: !expired })
            }
            false => self.handle_ahead(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const HOUR_NS: u64 = 3_600_000_000_000;

    #[test]
    fn stamps_come_back_with_a_corrected_clock_and_ids_stay_unique() {
        let (mut stamper, day_ns) = (Stamper::new(7), 24 * HOUR_NS);
        let ids = [5, 5, 5 + day_ns, 5].map(|wall_ns| stamper.next_id(SECOND, wall_ns));
        assert_eq!(ids.map(|id| id.stamp_ns), [5, 6, 5 + day_ns, 5]);
        assert_ne!(ids[0], ids[3]);
    }

    #[test]
    fn a_slow_clock_follows_a_tm_until_another_says_that_is_ahead() {
        let mut stamper = Stamper::new(7);
        stamper.handle_expired(SECOND, 9_000_000_000, 9_000_000_000);
        assert_eq!(stamper.next_id(2 * SECOND, 5).stamp_ns, 10_000_000_000);
        stamper.handle_ahead();
        assert_eq!(stamper.next_id(2 * SECOND, 6).stamp_ns, 6);
    }

    #[test]
    fn a_fast_clock_follows_quorum_time() {
        let mut stamper = Stamper::new(7);
        stamper.next_id(SECOND, 9 * HOUR_NS);
        stamper.handle_bad_stamp(SECOND, false, HOUR_NS, HOUR_NS, true);
        assert_eq!(stamper.next_id(2 * SECOND, 9 * HOUR_NS).stamp_ns, HOUR_NS + 1_000_000_000);
    }

    #[test]
    fn a_floor_in_the_future_does_not_carry_stamps_further_ahead() {
        let mut stamper = Stamper::new(7);
        stamper.handle_expired(Duration::ZERO, HOUR_NS, 0);
        assert_eq!(stamper.next_id(1800 * SECOND, HOUR_NS / 2).stamp_ns, HOUR_NS);
    }

    #[test]
    fn a_wrong_unit_is_named_and_a_wrong_clock_is_not_taken_for_one() {
        let clock_ns = 1_800_000_000_000_000_000;
        let unit_of = |stamp| WrongUnit::of(stamp, clock_ns);
        assert_eq!(unit_of(clock_ns / 1_000_000_000), Some(WrongUnit::Seconds));
        assert_eq!(unit_of((clock_ns - HOUR_NS) / 1_000_000), Some(WrongUnit::Milliseconds));
        assert_eq!(unit_of(clock_ns / 1000), Some(WrongUnit::Microseconds));
        assert_eq!([0, 1, clock_ns - HOUR_NS, u64::MAX].map(unit_of), [None; 4]);
    }
}
