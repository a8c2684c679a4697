//! An outcome, with the results that the released [`Outcome`] has no place for.

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use crate::watch::Cursor;
use crate::{Item, Key, KeyLifetime, Outcome, Page, ReadSetId};

/// All that a transaction returns. Every retry of a transaction with writes gets the same response.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[non_exhaustive]
#[serde(transparent)]
#[rustfmt::skip]
pub struct Response {
    /// How the transaction ended.
    #[n(0)] pub outcome: Outcome,
    /// What its [extensions](crate::Extensions) asked for. The serde form is that of level 1, which has none.
    #[serde(skip)]
    #[n(1)] pub details: Option<Box<Details>>,
}

/// The results of a transaction's [extensions](crate::Extensions).
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct Details {
    /// The page, if the transaction committed.
    #[n(0)] pub page: Option<Page>,
    /// How many keys the range deletes removed, if the transaction committed.
    #[n(1)] pub deleted: Option<u64>,
    /// One item for each read, if the transaction was aborted and the values are not too large.
    #[n(2)] pub reads_at_abort: Option<Vec<Option<Item>>>,
    /// The read set that has all the reads so far, if the holder tracks them.
    #[n(3)] pub read_set: Option<ReadSetId>,
    /// The lifetimes of the keys that were read or listed and that expire, in key order.
    #[n(4)] pub lifetimes: Option<Vec<KeyLifetime>>,
    /// The cursor of the state that the transaction has read.
    #[n(5)] pub cursor: Option<Cursor>,
    /// Set if the response is that of an earlier request under the same idempotency key.
    #[n(6)] pub is_replay: Option<bool>,
}

impl From<Outcome> for Response {
    fn from(outcome: Outcome) -> Self {
        Response { outcome, details: None }
    }
}

impl Response {
    /// The response with `outcome` and `details`.
    pub fn new(outcome: Outcome, details: Details) -> Self {
        Response { outcome, details: (!details.is_empty()).then(|| Box::new(details)) }
    }

    pub(crate) fn with_details(outcome: Outcome, details: Option<Box<Details>>) -> Self {
        Response { outcome, details: details.filter(|it| !it.is_empty()) }
    }

    /// One item for each read, in their order. An abort has them only if the transaction
    /// [asked for that](crate::Transaction::reads_on_abort).
    pub fn reads(&self) -> Option<&[Option<Item>]> {
        match &self.outcome {
            Outcome::Committed { reads, .. } => Some(reads),
            Outcome::Aborted { .. } => self.details.as_ref()?.reads_at_abort.as_deref(),
        }
    }

    /// The page that a committed transaction [has read](crate::Transaction::read_page).
    pub fn page(&self) -> Option<&Page> {
        self.details.as_ref()?.page.as_ref()
    }

    /// How many keys a committed transaction's [range deletes](crate::Transaction::delete_range) have removed.
    pub fn deleted(&self) -> Option<u64> {
        self.details.as_ref()?.deleted
    }

    /// The lifetime of a key that was read or listed, if the key expires and the transaction
    /// [asked for that](crate::Transaction::read_lifetimes).
    pub fn lifetime(&self, key: &Key) -> Option<&KeyLifetime> {
        KeyLifetime::find(self.details.as_ref()?.lifetimes.as_ref()?, key)
    }

    /// The cursor that the transaction [has asked for](crate::Transaction::read_cursor). It is good for a watch on any of the
    /// keys and ranges that the transaction names.
    pub fn cursor(&self) -> Option<&Cursor> {
        self.details.as_ref()?.cursor.as_ref()
    }

    /// About how much memory the response takes.
    pub(crate) fn footprint_bytes(&self) -> usize {
        self.outcome.footprint_bytes() + self.details.as_deref().map_or(0, Details::footprint_bytes)
    }
}

impl Details {
    fn is_empty(&self) -> bool {
        *self == Details::default()
    }

    pub(crate) fn footprint_bytes(&self) -> usize {
        let reads = self.reads_at_abort.as_deref().unwrap_or_default();
        size_of::<Details>()
            + crate::outcome::reads_bytes(reads)
            + self.page.as_ref().map_or(0, Page::size_bytes)
            + self.lifetimes.iter().flatten().map(KeyLifetime::footprint_bytes).sum::<usize>()
    }
}
