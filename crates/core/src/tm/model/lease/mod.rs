//! TMs that compete for the leases on two keys, and on a range with one of them in it.
//!
//! Replication is taken as the seal model finds it: an entry is committed and a round confirmed only
//! before its log's seal, and a seal keeps every committed entry and any number of the others.

mod node;
mod properties;
mod scans;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering};

use stateright::{Model, Property};

use self::node::{Input, ModelTm};
use self::scans::{Moment, SCAN};
use super::cache::{Cache, Hashed};
use super::lms::Lms;
use crate::lease::format::{Command, LeaseView};
use crate::{TmId, TransactionId};

/// The most that happens in one schedule.
#[derive(Clone, Copy, Debug, Default)]
struct Size {
    /// The transactions of each TM, which come in this order and at any time. A letter is a key,
    /// and [`SCAN`] is a scan.
    scripts: &'static [&'static [&'static str]],
    seals: u8,
    give_ups: u8,
    evictions: u8,
    /// How many of the latest lease views may still reach a TM. Older ones are lost.
    views: usize,
}

#[derive(Clone, Hash, PartialEq)]
struct State {
    nodes: Vec<Hashed<ModelTm>>,
    lms: Hashed<Lms>,
    /// Every command ever sent.
    commands: Vec<Hashed<Command>>,
    /// The lease views on their way, oldest first. One that its TM would ignore is dropped.
    views: Vec<Hashed<(TmId, LeaseView)>>,
    /// How things stood when each scan was last executed in a log that was not sealed.
    scans: BTreeMap<TransactionId, Moment>,
    seals_left: u8,
    give_ups_left: u8,
    evictions_left: u8,
}

#[derive(Clone, Debug, PartialEq)]
enum Action {
    Give(TmId, Hashed<Input>),
    Report(Hashed<(TmId, LeaseView)>),
    Decide(Hashed<Command>),
}

struct LeaseModel {
    size: Size,
    nodes: Cache<ModelTm>,
    lms: Cache<Lms>,
    expanded: AtomicUsize,
}

impl fmt::Debug for LeaseModel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.size.fmt(f)
    }
}

impl State {
    /// How many of `node`'s entries are committed or sealed.
    fn decided_length(&self, node: &ModelTm) -> u64 {
        node.own_copy().decided().length.max(self.lms.frontier(node.me()).length)
    }

    /// How many of `node`'s entries are decided, or still can be.
    fn live_length(&self, node: &ModelTm) -> u64 {
        let last = node.own_copy().last();
        match self.lms.open_log(node.me()) {
            Some(log) if log.generation == last.generation => last.length,
            _ => self.decided_length(node),
        }
    }

    /// Whether `node` writes a log that is not sealed.
    fn is_unsealed(&self, node: &ModelTm) -> bool {
        node.tm.log().is_some_and(|log| Some(log) == self.lms.open_log(node.me()))
    }

    /// What happens sooner or later if messages get through, with no timeout and no new transaction.
    fn deliveries(&self) -> impl Iterator<Item = Action> {
        let commits = self.nodes.iter().filter(|node| self.decided_length(node) < self.live_length(node));
        let rounds = self.nodes.iter().filter(|node| node.awaits_round() && self.is_unsealed(node));
        let entries = self.nodes.iter().flat_map(move |node| {
            self.nodes.iter().filter(move |writer| writer.me() != node.me()).filter_map(move |writer| {
                let held = node.tm.replica.copy(writer.me()).length();
                (held < self.decided_length(writer))
                    .then(|| Action::Give(node.me(), writer.entries[held as usize].clone()))
            })
        });
        (self.views.iter().cloned().map(Action::Report))
            .chain(commits.map(|node| Action::Give(node.me(), Hashed::new(Input::Commit))))
            .chain(rounds.map(|node| Action::Give(node.me(), Hashed::new(Input::Confirm))))
            .chain(entries)
            .chain(self.commands.iter().cloned().map(Action::Decide))
    }

    /// Each seal that the open log of `node` could get now.
    fn seals(&self, node: &ModelTm) -> impl Iterator<Item = Command> {
        self.lms.open_log(node.me()).into_iter().flat_map(move |log| {
            (self.decided_length(node)..=self.live_length(node)).map(move |length| {
                let is_in_log = length > 0 && node.own_copy().entry(length).generation == log.generation;
                Command::Seal { log, end: is_in_log.then(|| node.own_copy().position(length)) }
            })
        })
    }
}

impl LeaseModel {
    fn give(&self, state: &State, to: TmId, input: &Hashed<Input>) -> Option<State> {
        let step = self.nodes.step(&state.nodes[to.index()], input)?;
        let mut next = state.clone();
        next.nodes[to.index()] = step.server.clone();
        next.give_ups_left -= u8::from(matches!(**input, Input::GiveUpGrants));
        next.evictions_left -= u8::from(matches!(**input, Input::Evict));
        step.sent.iter().for_each(|command| command.add_to(&mut next.commands));
        next.note_scans(&state.nodes[to.index()], &step.server);
        if let Input::View(_) = **input {
            next.views.retain(|sent| sent.0 != to || self.nodes.step(&step.server, &report(sent)).is_some());
        }
        Some(next)
    }

    fn decide(&self, state: &State, command: &Hashed<Command>) -> Option<State> {
        let step = self.lms.step(&state.lms, command)?;
        let mut next = State { lms: step.server.clone(), ..state.clone() };
        if let Command::Seal { .. } = **command {
            next.seals_left = next.seals_left.saturating_sub(1);
            command.add_to(&mut next.commands);
        }
        let latest = next.lms.table.revision();
        next.views.retain(|sent| ((latest.0 - sent.1.revision.0) as usize) < self.size.views);
        next.views.extend(step.sent.iter().cloned());
        Some(next)
    }
}

fn report(sent: &Hashed<(TmId, LeaseView)>) -> Hashed<Input> {
    Hashed::new(Input::View(sent.1.clone()))
}

impl Model for LeaseModel {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let tm_count = self.size.scripts.len();
        let lms = Lms::new(tm_count);
        let node = |tm| Hashed::new(ModelTm::new(tm, lms.table.view(tm)));
        vec![State {
            nodes: (0..).map(TmId).take(tm_count).map(node).collect(),
            lms: Hashed::new(lms),
            commands: Vec::new(),
            views: Vec::new(),
            scans: BTreeMap::new(),
            seals_left: self.size.seals,
            give_ups_left: self.size.give_ups,
            evictions_left: self.size.evictions,
        }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        self.expanded.fetch_add(1, Ordering::Relaxed);
        actions.extend(state.deliveries());
        for (node, script) in state.nodes.iter().zip(self.size.scripts) {
            let inputs = [
                script.get(node.submitted).copied().map(Input::Transaction),
                (state.give_ups_left > 0).then_some(Input::GiveUpGrants),
                (state.evictions_left > 0).then_some(Input::Evict),
            ];
            actions.extend(
                inputs.into_iter().flatten().map(|input| Action::Give(node.me(), Hashed::new(input))),
            );
            if state.seals_left > 0 {
                actions.extend(state.seals(node).map(Hashed::new).map(Action::Decide));
            }
        }
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        match action {
            Action::Give(to, input) => self.give(state, to, &input),
            Action::Report(sent) => self.give(state, sent.0, &report(&sent)),
            Action::Decide(command) => self.decide(state, &command),
        }
    }

    fn properties(&self) -> Vec<Property<Self>> {
        properties::at(self.size)
    }
}

fn check(size: Size) {
    let model = LeaseModel { size, nodes: Cache::new(), lms: Cache::new(), expanded: AtomicUsize::new(0) };
    super::check(model, |model| &model.expanded);
}

#[test]
fn a_seal_and_a_grant_given_up() {
    check(Size {
        scripts: &[&["a", "ab"], &["a"]],
        seals: 1,
        give_ups: 1,
        views: usize::MAX,
        ..Size::default()
    });
}

#[test]
fn opposite_orders_and_an_eviction() {
    check(Size { scripts: &[&["a", "ab"], &["b", "a"]], evictions: 1, views: 2, ..Size::default() });
}

#[test]
fn three_tms() {
    check(Size { scripts: &[&["a"], &["ab"], &["b"]], views: 2, ..Size::default() });
}

#[test]
fn a_scan_a_seal_and_a_grant_given_up() {
    check(Size { scripts: &[&["a", SCAN], &["ab"]], seals: 1, give_ups: 1, views: 2, ..Size::default() });
}

#[test]
fn a_scan_beside_writes_outside_and_in_its_range() {
    check(Size { scripts: &[&[SCAN], &["b", "a", "a"]], views: usize::MAX, ..Size::default() });
}

#[test]
fn two_scans_and_a_writer() {
    check(Size { scripts: &[&[SCAN], &["ab"], &[SCAN]], views: 2, ..Size::default() });
}

#[test]
#[ignore = "takes minutes unless built for release"]
fn opposite_orders_a_seal_and_a_grant_given_up() {
    check(Size { scripts: &[&["a", "ab"], &["b", "a"]], seals: 1, give_ups: 1, views: 2, ..Size::default() });
}
