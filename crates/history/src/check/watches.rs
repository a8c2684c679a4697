//! Holds what each watch has delivered against the replay.
//!
//! | promise | violation |
//! | --- | --- |
//! | complete | [`MissedChange`](ViolationKind::MissedChange) |
//! | once | [`RepeatedChange`](ViolationKind::RepeatedChange) |
//! | ordered | [`MisorderedChange`](ViolationKind::MisorderedChange) |
//! | atomic | [`SplitTransaction`](ViolationKind::SplitTransaction) |
//! | joined | either of the first two, at the watch's start |
//! | live | [`StalledWatch`](ViolationKind::StalledWatch) |
//!
//! Transactions that conflict have their versions in their serial order, which the rest of the check has proved by now.

use std::collections::BTreeMap;

use dadtkv_core::{Condition, Key, PartitionId, Test, Value, Version};

use super::explain::{culprit, key_text, violation};
use super::timeline::{Fit, Timelines};
use super::witness::{Effect, Witness};
use crate::history::Fate;
use crate::text::printable;
use crate::{History, Verdict, ViolationKind, WatchRecord, WatchStart, WatchedCommit};

/// The judge of one watch.
struct Judge<'a> {
    history: &'a History,
    witness: &'a Witness,
    timelines: &'a Timelines<'a>,
    sorted_keys: &'a [u32],
    watch: &'a WatchRecord,
    verdict: &'a mut Verdict,
    /// The event that has delivered each of [`Witness::effects`].
    delivered: BTreeMap<usize, usize>,
    /// For each key, the delivered transactions with the greatest version that wrote it, and that read it.
    last_writers: BTreeMap<u32, (Version, usize)>,
    last_readers: BTreeMap<u32, (Version, usize)>,
}

pub(super) fn test(history: &History, witness: &Witness, timelines: &Timelines<'_>, verdict: &mut Verdict) {
    let sorted_keys = &if history.watches.is_empty() { Vec::new() } else { history.sorted_keys() };
    for watch in &history.watches {
        let (delivered, last_writers, last_readers) = Default::default();
        let mut judge = Judge {
            history,
            witness,
            timelines,
            sorted_keys,
            watch,
            verdict,
            delivered,
            last_writers,
            last_readers,
        };
        watch.events.iter().enumerate().for_each(|(index, event)| judge.test_event(index, event));
        history.keys_in(sorted_keys, &watch.range).iter().for_each(|&key| judge.test_key(key));
    }
}

impl Judge<'_> {
    fn report(&mut self, kind: ViolationKind, calls: &[usize], did: impl FnOnce() -> String) {
        let (history, WatchRecord { client, range, .. }) = (self.history, self.watch);
        self.verdict.report(|| {
            violation(
                history,
                kind,
                calls,
                format!("the watch of {} on {} {}.", printable(client), printable(range), did()),
            )
        });
    }

    /// Reports that the watch `verb` the change `effect`.
    fn report_change(&mut self, kind: ViolationKind, verb: &str, effect: &Effect, remark: &str) {
        let (history, writer) = (self.history, effect.writer as usize);
        self.report(kind, &[writer], || {
            let (key, writer) = (key_text(history, effect.key), culprit(history, writer));
            format!("{verb} the change of {key} by {writer} at version {}{remark}", effect.version)
        });
    }

    fn partition(&self, key: u32) -> PartitionId {
        self.watch.placement.of_key(&self.history.keys[key as usize])
    }

    fn test_event(&mut self, index: usize, event: &WatchedCommit) {
        let writer = self.history.calls.get_index_of(&event.id);
        let is_unseen = |writer: usize| {
            matches!(self.history.calls[writer].fate, Fate::Unknown)
                && self.witness.places[writer].version.is_none()
        };
        if writer.is_some_and(is_unseen) {
            return self.verdict.unverified += 1;
        }
        let mut partitions = Vec::new();
        for (key, value) in &event.changes {
            let Some(place) = writer.and_then(|writer| self.find(writer, event.version, key, value.as_ref()))
            else {
                self.report(ViolationKind::FalseChange, writer.as_slice(), || {
                    let held = value.as_ref().map_or("a deletion".into(), printable);
                    let (key, WatchedCommit { id, version, .. }) = (printable(key.as_str()), event);
                    format!("gave {held} for \"{key}\" at version {version}, which is no change by {id} in its range")
                });
                continue;
            };
            let effect = &self.witness.effects[place];
            match self.delivered.insert(place, index) {
                Some(_) => self.report_change(ViolationKind::RepeatedChange, "gave", effect, " twice"),
                None => partitions.push(self.partition(effect.key)),
            }
        }
        partitions.sort_unstable();
        partitions.dedup();
        for (writer, partition) in
            writer.into_iter().flat_map(|it| partitions.iter().map(move |other| (it, *other)))
        {
            self.test_atomic(index, writer, event.version, partition);
            self.test_order(writer, event.version, partition);
        }
    }

    /// The place in [`Witness::effects`] of the write of `key` at `version`.
    fn effect_at(&self, key: u32, version: Version) -> Option<usize> {
        let places = self.witness.effects_of(key);
        let found = self.witness.effects[places.clone()].binary_search_by_key(&version, |it| it.version);
        Some(places.start + found.ok()?)
    }

    /// The place of the write that a change tells of, if there is such a write.
    fn find(&mut self, writer: usize, version: Version, key: &Key, value: Option<&Value>) -> Option<usize> {
        let key = self.history.keys.get_index_of(key).filter(|_| self.watch.range.includes(key))? as u32;
        let place =
            self.effect_at(key, version).filter(|&it| self.witness.effects[it].writer as usize == writer)?;
        let test = value.map_or(Test::Absent, |value| Test::Equals(value.clone()));
        let left = self
            .timelines
            .view(key, version, u64::MAX)
            .fit(|state| state.may_give(self.history, &test, true));
        let fit = if value.is_some() { left } else { left.min(self.fit_before(key, version, true)) };
        self.verdict.unverified += u64::from(fit == Fit::Excused);
        (fit != Fit::Wrong).then_some(place)
    }

    /// How well it fits that `key` was present, or was not, just before `version`.
    fn fit_before(&self, key: u32, version: Version, is_present: bool) -> Fit {
        let view = self.timelines.view(key, Version(version.0 - 1), u64::MAX);
        view.fit(|state| state.versions().is_some() == is_present)
    }

    /// Whether a watch must deliver the write at `place`. The deletion of an absent key changes nothing.
    fn is_change(&self, place: usize) -> bool {
        let Effect { key, version, .. } = self.witness.effects[place];
        self.timelines.view(key, version, u64::MAX).replayed_version().is_some()
            || self.fit_before(key, version, false) == Fit::Wrong
    }

    /// The keys in `partition` that `writer` writes.
    fn written(&self, writer: usize, partition: PartitionId) -> Vec<u32> {
        let writes = &self.history.writes[self.history.calls[writer].writes.range()];
        writes.iter().map(|write| write.key).filter(|&key| self.partition(key) == partition).collect()
    }

    /// The keys in `partition` that `writer` reads, lists, or has a condition on.
    fn read(&self, writer: usize, partition: PartitionId) -> Vec<u32> {
        let (history, call) = (self.history, &self.history.calls[writer]);
        let mut keys = history.reads[call.reads.range()].to_vec();
        for condition in &history.conditions[call.conditions.range()] {
            match condition {
                Condition::Key(key, _) => keys.extend(history.keys.get_index_of(key).map(|it| it as u32)),
                Condition::Range(range, _) => keys.extend(history.keys_in(self.sorted_keys, range)),
            }
        }
        let page = history.details.get(&writer).and_then(|it| it.page.as_ref());
        keys.extend(page.into_iter().flat_map(|page| history.keys_in(self.sorted_keys, &page.covered)));
        keys.retain(|&key| self.partition(key) == partition);
        keys
    }

    fn test_atomic(&mut self, event: usize, writer: usize, version: Version, partition: PartitionId) {
        let is_watched = |key: &u32| self.watch.range.includes(&self.history.keys[*key as usize]);
        let watched = self.written(writer, partition).into_iter().filter(is_watched);
        let mut places = watched.filter_map(|key| self.effect_at(key, version));
        if let Some(place) = places.find(|&it| self.is_change(it) && self.delivered.get(&it) != Some(&event))
        {
            let remark = " together with the others of that transaction";
            self.report_change(
                ViolationKind::SplitTransaction,
                "did not give",
                &self.witness.effects[place],
                remark,
            );
        }
    }

    fn test_order(&mut self, writer: usize, version: Version, partition: PartitionId) {
        let (history, written, read) =
            (self.history, self.written(writer, partition), self.read(writer, partition));
        let writers =
            written.iter().chain(&read).filter_map(|key| Some((*key, *self.last_writers.get(key)?)));
        let readers = written.iter().filter_map(|key| Some((*key, *self.last_readers.get(key)?)));
        if let Some((key, (_, later))) = writers.chain(readers).find(|(_, (other, _))| *other > version) {
            self.report(ViolationKind::MisorderedChange, &[later, writer], || {
                let ([later, earlier], key) =
                    ([later, writer].map(|it| culprit(history, it)), key_text(history, key));
                format!("gave {later} before {earlier}, which conflicts with it on {key} and came first")
            });
        }
        for (keys, last) in [(written, &mut self.last_writers), (read, &mut self.last_readers)] {
            for key in keys {
                let latest = last.entry(key).or_insert((version, writer));
                *latest = (version, writer).max(*latest);
            }
        }
    }

    /// The changes of `key` must be delivered without a gap, from the watch's start on.
    fn test_key(&mut self, key: u32) {
        let (history, places) = (self.history, self.witness.effects_of(key));
        let last = self.delivered.range(places.clone()).next_back().map(|(place, _)| *place);
        let scanned_as_of = match self.watch.start {
            WatchStart::Read(id) => {
                history.calls.get_index_of(&id).and_then(|it| self.witness.places[it].as_of)
            }
            WatchStart::Now(_) => None,
        };
        let mut is_due = false;
        for place in places {
            let (effect, is_delivered) = (&self.witness.effects[place], self.delivered.contains_key(&place));
            is_due |= match (self.watch.start, scanned_as_of) {
                (WatchStart::Now(at_ns), _) => {
                    is_delivered || history.calls[effect.writer as usize].at_ns > at_ns
                }
                (_, Some(as_of)) => effect.version > as_of,
                (_, None) => is_delivered,
            };
            let (kind, verb, remark) = match (is_delivered, is_due && self.is_change(place)) {
                (true, _) if !is_due => (ViolationKind::RepeatedChange, "gave", ", which its scan had seen"),
                (false, true) if Some(place) < last => (ViolationKind::MissedChange, "missed", ""),
                (false, true) if self.watch.is_caught_up => (ViolationKind::StalledWatch, "never gave", ""),
                _ => continue,
            };
            return self.report_change(kind, verb, effect, remark);
        }
    }
}
