//! What must hold of range leases in the lease model, and what must happen to them.

use stateright::Property;

use super::script::range;
use super::state::{LeaseModel, Size};
use crate::Key;
use crate::tm::format::Executed;

pub(super) fn properties(size: Size) -> Vec<Property<LeaseModel>> {
    if !size.has_range_leases() {
        return Vec::new();
    }
    let (always, sometimes) = (Property::<LeaseModel>::always, Property::<LeaseModel>::sometimes);
    vec![
        always("a usable range lease is one that the table has granted", |_, state| {
            let mut unsealed = state.nodes.iter().filter(|node| state.is_unsealed(node));
            unsealed.all(|node| {
                node.tm.range_leases().all(|range| state.lms.table.holds_range(node.me(), &range))
            })
        }),
        always("a range delete has a version of its own among the writes in its range", |_, state| {
            let in_range = state.live_transactions().filter(|it| it.writes_key(range().start()));
            let versions = Vec::from_iter(in_range.map(|it| it.record.version()));
            versions.iter().enumerate().all(|(index, version)| !versions[..index].contains(version))
        }),
        sometimes("a key is carved out of another TM's range lease", |_, state| {
            state.usable_leases().any(|(holder, key)| {
                key == range().start()
                    && state.nodes.iter().any(|it| it.me() != holder.me() && it.tm.range_lease_count() > 0)
            })
        }),
        sometimes("a range lease recalls a key", |_, state| {
            state.lms.table.requests().any(|(tm, keys)| {
                keys.is_empty() && state.lms.table.holder(range().start()).is_some_and(|holder| holder != tm)
            })
        }),
    ]
}

impl Executed {
    /// Whether the transaction writes `key`, or deletes a range with it.
    pub(super) fn writes_key(&self, key: &Key) -> bool {
        self.writes.iter().any(|(written, _)| written == key)
            || self.range_deletes.iter().flatten().any(|it| it.includes(key))
    }
}
