//! The leases that stand for no key of a user. A user's key of the same name would only share the lease.

use crate::{Key, PartitionId, TmId};

const PREFIX: &str = "\u{10ffff}#";

/// The lease under which a partition's decisions are read and written.
pub(crate) fn lease_on_decisions(partition: PartitionId) -> Key {
    format!("{PREFIX}decisions/{}", partition.0).into()
}

/// The lease of an intent that has only ranges. Leases on ranges are shared, and would not keep two copies of a step
/// from running at once.
pub(crate) fn lease_on_ranges(partition: PartitionId) -> Key {
    format!("{PREFIX}ranges/{}", partition.0).into()
}

/// The lease of the intents by which `tm` pauses the writes in a range.
pub(crate) fn lease_on_pauses(tm: TmId) -> Key {
    format!("{PREFIX}pauses/{}", tm.0).into()
}

/// Whether the lease on `key` guards the records of two-phase commit, and no key of a user.
pub fn is_internal_lease(key: &Key) -> bool {
    key.as_str().starts_with(PREFIX)
}
