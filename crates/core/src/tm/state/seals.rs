//! The seals that a store's entries have told of.
//!
//! A lease that was taken by force is granted only after a seal, so every entry that was written under such a lease either tells
//! of that seal, or follows an entry that does. A salvage can thus leave out whatever the seal has dropped.

use std::collections::BTreeMap;

use crate::lease::format::LeaseView;
use crate::tm::format::Seal;
use crate::{Generation, LogId, TmId};

/// The latest seal of each TM.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Seals(BTreeMap<TmId, Seal>);

impl Seals {
    pub(crate) fn get(&self, tm: TmId) -> Option<Seal> {
        self.0.get(&tm).copied()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Seal> {
        self.0.values().copied()
    }

    pub(crate) fn extend(&mut self, seals: impl IntoIterator<Item = Seal>) {
        for seal in seals {
            let known = self.0.entry(seal.log.tm).or_insert(seal);
            *known = std::cmp::max_by_key(*known, seal, |it| (it.log, it.end));
        }
    }

    /// The seals of `view` that are later than these, if there are any.
    pub(crate) fn news_in(&self, view: &LeaseView) -> Option<Vec<Seal>> {
        let seals = (0..).map(TmId).zip(&view.logs).filter_map(|(tm, state)| {
            let generation = Generation(state.generation.0.saturating_sub(u64::from(!state.sealed)));
            let is_new = generation > self.get(tm).map_or(Generation(0), |known| known.log.generation);
            is_new.then(|| Seal { log: LogId { tm, generation }, end: view.frontier.get(tm) })
        });
        Some(Vec::from_iter(seals)).filter(|seals| !seals.is_empty())
    }
}
