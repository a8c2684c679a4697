//! Guesses which other TM holds a key. A wrong guess costs one hop.
//!
//! A TM tells all others which keys it requests. It does not wait for the grant, or the recalled holder
//! would request the keys again before it learned of the new holder. For a key with no hint, the guess is
//! the TM that last wrote the key, which the store knows at no cost.

use indexmap::IndexMap;

use crate::tm::state::Store;
use crate::{Key, TmId};

#[derive(Clone, Debug, Default)]
pub(crate) struct Hints {
    wanted_by: IndexMap<Key, TmId, foldhash::fast::RandomState>,
    size_bytes: usize,
    /// Where the next hint is dropped when there are too many.
    hand: usize,
    has_dropped_any: bool,
}

impl Hints {
    /// Takes note that `tm` has requested `keys`, and forgets other keys until at most `most_bytes` are left.
    pub(crate) fn handle_wanted(&mut self, most_bytes: usize, tm: TmId, keys: Vec<Key>) {
        for key in keys {
            let size_bytes = key.footprint_bytes();
            if self.wanted_by.insert(key, tm).is_none() {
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

    /// Takes note that this TM has requested `key`, after whoever did before.
    pub(crate) fn forget(&mut self, key: &Key) {
        if self.wanted_by.swap_remove(key).is_some() {
            self.size_bytes -= key.footprint_bytes();
        }
    }

    /// Whether some TM may have requested `key` without that being known here any more.
    pub(crate) fn may_have_forgotten(&self, key: &Key) -> bool {
        self.has_dropped_any && !self.wanted_by.contains_key(key)
    }

    /// The TM that has `key`, or soon will. The last writer says nothing about a key that this TM
    /// `has_requested` since.
    pub(crate) fn holder(&self, store: &Store, key: &Key, has_requested: bool) -> Option<TmId> {
        self.wanted_by.get(key).copied().or_else(|| if has_requested { None } else { store.origin(key) })
    }
}
