//! Splits a transaction among partitions, and puts their votes together again.
//!
//! The outcome is the one that a single partition would have come to: of several failures, the first.

use crate::tm::format::Vote;
use crate::tm::leases::lease_on_ranges;
use crate::{
    AbortCause, Claim, ClaimAction, Condition, Item, Key, KeyRange, Outcome, PartitionId, Placement, Summary,
    Transaction, Version, limits,
};

fn has_range(placement: &Placement, partition: PartitionId, range: &KeyRange) -> bool {
    placement.of_range(range).is_none_or(|only| only == partition)
}

fn has_condition(placement: &Placement, partition: PartitionId, condition: &Condition) -> bool {
    match condition {
        Condition::Key(key, _) => placement.of_key(key) == partition,
        Condition::Range(range, _) => has_range(placement, partition, range),
    }
}

/// What `partition` has to do for `whole`. The part names at least one key.
pub(super) fn part(placement: &Placement, partition: PartitionId, whole: &Transaction) -> Transaction {
    let is_here = |key: &&Key| placement.of_key(key) == partition;
    let own = |keys: &[Key]| keys.iter().filter(is_here).cloned().collect();
    let own_claim = |claim: &Claim| {
        let action = match &claim.action {
            ClaimAction::Write(keys) => ClaimAction::Write(own(keys)),
            ClaimAction::Drop(keys) => ClaimAction::Drop(own(keys)),
            other => other.clone(),
        };
        Claim { action, ..*claim }
    };
    let conditions = whole.conditions.iter().filter(|it| has_condition(placement, partition, it));
    let mut part = Transaction {
        conditions: conditions.cloned().collect(),
        reads: own(&whole.reads),
        writes: whole.writes.iter().filter(|(key, _)| is_here(&key)).cloned().collect(),
        scan: whole.scan.clone().filter(|it| whole.is_read_only() && has_range(placement, partition, it)),
        claim: whole.claim.as_ref().map(own_claim),
    };
    if part.keys().next().is_none() {
        part.reads.push(lease_on_ranges(partition));
    }
    part
}

/// The outcome of `whole`, from the vote of every partition that it needs.
pub(super) fn outcome(placement: &Placement, whole: &Transaction, votes: &[(PartitionId, Vote)]) -> Outcome {
    let as_of = votes.iter().map(|(_, vote)| vote.version).max().unwrap_or_default();
    let result = match failed_condition(placement, whole, votes) {
        Some(cause) => Err(cause),
        None => reads(placement, whole, votes),
    };
    match result {
        Ok(reads) => {
            let version = (!whole.is_read_only()).then_some(Version(as_of.0 + 1));
            Outcome::Committed { reads, version, as_of }
        }
        Err(cause) => Outcome::Aborted { cause, as_of },
    }
}

fn failed_condition(
    placement: &Placement,
    whole: &Transaction,
    votes: &[(PartitionId, Vote)],
) -> Option<AbortCause> {
    // For each partition, how many of its conditions have gone by, and its summaries that are still to come.
    let mut places: Vec<_> = votes.iter().map(|(_, vote)| (0, vote.summaries.iter())).collect();
    for (index, condition) in (0..).zip(&whole.conditions) {
        let (mut has_failed, mut total) = (false, Summary::default());
        let shares = votes.iter().zip(&mut places);
        for ((_, vote), (passed, summaries)) in
            shares.filter(|it| has_condition(placement, it.0.0, condition))
        {
            has_failed |= matches!(vote.result, Err((AbortCause::ConditionFailed { index, .. }, _)) if index == *passed);
            *passed += 1;
            if let Condition::Range(..) = condition {
                total = total.with(*summaries.next().expect("no earlier condition has failed"));
            }
        }
        if has_failed || matches!(condition, Condition::Range(_, expected) if *expected != total) {
            return Some(AbortCause::ConditionFailed { index, condition: condition.clone() });
        }
    }
    None
}

/// The reads, or else the first failure that is not a condition's.
fn reads(
    placement: &Placement,
    whole: &Transaction,
    votes: &[(PartitionId, Vote)],
) -> Result<Vec<Option<Item>>, AbortCause> {
    let (mut failures, mut size_bytes, mut shares) = (Vec::new(), 0, Vec::new());
    for (partition, vote) in votes {
        match &vote.result {
            Ok(reads) => {
                size_bytes += reads.iter().flatten().map(|item| item.value.size_bytes() as u64).sum::<u64>();
                shares.push((*partition, reads.iter()));
            }
            Err((cause @ (AbortCause::Claimed(_) | AbortCause::StoreFull { .. }), _)) => {
                return Err(cause.clone());
            }
            Err((AbortCause::ResultTooLarge { size_bytes: share }, _)) => size_bytes += share,
            Err((cause, write)) => {
                let is_here = |index: &usize| placement.of_key(&whole.writes[*index].0) == *partition;
                failures.push(((0..whole.writes.len()).filter(is_here).nth(*write as usize), cause));
            }
        }
    }
    if size_bytes > limits::RESULT_BYTES as u64 {
        return Err(AbortCause::ResultTooLarge { size_bytes });
    }
    if let Some((_, cause)) = failures.into_iter().min_by_key(|(index, _)| *index) {
        return Err(cause.clone());
    }
    let mut read = |key| {
        let partition = placement.of_key(key);
        let (_, share) =
            shares.iter_mut().find(|(other, _)| *other == partition).expect("the partition has voted");
        share.next().expect("a vote has every read of its part").clone()
    };
    Ok(whole.reads.iter().map(&mut read).collect())
}
