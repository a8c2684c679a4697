//! The graph of what must come before what. Its size is linear in the history.
//!
//! A write points only to the key's next write, and a read only to the first write that it missed: later
//! ones follow by transitivity. Real time would need an edge for nearly every pair of transactions, so it
//! goes through a chain of instants, one for each commit. A commit points to its instant, each instant to
//! the next, and the last instant strictly before a call points to that call.

use petgraph::graph::{DiGraph, NodeIndex};

use super::witness::{Observation, Witness};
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
    /// The second read the first's write.
    Seen(u32),
    /// The second's write has the greater version.
    Overwritten(u32),
    /// The first committed before the second was called.
    RealTime,
}

pub(super) fn draw(history: &History, witness: Witness) -> Order {
    let calls = history.calls.len();
    let edges = 3 * calls + 2 * witness.reads.len() + witness.writes.len();
    let mut order = Order::with_capacity(2 * calls, edges);
    for _ in 0..calls {
        order.add_node(Node::Transaction);
    }
    draw_real_time(&mut order, history);
    draw_keys(&mut order, history, witness);
    order
}

fn draw_real_time(order: &mut Order, history: &History) {
    let calls = || history.calls.values().enumerate().map(|(index, call)| (NodeIndex::new(index), call));
    let mut commits: Vec<_> =
        calls().filter_map(|(node, call)| Some((call.committed_at_ns()?, node))).collect();
    commits.sort_unstable();

    let mut previous = None;
    for (_, node) in &mut commits {
        let instant = order.add_node(Node::Instant);
        order.add_edge(*node, instant, Reason::RealTime);
        if let Some(previous) = previous.replace(instant) {
            order.add_edge(previous, instant, Reason::RealTime);
        }
        *node = instant;
    }
    let instants = commits;
    for (node, call) in calls() {
        let earlier = instants.partition_point(|&(at_ns, _)| at_ns < call.at_ns);
        if let Some(&(_, instant)) = instants[..earlier].last() {
            order.add_edge(instant, node, Reason::RealTime);
        }
    }
}

fn draw_keys(order: &mut Order, history: &History, witness: Witness) {
    let mut link = |from: u32, to: u32, reason| order.add_edge(from.into(), to.into(), reason);
    let mut first_writers = vec![None; history.keys.len()];
    let mut next_writers = vec![None; history.writes.len()];
    for effects in witness.writes.chunk_by(|one, other| one.key == other.key) {
        first_writers[effects[0].key as usize] = Some(effects[0].source.writer);
        for [earlier, later] in effects.array_windows() {
            next_writers[earlier.source.write as usize] = Some(later.source.writer);
            link(earlier.source.writer, later.source.writer, Reason::Overwritten(later.key));
        }
    }
    for Observation { reader, key, source } in witness.reads {
        let missed = match source {
            Some(source) => {
                link(source.writer, reader, Reason::Seen(key));
                next_writers[source.write as usize]
            }
            None => first_writers[key as usize],
        };
        if let Some(writer) = missed.filter(|&writer| writer != reader) {
            link(reader, writer, Reason::Missed(key));
        }
    }
}
