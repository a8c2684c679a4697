//! Which TM had which range lease, from when to when.

use std::ops::Range;

use dadtkv_core::{Key, KeyRange, LogId};

use crate::fact::Server;
use crate::story::{OPEN, Tenure};

/// A time in which a TM had a range lease. It lasts for as long as any part of the range is left.
#[derive(Debug)]
pub(crate) struct RangeTenure {
    pub(crate) range: KeyRange,
    pub(crate) tenure: Tenure,
    /// The parts that the TM still has.
    left: Vec<KeyRange>,
    /// The other parts, each with the time when it went.
    gone: Vec<(KeyRange, u64)>,
}

/// The range leases of a run, in the order of their beginnings.
#[derive(Debug, Default)]
pub(crate) struct RangeTenures {
    all: Vec<RangeTenure>,
    /// The places of those that have not ended.
    open: Vec<usize>,
}

impl RangeTenure {
    fn cut(&mut self, at_ns: u64, cut: &KeyRange) {
        for part in Vec::from_iter(self.left.extract_if(.., |part| !part.intersection(cut).is_empty())) {
            let before = part.intersection(&KeyRange::between("", cut.start()));
            let after = cut.end().map(|end| part.intersection(&KeyRange::starting_at(end)));
            self.left.extend([before].into_iter().chain(after).filter(|rest| !rest.is_empty()));
            self.gone.push((part.intersection(cut), at_ns));
        }
    }
}

impl RangeTenures {
    /// A new range lease takes the place of its holder's earlier ones there.
    pub(crate) fn grant(&mut self, range: KeyRange, tenure: Tenure) {
        self.release(tenure.time.start, tenure.holder, &range);
        self.open.push(self.all.len());
        self.all.push(RangeTenure { left: vec![range.clone()], gone: Vec::new(), range, tenure });
    }

    pub(crate) fn release(&mut self, at_ns: u64, holder: Server, range: &KeyRange) {
        self.cut(at_ns, range, |tenure| tenure.holder == holder);
    }

    /// Ends the range leases of `log`, and of its TM's earlier logs.
    pub(crate) fn free(&mut self, at_ns: u64, log: LogId) {
        self.cut(at_ns, &KeyRange::all(), |tenure| tenure.is_ended_with(log));
    }

    fn cut(&mut self, at_ns: u64, range: &KeyRange, applies: impl Fn(&Tenure) -> bool) {
        self.open.retain(|&place| {
            let it = &mut self.all[place];
            if applies(&it.tenure) {
                it.cut(at_ns, range);
            }
            it.tenure.time.end = if it.left.is_empty() { at_ns } else { OPEN };
            !it.left.is_empty()
        });
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &RangeTenure> {
        self.all.iter()
    }

    /// The range leases that had `key` at some point of `time`.
    pub(crate) fn of_key(&self, key: &Key, time: &Range<u64>) -> impl Iterator<Item = &Tenure> {
        let begun = &self.all[..self.all.partition_point(|it| it.tenure.time.start < time.end)];
        let was_gone =
            |it: &RangeTenure| it.gone.iter().any(|(part, at_ns)| *at_ns <= time.start && part.includes(key));
        let has_key = move |it: &&RangeTenure| {
            time.start < it.tenure.time.end && it.range.includes(key) && !was_gone(it)
        };
        Vec::from_iter(begun.iter().filter(has_key).map(|it| &it.tenure)).into_iter()
    }
}
