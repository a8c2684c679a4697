//! Tests the versions and writers that the store reported against what the clients asked for.
//!
//! A witness that passes gives each transaction at most one version, each key a strict order of writes,
//! and each item a write by another transaction that was not aborted. The item has the value that was
//! put, or else the one value that all readers of that add agree on.

use std::ops::Range;

use dadtkv_core::Version;

use super::explain::{culprit, key_text, value_text, violation};
use crate::history::{Fate, Found};
use crate::writes::{Datum, Net};
use crate::{History, Verdict, ViolationKind};

/// The writes that are known to have taken effect. Transactions are indexes of [`History::calls`].
pub(super) struct Witness {
    /// One for each call.
    pub(super) places: Vec<Place>,
    /// Sorted by key, and then by version.
    pub(super) effects: Vec<Effect>,
    /// Where the effects of each key begin, and where the last ones end.
    starts: Vec<u32>,
    /// One for each of [`History::writes`].
    pub(super) sightings: Vec<Option<Sighting>>,
}

/// Where a transaction stands among the others, as far as that is known.
#[derive(Clone, Copy)]
pub(super) struct Place {
    /// The version of the transaction's writes, as its own outcome or a reader's gives it.
    pub(super) version: Option<Version>,
    /// The transaction's `as_of`. A writer that reported none saw all that is below its own version.
    pub(super) as_of: Option<Version>,
    /// The earliest time at which the transaction or one of its readers ended.
    pub(super) ran_by_ns: u64,
    /// Who gave the version.
    told_by: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Effect {
    pub(super) key: u32,
    pub(super) version: Version,
    pub(super) writer: u32,
    /// An index of [`History::writes`].
    pub(super) write: u32,
}

/// What the readers of one write found.
#[derive(Clone, Copy)]
pub(super) struct Sighting {
    pub(super) value: Datum,
    /// The first transaction that read the write.
    pub(super) reader: u32,
    /// The greatest version as of which the write was still the key's last write.
    pub(super) until: Version,
}

impl Witness {
    /// The part of [`Witness::effects`] that writes `key`.
    pub(super) fn effects_of(&self, key: u32) -> Range<usize> {
        self.starts[key as usize] as usize..self.starts[key as usize + 1] as usize
    }

    pub(super) fn sighting(&self, effect: &Effect) -> Option<Sighting> {
        self.sightings[effect.write as usize]
    }
}

struct Test<'a> {
    history: &'a History,
    verdict: &'a mut Verdict,
    places: Vec<Place>,
    sightings: Vec<Option<Sighting>>,
}

/// Returns the witness if it holds, and otherwise reports each flaw.
pub(super) fn test(history: &History, verdict: &mut Verdict) -> Option<Witness> {
    let mut test = Test { history, verdict, places: Vec::new(), sightings: vec![None; history.writes.len()] };
    test.take_own_places();
    test.trace_items();
    test.place_writers();
    let effects = test.order_writes();
    let Test { places, sightings, .. } = test;
    let start = |key| effects.partition_point(|effect| (effect.key as usize) < key) as u32;
    let starts = (0..=history.keys.len()).map(start).collect();
    verdict.is_strictly_serializable().then_some(Witness { places, effects, starts, sightings })
}

impl Test<'_> {
    fn report(&mut self, kind: ViolationKind, calls: &[usize], explain: impl FnOnce() -> String) {
        self.verdict.report(|| violation(self.history, kind, calls, explain()));
    }

    fn take_own_places(&mut self) {
        let history = self.history;
        for (index, call) in history.calls.values().enumerate() {
            let has_writes = !call.writes.range().is_empty();
            let (version, as_of) = match call.fate {
                Fate::Committed { version, as_of, .. } => (version.filter(|_| has_writes), as_of),
                Fate::Aborted { as_of, .. } => (None, as_of),
                Fate::NeverRan | Fate::Unknown => (None, None),
            };
            let ran_by_ns = call.ran_by_ns.unwrap_or(u64::MAX);
            self.places.push(Place { version, as_of, ran_by_ns, told_by: index as u32 });
            if matches!(call.fate, Fate::Committed { .. }) && has_writes && version.is_none() {
                self.report(ViolationKind::MissingVersion, &[index], || {
                    format!("{} committed writes, and was given no version.", culprit(history, index))
                });
            }
        }
    }

    fn trace_items(&mut self) {
        let history = self.history;
        for (reader, call) in history.calls.values().enumerate() {
            let details = history.details.get(&reader);
            let (results, scanned, as_of) = match (call.fate, details.and_then(|it| it.reads_at_abort)) {
                (Fate::Committed { results, scanned, as_of, .. }, _) => (results, scanned.range(), as_of),
                (Fate::Aborted { as_of, .. }, Some(results)) => (results, 0..0, as_of),
                _ => continue,
            };
            let page = details.and_then(|it| it.page.as_ref()).map_or(0..0, |page| page.items.range());
            let (keys, results) = (&history.reads[call.reads.range()], &history.results[results.range()]);
            if keys.len() != results.len() {
                self.report(ViolationKind::WrongReadCount, &[reader], || {
                    let (reader, asked, given) = (culprit(history, reader), keys.len(), results.len());
                    format!("the reads of {reader} number {asked}, and their results {given}.")
                });
                continue;
            }
            let read = keys.iter().zip(results).filter_map(|(&key, &result)| Some((key, result?)));
            for (key, found) in read.chain(scanned.chain(page).map(|index| history.scanned[index])) {
                self.trace(reader, as_of, key, found);
            }
        }
    }

    /// Finds the write that an item says it comes from.
    fn trace(&mut self, reader: usize, as_of: Option<Version>, key: u32, found: Found) {
        let history = self.history;
        let value = |value| value_text(history, value);
        let mut refute = |kind, calls: &[usize], objection: &dyn Fn() -> String| {
            self.verdict.report(|| {
                let writer = match history.calls.get_index_of(&found.writer) {
                    Some(writer) => culprit(history, writer).to_string(),
                    None => found.writer.to_string(),
                };
                let (reader, key) = (culprit(history, reader), key_text(history, key));
                let held = found.value.map(|it| format!(" = {}", value(it))).unwrap_or_default();
                let read = format!("{reader} read {key}{held} at version {}", found.version);
                violation(history, kind, calls, format!("{read} from {writer}, {}.", objection()))
            });
        };

        let Some(writer) = history.calls.get_index_of(&found.writer) else {
            return refute(ViolationKind::UnwrittenRead, &[reader], &|| {
                "which no client called. A client that the history does not cover may have written to the cluster".into()
            });
        };
        let both = [reader, writer];
        let Some(write) = history.write_of(writer, key) else {
            return refute(ViolationKind::UnwrittenRead, &both, &|| "which does not write that key".into());
        };
        if writer == reader {
            return refute(ViolationKind::FutureRead, &both, &|| "but reads come before own writes".into());
        }
        if matches!(history.calls[writer].fate, Fate::Aborted { .. } | Fate::NeverRan) {
            return refute(ViolationKind::AbortedRead, &both, &|| "which was aborted".into());
        }
        match (history.writes[write].net, found.value) {
            (Net::Set(None), _) => {
                return refute(ViolationKind::WrongValue, &both, &|| "which deleted it".into());
            }
            (Net::Set(Some(put)), Some(read)) if put != read => {
                return refute(ViolationKind::WrongValue, &both, &|| format!("which wrote {}", value(put)));
            }
            (Net::Add(_), Some(Datum::Bytes(_))) => {
                return refute(ViolationKind::WrongValue, &both, &|| "which added to it".into());
            }
            _ => {}
        }

        let place = &mut self.places[writer];
        if place.version.is_none() {
            (place.version, place.told_by) = (Some(found.version), reader as u32);
        }
        place.ran_by_ns = place.ran_by_ns.min(history.calls[reader].ran_by_ns.unwrap_or(u64::MAX));
        if let Some(version) = place.version.filter(|&version| version != found.version) {
            let by = place.told_by as usize;
            return refute(ViolationKind::AppliedTwice, &[reader, writer, by], &|| match by == writer {
                true => format!("which committed at version {version}"),
                false => format!("which {} saw at version {version}", culprit(history, by)),
            });
        }

        let Some(read) = found.value else { return };
        let first = Sighting { value: read, reader: reader as u32, until: found.version };
        let sighting = self.sightings[write].get_or_insert(first);
        sighting.until = sighting.until.max(as_of.unwrap_or_default());
        if sighting.value != read {
            let other = sighting.reader as usize;
            refute(ViolationKind::WrongValue, &[reader, writer, other], &|| {
                format!("from which {} read {}", culprit(history, other), value(sighting.value))
            });
        }
    }

    fn place_writers(&mut self) {
        let history = self.history;
        for index in 0..self.places.len() {
            let Place { version: Some(version), as_of, .. } = &mut self.places[index] else { continue };
            let (version, as_of) = (*version, *as_of.get_or_insert(Version(version.0.saturating_sub(1))));
            if version <= as_of {
                self.report(ViolationKind::FalseAsOf, &[index], || {
                    let writer = culprit(history, index);
                    format!(
                        "{writer} ran as of version {as_of}, and its own version {version} is no greater."
                    )
                });
            }
        }
    }

    fn order_writes(&mut self) -> Vec<Effect> {
        let history = self.history;
        let mut effects = Vec::with_capacity(history.writes.len());
        for (writer, (call, place)) in history.calls.values().zip(&self.places).enumerate() {
            let Some(version) = place.version else { continue };
            effects.extend(call.writes.range().map(|write| Effect {
                key: history.writes[write].key,
                version,
                writer: writer as u32,
                write: write as u32,
            }));
        }
        effects.sort_unstable();
        for [first, second] in effects.array_windows() {
            if (first.key, first.version) == (second.key, second.version) {
                let writers = [first, second].map(|effect| effect.writer as usize);
                self.report(ViolationKind::SharedVersion, &writers, || {
                    let [one, other] = writers.map(|writer| culprit(history, writer));
                    let key = key_text(history, first.key);
                    format!("{one} and {other} both wrote {key} at version {}.", first.version)
                });
            }
        }
        effects
    }
}
