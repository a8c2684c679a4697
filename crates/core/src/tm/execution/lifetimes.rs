//! What a transaction does to the lifetimes of its keys, and what it reads of them.

use std::collections::BTreeMap;

use super::view::View;
use crate::tm::format::ExpiryRecord;
use crate::{AbortCause, Change, Details, Expiry, Key, KeyLifetime, Lifetime, Transaction};

/// The lifetimes that the writes of `transaction` leave, or else the first renewal of a key that is no session.
pub(super) fn expiry_record(
    view: &View<'_>,
    transaction: &Transaction,
) -> Result<Option<Box<ExpiryRecord>>, (AbortCause, u32)> {
    let extensions = transaction.extensions();
    if extensions.is_expiry {
        return Ok(Some(Box::new(ExpiryRecord { lifetimes: Vec::new(), is_expiry: true })));
    }
    let keeps_lifetime =
        |(key, change): &(Key, Change)| matches!(change, Change::Add(_)) && view.lifetime(key).is_some();
    if extensions.expiries.is_empty() && !transaction.writes.iter().any(keeps_lifetime) {
        return Ok(None);
    }
    let deadline_ns = |ttl: std::time::Duration| view.start_ns.saturating_add(ttl.as_nanos() as u64);
    let mut lifetimes = BTreeMap::<&Key, Option<Lifetime>>::new();
    for (place, (key, change)) in transaction.writes.iter().enumerate() {
        let is_emptied = || extensions.range_deletes.iter().any(|range| range.includes(key));
        let before =
            lifetimes.remove(key).unwrap_or_else(|| view.lifetime(key).filter(|_| !is_emptied()).cloned());
        let after = match (transaction.expiry_of(place), before) {
            (None, before) => before.filter(|_| matches!(change, Change::Add(_))),
            (Some(&Expiry::After(ttl)), _) => Some(Lifetime::Until { deadline_ns: deadline_ns(ttl) }),
            (Some(&Expiry::At { deadline_ns }), _) => Some(Lifetime::Until { deadline_ns }),
            (Some(&Expiry::Session(ttl)), _) => {
                Some(Lifetime::Session { deadline_ns: deadline_ns(ttl), ttl })
            }
            // An earlier renewal may have come from a TM whose time is later, and its client counts on that one too.
            (Some(Expiry::Renewal), Some(Lifetime::Session { deadline_ns: earlier_ns, ttl })) => {
                Some(Lifetime::Session { deadline_ns: deadline_ns(ttl).max(earlier_ns), ttl })
            }
            (Some(Expiry::Renewal), _) => return Err((AbortCause::NoSession(key.clone()), place as u32)),
            (Some(Expiry::WithSession(session)), _) => Some(Lifetime::Attached(session.clone())),
        };
        lifetimes.insert(key, after);
    }
    let lifetimes = Vec::from_iter(lifetimes.into_iter().filter_map(|(key, it)| Some((key.clone(), it?))));
    Ok((!lifetimes.is_empty()).then(|| Box::new(ExpiryRecord { lifetimes, is_expiry: false })))
}

/// The lifetimes of the keys that `transaction` reads and that its `details` list, as they stand at `now_ns`.
pub(super) fn read_lifetimes(
    view: &View<'_>,
    transaction: &Transaction,
    details: &Details,
    now_ns: u64,
) -> Vec<KeyLifetime> {
    let listed = details.page.iter().flat_map(|page| &page.items).map(|(key, _)| key);
    let found = transaction.reads.iter().chain(listed).filter_map(|key| Some((key, view.lifetime(key)?)));
    let in_order = BTreeMap::from_iter(found).into_iter();
    in_order.map(|(key, lifetime)| KeyLifetime::new(key.clone(), lifetime.clone(), now_ns)).collect()
}
