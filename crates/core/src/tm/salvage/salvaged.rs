//! The result of a salvage.

use crate::tm::state::Store;
use crate::{Frontier, Key, Lifetime, TmId, Value};

/// What a salvage has made of one partition.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Salvaged {
    /// The partition's keys. Its frontier has the entries that were kept.
    pub store: Store,
    /// How many entries were kept though no directory knew them to be decided.
    pub kept_entries: u64,
    /// How many of those are of a log that was fenced. At format level 1, a seal may have dropped them.
    pub fenced_entries: u64,
    /// How many entries were left out because a seal had dropped them, or may have.
    pub dropped_entries: u64,
    /// How many entries were left out because of a conflict, with those that follow them. Only format level 1 has such.
    pub conflicting_entries: u64,
    /// How many entries are known to be decided, and are in none of the directories or follow one that is in none.
    pub missing_entries: u64,
    /// How many intents were committed.
    pub committed_intents: u64,
    /// How many intents were dropped.
    pub dropped_intents: u64,
}

impl Salvaged {
    /// Every key for a backup, in order. The mark of an unfinished restore is left out.
    pub fn items(&self) -> impl Iterator<Item = (&Key, Value, Option<&Lifetime>)> {
        let items = self.store.items().filter(|(key, _)| *key != self.store.restore_mark());
        items.map(|(key, item)| (key, item.value, self.store.lifetime(key)))
    }

    pub(super) fn count_missing(&mut self, known: &Frontier) {
        let lacking = |(tm, known): (TmId, crate::Position)| {
            known.length.saturating_sub(self.store.applied().get(tm).length)
        };
        self.missing_entries = known.iter().map(lacking).sum();
    }
}
