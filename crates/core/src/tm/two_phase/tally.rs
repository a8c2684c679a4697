//! Splits a transaction among partitions, and puts their votes together again.
//!
//! The outcome is the one that a single partition would have come to: of several failures, the first.

use crate::idempotency::leaves_record;
use crate::tm::format::Vote;
use crate::tm::leases::lease_on_ranges;
use crate::{
    AbortCause, Bounds, Claim, ClaimAction, Condition, Details, Extensions, Item, Key, KeyRange, Outcome,
    Page, PartitionId, Placement, Response, Summary, Transaction, Version, limits,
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
        extensions: whole
            .extensions
            .as_ref()
            .map(|_| Box::new(extensions_of_part(placement, partition, whole))),
    };
    if part.keys().next().is_none() {
        part.reads.push(lease_on_ranges(partition));
    }
    part
}

fn extensions_of_part(placement: &Placement, partition: PartitionId, whole: &Transaction) -> Extensions {
    let (all, is_here) = (whole.extensions(), |range: &KeyRange| has_range(placement, partition, range));
    let own_writes =
        (0..whole.writes.len()).filter(|&index| placement.of_key(&whole.writes[index].0) == partition);
    let own_writes = (0..).zip(own_writes);
    let expiries =
        own_writes.clone().filter_map(|(write, index)| Some((write, whole.expiry_of(index)?.clone())));
    let bounds = own_writes.filter_map(|(write, index)| Some(Bounds { write, ..whole.bounds_of(index)? }));
    Extensions {
        range_deletes: all.range_deletes.iter().filter(|it| is_here(it)).cloned().collect(),
        bounds: bounds.collect(),
        expiries: expiries.collect(),
        page: all.page.clone().filter(|query| is_here(&query.range)),
        idempotency_key: None,
        keeps_outcome: whole.record_key().is_some_and(|key| placement.of_key(key) == partition),
        ..*all
    }
}

/// The response to `whole`, from the vote of every partition that it needs.
pub(super) fn response(
    placement: &Placement,
    whole: &Transaction,
    votes: &[(PartitionId, Vote)],
) -> Response {
    let Some(record) = whole.record_key() else { return merged(placement, whole, votes) };
    // The partition of the record looks at nothing else if it finds the record, or has no room for one.
    let keeper = votes.iter().find(|(partition, _)| *partition == placement.of_key(record));
    match keeper.map(|(_, vote)| &vote.result) {
        Some(Err((cause, _))) if leaves_record(cause) => {
            Outcome::Aborted { cause: cause.clone(), as_of: as_of(votes) }.into()
        }
        _ => merged(placement, whole, votes).or_too_large(),
    }
}

fn as_of(votes: &[(PartitionId, Vote)]) -> Version {
    votes.iter().map(|(_, vote)| vote.version).max().unwrap_or_default()
}

fn merged(placement: &Placement, whole: &Transaction, votes: &[(PartitionId, Vote)]) -> Response {
    let (outcome, extensions, mut details) =
        (outcome(placement, whole, votes), whole.extensions(), Details::default());
    let shares = votes.iter().filter_map(|(_, vote)| vote.details.as_deref());
    match &outcome {
        Outcome::Committed { .. } => {
            let pages = shares.clone().filter_map(|share| share.page.as_ref());
            details.page = extensions.page.as_ref().map(|query| Page::merged(query, pages));
            details.deleted =
                shares.clone().filter_map(|share| share.deleted).reduce(|all, share| all + share);
        }
        Outcome::Aborted { .. } if extensions.reads_on_abort => {
            details.reads_at_abort = reads_at_abort(placement, whole, votes);
        }
        Outcome::Aborted { .. } => {}
    }
    let has_reads = matches!(outcome, Outcome::Committed { .. }) || details.reads_at_abort.is_some();
    if extensions.reads_lifetimes && has_reads {
        let mut lifetimes =
            Vec::from_iter(shares.clone().flat_map(|share| share.lifetimes.iter().flatten()).cloned());
        lifetimes.sort_by(|one, other| one.key.cmp(&other.key));
        details.lifetimes = Some(lifetimes);
    }
    for cursor in shares.filter_map(|share| share.cursor.as_ref()) {
        details.cursor.get_or_insert_with(|| cursor.clone()).merge(cursor);
    }
    Response::new(outcome, details)
}

/// The reads of an aborted transaction, if every vote has its own and they are not too large together.
fn reads_at_abort(
    placement: &Placement,
    whole: &Transaction,
    votes: &[(PartitionId, Vote)],
) -> Option<Vec<Option<Item>>> {
    let shares = votes.iter().map(|(partition, vote)| {
        let reads =
            vote.result.as_ref().ok().or(vote.details.as_ref().and_then(|it| it.reads_at_abort.as_ref()));
        Some((*partition, reads?.iter()))
    });
    let reads = in_order(placement, whole, shares.collect::<Option<_>>()?);
    let size_bytes: usize = reads.iter().flatten().map(|item| item.value.size_bytes()).sum();
    (size_bytes <= limits::RESULT_BYTES).then_some(reads)
}

fn outcome(placement: &Placement, whole: &Transaction, votes: &[(PartitionId, Vote)]) -> Outcome {
    let as_of = as_of(votes);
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
            // The partition has read nothing, or only a user's key that is named like the lease of its ranges.
            Ok(_) if !whole.reads.iter().any(|key| placement.of_key(key) == *partition) => {}
            Ok(reads) => {
                size_bytes += reads.iter().flatten().map(|item| item.value.size_bytes() as u64).sum::<u64>();
                shares.push((*partition, reads.iter()));
            }
            Err((
                cause @ (AbortCause::Claimed(_) | AbortCause::StoreFull { .. } | AbortCause::Untracked),
                _,
            )) => {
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
    Ok(in_order(placement, whole, shares))
}

/// The reads of `whole`, from those of each partition.
fn in_order(
    placement: &Placement,
    whole: &Transaction,
    mut shares: Vec<(PartitionId, std::slice::Iter<'_, Option<Item>>)>,
) -> Vec<Option<Item>> {
    let mut read = |key| {
        let partition = placement.of_key(key);
        let (_, share) =
            shares.iter_mut().find(|(other, _)| *other == partition).expect("the partition has voted");
        share.next().expect("a vote has every read of its part").clone()
    };
    whole.reads.iter().map(&mut read).collect()
}
