//! Makes the work for each step of a two-phase commit, with the leases that the step needs.

use std::sync::Arc;

use crate::tm::format::{Attempt, Decision, DecisionRecord, TwoPhaseStep, Work};
use crate::tm::leases::lease_on_decisions;
use crate::{Key, PartitionId, Response, Transaction, TransactionId, is_idempotency_record};

/// A step for `home`, the home partition of the transaction `id`.
pub(super) fn for_home(id: TransactionId, home: PartitionId, step: TwoPhaseStep) -> Work {
    Work::step(id, Transaction::new().read(lease_on_decisions(home)), step)
}

/// A step for the home partition of `attempt`.
pub(super) fn at_home(attempt: Attempt, step: TwoPhaseStep) -> Work {
    for_home(attempt.id, attempt.home, step)
}

/// The step that ends the intent of `attempt` on `keys`.
pub(super) fn finish(attempt: Attempt, decision: Option<Decision>, keys: Vec<Key>) -> Work {
    let leases = Transaction { reads: keys, ..Transaction::new() };
    Work::step(attempt.id, leases, TwoPhaseStep::Finish(attempt, decision))
}

/// The step that ends the intent of `attempt` on `keys`, for a single transaction that has ended with `outcome`.
pub(super) fn finish_with(attempt: Attempt, outcome: &Arc<Response>, keys: Vec<Key>) -> Work {
    if !outcome.is_kept() || !keys.iter().any(is_idempotency_record) {
        return finish(attempt, Some(Decision::of(&outcome.outcome)), keys);
    }
    let leases = Transaction { reads: keys, ..Transaction::new() };
    Work::step(attempt.id, leases, TwoPhaseStep::FinishAndKeep(attempt, outcome.clone()))
}

/// The step that carries out `decided` on the intent that has `keys` in `partition`.
pub(super) fn finish_decided(decided: &DecisionRecord, partition: PartitionId, keys: Vec<Key>) -> Work {
    let (attempt, decision) = (decided.attempt, Decision::of(&decided.outcome.outcome));
    let Some(writes) = &decided.group else { return finish_with(attempt, &decided.outcome, keys) };
    let own = writes.iter().filter(|it| it.partition == partition).cloned().collect();
    let leases = Transaction { reads: keys, ..Transaction::new() };
    Work::step(attempt.id, leases, TwoPhaseStep::FinishGroup(attempt, decision, own))
}

/// The leases that the intent of a partition's `part` is finished under.
pub(super) fn keys_of_part(part: &Transaction) -> Vec<Key> {
    let mut keys: Vec<Key> = part.keys().cloned().collect();
    keys.sort_unstable();
    keys.dedup();
    keys
}
