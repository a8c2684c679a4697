//! Adds: whether they could succeed, what they left, and the aborts that they caused.

use dadtkv_core::{AbortCause, Key, Version};

use super::{Judge, Via, view_text};
use crate::ViolationKind;
use crate::check::explain::{culprit, key_text, violation};
use crate::check::timeline::{Fit, View};
use crate::check::witness::Sighting;
use crate::text::printable;
use crate::writes::{self, Add, Datum, Failure, Net, Risk, Write};

impl<'a> Judge<'a, '_> {
    pub(super) fn test_adds_succeeded(&mut self, as_of: Version) {
        let history = self.history;
        for add in &history.adds[self.call.adds.range()] {
            let view = self.observe_addend(add, as_of);
            if self.is_wrong(fit(add, view.as_ref(), None)) {
                return self.report(ViolationKind::WronglyPassed, view.as_ref(), || {
                    format!("committed an add to {} that must fail", key_text(history, add.key))
                });
            }
        }
        for write in self.call.writes.range() {
            if let Write { key, net: Net::Add(sum) } = history.writes[write]
                && let Some(Sighting { value: Datum::Integer(total), reader, .. }) =
                    self.witness.sightings[write]
            {
                self.test_total(&self.view(key, as_of), sum, total, reader as usize);
            }
        }
    }

    /// `reader` found that adding `sum` had left `total`.
    fn test_total(&mut self, view: &View<'_>, sum: i128, total: i64, reader: usize) {
        if !self.is_wrong(view.fit(|state| state.may_total(sum, total))) {
            return;
        }
        let is_doubled = view.replayed_value().is_some_and(|value| writes::add(value, 2 * sum) == Ok(total));
        let kind = if is_doubled { ViolationKind::AppliedTwice } else { ViolationKind::WrongValue };
        let (history, calls) = (self.history, [reader, self.index]);
        self.verdict.report(|| {
            let [reader, writer] = calls.map(|call| culprit(history, call));
            let (key, before) = (key_text(history, view.key), view_text(history, view));
            let explanation =
                format!("{reader} read {key} = {total} from {writer}, which added {sum} when {before}.");
            violation(history, kind, &calls, explanation)
        });
    }

    /// The first add to fail must be one to `key`, and fail like this.
    pub(super) fn test_add_failed(
        &mut self,
        cause: &AbortCause,
        key: &Key,
        failure: Failure,
        as_of: Version,
    ) {
        let history = self.history;
        let (mut best, mut reached, mut evidence) = (Fit::Wrong, Fit::Right, None);
        for add in &history.adds[self.call.adds.range()] {
            let view = self.observe_addend(add, as_of);
            if history.keys[add.key as usize] == *key {
                best = best.max(reached.min(fit(add, view.as_ref(), Some(failure))));
                evidence = view;
            }
            reached = reached.min(fit(add, view.as_ref(), None));
            if reached == Fit::Wrong {
                evidence = view;
            }
            if reached <= best {
                break;
            }
        }
        if self.is_wrong(best) {
            self.report(ViolationKind::WronglyFailed, evidence.as_ref(), || {
                format!(
                    "was aborted as of version {as_of} ({}), and that is not its first failure",
                    printable(cause)
                )
            });
        }
    }

    /// An add observes its key, unless its own transaction has already put or deleted that.
    fn observe_addend(&mut self, add: &Add, as_of: Version) -> Option<View<'a>> {
        matches!(add.risk, Risk::Sum(_)).then(|| self.observe(add.key, as_of, Via::Key))
    }
}

/// How well it fits that `add` succeeded (`None`), or failed like this.
fn fit(add: &Add, view: Option<&View<'_>>, failure: Option<Failure>) -> Fit {
    match (add.risk, view) {
        (Risk::Sum(sum), Some(view)) => view.fit(|state| state.may_add(sum, add.bounds, failure)),
        (Risk::Certain(certain), _) if failure == Some(certain) => Fit::Right,
        _ => Fit::Wrong,
    }
}
