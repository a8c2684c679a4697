//! The invariants of one replica's store and time that need no other replica to compare it with.

use std::collections::BTreeSet;
use std::time::Duration;

use dadtkv_core::tm::state::Store;
use dadtkv_core::{Key, PartitionId, Partitions, RestoreMarks, TmId, majority};

use super::tm::Clock;
use crate::workload::{BACKUP_ID, RESTORED};

/// A TM takes a clock that falls back by less than this for a late reading, and keeps to its earlier time.
const SMALL_SETBACK_US: i64 = 30_000_000;

/// Each jump of a monotonic clock may carry a time in holdover ahead by two ticks.
const HOLDOVER_SLACK_NS: u64 = 1_000_000_000;

/// Whether `key` is the mark of a restore of one of `partitions`.
pub(crate) fn is_mark(partitions: &Partitions, key: &Key) -> bool {
    dadtkv_core::is_restore_mark(key)
        && RestoreMarks::new(partitions.placement().clone(), BACKUP_ID).read().reads.contains(key)
}

/// A store is restoring exactly while it has its mark. If the sweep's operator set that mark, the store then has nothing
/// but keys of the backup.
pub(super) fn check_restore(partitions: &Partitions, tm: TmId, store: &Store) {
    let mark = store.items().find(|(key, _)| is_mark(partitions, key));
    assert_eq!(store.is_restoring(), mark.is_some(), "{tm:?} is wrong about whether it is restoring");
    if let Some((mark, _)) = mark.filter(|(_, item)| item.value == BACKUP_ID.into()) {
        let intruder = store.items().find(|(key, item)| *key != mark && item.value != RESTORED.into());
        assert_eq!(intruder, None, "a write got past the mark of a restore at {tm:?}");
    }
}

/// Knows whether quorum time can be trusted in a world, which takes a quorum of right clocks throughout.
#[derive(Default)]
pub(crate) struct Clocks {
    ever_ahead: BTreeSet<TmId>,
    is_untrusted: bool,
    /// The partitions in which some TM has had a wrong clock.
    ever_wrong: BTreeSet<PartitionId>,
    /// The TMs that have had a wrong clock.
    wrong_tms: BTreeSet<TmId>,
    /// Whether those may at some time have left a partition without a quorum of right clocks.
    lacks_right_quorum: bool,
    has_monotonic_jump: bool,
}

impl Clocks {
    pub(crate) fn see_clock(&mut self, partitions: &Partitions, tm: TmId, clock: Clock) {
        self.ever_ahead.extend((clock.wall_us > 0).then_some(tm));
        self.ever_wrong.extend((clock.wall_us != 0 || clock.monotonic_us != 0).then(|| partitions.of_tm(tm)));
        let voters = partitions.members(partitions.of_tm(tm));
        let ahead_count = voters.clone().filter(|it| self.ever_ahead.contains(it)).count();
        self.is_untrusted |=
            clock.wall_us < -SMALL_SETBACK_US || ahead_count >= majority(voters.clone().count());
        self.wrong_tms.extend((clock.wall_us != 0 || clock.monotonic_us != 0).then_some(tm));
        let right_count = voters.clone().filter(|it| !self.wrong_tms.contains(it)).count();
        self.lacks_right_quorum |= right_count < majority(voters.count());
        self.has_monotonic_jump |= clock.monotonic_us != 0;
    }

    /// Records that the voters change, so that the clocks which are ahead may come to be a quorum.
    pub(super) fn see_change_of_members(&mut self) {
        self.is_untrusted |= !self.ever_ahead.is_empty();
        self.lacks_right_quorum |= !self.wrong_tms.is_empty();
    }

    pub(super) fn has_been_wrong(&self) -> bool {
        !self.wrong_tms.is_empty()
    }

    pub(crate) fn has_right_quorums(&self) -> bool {
        !self.lacks_right_quorum
    }

    /// How early a key may expire, unless too many clocks are wrong for any promise.
    pub(crate) fn expiry_slack(&self) -> Option<Duration> {
        let slack_ns = if self.has_monotonic_jump { HOLDOVER_SLACK_NS } else { 0 };
        self.has_right_quorums().then_some(Duration::from_nanos(slack_ns))
    }

    /// Records that TMs go by their own clocks, as they do at the first format level.
    pub(super) fn distrust(&mut self) {
        self.is_untrusted = true;
    }

    /// The wrong clocks of other partitions do not get into the advice for a transaction whose home is `home`.
    pub(super) fn check_advice(&self, now: Duration, home: PartitionId, advised_ns: u64) {
        let is_past = advised_ns <= Clock::default().read(now).wall_ns + HOLDOVER_SLACK_NS;
        assert!(
            is_past || self.ever_wrong.contains(&home),
            "a client of {home:?} is told a time in the future"
        );
    }

    /// No client's clock, and no minority of the TMs' clocks, moves the floor into the future.
    pub(super) fn check_floor(&self, now: Duration, tm: TmId, store: &Store) {
        let (floor, true_ns) = (store.floor(), Clock::default().read(now).wall_ns);
        let is_past = floor.is_none_or(|floor| floor.stamp_ns <= true_ns + HOLDOVER_SLACK_NS);
        assert!(is_past || self.is_untrusted, "the floor of {tm:?} is in the future: {floor:?}");
    }
}
