//! Decides strict serializability, with no search and no recursion.
//!
//! From values alone the question is NP-complete. The store therefore gives a witness: the version of
//! each write, the writer behind each read, and the `as_of` of each outcome. It is tested, and never
//! trusted.
//!
//! 1. [`witness`] holds each item against what its writer was asked to write, and learns the versions.
//! 2. [`timeline`] replays the writes of each key in the order of their versions.
//! 3. [`judge`] holds every read, scan, condition and add against what the replay has at its `as_of`, and
//!    places it between two writes in the graph that [`order`] draws from versions and real time.
//! 4. [`cycle`] looks for a cycle in that graph, and [`explain`] puts a short one in words.
//! 5. [`watches`] holds what each watch has delivered against the replay.
//!
//! **No bad history passes with nothing unverified.** With no cycle, run the transactions in any order
//! that follows the graph. Each then comes between the two writes of a key where step 3 placed it, so it
//! finds what was compared there. That order is a proof, wherever the versions came from.
//!
//! **No good history with a truthful witness fails**, since its real order follows every edge.
//!
//! A transaction of unknown outcome is in the replay if an item names it. Any other is left out, but it
//! may have taken effect all the same. An answer that differs from the replay in a way that such an
//! [`unseen`] write could cause is counted as unverified. The edges hold wherever those writes fall.

mod cycle;
mod explain;
mod judge;
mod order;
mod range_index;
mod state;
mod timeline;
mod unseen;
mod watches;
mod witness;

use self::timeline::Timelines;
use crate::history::Fate;
use crate::{History, Verdict};

impl History {
    /// Decides whether one order of the transactions explains every answer and respects real time.
    pub fn check(&self) -> Verdict {
        self.with_ranges_spelled_out().judge()
    }

    fn judge(&self) -> Verdict {
        let mut verdict = Verdict::new(self.torn_line);
        for call in self.calls.values() {
            match call.fate {
                Fate::Committed { .. } => verdict.committed += 1,
                Fate::Aborted { .. } | Fate::NeverRan => verdict.aborted += 1,
                Fate::Unknown => verdict.unknown += 1,
            }
        }
        // Each stage needs the one before it to hold, or it would blame the wrong transactions.
        let Some(witness) = witness::test(self, &mut verdict) else { return verdict };
        let timelines = Timelines::replay(self, &witness);
        let mut order = order::draw(self, &witness);
        let misplaced = judge::test(self, &witness, &timelines, &mut order, &mut verdict);
        if verdict.is_strictly_serializable() {
            for knot in cycle::knots(&order) {
                verdict.report(|| explain::cycle(self, &cycle::short_cycle(&order, &knot)));
            }
        }
        // A false `as_of` is often the mere symptom of an anomaly, which a cycle names better.
        if verdict.is_strictly_serializable() {
            verdict.adopt_violations(misplaced);
        }
        if verdict.is_strictly_serializable() {
            watches::test(self, &witness, &timelines, &mut verdict);
        }
        verdict
    }
}
