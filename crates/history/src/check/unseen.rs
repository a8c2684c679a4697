//! The writes of unknown transactions that no item names. Each may have taken effect at any time after
//! its call, with any version, or never.

use super::state::{self, Interval};
use super::witness::Witness;
use crate::History;
use crate::history::Fate;
use crate::writes::{Net, Risk, Write};

/// Sorted by key, and then by the time of the call.
pub(super) struct UnseenWrites(Vec<Unseen>);

pub(super) struct Unseen {
    key: u32,
    called_ns: u64,
    pub(super) net: Net,
    /// What this write may do together with the unseen writes before it on its key.
    pub(super) reach: Reach,
}

/// Bounds on what any choice among some unseen writes does to a key.
#[derive(Clone, Copy, Default)]
pub(super) struct Reach {
    /// Where the unseen writes' puts and deletes leave a later add to start from.
    pub(super) restarts: Option<Interval>,
    /// What the unseen writes' adds come to, if there are any.
    pub(super) sums: Option<Interval>,
    pub(super) deletes: bool,
}

impl Reach {
    fn include(&mut self, net: Net) {
        match net {
            Net::Set(value) => {
                self.restarts = Interval::hull(self.restarts, state::addend(value));
                self.deletes |= value.is_none();
            }
            Net::Add(sum) => {
                let with_or_without = Interval { low: sum.min(0), high: sum.max(0) };
                self.sums = Some(self.sums.map_or(with_or_without, |sums| sums.plus(with_or_without)));
            }
        }
    }
}

impl UnseenWrites {
    pub(super) fn gather(history: &History, witness: &Witness) -> UnseenWrites {
        let mut all = Vec::new();
        for (call, place) in history.calls.values().zip(&witness.places) {
            let is_doomed =
                || history.adds[call.adds.range()].iter().any(|add| matches!(add.risk, Risk::Certain(_)));
            if matches!(call.fate, Fate::Unknown) && place.version.is_none() && !is_doomed() {
                all.extend(history.writes[call.writes.range()].iter().map(|&Write { key, net }| Unseen {
                    key,
                    called_ns: call.at_ns,
                    net,
                    reach: Reach::default(),
                }));
            }
        }
        all.sort_by_key(|unseen| (unseen.key, unseen.called_ns));
        for of_key in all.chunk_by_mut(|one, other| one.key == other.key) {
            let mut reach = Reach::default();
            for unseen in of_key {
                reach.include(unseen.net);
                unseen.reach = reach;
            }
        }
        UnseenWrites(all)
    }

    /// The unseen writes of `key` that may precede a transaction which had run by `at_ns`.
    pub(super) fn called_by(&self, key: u32, at_ns: u64) -> &[Unseen] {
        let start = self.0.partition_point(|unseen| unseen.key < key);
        let end = self.0.partition_point(|unseen| (unseen.key, unseen.called_ns) <= (key, at_ns));
        &self.0[start..end]
    }
}
