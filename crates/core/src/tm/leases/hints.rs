//! Guesses which other TM holds a key. A wrong guess costs one hop.
//!
//! A TM tells all others which keys it requests. It does not wait for the grant, or the recalled holder
//! would request the keys again before it learned of the new holder. Hints about range leases come in the
//! lease views, and the later of the two kinds counts. For a key with no hint, the guess is the TM that last wrote the key,
//! which the store knows at no cost.

use indexmap::IndexMap;

use crate::lease::Revision;
use crate::lease::format::{LeaseView, RangeHint};
use crate::range_map::RangeMap;
use crate::tm::state::Store;
use crate::{Key, KeyRange, TmId};

#[derive(Clone, Debug, Default)]
pub(crate) struct Hints {
    /// Each TM is given with the revision of the newest lease view when its request was heard of.
    wanted_by: IndexMap<Key, (TmId, Revision), foldhash::fast::RandomState>,
    pub(super) ranges: RangeMap<RangeHint>,
    revision: Revision,
    size_bytes: usize,
    /// Where the next hint is dropped when there are too many.
    hand: usize,
    has_dropped_any: bool,
}

impl Hints {
    /// The range lease with `key` that a TM other than `me` seems to have.
    pub(crate) fn range_of_other(&self, me: TmId, key: &Key) -> Option<KeyRange> {
        self.ranges.get(key).filter(|hint| hint.tm != me)?;
        self.ranges.range_of(key)
    }

    /// Takes note that `tm` has requested `keys`, and forgets other keys until at most `most_bytes` are left.
    pub(crate) fn handle_wanted(&mut self, most_bytes: usize, tm: TmId, keys: Vec<Key>) {
        for key in keys {
            let size_bytes = key.footprint_bytes();
            if self.wanted_by.insert(key, (tm, self.revision)).is_none() {
                self.size_bytes += size_bytes;
            }
            while self.size_bytes > most_bytes {
                self.hand = (self.hand + 1) % self.wanted_by.len();
                let (old, _) = self.wanted_by.swap_remove_index(self.hand).expect("the hand is in range");
                self.size_bytes -= old.footprint_bytes();
                self.has_dropped_any = true;
            }
        }
    }

    pub(crate) fn handle_view(&mut self, view: &LeaseView) {
        self.revision = view.revision;
        let hints = view.ranges.as_ref().map_or(&[][..], |ranges| &ranges.hints);
        if !self.ranges.iter().map(|(range, hint)| (range, *hint)).eq(hints.iter().cloned()) {
            self.ranges = RangeMap::default();
            hints.iter().for_each(|(range, hint)| self.ranges.insert(range, *hint));
        }
    }

    /// Takes note that this TM has requested `key`, after whoever did before.
    pub(crate) fn forget(&mut self, key: &Key) {
        if self.wanted_by.swap_remove(key).is_some() {
            self.size_bytes -= key.footprint_bytes();
        }
    }

    /// Whether some TM may have requested `key` without that being known here any more.
    pub(crate) fn may_have_forgotten(&self, key: &Key) -> bool {
        self.has_dropped_any && !self.wanted_by.contains_key(key) && self.ranges.get(key).is_none()
    }

    /// The TM other than `me` that has `key`, or soon will. The last writer says nothing about a key that this TM
    /// `has_requested` since, and nor does a range lease that the key is carved out of.
    pub(crate) fn holder(&self, store: &Store, me: TmId, key: &Key, has_requested: bool) -> Option<TmId> {
        let range = self.ranges.get(key);
        let is_latest = |(_, heard_at): &&(TmId, Revision)| range.is_none_or(|it| it.revision <= *heard_at);
        let older = || range.map(|hint| hint.tm).filter(|tm| *tm != me).or_else(|| store.origin(key));
        self.wanted_by
            .get(key)
            .filter(is_latest)
            .map(|(tm, _)| *tm)
            .or_else(|| older().filter(|_| !has_requested))
    }

    /// A TM that has a range lease in `range`, or soon will.
    pub(crate) fn holder_within(&self, range: &KeyRange) -> Option<TmId> {
        self.ranges.within(range).next().map(|(_, hint)| hint.tm)
    }
}
