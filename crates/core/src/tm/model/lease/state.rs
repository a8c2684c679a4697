//! The state of the lease model, and how an action changes it.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::AtomicUsize;

use super::node::{Input, ModelTm};
use super::script::{CLEAR, Moment};
use crate::lease::format::{Command, LeaseView};
use crate::level::Level;
use crate::tm::model::cache::{Cache, Hashed};
use crate::tm::model::lms::Lms;
use crate::{TmId, TransactionId};

/// The most that happens in one schedule.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Size {
    /// The transactions of each TM, which come in this order and at any time. A letter is a key,
    /// `SCAN` is a scan, and `CLEAR` is a range delete.
    pub(super) scripts: &'static [&'static [&'static str]],
    pub(super) seals: u8,
    pub(super) give_ups: u8,
    pub(super) evictions: u8,
    /// How many of the latest lease views may still reach a TM. Older ones are lost.
    pub(super) views: usize,
}

impl Size {
    pub(super) fn has_range_leases(&self) -> bool {
        self.scripts.iter().any(|script| script.contains(&CLEAR))
    }

    /// Scans run at the first level, where they recall the leases in their range, as they do whenever a pause fails.
    pub(super) fn level(&self) -> Level {
        if self.has_range_leases() { Level::SECOND } else { Level::FIRST }
    }
}

#[derive(Clone, Hash, PartialEq)]
pub(super) struct State {
    pub(super) nodes: Vec<Hashed<ModelTm>>,
    pub(super) lms: Hashed<Lms>,
    /// Every command ever sent.
    pub(super) commands: Vec<Hashed<Command>>,
    /// The lease views on their way, oldest first. One that its TM would ignore is dropped.
    pub(super) views: Vec<Hashed<(TmId, LeaseView)>>,
    /// How things stood when each scan was last executed in a log that was not sealed.
    pub(super) scans: BTreeMap<TransactionId, Moment>,
    pub(super) seals_left: u8,
    pub(super) give_ups_left: u8,
    pub(super) evictions_left: u8,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Action {
    Give(TmId, Hashed<Input>),
    Report(Hashed<(TmId, LeaseView)>),
    Decide(Hashed<Command>),
}

pub(super) struct LeaseModel {
    pub(super) size: Size,
    pub(super) nodes: Cache<ModelTm>,
    pub(super) lms: Cache<Lms>,
    pub(super) expanded: AtomicUsize,
}

impl fmt::Debug for LeaseModel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.size.fmt(f)
    }
}

impl State {
    /// How many of `node`'s entries are committed or sealed.
    pub(super) fn decided_length(&self, node: &ModelTm) -> u64 {
        node.own_copy().decided().length.max(self.lms.frontier(node.me()).length)
    }

    /// How many of `node`'s entries are decided, or still can be.
    pub(super) fn live_length(&self, node: &ModelTm) -> u64 {
        let last = node.own_copy().last();
        match self.lms.open_log(node.me()) {
            Some(log) if log.generation == last.generation => last.length,
            _ => self.decided_length(node),
        }
    }

    /// Whether `node` writes a log that is not sealed.
    pub(super) fn is_unsealed(&self, node: &ModelTm) -> bool {
        node.tm.log().is_some_and(|log| Some(log) == self.lms.open_log(node.me()))
    }

    /// What happens sooner or later if messages get through, with no timeout and no new transaction.
    pub(super) fn deliveries(&self) -> impl Iterator<Item = Action> {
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
    pub(super) fn seals(&self, node: &ModelTm) -> impl Iterator<Item = Command> {
        self.lms.open_log(node.me()).into_iter().flat_map(move |log| {
            (self.decided_length(node)..=self.live_length(node)).map(move |length| {
                let is_in_log = length > 0 && node.own_copy().entry(length).generation == log.generation;
                Command::Seal { log, end: is_in_log.then(|| node.own_copy().position(length)) }
            })
        })
    }
}

impl LeaseModel {
    pub(super) fn give(&self, state: &State, to: TmId, input: &Hashed<Input>) -> Option<State> {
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

    pub(super) fn decide(&self, state: &State, command: &Hashed<Command>) -> Option<State> {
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

pub(super) fn report(sent: &Hashed<(TmId, LeaseView)>) -> Hashed<Input> {
    Hashed::new(Input::View(sent.1.clone()))
}
