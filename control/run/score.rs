//! Counts how the scripts' transactions ended, and keeps the result of each expectation.

use std::collections::BTreeMap;
use std::fmt;

use dadtkv_core::{Key, Value};
use dadtkv_scenario::{Expected, Scenario};
use indexmap::IndexMap;
use serde::Serialize;

use crate::script::{Outcome, Test};

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Tally {
    pub(crate) committed: u64,
    pub(super) aborted: u64,
    pub(super) unknown: u64,
}

impl Tally {
    fn count(&mut self, outcome: Outcome) {
        match outcome {
            Outcome::Committed => self.committed += 1,
            Outcome::Aborted => self.aborted += 1,
            Outcome::Unknown => self.unknown += 1,
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} committed", self.committed)?;
        let mut others = [(self.aborted, "aborted"), (self.unknown, "unknown")].into_iter();
        others.try_for_each(|(count, word)| if count > 0 { write!(f, ", {count} {word}") } else { Ok(()) })
    }
}

/// How the scripts' transactions ended. Each counts in the slot in which it ended.
#[derive(Default)]
pub(crate) struct Tallies {
    pub(crate) total: Tally,
    pub(super) clients: IndexMap<String, Tally>,
    pub(super) slots: Vec<SlotTally>,
}

impl Tallies {
    /// The last slot in which a transaction ended, or 0.
    pub(crate) fn last_busy_slot(&self) -> u32 {
        let is_busy =
            |SlotTally { tally, .. }: &SlotTally| tally.committed + tally.aborted + tally.unknown > 0;
        self.slots.iter().rposition(is_busy).map_or(0, |place| place as u32 + 1)
    }
}

pub(super) struct SlotTally {
    began_ns: u64,
    pub(super) tally: Tally,
    /// The commits of each client, in the order of [`Tallies::clients`].
    pub(super) commits: Vec<u64>,
}

/// An `E` line or an `EXPECT` line. It displays as its result.
pub(crate) struct Expectation {
    pub(crate) file: String,
    pub(crate) line: usize,
    pub(crate) text: String,
    /// The first test that failed, or else the first that held.
    pub(crate) test: Option<Test>,
}

impl Expectation {
    pub(super) fn holds(&self) -> bool {
        self.test.as_ref().is_some_and(|test| test.holds)
    }

    pub(super) fn got(&self) -> &str {
        self.test.as_ref().map_or("never tested", |test| &test.got)
    }
}

impl fmt::Display for Expectation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}: {} ", self.file, self.line, self.text)?;
        match &self.test {
            None => write!(f, "was never tested"),
            Some(Test { holds: true, got }) => write!(f, "holds: got {got}"),
            Some(Test { holds: false, got }) => write!(f, "does not hold: got {got}"),
        }
    }
}

pub(super) struct Score<'a> {
    scenario: &'a Scenario,
    pub(super) tallies: Tallies,
    /// The commits so far that each `E` line is about.
    commit_counts: Vec<u64>,
    /// The `EXPECT` lines by their file and line. Clients that share a script share these too.
    of_scripts: IndexMap<(&'a str, usize), Expectation>,
}

impl<'a> Score<'a> {
    pub(super) fn new(scenario: &'a Scenario) -> Self {
        let clients = scenario.scripted_clients.iter().map(|client| (client.name.clone(), Tally::default()));
        let programs =
            scenario.scripted_clients.iter().map(|client| (client.program.file(), &client.program));
        let of_scripts = IndexMap::<_, _>::from_iter(programs).into_iter().flat_map(|(file, program)| {
            program.lines().iter().filter(|line| line.is_expectation()).map(move |it| {
                let (line, text) = (it.number(), it.to_string());
                ((file, line), Expectation { file: file.to_owned(), line, text, test: None })
            })
        });
        Score {
            scenario,
            tallies: Tallies { clients: clients.collect(), ..Tallies::default() },
            commit_counts: vec![0; scenario.expectations.len()],
            of_scripts: of_scripts.collect(),
        }
    }

    pub(super) fn begin_slot(&mut self, began_ns: u64) {
        let commits = vec![0; self.tallies.clients.len()];
        self.tallies.slots.push(SlotTally { began_ns, tally: Tally::default(), commits });
    }

    /// Counts a transaction of the client at this `place`, which began in the slot `began_in` and ended at `at_ns`.
    pub(super) fn count(&mut self, place: usize, began_in: u32, at_ns: u64, outcome: Outcome) {
        let Tallies { total, clients, slots } = &mut self.tallies;
        total.count(outcome);
        clients[place].count(outcome);
        let ended_in = slots.partition_point(|slot| slot.began_ns <= at_ns);
        let Some(slot) = slots[..ended_in].last_mut() else { return };
        slot.tally.count(outcome);
        if outcome != Outcome::Committed {
            return;
        }
        slot.commits[place] += 1;
        let name = &self.scenario.scripted_clients[place].name;
        for (expectation, count) in self.scenario.expectations.iter().zip(&mut self.commit_counts) {
            if let Expected::Commits { slots, client, .. } = &expectation.expected {
                let is_within = slots.contains(&began_in) && slots.contains(&(ended_in as u32));
                *count += u64::from(is_within && client.as_ref().is_none_or(|client| client == name));
            }
        }
    }

    /// Takes a test of the `EXPECT` on `line` of `file`. Gives the expectation if its result is news.
    pub(super) fn handle_test(
        &mut self,
        file: &'a str,
        line: usize,
        text: String,
        test: Test,
    ) -> Option<&Expectation> {
        let expectation = self.of_scripts.get_mut(&(file, line))?;
        if expectation.test.as_ref().is_some_and(|earlier| !earlier.holds || test.holds) {
            return None;
        }
        if !test.holds {
            expectation.text = text;
        }
        expectation.test = Some(test);
        Some(expectation)
    }

    /// The tallies, and every expectation with its result. `confirmed` has what the final reads found.
    pub(super) fn finish(self, confirmed: &BTreeMap<Key, Option<Value>>) -> (Tallies, Vec<Expectation>) {
        let test = |expected: &Expected, commit_count: u64| {
            let keys = match expected {
                Expected::Commits { slots, comparison, .. } => {
                    let was_played = *slots.start() as usize <= self.tallies.slots.len();
                    return was_played.then(|| Test::of_number(*comparison, Some(commit_count.into())));
                }
                expected => keys_of(expected),
            };
            let found: Option<Vec<_>> =
                keys.iter().map(|key| Some((key, confirmed.get(key)?.as_ref()))).collect();
            Some(Test::of_values(expected, found?.into_iter()))
        };
        let of_configuration =
            self.scenario.expectations.iter().zip(&self.commit_counts).map(|(it, &count)| Expectation {
                file: it.file.clone(),
                line: it.line,
                text: it.to_string(),
                test: test(&it.expected, count),
            });
        let expectations = of_configuration.chain(self.of_scripts.into_values()).collect();
        (self.tallies, expectations)
    }
}

/// The keys whose final values an `E` line is about.
pub(super) fn keys_of(expected: &Expected) -> &[Key] {
    match expected {
        Expected::Value { key, .. } => std::slice::from_ref(key),
        Expected::Sum { keys, .. } => keys,
        _ => &[],
    }
}
