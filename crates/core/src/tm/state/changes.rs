//! The stream of committed changes: what applying an entry, or installing a checkpoint, did to a store.

use std::sync::Arc;

use crate::tm::format::{Entry, Intent, Logged};
use crate::{Key, TmId, TransactionId, Value, Version};

/// One step of a store from a frontier to a later one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Applied {
    /// The store applied one entry.
    Entry(Changes),
    /// The store took a peer's checkpoint. It has skipped entries, so what they changed is unknown.
    Reset,
}

/// The committed changes of one entry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Changes {
    /// The TM whose log has the entry.
    pub(crate) writer: TmId,
    /// The length of that TM's logs up to the entry.
    pub(crate) length: u64,
    pub(crate) entry: Arc<Entry>,
    /// The intents that the entry commits, in order, each with the version of its writes. The entry only names them.
    pub(super) intents: Vec<(Arc<Intent>, Version)>,
}

/// The writes that one transaction made in this partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Committed<'a> {
    pub(crate) id: TransactionId,
    pub(crate) version: Version,
    /// The value left in each key, with `None` for a deletion.
    pub(crate) writes: &'a [(Key, Option<Value>)],
}

impl Changes {
    /// The transactions whose writes take effect with this entry, in their serial order. Those of a two-phase commit take
    /// effect when its intent is finished.
    pub(crate) fn committed(&self) -> impl Iterator<Item = Committed<'_>> {
        let mut intents = self.intents.iter();
        self.entry.in_order().filter_map(move |logged| match logged {
            Logged::Transaction(executed) => Some(Committed {
                id: executed.id,
                version: executed.record.version()?,
                writes: &executed.writes,
            }),
            Logged::TwoPhase(change) => {
                let (intent, version) = change.commit.and_then(|_| intents.next())?;
                Some(Committed { id: intent.attempt.id, version: *version, writes: &intent.writes })
            }
        })
    }
}
