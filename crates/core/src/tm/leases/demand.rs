//! Tells a holder when the demand for its keys has moved to another TM.
//!
//! A transaction's *source* is the TM that its client called. Keys follow a source once no other has used them
//! for `limits.follow`. That alone would keep keys that are drawn at random moving between TMs, since each of
//! them is idle most of the time. So a move also takes one of two signs that the keys are that source's own:
//!
//! - nobody else has lately used any key that this source was the last to use, or
//! - this source has used these very keys many times in a row.
//!
//! A range lease, and a key within one, follow a source only on the second sign. A forward costs far less than a range that
//! is cut into pieces.
//!
//! Only speed depends on these rules.

use std::time::Duration;

use crate::{KeyRange, TmId};

/// How many uses in a row show a key to be one source's own. A read and a write are two uses. With three sources
/// that draw at random, a pair of keys gets there once in five million transactions that do both.
const STREAK: u8 = 16;

/// A coarse time that wraps after 70 minutes, to keep a lease small. A key that has been idle for just that
/// long stays put for a moment more.
#[derive(Clone, Copy, Debug)]
struct Moment(u16);

impl Moment {
    const STEP_MS: u64 = 64;

    fn of(now: Duration) -> Self {
        Moment((now.as_millis() as u64 / Self::STEP_MS) as u16)
    }

    fn age(self, now: Duration) -> Duration {
        Duration::from_millis(u64::from(Self::of(now).0.wrapping_sub(self.0)) * Self::STEP_MS)
    }
}

/// What would be better off at a source that wants a key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Move {
    Nothing,
    Key,
    /// This range lease, which has the key.
    Range(KeyRange),
}

/// Who has used one key, or one range lease.
#[derive(Clone, Copy, Debug)]
pub(super) struct Usage {
    source: TmId,
    /// How often in a row `source` has used the key, or 0 while nobody has.
    streak: u8,
    /// Whether the key was used since the holder last looked for idle leases.
    pub(super) is_fresh: bool,
    used_at: Moment,
    /// When any other source last used the key.
    other_used_at: Moment,
}

impl Usage {
    pub(super) fn new(me: TmId, now: Duration) -> Self {
        let long_ago = Moment(Moment::of(now).0.wrapping_add(u16::MAX / 2));
        Usage { source: me, streak: 0, is_fresh: true, used_at: long_ago, other_used_at: long_ago }
    }

    /// The usage of something that `source` uses now, and that others may have used until now.
    pub(super) fn first_seen(source: TmId, now: Duration) -> Self {
        Usage { source, streak: 1, is_fresh: true, used_at: Moment::of(now), other_used_at: Moment::of(now) }
    }
}

/// For each source, when another source last used a key after it.
#[derive(Clone, Debug)]
pub(super) struct Demand {
    /// How long only one source must have used a key before the key follows it.
    follow: Duration,
    contested_at: Vec<Option<Duration>>,
}

impl Demand {
    pub(super) fn new(follow: Duration) -> Self {
        Demand { follow, contested_at: Vec::new() }
    }

    pub(super) fn handle_use(&mut self, now: Duration, usage: &mut Usage, source: TmId) {
        if usage.source != source && usage.streak == 0 {
            // The key was fetched for that source's sake, perhaps from there, and should be free to go back.
            (usage.source, usage.streak) = (source, STREAK);
        } else if usage.source != source {
            self.handle_contest(now, usage.source);
            (usage.source, usage.streak, usage.other_used_at) = (source, 0, usage.used_at);
        }
        usage.streak = STREAK.min(usage.streak + 1);
        (usage.used_at, usage.is_fresh) = (Moment::of(now), true);
    }

    /// Takes note that somebody else wants a key that `source` has, or used last.
    pub(super) fn handle_contest(&mut self, now: Duration, source: TmId) {
        self.contested_at.resize(self.contested_at.len().max(source.index() + 1), None);
        self.contested_at[source.index()] = Some(now);
    }

    /// Whether `source` has used something many times in a row, and nobody else has used it lately.
    pub(super) fn is_own(&self, now: Duration, usage: &Usage, source: TmId) -> bool {
        usage.source == source && usage.streak == STREAK && usage.other_used_at.age(now) >= self.follow
    }

    /// Whether a key would now be better off at `source`.
    pub(super) fn has_moved(&self, now: Duration, usage: &Usage, source: TmId) -> bool {
        let (other_used_at, streak) =
            if usage.source == source { (usage.other_used_at, usage.streak) } else { (usage.used_at, 0) };
        let contested_at = self.contested_at.get(source.index()).copied().flatten();
        other_used_at.age(now) >= self.follow
            && (streak == STREAK || contested_at.is_none_or(|at| now - at >= self.follow))
    }
}
