//! Finds the cycles of the order graph, and picks short ones to show.
//!
//! Whether there is a cycle is decided exactly. The shortest one would take quadratic time to find, so a
//! bounded number of searches look for a short one.

use std::collections::VecDeque;

use foldhash::{HashMap, HashMapExt};
use petgraph::algo::{kosaraju_scc, toposort};
use petgraph::graph::NodeIndex;
use petgraph::visit::EdgeRef;

use super::order::{Node, Order, Reason};
use crate::limits;

/// Call `from` must come before call `to`.
#[derive(Clone, Copy)]
pub(super) struct Dependency {
    pub(super) from: usize,
    pub(super) to: usize,
    pub(super) reason: Reason,
}

/// The strongly connected components that hold a cycle, each sorted, earliest call first.
pub(super) fn knots(order: &Order) -> Vec<Vec<NodeIndex>> {
    // The search for components allocates for every node, which a good history is spared. Both are
    // iterative, unlike petgraph's `tarjan_scc` and `is_cyclic_directed`.
    if toposort(order, None).is_ok() {
        return Vec::new();
    }
    let mut knots = kosaraju_scc(order);
    knots.retain(|knot| knot.len() > 1);
    assert!(!knots.is_empty(), "no transaction has an edge to itself");
    knots.iter_mut().for_each(|knot| knot.sort_unstable());
    knots.sort_unstable();
    knots
}

/// A short cycle within one of the [`knots`].
pub(super) fn short_cycle(order: &Order, knot: &[NodeIndex]) -> Vec<Dependency> {
    // The first transaction may be a bystander, which merely ran between two that are at fault. A cycle
    // through it passes through them too, and a search from one of those leaves it out.
    let first = shortest_through(order, knot, knot[0]);
    let others = first.iter().skip(1).take(limits::CYCLE_SEARCHES);
    let mut shortest = first.clone();
    for step in others {
        if shortest.len() == 2 {
            break;
        }
        let cycle = shortest_through(order, knot, NodeIndex::new(step.from));
        if cycle.len() < shortest.len() {
            shortest = cycle;
        }
    }
    shortest
}

/// A breadth-first search in which instants add no length.
fn shortest_through(order: &Order, knot: &[NodeIndex], start: NodeIndex) -> Vec<Dependency> {
    // For each node reached: the last transaction on the way to it, and the reason of the last edge.
    let mut arrivals = HashMap::new();
    let mut queue = VecDeque::from([(start, start)]);
    while !arrivals.contains_key(&start) {
        let (node, transaction) = queue.pop_front().expect("every node of a knot is on a cycle");
        for edge in order.edges(node) {
            let next = edge.target();
            if arrivals.contains_key(&next) || knot.binary_search(&next).is_err() {
                continue;
            }
            arrivals.insert(next, (transaction, *edge.weight()));
            match order[next] {
                Node::Transaction => queue.push_back((next, next)),
                Node::Instant => queue.push_front((next, transaction)),
            }
        }
    }

    let mut steps = Vec::new();
    let mut to = start;
    while steps.is_empty() || to != start {
        let (from, reason) = arrivals[&to];
        steps.push(Dependency { from: from.index(), to: to.index(), reason });
        to = from;
    }
    steps.reverse();
    skip_overwrites(steps)
}

/// Whoever precedes a write of a key precedes its later writes too, so those between need no mention.
fn skip_overwrites(mut steps: Vec<Dependency>) -> Vec<Dependency> {
    let continues = |before: &Dependency, step: &Dependency| match before.reason {
        Reason::Missed(key) | Reason::Phantom(key) | Reason::Overwritten(key) => {
            step.reason == Reason::Overwritten(key)
        }
        Reason::Seen(_) | Reason::RealTime => false,
    };
    // A series of overwrites must not be split by the place where the list happens to begin.
    if let Some(before) = steps.array_windows().position(|[before, step]| !continues(before, step)) {
        steps.rotate_left(before + 1);
    }
    steps.dedup_by(|step, before| {
        let merge = continues(before, step) && before.from != step.to;
        if merge {
            before.to = step.to;
        }
        merge
    });
    let earliest = (0..steps.len()).min_by_key(|&index| steps[index].from).unwrap_or(0);
    steps.rotate_left(earliest);
    steps
}
