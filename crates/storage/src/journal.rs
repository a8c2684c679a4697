//! The journal: a checkpoint and the records after it, written on the caller's thread.
//!
//! A record is durable once a later [`Journal::flush`] has returned. After any failure the journal
//! refuses all work, because a sync that is tried again can succeed without having written anything.

use std::sync::Arc;

use crate::directory::Claim;
use crate::recovery::{self, Chain};
use crate::segment::{self, Segment};
use crate::{Archive, BoxError, Checkpoint, Directory, Error, Recovered, checkpoint, frame};

const FIRST_SEGMENT: u64 = 1;

/// An open journal. A server hands it to a [`Writer`](crate::Writer) with [`Journal::start`].
#[derive(Debug)]
pub struct Journal {
    claim: Arc<Claim>,
    segment: Segment,
    archive: Archive,
    bytes_since_checkpoint: u64,
    has_failed: bool,
    /// Registered on the server's own thread, which is how a process with several servers tells them apart.
    pub(crate) flush_seconds: metrics::Histogram,
}

impl Journal {
    /// Durably creates an empty journal. It may be repeated, and must be after a crash in the middle,
    /// but fails once the journal holds a record or a checkpoint.
    pub fn create(directory: &Directory) -> Result<(), Error> {
        let claim = Arc::new(directory.claim()?);
        for name in directory.list()? {
            let holds_data = match segment::number_of(&name) {
                Some(number) => number != FIRST_SEGMENT || !recovery::is_unused(directory, number)?,
                None if name == checkpoint::FILE_NAME => {
                    checkpoint::replay(directory, |_| Ok(()))? != FIRST_SEGMENT
                        || !recovery::is_unused(directory, FIRST_SEGMENT)?
                }
                None => false,
            };
            if holds_data {
                return Err(Error::NotEmpty(directory.path().to_owned()));
            }
        }
        Segment::create(directory, FIRST_SEGMENT, 0)?;
        Checkpoint::new(claim, Archive::new(directory), FIRST_SEGMENT).commit()
    }

    /// Whether the directory holds any file of a journal, intact or not.
    pub fn exists(directory: &Directory) -> Result<bool, Error> {
        Ok(directory.list()?.iter().any(|name| recovery::is_journal_file(name)))
    }

    /// Streams the latest checkpoint's chunks and then the later records, and opens the journal.
    ///
    /// On success all that was visited is durable. On failure the caller must discard it, since it may
    /// be only a part of what was flushed.
    pub fn recover(
        directory: &Directory,
        visit: impl FnMut(Recovered<'_>) -> Result<(), BoxError>,
    ) -> Result<Self, Error> {
        let claim = Arc::new(directory.claim()?);
        let archive = Archive::new(directory);
        let chain = Self::read_chain(directory, &archive, visit)?;
        let (bytes_since_checkpoint, first_number, position) =
            (chain.record_bytes, chain.first_number, chain.position);
        let segment = chain.resume(directory)?;
        archive.handle_flushed();
        archive.handle_checkpoint(first_number)?;
        directory.advance_position(position);
        let flush_seconds = metrics::histogram!("dadtkv_flush_seconds");
        Ok(Self { claim, segment, archive, bytes_since_checkpoint, has_failed: false, flush_seconds })
    }

    /// Visits what [`recover`](Self::recover) would, and changes nothing. After a failure, what was visited is the journal
    /// up to the damage.
    pub fn read(
        directory: &Directory,
        visit: impl FnMut(Recovered<'_>) -> Result<(), BoxError>,
    ) -> Result<(), Error> {
        let _claim = directory.claim()?;
        Self::read_chain(directory, &Archive::new(directory), visit)
            .map(|chain| directory.advance_position(chain.position))
    }

    fn read_chain(
        directory: &Directory,
        archive: &Archive,
        visit: impl FnMut(Recovered<'_>) -> Result<(), BoxError>,
    ) -> Result<Chain, Error> {
        if !Self::exists(directory)? {
            return Err(Error::NoJournal(directory.path().to_owned()));
        }
        Chain::read(directory, archive, visit)
    }

    /// The records that can be read back.
    pub fn archive(&self) -> &Archive {
        &self.archive
    }

    /// Adds a record to the current batch.
    pub fn append(&mut self, record: &[u8]) -> Result<(), Error> {
        self.attempt(|journal| {
            frame::check_size(record)?;
            let frame_bytes = frame::framed_bytes(record);
            if frame_bytes > journal.segment.free_bytes() {
                journal.roll(frame_bytes)?;
            }
            let offset = journal.segment.end();
            journal.segment.append(record)?;
            journal.archive.handle_appended(journal.segment.number(), offset..offset + frame_bytes);
            journal.bytes_since_checkpoint += frame_bytes;
            Ok(())
        })
    }

    /// Makes every record so far durable.
    pub fn flush(&mut self) -> Result<(), Error> {
        self.attempt(Self::flush_segment)
    }

    fn flush_segment(&mut self) -> Result<(), Error> {
        self.segment.flush()?;
        self.archive.handle_flushed();
        self.segment.position().inspect(|&position| self.claim.directory.advance_position(position));
        Ok(())
    }

    /// Flushes, and begins a checkpoint that stands for every record so far. More records may be
    /// appended while it is made.
    pub fn begin_checkpoint(&mut self) -> Result<Checkpoint, Error> {
        self.attempt(|journal| journal.roll(0))?;
        self.bytes_since_checkpoint = 0;
        Ok(Checkpoint::new(Arc::clone(&self.claim), self.archive.clone(), self.segment.number()))
    }

    /// The bytes of log since the latest checkpoint began, including those that were recovered.
    pub fn bytes_since_checkpoint(&self) -> u64 {
        self.bytes_since_checkpoint
    }

    /// Flushes, and makes the note of that flush durable as well, so that damage to the last batch is
    /// detected even after a power loss.
    pub fn close(mut self) -> Result<(), Error> {
        self.flush()?;
        self.segment.sync_header()
    }

    pub(crate) fn directory(&self) -> &Directory {
        &self.claim.directory
    }

    /// Moves on to a new segment, with room for at least `frame_bytes`.
    fn roll(&mut self, frame_bytes: u64) -> Result<(), Error> {
        self.flush_segment()?;
        let directory = &self.claim.directory;
        let expected_bytes = (2 * self.segment.used_bytes()).min(directory.segment_sizes().largest_bytes);
        let next = Segment::create(directory, self.segment.number() + 1, expected_bytes.max(frame_bytes))?;
        self.segment.close()?;
        self.segment = next;
        Ok(())
    }

    fn attempt(&mut self, step: impl FnOnce(&mut Self) -> Result<(), Error>) -> Result<(), Error> {
        if self.has_failed {
            return Err(Error::Stopped(self.claim.directory.path().to_owned()));
        }
        step(self).inspect_err(|_| self.has_failed = true)
    }
}
