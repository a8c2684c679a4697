//! Conditions on keys and on ranges.

use dadtkv_core::{Condition, KeyRange, Summary, Version};

use super::{Judge, Via};
use crate::ViolationKind;
use crate::check::state::{Interval, State};
use crate::check::timeline::{Fit, View};
use crate::text::printable;

impl Judge<'_, '_> {
    pub(super) fn test_all_conditions_held(&mut self, as_of: Version) {
        for condition in &self.history.conditions[self.call.conditions.range()] {
            self.test_condition(condition, true, as_of);
        }
    }

    /// The conditions after the one that failed were never looked at.
    pub(super) fn test_condition_failed(&mut self, index: usize, failed: &Condition, as_of: Version) {
        let conditions = &self.history.conditions[self.call.conditions.range()];
        if conditions.get(index) != Some(failed) {
            return self.report(ViolationKind::WronglyFailed, None, || {
                format!(
                    "failed the condition that {}, which it does not have at index {index}",
                    printable(failed)
                )
            });
        }
        for condition in &conditions[..index] {
            self.test_condition(condition, true, as_of);
        }
        self.test_condition(failed, false, as_of);
    }

    fn test_condition(&mut self, condition: &Condition, passes: bool, as_of: Version) {
        let history = self.history;
        let (kind, verb) = match (passes, condition) {
            (true, Condition::Key(..)) => (ViolationKind::WronglyPassed, "passed"),
            (true, Condition::Range(..)) => (ViolationKind::Phantom, "passed"),
            (false, _) => (ViolationKind::WronglyFailed, "failed"),
        };
        let did = || format!("{verb} the condition that {} as of version {as_of}", printable(condition));
        match condition {
            Condition::Key(key, test) => {
                let key = history.keys.get_index_of(key).expect("a call's keys are kept");
                let view = self.observe(key as u32, as_of, Via::Key);
                if self.is_wrong(view.fit(|state| state.may_give(history, test, passes))) {
                    self.report(kind, Some(&view), did);
                }
            }
            Condition::Range(range, summary) => self.test_range(range, *summary, passes, as_of, kind, did),
        }
    }

    pub(super) fn test_range(
        &mut self,
        range: &KeyRange,
        summary: Summary,
        passes: bool,
        as_of: Version,
        kind: ViolationKind,
        did: impl FnOnce() -> String,
    ) {
        let (facts, views) = self.observe_range(range, as_of);
        let Summary { count, latest } =
            facts.certain.with(views.iter().filter_map(View::replayed_version).collect());
        if passes == (Summary { count, latest } == summary) {
            return;
        }
        let is_excused =
            if passes { may_sum_up_to(facts.certain, &views, summary) } else { views.iter().any(may_differ) };
        if self.is_wrong(if is_excused { Fit::Excused } else { Fit::Wrong }) {
            let news = facts.newest.filter(|(version, _)| passes && *version > summary.latest);
            let news = news.map(|(_, place)| self.view(self.ranges().sorted.keys[place as usize], as_of));
            self.report(kind, news.as_ref(), || {
                let expected =
                    format!("a count of {} and a latest version of {}", summary.count, summary.latest);
                format!("{}. It expected {expected}, and they were {count} and {latest}", did())
            });
        }
    }
}

/// How well it fits that `count` of the keys were present.
pub(super) fn fit_count(views: &[View<'_>], count: u64) -> Fit {
    let count_if = |holds: &dyn Fn(&View<'_>) -> bool| views.iter().filter(|view| holds(view)).count() as u64;
    let may_be = |view: &View<'_>, is_present| {
        view.fit(|state| state.versions().is_some() == is_present) != Fit::Wrong
    };
    match count_if(&|view| view.replayed_version().is_some()) == count {
        true => Fit::Right,
        false
            if (count_if(&|view| !may_be(view, false))..=count_if(&|view| may_be(view, true)))
                .contains(&count) =>
        {
            Fit::Excused
        }
        false => Fit::Wrong,
    }
}

fn replayed_versions(view: &View<'_>) -> Option<Interval> {
    view.replayed_version().map(|version| Interval::point(version.0))
}

/// Whether unseen writes may have changed the key's presence or its version.
fn may_differ(view: &View<'_>) -> bool {
    view.alternatives().any(|state| state.versions() != replayed_versions(view))
}

/// Whether unseen writes may have given the `certain` keys and the others this summary, if each key is free of the others.
fn may_sum_up_to(certain: Summary, views: &[View<'_>], Summary { count, latest }: Summary) -> bool {
    let (mut fewest, mut most) = (certain.count, certain.count);
    let mut has_latest = (count == 0 && latest.0 == 0) || (certain.count > 0 && certain.latest == latest);
    for view in views {
        let (mut may_be_absent, mut may_be_present) = (false, false);
        for versions in view.alternatives().map(State::versions).chain([replayed_versions(view)]) {
            match versions {
                None => may_be_absent = true,
                Some(versions) => {
                    may_be_present |= versions.low <= latest.0.into();
                    has_latest |= count > 0 && versions.contains(latest.0);
                }
            }
        }
        if !may_be_absent && !may_be_present {
            return false;
        }
        fewest += u64::from(!may_be_absent);
        most += u64::from(may_be_present);
    }
    has_latest && certain.latest <= latest && (fewest..=most).contains(&count)
}
