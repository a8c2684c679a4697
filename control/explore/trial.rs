//! Simulates one schedule, tells whether it fails, and shrinks it if so.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Context;
use dadtkv_scenario::Scenario;

use super::fault::Fault;
use super::schedule;
use crate::run::{Observer, Settings, Summary, simulate};

/// What went wrong, the gravest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum FailureKind {
    History,
    Replicas,
    Expectation,
    /// The run did not get to its end.
    Run,
}

pub(super) struct Failure {
    pub(super) seed: u64,
    pub(super) faults: Vec<Fault>,
    pub(super) kind: FailureKind,
    pub(super) cause: String,
}

pub(super) struct Trials<'a> {
    pub(super) scenario: &'a Scenario,
    pub(super) settings: Settings,
    /// Each script as it was when the exploration began, with the name that its copy gets.
    pub(super) scripts: HashMap<&'a Path, (String, Vec<u8>)>,
    window: RangeInclusive<u32>,
    /// Why the schedules may show less, or more, than their user thinks.
    pub(super) warning: Option<String>,
    interrupt: &'a AtomicBool,
}

/// An expectation that the schedule has left untested is no failure.
fn failure_in(summary: &Summary) -> Option<(FailureKind, String)> {
    let violation = summary.verdict.violations.first().map(|it| (FailureKind::History, it.kind.to_string()));
    let unmet = summary.expectations.iter().find(|it| it.test.as_ref().is_some_and(|test| !test.holds));
    violation
        .or(summary
            .disagreement()
            .map(|text| (FailureKind::Replicas, format!("the replicas disagree: {text}"))))
        .or(unmet.map(|expectation| (FailureKind::Expectation, expectation.to_string())))
        .or(summary.failures.first().map(|failure| (FailureKind::Run, failure.clone())))
}

/// What is amiss if faults begin in `first_slot`, given a `calm` run.
fn doubt(calm: &Summary, first_slot: u32) -> Option<String> {
    let (setup_slot, busy_slot) = (calm.setup_slot, calm.tallies.last_busy_slot());
    if first_slot <= setup_slot {
        return Some(format!(
            "the writes above a `LOOP` go on until slot {setup_slot}, and no later slot is left for faults, so a \
             schedule may fail only because it cuts the setup short; give `S` more slots"
        ));
    }
    (busy_slot < first_slot).then(|| {
        format!(
            "faults begin in slot {first_slot}, when the scripts have no transaction left; put what is to meet \
             faults below a `LOOP`"
        )
    })
}

impl<'a> Trials<'a> {
    /// Runs the scenario once with no faults, to see how long its setup takes.
    pub(super) fn new(
        scenario: &'a Scenario,
        settings: Settings,
        interrupt: &'a AtomicBool,
    ) -> anyhow::Result<Self> {
        let mut scripts = HashMap::new();
        for (name, path) in
            scenario.scripted_clients.iter().map(|client| (&client.name, client.program.path()))
        {
            if !scripts.contains_key(path) {
                let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
                scripts.insert(path, (format!("scripts/{name}.txt"), bytes));
            }
        }
        let mut trials = Trials { scenario, settings, scripts, window: 1..=1, warning: None, interrupt };
        // A fixed seed gives every exploration the same window, and so each seed the same schedule.
        if let Some((calm, _)) = trials.run(0, Vec::new())? {
            trials.window = schedule::window(scenario.slot_count, calm.setup_slot);
            trials.warning = doubt(&calm, *trials.window.start());
        }
        Ok(trials)
    }

    pub(super) fn lines(&self, faults: &[Fault]) -> String {
        faults.iter().map(|fault| fault.lines(self.scenario.slot_count)).collect()
    }

    fn agree(&self, faults: &[Fault]) -> bool {
        self.scenario.with_faults(&self.lines(faults)).is_ok()
    }

    /// Runs the schedule of `seed`, unless an interrupt comes.
    pub(super) fn run_seed(&self, seed: u64) -> anyhow::Result<Option<(Summary, Option<Failure>)>> {
        let mut faults = Vec::new();
        for fault in schedule::draw(self.scenario, &self.window, seed) {
            faults.push(fault);
            faults.truncate(faults.len() - usize::from(!self.agree(&faults)));
        }
        self.run(seed, faults)
    }

    fn run(&self, seed: u64, faults: Vec<Fault>) -> anyhow::Result<Option<(Summary, Option<Failure>)>> {
        let (scenario, mut settings) = (self.scenario.with_faults(&self.lines(&faults))?, self.settings);
        settings.seed = seed;
        let summary = simulate(&scenario, settings, Observer::silent(&scenario, settings), self.interrupt)?;
        let failure = failure_in(&summary).map(|(kind, cause)| Failure { seed, faults, kind, cause });
        Ok((!self.interrupt.load(Ordering::Relaxed)).then_some((summary, failure)))
    }

    /// Takes faults away, and then makes the rest smaller, for as long as the schedule fails in the same way.
    pub(super) fn shrink(&self, mut failure: Failure) -> anyhow::Result<Failure> {
        'smaller: loop {
            for faults in candidates(&failure.faults).into_iter().filter(|faults| self.agree(faults)) {
                let found = self.run(failure.seed, faults)?.and_then(|(_, failure)| failure);
                if let Some(smaller) = found.filter(|it| it.kind == failure.kind) {
                    failure = smaller;
                    continue 'smaller;
                }
            }
            return Ok(failure);
        }
    }
}

/// Every part of `faults`, with the fewest first, and then each schedule in which one fault is smaller.
fn candidates(faults: &[Fault]) -> Vec<Vec<Fault>> {
    let mut masks = Vec::from_iter(0..(1_u32 << faults.len()) - 1);
    masks.sort_by_key(|mask| mask.count_ones());
    let part = |mask: u32| {
        (0..).zip(faults).filter(|(bit, _)| mask >> bit & 1 == 1).map(|(_, it)| it.clone()).collect()
    };
    let narrowed = faults.iter().enumerate().flat_map(|(place, fault)| {
        fault
            .smaller()
            .into_iter()
            .map(move |smaller| [&faults[..place], &[smaller], &faults[place + 1..]].concat())
    });
    masks.into_iter().map(part).chain(narrowed).collect()
}
