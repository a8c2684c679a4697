//! What a transaction means: its conditions, reads and writes, worked out against one view.

use super::overlay::View;
use crate::tm::format::{ClaimChange, ClaimUpdate};
use crate::{
    AbortCause, Access, Change, Claim, ClaimAction, Condition, Item, Key, Summary, Transaction, Value, limits,
};

/// What a transaction finds and leaves if it commits.
pub(crate) struct Effects {
    pub(crate) reads: Vec<Option<Item>>,
    /// The last value of each key that it writes. `None` is a deletion.
    pub(crate) writes: Vec<(Key, Option<Value>)>,
}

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
    for (index, condition) in (0..).zip(&transaction.conditions) {
        let holds = match (condition, &mut shares) {
            (Condition::Key(key, test), _) => test.passes(view.get(key).as_ref()),
            (Condition::Range(range, summary), None) => view.snapshot(range).summary() == *summary,
            (Condition::Range(range, _), Some(shares)) => {
                shares.push(view.snapshot(range).summary());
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
    let reads: Vec<_> = transaction.reads.iter().map(|key| view.get(key)).collect();
    let size_bytes: usize = reads.iter().flatten().map(|item| item.value.size_bytes()).sum();
    if size_bytes > limits::RESULT_BYTES {
        return Err((AbortCause::ResultTooLarge { size_bytes: size_bytes as u64 }, 0));
    }
    Ok(Effects { reads, writes: last_values(view, &transaction.writes)? })
}

/// Why a transaction aborts, and the place of the write that fails.
type Failure = (AbortCause, u32);

/// What `writes` leave in each key, or else the first that fails.
fn last_values(view: &mut View<'_>, writes: &[(Key, Change)]) -> Result<Vec<(Key, Option<Value>)>, Failure> {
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
                let before = earlier.unwrap_or_else(|| view.get(key).map(|item| item.value));
                add(key, before, *amount).map_err(|cause| failures.push((cause, index as u32))).ok()
            }
        };
        values.push((key.clone(), value));
    }
    failures.into_iter().min_by_key(|(_, index)| *index).map_or(Ok(values), Err)
}

fn add(key: &Key, before: Option<Value>, amount: i64) -> Result<Value, AbortCause> {
    let integer = before.as_ref().map_or(Some(0), Value::as_integer);
    let integer = integer.ok_or_else(|| AbortCause::NotAnInteger(key.clone()))?;
    Ok(integer.checked_add(amount).ok_or_else(|| AbortCause::Overflow(key.clone()))?.into())
}

/// What a transaction does to claims, if it is a step of an interactive transaction.
pub(super) fn claim_update(transaction: &Transaction, is_aborted: bool) -> Option<ClaimUpdate> {
    let Claim { age, attempt, action } = transaction.claim.as_ref()?;
    let change = match action {
        _ if is_aborted => ClaimChange::Drop,
        ClaimAction::Read => ClaimChange::Take {
            access: Access::Read,
            keys: transaction.reads.clone(),
            range: transaction.scan.clone(),
        },
        ClaimAction::Write(keys) => {
            ClaimChange::Take { access: Access::Write, keys: keys.clone(), range: None }
        }
        ClaimAction::Renew => ClaimChange::Renew,
        ClaimAction::Commit | ClaimAction::Drop(_) => ClaimChange::Drop,
    };
    Some(ClaimUpdate { age: *age, attempt: *attempt, change, date_ns: None })
}
