//! The step with which a transaction waits in line after a conflict.

use std::collections::BTreeSet;

use super::Workspace;
use crate::{AbortCause, ClaimAction, Condition, Key, Transaction};

/// The most bytes of keys and values that a turn reads, so that it is forwarded and moves no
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
        // Transactions that contend for a range, such as the head of a queue, line up at its first key.
        let contested = match cause {
            AbortCause::Claimed(key)
            | AbortCause::ConditionFailed { condition: Condition::Key(key, _), .. } => Some(key),
            AbortCause::ConditionFailed { condition: Condition::Range(range, _), .. } => Some(range.start()),
            _ => None,
        };
        let is_written = |key: &&Key| match self.has_writes() {
            true => self.writes.contains_key(*key) || self.ranges.keys().any(|range| range.start() == *key),
            // An attempt that ends at a read has not come to its writes.
            false => self.turn_keys.contains(key),
        };
        // A turn reads every key that it claims, so the commit comes to that key's partition and drops the claim.
        let value_bytes =
            |key| self.reads.get(key).and_then(Option::as_ref).map_or(0, |item| item.value.size_bytes());
        let (written, only_read): (Vec<_>, Vec<_>) = self.reads.keys().partition(is_written);
        let reads =
            fitting(contested.into_iter().chain(written).chain(only_read).map(|key| (key, value_bytes(key))));
        let (written, has_keys) = (reads.iter().filter(is_written).cloned().collect(), !reads.is_empty());
        let mut step = Transaction { reads, ..self.next_attempt().step(ClaimAction::Write(written)) };
        step.extensions_mut().is_turn = true;
        has_keys.then_some(step)
    }

    /// Another attempt without claims, if this is one. One conflict is more often chance than contention.
    pub fn second_try(&self) -> Option<Self> {
        (!self.takes_claims()).then(|| Workspace { attempt: 0, ..self.next_attempt() })
    }

    /// The turn for `key`, if this first attempt has read nothing yet and had better wait in line at once. The attempt then
    /// counts as the second.
    pub fn early_turn_step(&mut self, key: &Key) -> Option<Transaction> {
        (!self.takes_claims() && self.reads.is_empty() && self.ranges.is_empty()).then(|| {
            self.attempt += 1;
            let mut step = self.step(ClaimAction::Write(vec![key.clone()])).read(key);
            step.extensions_mut().is_turn = true;
            step
        })
    }

    /// Takes note that this attempt is about to send its turn `step`, which may leave claims even if no answer comes.
    pub fn begin_turn(&mut self, step: &Transaction) {
        self.turn_keys = step.claim.iter().flat_map(|claim| claim.action.keys()).cloned().collect();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Age, Test};

    /// A claim on a key that the next attempt writes under another name would outlast that attempt's commit.
    #[test]
    fn a_turn_claims_only_keys_that_it_reads() {
        let mut workspace = Workspace::optimistic(Age(Default::default()));
        workspace.handle_read(Transaction::new().read("next").read("price"), vec![None, None]);
        ["next", "order/42"].into_iter().for_each(|key| workspace.handle_write(key.into(), Some(1.into())));
        let cause =
            AbortCause::ConditionFailed { index: 0, condition: Condition::Key("next".into(), Test::Absent) };
        let step = workspace.turn_step(&cause).unwrap();
        assert_eq!(step.reads, ["next", "price"].map(Key::from));
        assert_eq!(step.claim.unwrap().action, ClaimAction::Write(vec!["next".into()]));
    }
}
