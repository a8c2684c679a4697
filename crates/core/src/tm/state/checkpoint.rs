//! A replica at one instant, as the records that bring it back.

use super::store::Store;
use crate::tm::format::{Cursor, DiskRecord};

/// A replica at one instant. Iterating gives the records that bring it back, and may be done at leisure
/// on another thread.
#[derive(Clone, Debug)]
pub struct Checkpoint {
    /// Whether the checkpoint holds entries that are not in the log on disk. Later writes may follow on from those,
    /// so none of them may reach the disk before the checkpoint has.
    pub is_barrier: bool,
    store: Store,
    cursor: Option<Cursor>,
    chunk_bytes: usize,
    rest: std::vec::IntoIter<DiskRecord>,
}

impl Checkpoint {
    /// The checkpoint of `store`, followed by `rest`: the fences, and the entries that are not yet applied.
    pub(crate) fn new(store: Store, rest: Vec<DiskRecord>, chunk_bytes: usize, is_barrier: bool) -> Self {
        Checkpoint { is_barrier, store, cursor: Some(Cursor::Head), chunk_bytes, rest: rest.into_iter() }
    }
}

impl Iterator for Checkpoint {
    type Item = DiskRecord;

    fn next(&mut self) -> Option<DiskRecord> {
        let Some(cursor) = self.cursor.take() else { return self.rest.next() };
        let (chunk, next) = self.store.chunk(&cursor, self.chunk_bytes);
        self.cursor = next.inspect(|next| self.store.forget_before(next));
        Some(DiskRecord::Store(chunk))
    }
}
