//! The graph of what must come before what.
//!
//! A write points only to the key's next write, and a read only to the first write that it missed: later
//! ones follow by transitivity. Real time would need an edge for nearly every pair of transactions, so it
//! goes through a chain of instants, one for each outcome. A call points to its instant, each instant to
//! the next, and the last instant strictly before a call points to that call.

use petgraph::graph::{DiGraph, NodeIndex};

use super::witness::Witness;
use crate::History;

/// Node `i` is call `i` of the history. The instants come after the calls.
pub(super) type Order = DiGraph<Node, Reason>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Node {
    Transaction,
    Instant,
}

/// Why one transaction must come before another. Each holds the index of its key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reason {
    /// The first read the key as it was before the second's write.
    Missed(u32),
    /// The first found the key absent from a range, before the second's write.
    Phantom(u32),
    /// The second read the first's write.
    Seen(u32),
    /// The second's write has the greater version.
    Overwritten(u32),
    /// The first ended before the second was called.
    RealTime,
}

/// Draws real time and the order of the writes. What each transaction observed is added by its judge.
pub(super) fn draw(history: &History, witness: &Witness) -> Order {
    let calls = history.calls.len();
    let edges = 3 * calls + 2 * history.results.len() + witness.effects.len();
    let mut order = Order::with_capacity(2 * calls, edges);
    for _ in 0..calls {
        order.add_node(Node::Transaction);
    }
    draw_real_time(&mut order, history);
    for [earlier, later] in witness.effects.array_windows().filter(|[one, other]| one.key == other.key) {
        order.add_edge(earlier.writer.into(), later.writer.into(), Reason::Overwritten(later.key));
    }
    order
}

fn draw_real_time(order: &mut Order, history: &History) {
    let calls = || history.calls.values().enumerate().map(|(index, call)| (NodeIndex::new(index), call));
    let mut ends: Vec<_> = calls().filter_map(|(node, call)| Some((call.ran_by_ns?, node))).collect();
    ends.sort_unstable();

    let mut previous = None;
    for (_, node) in &mut ends {
        let instant = order.add_node(Node::Instant);
        order.add_edge(*node, instant, Reason::RealTime);
        if let Some(previous) = previous.replace(instant) {
            order.add_edge(previous, instant, Reason::RealTime);
        }
        *node = instant;
    }
    let instants = ends;
    for (node, call) in calls() {
        let earlier = instants.partition_point(|&(at_ns, _)| at_ns < call.at_ns);
        if let Some(&(_, instant)) = instants[..earlier].last() {
            order.add_edge(instant, node, Reason::RealTime);
        }
    }
}
