//! What a transaction means: its conditions, reads and writes, worked out against one view.

use super::effects::Effects;
use super::lifetimes::expiry_record;
use super::view::View;
use crate::idempotency::cause_of;
use crate::range_map::RangeMap;
use crate::tm::format::{ClaimChange, ClaimUpdate};
use crate::{
    AbortCause, Access, Bounds, Change, Claim, ClaimAction, Condition, Details, Item, Key, KeyRange, Summary,
    Transaction, Value, limits,
};

/// Evaluates `transaction`. `veto` aborts it unless a condition fails first.
///
/// A failure comes with the place of the write that it is about, or else 0. One partition has only a share of a
/// range, so with `shares` a condition on a range is not judged, and this partition's share is added to
/// `shares`.
pub(crate) fn evaluate(
    view: &mut View<'_>,
    transaction: &Transaction,
    veto: Option<AbortCause>,
    mut shares: Option<&mut Vec<Summary>>,
) -> Result<Effects, (AbortCause, u32)> {
    view.shows_records = sees_records(view, transaction);
    check_record(view, transaction, veto.as_ref()).map_err(|cause| (cause, 0))?;
    for (index, condition) in (0..).zip(&transaction.conditions) {
        let holds = match (condition, &mut shares) {
            (Condition::Key(key, test), _) => test.passes(view.get(key).as_ref()),
            (Condition::Range(range, summary), None) => view.summary(range) == *summary,
            (Condition::Range(range, _), Some(shares)) => {
                shares.push(view.summary(range));
                true
            }
        };
        if !holds {
            return Err((AbortCause::ConditionFailed { index, condition: condition.clone() }, 0));
        }
    }
    if let Some(cause) = veto {
        return Err((cause, 0));
    }
    Ok(Effects {
        reads: read_all(view, transaction).map_err(|cause| (cause, 0))?,
        writes: last_values(view, transaction)?,
        range_deletes: transaction
            .extensions()
            .range_deletes
            .iter()
            .cloned()
            .flat_map(KeyRange::user_parts)
            .collect(),
        expiry: expiry_record(view, transaction)?,
    })
}

/// Whether the ranges of `transaction` include the records of idempotency keys. A restore needs a cluster without any, since they
/// would tell of requests that its backup knows nothing of.
fn sees_records(view: &View<'_>, transaction: &Transaction) -> bool {
    let sets_mark =
        |(key, change): &(Key, Change)| key == view.store.restore_mark() && *change != Change::Delete;
    transaction.extensions().reads_idempotency_records
        || (transaction.has_ranges() && transaction.writes.iter().any(sets_mark))
}

/// Ends a transaction that finds the record of its idempotency key, or has no room for one. That comes before its conditions,
/// because their failure would be kept.
fn check_record(
    view: &mut View<'_>,
    transaction: &Transaction,
    veto: Option<&AbortCause>,
) -> Result<(), AbortCause> {
    let Some((key, Change::Put(fingerprint))) = transaction.record_key().and(transaction.writes.last())
    else {
        return Ok(());
    };
    let found = view.get(key).map(|record| cause_of(&record.value, fingerprint));
    found.or_else(|| veto.cloned()).map_or(Ok(()), Err)
}

fn read_all(view: &mut View<'_>, transaction: &Transaction) -> Result<Vec<Option<Item>>, AbortCause> {
    let reads: Vec<_> = transaction.reads.iter().map(|key| view.get(key)).collect();
    let size_bytes: usize = reads.iter().flatten().map(|item| item.value.size_bytes()).sum();
    if size_bytes > limits::RESULT_BYTES {
        return Err(AbortCause::ResultTooLarge { size_bytes: size_bytes as u64 });
    }
    Ok(reads)
}

/// What the extensions of `transaction` ask for, or `None` if it has none. `abort` is why it was aborted, if it was.
pub(super) fn details_of(
    view: &mut View<'_>,
    transaction: &Transaction,
    abort: Option<&AbortCause>,
) -> Option<Box<Details>> {
    let extensions = transaction.extensions.as_ref()?;
    let mut details = Box::<Details>::default();
    if abort.is_some() {
        details.reads_at_abort =
            extensions.reads_on_abort.then(|| read_all(view, transaction).ok()).flatten();
        return Some(details);
    }
    details.page = extensions.page.as_ref().map(|query| view.page(query));
    if !extensions.range_deletes.is_empty() {
        let mut union = RangeMap::default();
        extensions.range_deletes.iter().for_each(|range| union.insert(range, ()));
        details.deleted = Some(union.iter().map(|(range, ())| view.summary(&range).count).sum());
    }
    Some(details)
}

/// Why a transaction aborts, and the place of the write that fails.
type Failure = (AbortCause, u32);

/// What the writes of `transaction` leave in each key, or else the first that fails.
fn last_values(view: &mut View<'_>, transaction: &Transaction) -> Result<Vec<(Key, Option<Value>)>, Failure> {
    let (writes, deleted) = (&transaction.writes, &transaction.extensions().range_deletes);
    let mut order = Vec::from_iter(0..writes.len());
    order.sort_by_key(|&index| &writes[index].0);
    let (mut values, mut failures) = (Vec::<(Key, Option<Value>)>::with_capacity(writes.len()), Vec::new());
    for index in order {
        let (key, change) = &writes[index];
        let earlier = values.pop_if(|(last, _)| last == key).map(|(_, value)| value);
        let value = match change {
            Change::Put(value) => Some(value.clone()),
            Change::Delete => None,
            Change::Add(amount) => {
                let is_deleted = deleted.iter().any(|range| KeyRange::includes(range, key));
                let before = earlier
                    .unwrap_or_else(|| if is_deleted { None } else { view.get(key).map(|it| it.value) });
                add(key, before, *amount, transaction.bounds_of(index))
                    .map_err(|cause| failures.push((cause, index as u32)))
                    .ok()
            }
        };
        values.push((key.clone(), value));
    }
    failures.into_iter().min_by_key(|(_, index)| *index).map_or(Ok(values), Err)
}

fn add(key: &Key, before: Option<Value>, amount: i64, bounds: Option<Bounds>) -> Result<Value, AbortCause> {
    let integer = before.as_ref().map_or(Some(0), Value::as_integer);
    let integer = integer.ok_or_else(|| AbortCause::NotAnInteger(key.clone()))?;
    let sum = integer.checked_add(amount).ok_or_else(|| AbortCause::Overflow(key.clone()))?;
    match bounds.is_none_or(|Bounds { min, max, .. }| (min..=max).contains(&sum)) {
        true => Ok(sum.into()),
        false => Err(AbortCause::OutOfBounds(key.clone())),
    }
}

/// What a transaction does to claims, if it is a step of an interactive transaction. `abort` is why it was aborted.
pub(super) fn claim_updates(
    transaction: &Transaction,
    abort: Option<&AbortCause>,
) -> impl Iterator<Item = ClaimUpdate> {
    let Some(Claim { age, attempt, action }) = &transaction.claim else {
        return [None, None].into_iter().flatten();
    };
    let (is_turn, take) =
        (transaction.extensions().is_turn, |access, keys, range| ClaimChange::Take { access, keys, range });
    let range =
        || transaction.scan.clone().or_else(|| Some(transaction.extensions().page.as_ref()?.range.clone()));
    let changes = match (action, abort) {
        (_, Some(AbortCause::Untracked)) => [None, None],
        (ClaimAction::Write(keys), None | Some(AbortCause::Claimed(_))) if is_turn => {
            let has_other_reads = transaction.reads != *keys;
            let reads = has_other_reads.then(|| take(Access::Read, transaction.reads.clone(), None));
            [Some(take(Access::Write, keys.clone(), None)), reads]
        }
        (_, Some(_)) | (ClaimAction::Commit | ClaimAction::Drop(_), _) => [Some(ClaimChange::Drop), None],
        (ClaimAction::Read, _) => [Some(take(Access::Read, transaction.reads.clone(), range())), None],
        (ClaimAction::Write(keys), _) => [Some(take(Access::Write, keys.clone(), None)), None],
        (ClaimAction::Renew, _) => [Some(ClaimChange::Renew), None],
    };
    let update = |change| ClaimUpdate { age: *age, attempt: *attempt, change, date_ns: None };
    changes.map(|change| change.map(update)).into_iter().flatten()
}
