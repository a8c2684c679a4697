//! Three replicas, a writer, and competing sealers of the writer's log.
//!
//! A disk flushes at once, or stalls and loses every later write in a crash. A flush that is only slow
//! needs no state of its own: all that waits for it is an answer, and the network delays those anyway.

mod node;
mod properties;
mod state;

use std::sync::atomic::{AtomicUsize, Ordering};

use stateright::{Model, Property};

use self::node::{Input, Message, ModelTm, TM_COUNT};
use self::state::{Action, SealModel, Size, State};
use super::cache::{Cache, Hashed};
use super::lms::Lms;
use crate::TmId;
use crate::level::Level;

impl Model for SealModel {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        vec![State {
            nodes: [0, 1, 2].map(|tm| Hashed::new(ModelTm::new(TmId(tm), self.size.slow_disks))),
            lms: Hashed::new(Lms::new(TM_COUNT, Level::FIRST)),
            network: Vec::new(),
            crashes_left: self.size.crashes,
            timeouts_left: self.size.timeouts,
            timely_reads: 0,
        }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        self.expanded.fetch_add(1, Ordering::Relaxed);
        let own_inputs = state.nodes.iter().flat_map(|node| {
            self.own_inputs(state, node).map(|input| Action::Give(node.tm.members.me, Hashed::new(input)))
        });
        let deliveries = state.network.iter().map(|message| match &**message {
            Message::ToTm(to, input) => Action::Give(*to, input.clone()),
            Message::ToLms(command) => Action::Decide(command.clone()),
        });
        for action in own_inputs.chain(deliveries) {
            if let Action::Give(to, input) = &action
                && state.crashes_left > 0
            {
                actions.push(Action::GiveAndStall(*to, input.clone()));
            }
            actions.push(action);
        }
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        match action {
            Action::Give(to, input) => self.give(state, to, &input, false),
            Action::GiveAndStall(to, input) => self.give(state, to, &input, true),
            Action::Decide(command) => self.decide(state, &command),
        }
    }

    fn properties(&self) -> Vec<Property<Self>> {
        properties::at(self.size)
    }
}

fn check(size: Size) {
    let model = SealModel {
        size,
        nodes: Cache::new(),
        lms: Cache::new(),
        stall: Hashed::new(Input::Stall),
        expanded: AtomicUsize::new(0),
    };
    super::search::check(model, |model| &model.expanded);
}

#[test]
fn two_rivals_and_a_crash() {
    check(Size { entries: 2, sealers: &[1, 2], crashes: 1, ..Size::default() });
}

#[test]
fn batches_that_are_refused_and_sent_again() {
    check(Size { entries: 2, sealers: &[1], refusals: true, ..Size::default() });
}

#[test]
fn the_writer_as_a_rival_on_slow_disks() {
    check(Size { entries: 1, sealers: &[0, 1], crashes: 1, slow_disks: true, ..Size::default() });
}

#[test]
fn a_timeout() {
    check(Size { entries: 1, sealers: &[1], timeouts: 1, refusals: true, ..Size::default() });
}

#[test]
fn the_next_log() {
    check(Size { entries: 1, sealers: &[1], crashes: 1, reopens: true, refusals: true, ..Size::default() });
}

#[test]
fn a_read() {
    check(Size { entries: 1, reads: 1, sealers: &[1], ..Size::default() });
}

#[test]
#[ignore = "takes minutes unless built for release"]
fn largest_two_rivals_a_crash_and_the_next_log() {
    check(Size { entries: 2, sealers: &[1, 2], crashes: 1, reopens: true, ..Size::default() });
}
