//! Ends every intent of a salvage, as its participant would have once it had asked the home partition.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::salvaged::Salvaged;
use crate::tm::format::{Decision, DecisionRecord, Intent, TwoPhaseChange, TwoPhaseKey, TwoPhaseRecord};
use crate::tm::state::Store;
use crate::tm::two_phase::keeping;
use crate::{PartitionId, TmId, Version};

pub(super) fn end_all(partitions: &mut BTreeMap<PartitionId, Salvaged>) {
    let records = partitions.values().flat_map(|salvaged| salvaged.store.two_phase_records());
    let decisions = BTreeMap::from_iter(records.filter_map(|record| match record {
        TwoPhaseRecord::Decided(decided) => Some((decided.attempt, decided.clone())),
        _ => None,
    }));
    for (&partition, Salvaged { store, committed_intents, dropped_intents, .. }) in partitions {
        for (_, voted_at, record) in store.two_phase().clone().iter() {
            // The intent of a pause belongs to no transaction that writes.
            let TwoPhaseRecord::Intent(intent) = record else { continue };
            if intent.written_keys().next().is_none() && intent.range_deletes().is_empty() {
                continue;
            }
            let decided = decisions.get(&intent.attempt);
            let is_committed =
                decided.is_some_and(|decided| finish(store, partition, (intent, voted_at), decided));
            *(if is_committed { &mut *committed_intents } else { &mut *dropped_intents }) += 1;
        }
    }
}

/// Applies what `decided` makes of an intent, and returns whether its transaction has committed.
fn finish(
    store: &mut Store,
    partition: PartitionId,
    (intent, voted_at): (&Intent, Version),
    decided: &DecisionRecord,
) -> bool {
    let decision = Decision::of(&decided.outcome.outcome);
    let group = decided
        .group
        .as_ref()
        .map(|all| Vec::from_iter(all.iter().filter(|it| it.partition == partition).cloned()));
    // An intent above the decision is that of a late Prepare. Without a quorum, so may be one whose keys have later writes.
    let mut written = Vec::from_iter(intent.writes.iter().map(|(key, _)| (key, decision.version())));
    written.extend(group.iter().flatten().flat_map(|it| it.writes.iter().map(|(key, _)| (key, it.version))));
    let is_overtaken =
        written.into_iter().any(|(key, version)| store.get(key).is_some_and(|item| item.version >= version));
    let kept = keeping(intent, &decided.outcome);
    if voted_at > decision.as_of || is_overtaken || !(decision.is_commit || kept.is_some()) {
        return false;
    }
    let (key, version) =
        (TwoPhaseKey::Intent(intent.attempt), store.applied().version().max(decision.version()));
    let change = |record, commit, group| TwoPhaseChange { place: 0, version, key, record, commit, group };
    if let Some(kept) = kept {
        store.apply_unlogged(TmId(0), change(Some(TwoPhaseRecord::Intent(Arc::new(kept))), None, None));
    }
    store.apply_unlogged(TmId(0), change(None, Some(Decision { is_commit: true, ..decision }), group));
    decision.is_commit
}
