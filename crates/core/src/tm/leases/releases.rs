//! The leases that a holder no longer uses, and has yet to give back.

use std::collections::VecDeque;

use crate::lease::Sequence;
use crate::lease::format::Operation;
use crate::lease::internal::is_internal_lease;
use crate::tm::output::{CrashPoint, Outbox};
use crate::{Event, Frontier, Key, KeyRange};

/// How many of a lease's keys, or of a release's ranges, the events of a traced TM name.
pub(super) const TRACED_EVENT_KEYS: usize = 256;

/// Each lease waits with the length up to which the log must be committed before it is released.
#[derive(Clone, Debug, Default)]
pub(super) struct Releases {
    pub(super) keys: VecDeque<(u64, Vec<(Key, Sequence)>)>,
    pub(super) exclusive: VecDeque<(u64, Vec<(KeyRange, Sequence)>)>,
    /// The grants of shared ranges.
    pub(super) shared: VecDeque<(u64, Sequence)>,
}

/// Splits `items` into lists that each end once they have `batch_bytes`.
fn batches<T>(
    items: Vec<T>,
    batch_bytes: usize,
    size_bytes: impl Fn(&T) -> usize,
) -> impl Iterator<Item = Vec<T>> {
    let mut items = items.into_iter().peekable();
    std::iter::from_fn(move || {
        let (mut batch, mut total_bytes) = (Vec::new(), 0);
        while let Some(item) = items.next_if(|_| batch.is_empty() || total_bytes < batch_bytes) {
            total_bytes += size_bytes(&item);
            batch.push(item);
        }
        (!batch.is_empty()).then_some(batch)
    })
}

impl Releases {
    /// The operations that give back the leases whose entries are `committed`. `applied` includes those entries.
    pub(super) fn take_due(
        &mut self,
        outbox: &mut Outbox,
        batch_bytes: usize,
        committed: u64,
        applied: &Frontier,
    ) -> Vec<Operation> {
        let (mut operations, mut keys, mut ranges) = (Vec::new(), Vec::new(), Vec::new());
        while let Some((_, grant)) = self.shared.pop_front_if(|(executed, _)| *executed <= committed) {
            operations.push(Operation::ReleaseRanges { grant, frontier: applied.clone() });
        }
        while let Some((_, due)) = self.keys.pop_front_if(|(executed, _)| *executed <= committed) {
            outbox.reach(CrashPoint::BeforeRelease);
            if outbox.is_traced {
                let of_users = due.iter().map(|(key, _)| key).filter(|key| !is_internal_lease(key));
                outbox.emit(Event::Released { keys: of_users.take(TRACED_EVENT_KEYS).cloned().collect() });
            }
            keys.extend(due);
        }
        while let Some((_, due)) = self.exclusive.pop_front_if(|(executed, _)| *executed <= committed) {
            outbox.reach(CrashPoint::BeforeRelease);
            for (range, _) in due.iter().take(if outbox.is_traced { TRACED_EVENT_KEYS } else { 0 }) {
                outbox.emit(Event::ReleasedRange { range: range.clone() });
            }
            ranges.extend(due);
        }
        let keys = batches(keys, batch_bytes, |(key, _)| key.footprint_bytes());
        operations.extend(keys.map(|keys| Operation::Release { keys, frontier: applied.clone() }));
        let ranges = batches(ranges, batch_bytes, |(range, _)| range.footprint_bytes());
        operations
            .extend(ranges.map(|ranges| Operation::ReleaseExclusive { ranges, frontier: applied.clone() }));
        operations
    }
}
