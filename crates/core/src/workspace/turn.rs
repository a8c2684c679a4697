//! The step with which a transaction waits in line after a conflict.

use std::collections::BTreeSet;

use super::Workspace;
use crate::{AbortCause, ClaimAction, Condition, Key, Transaction};

/// The most bytes of keys that a turn writes, and of keys and values that it reads, so that it is forwarded and moves no
/// lease. The next attempt claims the rest as it reads them.
const TURN_BYTES: usize = 16 << 10;

/// The keys of `sized` without repeats and in order, as far as their sizes fit into a turn.
fn fitting<'a>(sized: impl Iterator<Item = (&'a Key, usize)>) -> Vec<Key> {
    let mut total_bytes = 0;
    let fits = |(key, value_bytes): &(&Key, usize)| {
        total_bytes += key.footprint_bytes() + value_bytes;
        total_bytes <= TURN_BYTES
    };
    BTreeSet::from_iter(sized.take_while(fits).map(|(key, _)| key)).into_iter().cloned().collect()
}

impl Workspace {
    /// The first step of the [next attempt](Self::next_attempt), after this one has lost for `cause`. It claims the keys of
    /// this attempt, waits until no older transaction is ahead on them, and reads them. There is none if the attempt has no
    /// keys.
    ///
    /// If the step commits, its response goes to the next attempt's [`handle_response`](Self::handle_response). If it is
    /// aborted as [claimed](AbortCause::Claimed), the transaction keeps its place, and sends the step again.
    pub fn turn_step(&self, cause: &AbortCause) -> Option<Transaction> {
        let contested = match cause {
            AbortCause::Claimed(key)
            | AbortCause::ConditionFailed { condition: Condition::Key(key, _), .. } => Some(key),
            _ => None,
        };
        // An attempt that ends at a read has not come to its writes.
        let written = self.writes.keys().chain(self.turn_keys.iter().filter(|_| self.writes.is_empty()));
        let written = contested.filter(|key| self.writes.contains_key(*key)).into_iter().chain(written);
        let written = fitting(written.map(|key| (key, 0)));

        let value_bytes =
            |key| self.reads.get(key).and_then(Option::as_ref).map_or(0, |item| item.value.size_bytes());
        let read =
            contested.filter(|key| !self.writes.contains_key(*key)).into_iter().chain(self.reads.keys());
        let reads = fitting(read.map(|key| (key, value_bytes(key))));

        let has_keys = !written.is_empty() || !reads.is_empty();
        let mut step = Transaction { reads, ..self.next_attempt().step(ClaimAction::Write(written)) };
        step.extensions_mut().is_turn = true;
        has_keys.then_some(step)
    }

    /// Takes note that this attempt is about to send its turn `step`, which may leave claims even if no answer comes.
    pub fn begin_turn(&mut self, step: &Transaction) {
        self.turn_keys = step.claim.iter().flat_map(|claim| claim.action.keys()).cloned().collect();
    }
}
