//! *Quorum time*: the latest time that the wall clocks of a quorum of the partition's TMs have reached.
//!
//! Any two quorums share a TM. So while a quorum of the clocks is right, quorum time is never ahead of the true time,
//! whatever the other clocks say, and it lags by about a tick if that quorum is in reach. The readings come with
//! the answers to heartbeats, from format level 2 on. No guarantee of safety depends on them.
//!
//! If one of three TMs is down and the other two disagree, the readings only bound the time from both sides. Between
//! those bounds, the last known time runs on by this TM's monotonic clock, like a time server's in holdover.

use std::cmp::Reverse;
use std::time::Duration;

use super::members::Members;
use crate::limits::CLOCK_TOLERANCE;
use crate::tm::format::{Round, StampBounds};
use crate::{TmId, TransactionId};

/// How far the quorum's bound usually lags, being worked out once a tick. A clock that is behind even that is a little slow.
const STALENESS: Duration = Duration::from_millis(200);

#[derive(Clone, Debug)]
pub(crate) struct QuorumTime {
    readings: Vec<Option<Reading>>,
    /// How long a reading counts. The clock of a TM that has gone silent may have been corrected since.
    lifetime: Duration,
    /// The answers to earlier rounds may have waited out a pause of this TM, or have been on their way for long.
    first_round: Round,
    /// The round that becomes `first_round` once a lifetime has passed since this time.
    next_first_round: (Round, Duration),
    /// The earliest time that the clocks of a quorum have not passed, if a quorum has given readings lately.
    upper_ns: Option<u64>,
    latest_ns: Option<u64>,
    /// Whether a quorum's clocks have agreed on `latest_ns` at some time since the last pause, and it has run on from there.
    was_agreed: bool,
    updated_at: Duration,
}

#[derive(Clone, Copy, Debug)]
struct Reading {
    round: Round,
    wall_ns: u64,
    heard_at: Duration,
}

fn is_borne_out(own_ns: u64, quorum_ns: u64) -> bool {
    own_ns.abs_diff(quorum_ns) <= CLOCK_TOLERANCE.as_nanos() as u64
}

impl QuorumTime {
    pub(super) fn new(lifetime: Duration) -> Self {
        let (readings, first_round, next_first_round, upper_ns, latest_ns, updated_at) = Default::default();
        QuorumTime {
            readings,
            lifetime,
            first_round,
            next_first_round,
            upper_ns,
            latest_ns,
            was_agreed: false,
            updated_at,
        }
    }

    /// Quorum time in nanoseconds since 1970, if a quorum has given readings lately.
    pub(crate) fn current_ns(&self) -> Option<u64> {
        self.upper_ns.and(self.latest_ns)
    }

    /// The latest that the true time may be, give or take a tick, while there is a current time.
    pub(crate) fn upper_ns(&self) -> Option<u64> {
        self.upper_ns
    }

    /// A time that is not before the true time, while there is a current time. Deadlines start from it.
    ///
    /// That is this TM's `own_ns` if the quorum bears it out. A wrong clock must neither cut a lifetime short nor prolong it by
    /// its own error, so it gives way to the quorum's bound plus the longest time that a reading can have been on its way.
    pub(crate) fn not_before_ns(&self, own_ns: u64) -> Option<u64> {
        let (upper_ns, transit) = (self.upper_ns?, 2 * self.lifetime + CLOCK_TOLERANCE);
        // While a right clock is out of reach, the bound may be that of a clock which is far ahead.
        if let Some(held_ns) = self.latest_ns.filter(|it| self.was_agreed && !is_borne_out(*it, upper_ns)) {
            return Some(held_ns.saturating_add(transit.as_nanos() as u64));
        }
        Some(match is_borne_out(own_ns, upper_ns) {
            true if own_ns >= upper_ns => own_ns,
            true => upper_ns.saturating_add(STALENESS.as_nanos() as u64),
            false => upper_ns.saturating_add(transit.as_nanos() as u64),
        })
    }

    /// The best guess at the true time, given this TM's `own_ns`.
    pub(crate) fn estimate_ns(&self, own_ns: u64) -> u64 {
        self.latest_ns.map_or(own_ns, |it| if is_borne_out(own_ns, it) { own_ns.max(it) } else { it })
    }

    /// Stops taking the answers to rounds that were sent one to two lifetimes ago. `sent` is the latest round.
    pub(crate) fn retire_rounds(&mut self, now: Duration, sent: Round) {
        let (round, noted_at) = self.next_first_round;
        if now - noted_at >= self.lifetime {
            (self.first_round, self.next_first_round) = (self.first_round.max(round), (sent, now));
        }
    }

    /// Quorum time as it was last known, which may be long ago.
    pub(crate) fn latest_ns(&self) -> Option<u64> {
        self.latest_ns
    }

    /// The bounds on stamps that this time and `floor` give.
    pub(crate) fn bounds(&self, floor: Option<TransactionId>) -> StampBounds {
        StampBounds { floor, time_ns: self.latest_ns.unwrap_or(0), upper_ns: self.upper_ns }
    }

    /// Takes the clock reading in the answer to a round of this start of the TM.
    pub(crate) fn handle_reading(
        &mut self,
        members: &Members,
        now: Duration,
        from: TmId,
        round: Round,
        wall_ns: u64,
    ) {
        self.readings.resize(self.readings.len().max(from.index() + 1), None);
        let known = &mut self.readings[from.index()];
        if round >= self.first_round && known.is_none_or(|known| known.round < round) {
            *known = Some(Reading { round, wall_ns, heard_at: now });
            // Reads make many rounds between two ticks, and the time need not be finer than a tick.
            if self.upper_ns.is_none() {
                self.update(members, now, None);
            }
        }
    }

    /// Works the time out anew. `logged_ns` is the quorum time in this TM's store, which may be a peer's.
    pub(crate) fn update(&mut self, members: &Members, now: Duration, logged_ns: Option<u64>) {
        let reading = |tm: TmId| {
            let reading = (*self.readings.get(tm.index())?)?;
            let age = now - reading.heard_at;
            (age < self.lifetime).then(|| reading.wall_ns.saturating_add(age.as_nanos() as u64))
        };
        let (lower_ns, upper_ns) =
            (members.reached_by_quorum(reading), members.reached_by_quorum(|tm| reading(tm).map(Reverse)));
        let elapsed_ns = (now - std::mem::replace(&mut self.updated_at, now)).as_nanos() as u64;
        let held_ns = self.latest_ns.map(|latest_ns| latest_ns.saturating_add(elapsed_ns)).max(logged_ns);
        self.upper_ns = upper_ns.map(|Reverse(upper_ns)| upper_ns);
        self.was_agreed |=
            lower_ns.zip(self.upper_ns).is_some_and(|(lower_ns, upper_ns)| is_borne_out(lower_ns, upper_ns));
        self.latest_ns = self.upper_ns.map_or(held_ns, |upper_ns| held_ns.min(Some(upper_ns)).max(lower_ns));
    }

    /// Forgets all readings after a pause of this TM, and waits for the answers to `next_round`.
    pub(crate) fn handle_pause(&mut self, next_round: Round) {
        self.readings.clear();
        (self.first_round, self.upper_ns, self.was_agreed) = (next_round, None, false);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Partitions;
    use crate::membership::Membership;

    const SECOND: Duration = Duration::from_secs(1);

    fn three() -> Members {
        let partitions = Partitions::single(3);
        let membership = Membership::founding(&partitions, 1).into();
        Members::new(TmId(0), Default::default(), partitions.placement().clone(), membership)
    }

    fn after(readings: &[u64]) -> QuorumTime {
        let mut time = QuorumTime::new(SECOND);
        for (tm, &wall_ns) in (0..).map(TmId).zip(readings) {
            time.handle_reading(&three(), Duration::ZERO, tm, Round(1), wall_ns);
        }
        time.update(&three(), Duration::ZERO, None);
        time
    }

    #[test]
    fn one_wrong_clock_of_three_does_not_count() {
        assert_eq!(after(&[9000, 50, 51]).current_ns(), Some(51));
        assert_eq!(after(&[1, 50, 51]).current_ns(), Some(50));
        assert_eq!(after(&[9000, 50]).current_ns(), Some(50));
        assert_eq!(after(&[9000]).current_ns(), None);
    }

    #[test]
    fn the_time_runs_on_when_a_right_clock_goes_silent_beside_a_wrong_one() {
        const HOUR_NS: u64 = 3_600_000_000_000;
        for wrong_ns in [0, 9 * HOUR_NS] {
            let mut time = after(&[HOUR_NS, wrong_ns, HOUR_NS]);
            for (tm, wall_ns) in [(0, HOUR_NS), (1, wrong_ns)] {
                time.handle_reading(&three(), 5 * SECOND, TmId(tm), Round(2), wall_ns + 5_000_000_000);
            }
            time.update(&three(), 5 * SECOND, None);
            assert_eq!(time.current_ns(), Some(HOUR_NS + 5_000_000_000));
            let start_ns = time.not_before_ns(wrong_ns + 5_000_000_000);
            assert_eq!(start_ns, Some(HOUR_NS + 8_000_000_000));
        }
    }

    #[test]
    fn a_deadline_starts_from_a_right_clock_and_a_little_after_the_quorum_with_a_wrong_one() {
        const DAY_NS: u64 = 86_400_000_000_000;
        let start = |own_ns| after(&[own_ns, DAY_NS, DAY_NS]).not_before_ns(own_ns);
        assert_eq!(start(DAY_NS + 7), Some(DAY_NS + 7));
        assert_eq!(start(DAY_NS - 7), Some(DAY_NS + 200_000_000));
        assert_eq!([0, 2 * DAY_NS].map(start), [Some(DAY_NS + 3_000_000_000); 2]);
        assert_eq!(after(&[DAY_NS]).not_before_ns(DAY_NS), None);
    }

    #[test]
    fn old_readings_and_those_from_before_a_pause_do_not_count() {
        let mut time = after(&[50, 50, 50]);
        time.update(&three(), SECOND, None);
        assert_eq!(time.current_ns(), None);

        time.handle_pause(Round(3));
        for (round, expected) in [(2, None), (3, Some(3))] {
            (0..2).for_each(|tm| time.handle_reading(&three(), SECOND, TmId(tm), Round(round), round));
            assert_eq!(time.current_ns(), expected);
        }
    }
}
