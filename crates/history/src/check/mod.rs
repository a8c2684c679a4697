//! Decides strict serializability, in time O(n log n) and with no recursion.
//!
//! From values alone the question is NP-complete. The store therefore gives a witness: the version of
//! each write, and the writer behind each read. It is tested, and never trusted.
//!
//! 1. [`witness`] holds each read against what its writer was asked to write, and orders the writes of
//!    each key by version.
//! 2. [`order`] draws a graph of what must come before what, by that witness and by real time.
//! 3. [`cycle`] looks for a cycle in it, and [`explain`] puts a short one in words.
//!
//! **No bad history passes.** With no cycle, run the transactions in any order that follows the graph.
//! Each read then comes after its writer and before the key's next write, so it finds the value that
//! step 1 compared. That order is a proof, wherever the versions came from.
//!
//! **No good history with a truthful witness fails**, since its real order follows every edge.
//!
//! A transaction of unknown outcome took effect if a committed read saw it. Otherwise it is left out,
//! which is safe because no answer depends on a write that nobody read.

mod cycle;
mod explain;
mod order;
mod witness;

use crate::history::Fate;
use crate::{History, Verdict};

impl History {
    /// Decides whether one order of the transactions explains every answer and respects real time.
    pub fn check(&self) -> Verdict {
        let mut verdict = Verdict::new(self.torn_line);
        for call in self.calls.values() {
            match call.fate() {
                Fate::Committed { .. } => verdict.committed += 1,
                Fate::Aborted => verdict.aborted += 1,
                Fate::Unknown => verdict.unknown += 1,
            }
        }
        // Edges drawn from a false witness would blame the wrong transactions.
        if let Some(witness) = witness::test(self, &mut verdict) {
            let order = order::draw(self, witness);
            for knot in cycle::knots(&order) {
                verdict.report(|| explain::cycle(self, &cycle::short_cycle(&order, &knot)));
            }
        }
        verdict
    }
}
