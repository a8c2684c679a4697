//! Holds all that a transaction observed against the replay, and places it in the order graph.
//!
//! Each observation of a key puts the transaction after the last write that it saw, and before the first
//! that it did not. An observation of a range does so for every key of the history in that range, as far as real time
//! has not. The transactions are judged in the order of their `as_of`, which is what lets one index serve them all.

mod adds;
mod conditions;
mod extensions;
mod ranges;
mod reads;

use dadtkv_core::{AbortCause, Condition, Version};

use self::ranges::{Ranges, SortedKeys};
use super::explain::{culprit, key_text, value_text, violation};
use super::order::{Order, Reason};
use super::timeline::{Fit, Timelines, View};
use super::witness::{Effect, Place, Witness};
use crate::history::{Call, Fate};
use crate::writes::Failure;
use crate::{History, Verdict, ViolationKind};

/// The judge of one transaction.
struct Judge<'a, 'b> {
    history: &'a History,
    witness: &'a Witness,
    timelines: &'a Timelines<'a>,
    /// Absent if no transaction observes a range.
    ranges: Option<&'b Ranges<'a>>,
    index: usize,
    call: &'a Call,
    place: Place,
    order: &'b mut Order,
    verdict: &'b mut Verdict,
    misplaced: &'b mut Verdict,
}

/// How a transaction came to observe a key.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Via {
    Key,
    Range,
}

/// Reports the wrong answers. Returns apart those that are wrong only for the `as_of` that they give.
pub(super) fn test(
    history: &History,
    witness: &Witness,
    timelines: &Timelines<'_>,
    order: &mut Order,
    verdict: &mut Verdict,
) -> Verdict {
    let has_ranges = !history.scans.is_empty()
        || history.conditions.iter().any(|condition| matches!(condition, Condition::Range(..)))
        || history.extended.values().any(|it| it.query.is_some() || !it.range_deletes.is_empty());
    let sorted = has_ranges.then(|| SortedKeys::of(history));
    let mut ranges = sorted.as_ref().map(|sorted| Ranges::new(history, witness, timelines, sorted));
    let (mut misplaced, mut indexes) = (Verdict::new(None), Vec::from_iter(0..history.calls.len()));
    if has_ranges {
        indexes.sort_by_key(|&index| witness.places[index].as_of);
    }
    for index in indexes {
        let (call, place) = (&history.calls[index], witness.places[index]);
        ranges.iter_mut().for_each(|it| it.current.advance(place.as_of.unwrap_or_default()));
        let (ranges, misplaced) = (ranges.as_ref(), &mut misplaced);
        Judge { history, witness, timelines, ranges, index, call, place, order, verdict, misplaced }
            .test_call();
    }
    misplaced
}

impl<'a> Judge<'a, '_> {
    fn test_call(&mut self) {
        let history = self.history;
        if let Fate::Committed { results, scanned, as_of, .. } = self.call.fate {
            self.test_reads(&history.results[results.range()], as_of);
            let range = self.call.scan.map(|scan| &history.scans[scan as usize]);
            self.test_scan(range, &history.scanned[scanned.range()], as_of);
        }
        self.test_details();
        match (self.call.fate, self.place.as_of) {
            (Fate::Committed { .. } | Fate::Unknown, Some(as_of)) => self.test_commit(as_of),
            (Fate::Aborted { cause, .. }, Some(as_of)) => {
                self.test_abort(&history.causes[cause as usize], as_of);
            }
            (Fate::Committed { .. }, None) => {
                self.verdict.unverified += self.call.conditions.range().len() as u64;
            }
            (Fate::Aborted { .. }, None) => self.verdict.unverified += 1,
            (Fate::Unknown, None) | (Fate::NeverRan, _) => {}
        }
    }

    fn test_commit(&mut self, as_of: Version) {
        self.test_all_conditions_held(as_of);
        self.test_adds_succeeded(as_of);
        // Nothing fits between a version and the one before it.
        if self.place.version.is_some_and(|version| version.0 - as_of.0 > 1) {
            for write in &self.history.writes[self.call.writes.range()] {
                self.test_nothing_intruded(&self.view(write.key, as_of), as_of);
            }
        }
    }

    fn test_abort(&mut self, cause: &AbortCause, as_of: Version) {
        if let AbortCause::ConditionFailed { index, condition } = cause {
            return self.test_condition_failed(*index as usize, condition, as_of);
        }
        self.test_all_conditions_held(as_of);
        match cause {
            AbortCause::Overflow(key) => self.test_add_failed(cause, key, Failure::Overflow, as_of),
            AbortCause::NotAnInteger(key) => self.test_add_failed(cause, key, Failure::NotAnInteger, as_of),
            AbortCause::OutOfBounds(key) => self.test_add_failed(cause, key, Failure::OutOfBounds, as_of),
            _ => {}
        }
    }

    fn view(&self, key: u32, as_of: Version) -> View<'a> {
        self.timelines.view(key, as_of, self.place.ran_by_ns)
    }

    /// Views a key, and places the transaction there.
    fn observe(&mut self, key: u32, as_of: Version, via: Via) -> View<'a> {
        let view = self.view(key, as_of);
        self.link(&view, via);
        self.test_nothing_intruded(&view, as_of);
        view
    }

    fn link(&mut self, view: &View<'_>, via: Via) {
        let me = self.index as u32;
        let is_phantom = via == Via::Range && view.replayed_version().is_none();
        let missed = if is_phantom { Reason::Phantom(view.key) } else { Reason::Missed(view.key) };
        let after = view.last.map(|last| (last.writer, me, Reason::Seen(view.key)));
        let before = view.next.map(|next| (me, next.writer, missed));
        for (from, to, reason) in after.into_iter().chain(before) {
            // A range may have any number of keys, and real time already orders most of their writers.
            let call = |index: u32| &self.history.calls[index as usize];
            let is_implied = || call(from).ran_by_ns.is_some_and(|ran_by_ns| ran_by_ns < call(to).at_ns);
            if from != to && !(via == Via::Range && is_implied()) {
                self.order.add_edge(from.into(), to.into(), reason);
            }
        }
    }

    /// A writer must have seen every other write up to its own version, on each key that it names.
    fn test_nothing_intruded(&mut self, view: &View<'_>, as_of: Version) {
        let intrudes = |next: &&Effect| {
            next.writer as usize != self.index && self.place.version.is_some_and(|own| next.version <= own)
        };
        if let Some(next) = view.next.filter(intrudes) {
            self.report_misplaced(as_of, next, "missed", ", which is not after its own");
        }
    }

    fn report_misplaced(&mut self, as_of: Version, effect: &Effect, verb: &str, remark: &str) {
        let (history, calls) = (self.history, [self.index, effect.writer as usize]);
        self.misplaced.report(|| {
            let [me, writer] = calls.map(|call| culprit(history, call));
            let write = format!("the write of {} by {writer}", key_text(history, effect.key));
            let explanation = format!(
                "{me} ran as of version {as_of}, and {verb} {write} at version {}{remark}.",
                effect.version
            );
            violation(history, ViolationKind::FalseAsOf, &calls, explanation)
        });
    }

    /// Counts an answer that is excused, and tells whether it is wrong.
    fn is_wrong(&mut self, fit: Fit) -> bool {
        self.verdict.unverified += u64::from(fit == Fit::Excused);
        fit == Fit::Wrong
    }

    /// Reports what the transaction `did`, and the `view` that speaks against it.
    fn report(&mut self, kind: ViolationKind, view: Option<&View<'_>>, did: impl FnOnce() -> String) {
        let (history, index) = (self.history, self.index);
        self.verdict.report(|| {
            let writer = view.and_then(|view| view.last).map(|last| last.writer as usize);
            let calls: Vec<_> = [index].into_iter().chain(writer).collect();
            let evidence = view.map(|view| format!(", but {}", view_text(history, view))).unwrap_or_default();
            violation(history, kind, &calls, format!("{} {}{evidence}.", culprit(history, index), did()))
        });
    }
}

fn view_text(history: &History, view: &View<'_>) -> String {
    let key = key_text(history, view.key);
    let Some(last) = view.last else { return format!("nobody had written {key}") };
    let change = match view.replayed_value() {
        Some(Some(value)) => format!("left {key} = {}", value_text(history, value)),
        Some(None) => format!("deleted {key}"),
        None => format!("added to {key}"),
    };
    format!("{} had {change} at version {}", culprit(history, last.writer as usize), last.version)
}
