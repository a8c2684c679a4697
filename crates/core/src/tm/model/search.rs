//! What both models share: the TM that they start from, and the search of all their states.

use std::fmt::Debug;
use std::hash::Hash;
use std::sync::atomic::{AtomicUsize, Ordering};

use stateright::{Checker, Expectation, HasDiscoveries, Model};

use crate::TmId;
use crate::lease::Nonce;
use crate::limits::Limits;
use crate::tm::node::{Node, Settings};

pub(super) const NONCE: Nonce = Nonce(1);

/// A TM with an empty disk. One LM stands for the whole group. It forwards nothing, so that leases move
/// at every chance, and its timeouts are fixed.
pub(super) fn new_tm(me: TmId, tm_count: usize) -> Node {
    let limits = Limits { forward_bytes: 0, hint_bytes: 0, stretch: 1, ..Limits::default() };
    Node::new(Settings {
        me,
        placement: crate::Partitions::single(tm_count).placement().clone(),
        membership: crate::membership::Membership::founding(&crate::Partitions::single(tm_count), 1).into(),
        nonce: NONCE,
        limits,
    })
}

/// Visits every state of `model`, and panics with a schedule if a property fails. `expanded` must count
/// the model's calls of [`Model::actions`].
pub(super) fn check<M>(model: M, expanded: fn(&M) -> &AtomicUsize)
where
    M: Model + Debug + Send + Sync + 'static,
    M::State: Clone + Hash + PartialEq + Send + Sync,
    M::Action: Clone + Debug + PartialEq,
{
    let checker = model.checker().finish_when(HasDiscoveries::AnyFailures).spawn_bfs().join();
    let model = checker.model();
    let expanded = expanded(model).load(Ordering::Relaxed);
    let states = checker.unique_state_count();
    println!("{model:?}: {states} states, depth {}", checker.max_depth());

    let mut discoveries = checker.discoveries();
    let (always, sometimes): (Vec<_>, Vec<_>) =
        model.properties().into_iter().partition(|property| property.expectation == Expectation::Always);
    for property in always {
        if let Some(path) = discoveries.remove(property.name) {
            let steps: Vec<_> = path.into_actions().iter().map(|action| format!("{action:?}")).collect();
            panic!("\"{}\" fails after:\n{}", property.name, steps.join("\n"));
        }
    }
    assert!(checker.is_done() && expanded == states, "only {expanded} of {states} states were explored");
    for property in sometimes {
        assert!(discoveries.contains_key(property.name), "no state has \"{}\"", property.name);
    }
}
