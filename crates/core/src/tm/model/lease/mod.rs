//! TMs that compete for the leases on two keys, and on a range with one of them in it.
//!
//! Replication is taken as the seal model finds it: an entry is committed and a round confirmed only
//! before its log's seal, and a seal keeps every committed entry and any number of the others.

mod node;
mod properties;
mod range_leases;
mod scans;
mod script;
mod state;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};

use stateright::{Model, Property};

use self::node::{Input, ModelTm};
use self::script::{CLEAR, SCAN};
use self::state::{Action, LeaseModel, Size, State, report};
use super::cache::{Cache, Hashed};
use super::lms::Lms;
use crate::TmId;

impl Model for LeaseModel {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let tm_count = self.size.scripts.len();
        let lms = Lms::new(tm_count, self.size.level());
        let node = |tm| Hashed::new(ModelTm::new(tm, lms.table.view(tm), self.size.level()));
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
    super::search::check(model, |model| &model.expanded);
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
#[ignore = "it is among the slowest tests"]
fn opposite_orders_and_an_eviction() {
    check(Size { scripts: &[&["a", "ab"], &["b", "a"]], evictions: 1, views: 2, ..Size::default() });
}

#[test]
#[ignore = "it is among the slowest tests"]
fn three_tms() {
    check(Size { scripts: &[&["a"], &["ab"], &["b"]], views: 2, ..Size::default() });
}

#[test]
#[ignore = "it is among the slowest tests"]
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
fn a_key_is_carved_out_of_a_range_lease_and_taken_back() {
    check(Size { scripts: &[&[CLEAR, "a", CLEAR], &["a"]], views: 2, ..Size::default() });
}

#[test]
#[ignore = "it is among the slowest tests"]
fn rival_range_leases_a_seal_and_a_grant_given_up() {
    check(Size { scripts: &[&[CLEAR], &["a", CLEAR]], seals: 1, give_ups: 1, views: 2, ..Size::default() });
}

#[test]
#[ignore = "it is among the slowest tests"]
fn a_range_lease_and_an_eviction() {
    check(Size { scripts: &[&[CLEAR, "ab"], &["a", "b"]], evictions: 1, views: 2, ..Size::default() });
}

#[test]
#[ignore = "takes minutes unless built for release"]
fn largest_opposite_orders_a_seal_and_a_grant_given_up() {
    check(Size { scripts: &[&["a", "ab"], &["b", "a"]], seals: 1, give_ups: 1, views: 2, ..Size::default() });
}
