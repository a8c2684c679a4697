//! What a watch asks of one partition, and what it hears back.

use minicbor::{Decode, Encode};

use super::changes::Changes;
use super::cursor::Cursor;
use crate::{KeyRange, PartitionId};

/// Asks for the next changes of a range in one partition. It gets one [`Reply`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct Request {
    /// The partition.
    #[n(0)] pub partition: PartitionId,
    /// The keys whose changes are wanted.
    #[n(1)] pub range: KeyRange,
    /// What the watch has had. With none, the reply has no changes, and the cursor of the present.
    #[n(2)] pub after: Option<Cursor>,
    /// Whether the reply waits for a change. One that does still comes after a few seconds, with a fresh cursor.
    #[n(3)] pub waits: bool,
}

/// About how much memory a request takes while it waits, at the watch's TM or at a replica.
pub(crate) fn request_bytes(range: &KeyRange, after: Option<&Cursor>) -> usize {
    512 + 3 * range.footprint_bytes() + 32 * after.map_or(0, |cursor| cursor.places.iter().count())
}

/// The answer to a [`Request`].
pub type Reply = Result<Batch, WatchError>;

/// The next changes of a watch.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct Batch {
    /// The changes, of which there may be none.
    #[n(0)] pub changes: Changes,
    /// The cursor that is past these changes, and past no later one.
    #[n(1)] pub cursor: Cursor,
    /// Whether the replica had no further changes.
    #[n(2)] pub is_caught_up: bool,
}

/// Why a watch cannot go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode, thiserror::Error)]
#[non_exhaustive]
#[cbor(index_only)]
#[rustfmt::skip]
pub enum WatchError {
    /// The changes after the cursor are no longer kept.
    #[error("the watch has fallen too far behind: its cursor is too old for the changes that are kept; scan again")]
    #[n(0)] TooOld,
    /// The cursor is of another cluster, such as the one that this cluster was restored from.
    #[error("the cursor is from another cluster; scan again")]
    #[n(1)] OtherCluster,
    /// The cursor is of a watch or a read that left out a partition of this watch.
    #[error("the cursor is from a watch or a scan of other keys, and leaves out a partition of these; scan again")]
    #[n(2)] OtherKeys,
    /// The TM reaches no replica that is up to date. Another TM may.
    #[error("no replica that is up to date is in reach")]
    #[n(3)] Unavailable,
}
