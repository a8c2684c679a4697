//! Dates transactions in quorum time, so that a client's wrong clock neither starves it nor lets it starve others.
//!
//! An [`Age`] is a reading of its client's clock. Each call carries a present reading of the same clock, in the stamp
//! of its id. So the distance between that stamp and quorum time is the clock's error, and the *date* is the age
//! without the error. An error within [`CLOCK_TOLERANCE`] is ignored, which keeps the exact order of right clocks.
//!
//! A call that has been retried for a while looks like one from a slow clock, and would get a later date each time. So
//! a TM remembers the earliest date of each transaction that has had to come again.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::Age;
use crate::limits::{CLOCK_TOLERANCE, Limits};

const TOLERANCE_NS: u64 = CLOCK_TOLERANCE.as_nanos() as u64;

/// About the most by which quorum time lags. Without it, a transaction from a wrong clock would pass those that began
/// just before it.
const LAG_NS: u64 = 250_000_000;

/// A transaction's place among those that it conflicts with. The smaller is the older.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Rank {
    pub(super) date_ns: u64,
    pub(super) age: Age,
}

/// A client's clock and quorum time, as they were when one of its calls came.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Arrival {
    pub(crate) client_ns: u64,
    pub(crate) quorum_ns: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Dates {
    /// Each date, with the time at which its transaction was last heard of.
    known: BTreeMap<Age, (u64, Duration)>,
}

impl Rank {
    /// The rank that `age` has if its client's clock is right.
    pub(super) fn as_stamped(age: Age) -> Self {
        Rank { date_ns: age.0.stamp_ns, age }
    }
}

impl Dates {
    /// The rank of `age`. There is no `arrival` without quorum time.
    pub(super) fn rank(&self, age: Age, arrival: Option<Arrival>) -> Rank {
        let (stamp_ns, known_ns) = (age.0.stamp_ns, self.known.get(&age).map(|(date_ns, _)| *date_ns));
        let Some(Arrival { client_ns, quorum_ns }) = arrival else {
            return Rank { date_ns: known_ns.unwrap_or(stamp_ns), age };
        };
        let is_right = client_ns.abs_diff(quorum_ns) <= TOLERANCE_NS;
        let date_ns = match is_right && stamp_ns <= quorum_ns.saturating_add(TOLERANCE_NS) {
            true => stamp_ns,
            false => quorum_ns.saturating_add(LAG_NS).saturating_sub(client_ns.saturating_sub(stamp_ns)),
        };
        Rank { date_ns: date_ns.min(known_ns.unwrap_or(u64::MAX)), age }
    }

    pub(super) fn can_remember(&self, limits: &Limits, age: Age) -> bool {
        self.known.len() < limits.remembered_dates() || self.known.contains_key(&age)
    }

    pub(super) fn remember(&mut self, limits: &Limits, now: Duration, Rank { date_ns, age }: Rank) {
        if let Some((known_ns, heard_at)) = self.known.get_mut(&age) {
            (*known_ns, *heard_at) = (date_ns.min(*known_ns), now);
        } else if self.can_remember(limits, age) {
            self.known.insert(age, (date_ns, now));
        }
    }

    /// Records that the transaction of `age` is still at work.
    pub(super) fn touch(&mut self, now: Duration, age: Age) {
        self.known.entry(age).and_modify(|(_, heard_at)| *heard_at = now);
    }

    /// Forgets the dates that nobody has needed for `lifetime`, or for `crowded_lifetime` once room is short.
    pub(super) fn expire(
        &mut self,
        limits: &Limits,
        now: Duration,
        lifetime: Duration,
        crowded_lifetime: Duration,
    ) {
        let is_crowded = self.known.len() >= limits.remembered_dates() / 2;
        let lifetime = if is_crowded { crowded_lifetime } else { lifetime };
        self.known.retain(|_, (_, heard_at)| now - *heard_at < lifetime);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::TransactionId;

    const SECOND_NS: u64 = 1_000_000_000;

    fn date(dates: &Dates, age: u64, client: u64, quorum: u64) -> u64 {
        let age = Age(TransactionId { stamp_ns: age * SECOND_NS, client: 1 });
        let arrival = Arrival { client_ns: client * SECOND_NS, quorum_ns: quorum * SECOND_NS };
        dates.rank(age, Some(arrival)).date_ns / SECOND_NS
    }

    #[test]
    fn a_transaction_that_began_ten_seconds_ago_is_dated_so_whatever_its_clock_says() {
        let dates = Dates::default();
        assert_eq!([490, 550, 430].map(|age| date(&dates, age, age + 10, 500)), [490; 3]);
    }

    #[test]
    fn an_age_from_before_its_clock_was_set_back_is_dated_now() {
        assert_eq!(date(&Dates::default(), 900, 500, 500), 500);
    }

    #[test]
    fn a_retry_keeps_the_date_of_the_first_call() {
        let (mut dates, age) =
            (Dates::default(), Age(TransactionId { stamp_ns: 560 * SECOND_NS, client: 1 }));
        dates.remember(&Limits::default(), Duration::ZERO, Rank { date_ns: 500 * SECOND_NS, age });
        assert_eq!([505, 560, 600].map(|quorum| date(&dates, 560, 560, quorum)), [500; 3]);
    }
}
