//! The splits of the network, each from its first slot to its last.

use std::ops::{Range, RangeInclusive};

use crate::story::{OPEN, overlap};
use crate::words::brief;

#[derive(Debug)]
pub(crate) struct Split {
    groups: Vec<Vec<String>>,
    pub(crate) time: Range<u64>,
    slots: RangeInclusive<u32>,
}

/// The splits of a run, in the order of their beginnings.
#[derive(Debug, Default)]
pub(crate) struct Splits {
    all: Vec<Split>,
    /// The places of the splits of this slot, and of the one before.
    recent: Vec<usize>,
}

impl Split {
    fn group_of(&self, name: &str) -> Option<usize> {
        self.groups.iter().position(|group| group.iter().any(|it| it == name))
    }

    pub(crate) fn separates(&self, one: &str, other: &str) -> bool {
        self.group_of(one).zip(self.group_of(other)).is_some_and(|(one, other)| one != other)
    }

    /// The groups, as an `N` line spells them.
    pub(crate) fn label(&self) -> String {
        brief(Vec::from_iter(self.groups.iter().map(|group| group.join(" "))).join(" | "))
    }

    pub(crate) fn describe(&self) -> String {
        match self.slots.clone().into_inner() {
            (first, last) if first == last => {
                format!("the network was split into {} in slot {first}", self.label())
            }
            (first, last) => {
                format!("the network was split into {} in slots {first} to {last}", self.label())
            }
        }
    }
}

impl Splits {
    /// Ends the splits of `slot`.
    pub(crate) fn end(&mut self, at_ns: u64, slot: u32) {
        self.recent.retain(|&place| *self.all[place].slots.end() == slot);
        self.recent.iter().for_each(|&place| self.all[place].time.end = at_ns);
    }

    /// Begins a split, or goes on with the same one from the slot before.
    pub(crate) fn begin(&mut self, at_ns: u64, slot: u32, groups: Vec<Vec<String>>) {
        match self.recent.iter().copied().find(|&place| self.all[place].groups == groups) {
            Some(place) => {
                let split = &mut self.all[place];
                (split.time.end, split.slots) = (OPEN, *split.slots.start()..=slot);
            }
            None => {
                self.recent.push(self.all.len());
                self.all.push(Split { groups, time: at_ns..OPEN, slots: slot..=slot });
            }
        }
    }

    pub(crate) fn during(&self, time: Range<u64>) -> impl Iterator<Item = &Split> {
        let begun = self.all.partition_point(|split| split.time.start < time.end);
        self.all[..begun].iter().filter(move |split| overlap(&split.time, &time))
    }
}
