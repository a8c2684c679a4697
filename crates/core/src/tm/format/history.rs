//! What a replica keeps of its latest entries, for watches.

use std::sync::Arc;

use minicbor::{Decode, Encode};

use crate::level::cbor;
use crate::watch::{Changes, Place, Places};
use crate::{KeyRange, TmId};

/// What one entry has changed. The deletion of an absent key changes nothing.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[rustfmt::skip]
pub struct ChangeRecord {
    /// The TM whose log has the entry.
    #[n(0)] pub(crate) tm: TmId,
    /// The point just after the entry's last change.
    #[n(1)] pub(crate) end: Place,
    #[n(2)] pub(crate) changes: Changes,
    /// The range deletes that removed too many keys to list, each with the point just after it.
    #[n(3)] pub(crate) unlisted: Vec<(Place, KeyRange)>,
}

impl ChangeRecord {
    pub(crate) fn footprint_bytes(&self) -> usize {
        192 + self.changes.size_bytes()
            + self.unlisted.iter().map(|(_, it)| it.footprint_bytes()).sum::<usize>()
    }
}

/// A piece of the history in a checkpoint.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[rustfmt::skip]
pub struct HistoryChunk {
    /// The changes that are no longer kept. Only the first piece has this.
    #[n(0)] pub(crate) floor: Option<Places>,
    /// The next records, oldest first.
    #[cbor(n(1), with = "cbor::shared_list")] pub(crate) records: Vec<Arc<ChangeRecord>>,
}
