//! The checkpoint file, which is the root of the journal: it names the first segment.
//!
//! A journal always has one, empty at first. A new one takes over by a rename, and the segments that it
//! stands for are removed only once that rename is durable.

use std::sync::Arc;

use crate::directory::Claim;
use crate::file::File;
use crate::header::{HEADER_BYTES, Header, Kind};
use crate::limits::CHECKPOINT_STEP_BYTES;
use crate::{Archive, BoxError, Directory, Error, frame, segment};

pub(crate) const FILE_NAME: &str = "checkpoint";

/// A checkpoint in the making, from [`Journal::begin_checkpoint`](crate::Journal::begin_checkpoint).
///
/// It has no effect until it is committed. If several have begun, each must be committed or dropped
/// before a later one is given its first chunk.
#[derive(Debug)]
#[must_use = "a checkpoint has no effect until it is committed"]
pub struct Checkpoint {
    claim: Arc<Claim>,
    archive: Archive,
    next_segment: u64,
    /// The draft file, which is made at the first write, since all checkpoints share one draft name.
    draft: Option<File>,
    synced_bytes: u64,
    written_bytes: u64,
    pending: Vec<u8>,
}

impl Checkpoint {
    pub(crate) fn new(claim: Arc<Claim>, archive: Archive, next_segment: u64) -> Self {
        Self {
            claim,
            archive,
            next_segment,
            draft: None,
            synced_bytes: 0,
            written_bytes: HEADER_BYTES,
            pending: Vec::new(),
        }
    }

    /// Adds a chunk, which recovery gives back as it is. A failure consumes the checkpoint, so that one
    /// with a gap cannot be committed.
    pub fn push(mut self, chunk: &[u8]) -> Result<Self, Error> {
        frame::check_size(chunk)?;
        let offset = self.written_bytes + self.pending.len() as u64;
        frame::encode_prefix(&mut self.pending, self.next_segment, offset, chunk);
        let end = offset + frame::framed_bytes(chunk);
        if chunk.len() <= self.claim.directory.segment_sizes().copied_bytes {
            self.pending.extend_from_slice(chunk);
        } else {
            let draft = self.write_pending()?;
            draft.write(self.written_bytes, chunk)?;
            (self.draft, self.written_bytes) = (Some(draft), end);
        }
        if end - self.synced_bytes >= CHECKPOINT_STEP_BYTES as u64 {
            let draft = self.write_pending()?;
            draft.sync()?;
            draft.evict(0..end);
            (self.draft, self.synced_bytes) = (Some(draft), end);
        }
        Ok(self)
    }

    /// Makes the checkpoint durable, and removes the records that it stands for, unless the [`Archive`] keeps them.
    pub fn commit(mut self) -> Result<(), Error> {
        let draft = self.write_pending()?;
        let header = Header {
            kind: Kind::Checkpoint,
            number: self.next_segment,
            file_bytes: self.written_bytes,
            flushed_bytes: self.written_bytes,
            is_closed: true,
        };
        header.write(&draft)?;
        self.claim.directory.publish(draft, FILE_NAME)?;
        self.claim.directory.advance_position(crate::segment::position(self.next_segment, 0));
        self.archive.handle_checkpoint(self.next_segment)
    }

    fn write_pending(&mut self) -> Result<File, Error> {
        let draft = self.draft.take().map_or_else(|| self.claim.directory.draft(FILE_NAME), Ok)?;
        draft.write(self.written_bytes, &self.pending)?;
        self.written_bytes += self.pending.len() as u64;
        self.pending.clear();
        Ok(draft)
    }
}

/// Visits the chunks of the checkpoint, and returns the number of the segment that follows it.
pub(crate) fn replay(
    directory: &Directory,
    mut visit: impl FnMut(&[u8]) -> Result<(), BoxError>,
) -> Result<u64, Error> {
    let file = directory.require(FILE_NAME)?;
    let header = Header::read(&file, Kind::Checkpoint)?;
    frame::replay(&file, &header, |_, chunk| visit(chunk))?;
    Ok(header.number)
}

pub(crate) fn remove_segments_before(directory: &Directory, first: u64) -> Result<(), Error> {
    let names = directory.list()?;
    let mut covered =
        names.iter().filter(|name| segment::number_of(name).is_some_and(|number| number < first));
    covered.try_for_each(|name| directory.remove(name))
}
