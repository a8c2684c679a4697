//! Has the TMs of a partition take turns with their bulk entries, which are those of several megabytes.
//!
//! Every replica stores every log. If each TM had a bulk entry under way, a small write would find one ahead of it for
//! each TM, and the entries themselves would be stored little sooner. So after a bulk entry of its own, a TM lets the
//! others that write such entries go first. No message is needed for that: all TMs see the same order in the entries'
//! versions, and the TM whose last bulk entry is the earliest goes next.
//!
//! Only speed depends on this rule. A TM that lets its turn pass is not waited for again until it writes another one.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::{TmId, Version};

#[derive(Clone, Debug)]
pub(super) struct Rotation {
    me: TmId,
    /// The version of the last bulk entry of each TM that takes turns.
    last: BTreeMap<TmId, Version>,
    /// How long the next TM has for its turn.
    allowance: Duration,
    deadline: Duration,
    /// How far the deadline may be put off, which leaves time for one turn of each TM.
    last_deadline: Duration,
    is_waiting: bool,
}

impl Rotation {
    pub(super) fn new(me: TmId) -> Self {
        let (last, allowance, deadline, last_deadline) = Default::default();
        Rotation { me, last, allowance, deadline, last_deadline, is_waiting: false }
    }

    /// Whether another TM is to go first.
    pub(super) fn is_waiting(&self) -> bool {
        self.is_waiting
    }

    /// Takes note of a bulk entry of this TM. Each TM that goes before the next one gets `allowance`.
    pub(super) fn handle_own(&mut self, now: Duration, version: Version, allowance: Duration) {
        (self.allowance, self.deadline) = (allowance, now + allowance);
        self.record(self.me, version);
        self.last_deadline = now + allowance * self.last.len() as u32;
    }

    /// Takes note of a bulk entry that this TM began while it waited, as steps of two-phase commits may. The deadline
    /// stays, or a stream of those would keep the TM waiting.
    pub(super) fn handle_own_out_of_turn(&mut self, version: Version) {
        self.record(self.me, version);
    }

    /// Takes note of a bulk entry of another TM.
    pub(super) fn handle_other(&mut self, now: Duration, tm: TmId, version: Version) {
        let was_ahead = self.is_ahead(tm);
        self.record(tm, version);
        if was_ahead && !self.is_ahead(tm) {
            self.deadline = self.last_deadline.min(now + self.allowance);
        }
    }

    /// Gives up on the TMs that have let their turn pass.
    pub(super) fn expire(&mut self, now: Duration) {
        if self.is_waiting && now >= self.deadline {
            let own = (self.last[&self.me], self.me);
            self.last.retain(|&tm, &mut version| (version, tm) >= own);
            self.is_waiting = false;
        }
    }

    fn record(&mut self, tm: TmId, version: Version) {
        self.last.insert(tm, version);
        self.is_waiting = self.last.keys().any(|&tm| self.is_ahead(tm));
    }

    fn is_ahead(&self, tm: TmId) -> bool {
        let place = |tm| self.last.get(&tm).map(|version| (version, tm));
        place(tm).zip(place(self.me)).is_some_and(|(other, own)| other < own)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn apply(rotations: &mut [Rotation], now: Duration, writer: u16, version: u64) -> Vec<bool> {
        for rotation in rotations.iter_mut() {
            match rotation.me == TmId(writer) {
                true => rotation.handle_own(now, Version(version), SECOND),
                false => rotation.handle_other(now, TmId(writer), Version(version)),
            }
        }
        Vec::from_iter(rotations.iter().map(Rotation::is_waiting))
    }

    #[test]
    fn tms_that_began_together_go_one_at_a_time() {
        let mut rotations = [0, 1, 2].map(|tm| Rotation::new(TmId(tm)));
        assert_eq!(apply(&mut rotations, SECOND, 2, 1), [false; 3], "a TM alone waits for nobody");
        apply(&mut rotations, SECOND, 0, 1);
        assert_eq!(apply(&mut rotations, SECOND, 1, 1), [false, true, true]);
        assert_eq!(apply(&mut rotations, SECOND, 0, 2), [true, false, true]);
        assert_eq!(apply(&mut rotations, SECOND, 1, 3), [true, true, false]);
        assert_eq!(apply(&mut rotations, SECOND, 2, 4), [false, true, true]);
    }

    #[test]
    fn a_tm_that_has_stopped_is_waited_for_once_however_busy_a_third_is() {
        let mut rotations = [Rotation::new(TmId(0))];
        for (writer, version) in [(1, 1), (2, 2), (0, 3), (2, 4)] {
            apply(&mut rotations, SECOND, writer, version);
        }
        assert_eq!(apply(&mut rotations, 2 * SECOND, 2, 5), [true]);
        rotations[0].expire(2 * SECOND);
        assert!(!rotations[0].is_waiting());
        apply(&mut rotations, 2 * SECOND, 0, 6);
        assert_eq!(apply(&mut rotations, 2 * SECOND, 2, 7), [false]);
    }

    #[test]
    fn entries_out_of_turn_do_not_put_the_deadline_off_for_ever() {
        let mut rotations = [Rotation::new(TmId(0))];
        for (writer, version) in [(1, 1), (2, 2), (0, 3)] {
            apply(&mut rotations, Duration::ZERO, writer, version);
        }
        let [mut rotation] = rotations;
        let is_waiting = [1, 2, 3, 4, 5, 6].map(|step| {
            let now = step * SECOND / 2;
            rotation.handle_own_out_of_turn(Version(u64::from(10 * step)));
            rotation.handle_other(now, TmId(2), Version(u64::from(10 * step + 1)));
            rotation.expire(now);
            rotation.is_waiting()
        });
        assert_eq!(is_waiting, [true, true, true, true, true, false]);
    }
}
