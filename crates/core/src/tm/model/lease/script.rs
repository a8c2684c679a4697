//! The work on a range that a script of the lease model can ask for, and what the model notes of a scan.

use crate::{Item, Key, KeyRange};

/// Stands in a script for a scan of [`range`].
pub(super) const SCAN: &str = "*";

/// Stands in a script for the deletion of [`range`], which takes a range lease.
pub(super) const CLEAR: &str = "-";

/// The range that the model scans and deletes, which includes the key `a`, and ends just before `b`.
pub(super) fn range() -> KeyRange {
    KeyRange::between("a", "b")
}

/// How things stood when a scan was executed.
#[derive(Clone, Hash, PartialEq)]
pub(super) struct Moment {
    pub(super) was_granted: bool,
    /// Whether another log could use a key in the range.
    pub(super) had_conflict: bool,
    /// What the writes of all TMs had left in the range.
    pub(super) items: Vec<(Key, Item)>,
}
