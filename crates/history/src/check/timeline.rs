//! Replays the writes of each key in the order of their versions, to tell what it held as of any version.
//!
//! The replay has only the writes that are known to have taken effect. Beside it go bounds on what
//! unseen writes could have made of the key. The bounds may be too wide, and are never too narrow.

use std::ops::Range;

use dadtkv_core::Version;

use super::state::{self, Content, Interval, State};
use super::unseen::{Reach, Unseen, UnseenWrites};
use super::witness::{Effect, Witness};
use crate::History;
use crate::writes::{self, Datum, Net};

pub(super) struct Timelines<'a> {
    witness: &'a Witness,
    /// What each of [`Witness::effects`] left in its key.
    held: Vec<Held>,
    /// The intervals of [`Held::Doubtful`], which few writes need.
    totals: Vec<Interval>,
    /// Whether a known write deletes each key.
    is_deleted: Vec<bool>,
    unseen: UnseenWrites,
}

#[derive(Clone, Copy)]
enum Held {
    Exact(Option<Datum>),
    /// The result of an add that nobody read, and that unseen writes may have come before. Without them it is
    /// `replayed`, if the add can succeed without them. Their puts and deletes keep it within `totals`. Their
    /// adds are left for the view to allow for, so that a series of adds counts them once.
    Doubtful {
        replayed: Option<i64>,
        totals: u32,
    },
    /// The result of an add that cannot have committed. That is reported once, and not at every later use.
    Impossible,
}

/// One key, as a transaction must have found it.
#[derive(Clone, Copy)]
pub(super) struct View<'a> {
    pub(super) key: u32,
    /// The last known write that the transaction saw.
    pub(super) last: Option<&'a Effect>,
    /// The first known write that the transaction did not see.
    pub(super) next: Option<&'a Effect>,
    held: Held,
    totals: &'a [Interval],
    /// The unseen writes that were called in time.
    unseen: &'a [Unseen],
    /// The versions that the unseen writes may have, if they are to come after `last`.
    gap: Option<Interval>,
}

/// How well an answer agrees with a [`View`], from worst to best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fit {
    Wrong,
    /// Only unseen writes can explain it.
    Excused,
    Right,
}

impl<'a> Timelines<'a> {
    pub(super) fn replay(history: &History, witness: &'a Witness) -> Self {
        let mut timelines = Timelines {
            witness,
            held: Vec::with_capacity(witness.effects.len()),
            totals: Vec::new(),
            is_deleted: vec![false; history.keys.len()],
            unseen: UnseenWrites::gather(history, witness),
        };
        for (index, effect) in witness.effects.iter().enumerate() {
            let held = match (history.writes[effect.write as usize].net, witness.sighting(effect)) {
                (Net::Set(value), _) => Held::Exact(value),
                (Net::Add(_), Some(sighting)) => Held::Exact(Some(sighting.value)),
                (Net::Add(sum), None) => timelines.add(index, sum),
            };
            timelines.is_deleted[effect.key as usize] |= matches!(held, Held::Exact(None));
            timelines.held.push(held);
        }
        timelines
    }

    fn add(&mut self, index: usize, sum: i128) -> Held {
        let Effect { key, writer, .. } = self.witness.effects[index];
        let place = self.witness.places[writer as usize];
        let earlier = self.witness.effects_of(key).start..index;
        let view = self.view_among(earlier, key, place.as_of.expect("a writer has a place"), place.ran_by_ns);
        let replayed = view.replayed_value().and_then(|value| writes::add(value, sum).ok());
        let is_doubtful = view.gap.is_some() || matches!(view.held, Held::Doubtful { .. });
        match view.addends().filter(|_| is_doubtful && !matches!(view.held, Held::Impossible)) {
            Some(addends) => {
                self.totals.push(addends.plus(Interval::point(sum)));
                Held::Doubtful { replayed, totals: self.totals.len() as u32 - 1 }
            }
            None => replayed.map_or(Held::Impossible, |total| Held::Exact(Some(Datum::Integer(total)))),
        }
    }

    /// `key` as of a version, for a transaction that had run by `ran_by_ns`.
    pub(super) fn view(&self, key: u32, as_of: Version, ran_by_ns: u64) -> View<'_> {
        self.view_among(self.witness.effects_of(key), key, as_of, ran_by_ns)
    }

    fn view_among(&self, indexes: Range<usize>, key: u32, as_of: Version, ran_by_ns: u64) -> View<'_> {
        let effects = &self.witness.effects[indexes.clone()];
        let (seen, missed) = effects.split_at(effects.partition_point(|effect| effect.version <= as_of));
        let last = seen.last();
        let held = last.map_or(Held::Exact(None), |_| self.held[indexes.start + seen.len() - 1]);
        let unseen = self.unseen.called_by(key, ran_by_ns);
        let gap = (!unseen.is_empty()).then(|| {
            let stood_until = |effect| self.witness.sighting(effect).map_or(effect.version, |it| it.until);
            Interval { low: i128::from(last.map_or(0, |last| stood_until(last).0)) + 1, high: as_of.0.into() }
        });
        let gap = gap.filter(|gap| gap.low <= gap.high);
        View { key, last, next: missed.first(), held, totals: &self.totals, unseen, gap }
    }

    /// Whether any unseen write names `key`.
    pub(super) fn is_doubtful(&self, key: u32) -> bool {
        !self.unseen.called_by(key, u64::MAX).is_empty()
    }

    /// Whether `key` may have become absent again, for a transaction that had run by `ran_by_ns`.
    pub(super) fn may_be_deleted(&self, key: u32, ran_by_ns: u64) -> bool {
        self.is_deleted[key as usize]
            || self.unseen.called_by(key, ran_by_ns).last().is_some_and(|unseen| unseen.reach.deletes)
    }
}

impl View<'_> {
    /// The value by the replay, if that has one. The inner `None` is an absent key.
    pub(super) fn replayed_value(&self) -> Option<Option<Datum>> {
        match self.held {
            Held::Exact(value) => Some(value),
            Held::Doubtful { replayed, .. } => replayed.map(|total| Some(Datum::Integer(total))),
            Held::Impossible => None,
        }
    }

    /// The version by the replay, unless the key is absent.
    pub(super) fn replayed_version(&self) -> Option<Version> {
        self.last.filter(|_| !matches!(self.held, Held::Exact(None))).map(|last| last.version)
    }

    /// Holds an answer against the key. `may_give` tells whether a state may give that answer.
    pub(super) fn fit(&self, may_give: impl Fn(State) -> bool) -> Fit {
        let replayed = self.replayed_value().map(|value| State::new(value, self.last_version()));
        if matches!(self.held, Held::Impossible) || replayed.is_some_and(&may_give) {
            Fit::Right
        } else if self.alternatives().any(may_give) {
            Fit::Excused
        } else {
            Fit::Wrong
        }
    }

    /// The states that unseen writes may have brought about.
    pub(super) fn alternatives(&self) -> impl Iterator<Item = State> {
        let sums = self.reach().sums;
        let integers = |bounds: Interval, versions| {
            let content = Content::Integers(sums.map_or(bounds, |sums| bounds.plus(sums)));
            State::Present { content, versions }
        };
        let before_last = match self.held {
            Held::Doubtful { totals, .. } if !self.unseen.is_empty() => {
                Some(integers(self.totals[totals as usize], self.last_version()))
            }
            _ => None,
        };
        let added = sums.and(self.gap).zip(self.addends()).map(|(gap, addends)| integers(addends, gap));
        let set = self.gap.into_iter().flat_map(|gap| {
            self.unseen.iter().filter_map(move |unseen| match unseen.net {
                Net::Set(value) => Some(State::new(value, gap)),
                Net::Add(_) => None,
            })
        });
        before_last.into_iter().chain(added).chain(set)
    }

    /// Where an add may start from, apart from unseen adds.
    fn addends(&self) -> Option<Interval> {
        let held = match self.held {
            Held::Exact(value) => state::addend(value),
            Held::Doubtful { totals, .. } => Some(self.totals[totals as usize]),
            Held::Impossible => None,
        };
        Interval::hull(held, self.gap.and(self.reach().restarts))
    }

    fn reach(&self) -> Reach {
        self.unseen.last().map_or_else(Reach::default, |unseen| unseen.reach)
    }

    fn last_version(&self) -> Interval {
        Interval::point(self.last.map_or(0, |last| last.version.0))
    }
}
