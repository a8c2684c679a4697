//! Draws the faults of a schedule.

use std::ops::RangeInclusive;
use std::time::Duration;

use dadtkv_core::majority;
use dadtkv_core::tm::CrashPoint;
use dadtkv_scenario::{Scenario, Server, Tier};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::fault::{Fault, Kind};

const MOST_FAULTS: u32 = 6;
/// A fault lasts two slots at most, or up to about this long if slots are short. That outlasts every timeout of a server.
const LONGEST_FAULT: Duration = Duration::from_millis(2500);
/// Keeps a schedule's draws apart from those of the world, which has the same seed.
const STREAM: u64 = 1 << 63;

/// The slots that may have faults. A script's setup has to succeed, or its expectations would mean nothing, so the slots up
/// to `setup_slot` are left calm, and so is the first. The last is too, so that the final state can be read.
pub(super) fn window(slot_count: u32, setup_slot: u32) -> RangeInclusive<u32> {
    let first = setup_slot.max(1) + 1;
    let choices = [first..=slot_count - 1, first..=slot_count, 2..=slot_count - 1, 2..=slot_count];
    choices.into_iter().find(|slots| !slots.is_empty()).unwrap_or(1..=1)
}

/// Some faults within `window`. They may contradict each other.
pub(super) fn draw(scenario: &Scenario, window: &RangeInclusive<u32>, seed: u64) -> Vec<Fault> {
    let mut draw = Draw { scenario, rng: Xoshiro256PlusPlus::seed_from_u64(seed ^ STREAM) };
    let longest = (LONGEST_FAULT.div_duration_f64(scenario.slot_length).ceil() as u32).max(2);
    let mut faults = Vec::from_iter((0..draw.rng.random_range(1..=MOST_FAULTS)).map(|_| {
        let (kind, first) = (draw.kind(), draw.rng.random_range(window.clone()));
        let extra = if matches!(kind, Kind::CrashPoint(..)) { 0 } else { draw.rng.random_range(0..longest) };
        Fault { slots: first..=(first + extra).min(*window.end()), kind }
    }));
    faults.sort_by_key(|fault| *fault.slots.start());
    faults
}

struct Draw<'a> {
    scenario: &'a Scenario,
    rng: Xoshiro256PlusPlus,
}

impl<'a> Draw<'a> {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.rng).expect("there is a choice")
    }

    /// The LMs, or more often the TMs of one partition, in a random order.
    fn group(&mut self) -> Vec<String> {
        let cluster = &self.scenario.cluster;
        let mut partitions = Vec::from_iter(cluster.partitions().into_values());
        let mut group: Vec<&Server> = match self.rng.random_ratio(1, 4) {
            true => cluster.tier(Tier::Lm).collect(),
            false => partitions.swap_remove(self.rng.random_range(0..partitions.len())),
        };
        group.shuffle(&mut self.rng);
        group.into_iter().map(|server| server.name.clone()).collect()
    }

    /// Two servers, which are mostly of one group.
    fn pair(&mut self) -> (String, String) {
        let mut group = self.group();
        let first = group.swap_remove(0);
        let others = Vec::from_iter(self.names().filter(|name| **name != first));
        match group.pop().filter(|_| self.rng.random_ratio(3, 4)) {
            Some(second) => (first, second),
            None => (first, self.pick(&others).clone()),
        }
    }

    fn names(&self) -> impl Iterator<Item = &'a String> + use<'a> {
        self.scenario.cluster.servers().iter().map(|server| &server.name)
    }

    fn kind(&mut self) -> Kind {
        match self.rng.random_range(0..7) {
            0 => Kind::Crash(vec![self.group().swap_remove(0)]),
            1 => {
                let mut group = self.group();
                group.truncate(self.rng.random_range(majority(group.len())..=group.len()));
                group.sort();
                Kind::Crash(group)
            }
            2 => Kind::Freeze(self.group().swap_remove(0)),
            3 => {
                let (who, whom) = self.pair();
                Kind::Suspicion(who, whom)
            }
            4 => self.split(),
            5 => {
                let (from, to) = self.pair();
                let (from, to) = self.pick(&[(&*from, &*to), (&from, "*"), ("*", &to), ("*", "*")]);
                let (loss_percent, delay_ms) =
                    self.pick(&[(10, 0), (40, 0), (100, 0), (0, 50), (0, 400), (20, 100)]);
                Kind::Link { from: from.to_owned(), to: to.to_owned(), loss_percent, delay_ms }
            }
            _ => {
                let is_partitioned = self.scenario.cluster.partitions().len() > 1;
                let points = Vec::from_iter(
                    CrashPoint::ALL.iter().filter(|it| is_partitioned || !it.needs_partitions()),
                );
                let tms = Vec::from_iter(self.scenario.cluster.tier(Tier::Tm));
                Kind::CrashPoint(self.pick(&tms).name.clone(), *self.pick(&points))
            }
        }
    }

    /// Parts two servers, and puts each of the others on either side. A client may stay on both.
    fn split(&mut self) -> Kind {
        let ((first, second), share) = (self.pair(), self.pick(&[0.0, 0.3, 0.5]));
        let mut groups = [Vec::new(), Vec::new()];
        for name in self.names() {
            let is_with_first = *name == first || (*name != second && self.rng.random_bool(share));
            groups[usize::from(!is_with_first)].push(name.clone());
        }
        for client in &self.scenario.scripted_clients {
            groups
                .get_mut(self.rng.random_range(0..3))
                .into_iter()
                .for_each(|group| group.push(client.name.clone()));
        }
        Kind::Split(groups)
    }
}
