//! One watch across its partitions.

use super::cursor::Cursor;
use super::request::{Batch, Reply, Request, WatchError, request_bytes};
use crate::{KeyRange, PartitionId, Placement};

/// Asks each partition of a range for its changes, and keeps one cursor for them all.
#[derive(Clone, Debug)]
pub struct Watcher {
    range: KeyRange,
    cursor: Option<Cursor>,
    parts: Vec<Part>,
}

#[derive(Clone, Copy, Debug)]
struct Part {
    partition: PartitionId,
    /// Whether the cursor has this partition's places.
    is_placed: bool,
    is_asked: bool,
    has_replied: bool,
}

impl Watcher {
    /// A watch on `range`, from a cursor or else from now.
    pub fn new(placement: &Placement, range: KeyRange, after: Option<Cursor>) -> Self {
        let only = if range.is_one_key() {
            Some(placement.of_key(range.start()))
        } else {
            placement.of_range(&range)
        };
        let part =
            |partition| Part { partition, is_placed: after.is_some(), is_asked: false, has_replied: false };
        let parts = placement.ids().filter(|id| only.is_none_or(|only| only == *id)).map(part).collect();
        Watcher { range, cursor: after, parts }
    }

    /// About how much memory the watch takes with its requests.
    pub fn size_bytes(&self) -> usize {
        self.parts.len() * request_bytes(&self.range, self.cursor.as_ref())
    }

    /// Whether the cursor has every partition. Until then the client is told nothing.
    fn is_placed(&self) -> bool {
        self.parts.iter().all(|part| part.is_placed)
    }

    /// The next request to send. Ask only while the client has room for the replies, of which each partition gives one.
    pub fn poll_request(&mut self) -> Option<Request> {
        let is_placed = self.is_placed();
        let part = self.parts.iter_mut().find(|part| !part.is_asked && (is_placed || !part.is_placed))?;
        part.is_asked = true;
        let after = self.cursor.clone().filter(|_| is_placed);
        Some(Request { partition: part.partition, range: self.range.clone(), after, waits: part.has_replied })
    }

    /// Forgets the request to `partition`, whose reply was dropped. It is then made again.
    pub fn handle_dropped(&mut self, partition: PartitionId) {
        self.parts
            .iter_mut()
            .filter(|part| part.partition == partition)
            .for_each(|part| part.is_asked = false);
    }

    /// Takes the reply of `partition`. Returns what the client is to be told, with the cursor of the whole watch.
    pub fn handle_reply(
        &mut self,
        partition: PartitionId,
        reply: Reply,
    ) -> Result<Option<Batch>, WatchError> {
        let mut batch = reply?;
        for part in self.parts.iter_mut().filter(|part| part.partition == partition) {
            *part = Part { partition, is_placed: true, is_asked: false, has_replied: true };
        }
        self.cursor.iter().for_each(|cursor| batch.cursor.merge(cursor));
        self.cursor = Some(batch.cursor.clone());
        Ok(self.is_placed().then_some(batch))
    }
}
