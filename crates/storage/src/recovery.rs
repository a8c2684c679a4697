//! Reading a journal back, and making it safe to write again.
//!
//! The files form a chain. The checkpoint names the first segment, and each closed segment vouches for
//! the next, so a missing file is noticed wherever it was. Nothing is changed until the whole chain has
//! been read and found intact. Then all that was read is made durable, since the caller will act on it
//! even if it had reached only the page cache. A crash during recovery leaves a journal that recovers.

use crate::directory::DRAFT_SUFFIX;
use crate::segment::{self, Segment};
use crate::{Archive, BoxError, Damage, Directory, Error, checkpoint, frame};

/// One piece of a journal. All the chunks come first, then the records, each in the order written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recovered<'a> {
    /// A chunk of the latest checkpoint.
    CheckpointChunk(&'a [u8]),
    /// A record appended after that checkpoint.
    Record(&'a [u8]),
}

/// Whether a journal keeps a file by this name.
pub(crate) fn is_journal_file(name: &str) -> bool {
    name == checkpoint::FILE_NAME || segment::number_of(name).is_some()
}

/// A journal that has been read to its end.
pub(crate) struct Chain {
    pub(crate) first_number: u64,
    before_last: Option<Segment>,
    last: Segment,
    pub(crate) record_bytes: u64,
    /// Where the last record ends. The empty segments that restarts leave do not move it.
    pub(crate) position: u64,
}

impl Chain {
    pub(crate) fn read(
        directory: &Directory,
        archive: &Archive,
        mut visit: impl FnMut(Recovered<'_>) -> Result<(), BoxError>,
    ) -> Result<Self, Error> {
        let first_number = checkpoint::replay(directory, |chunk| visit(Recovered::CheckpointChunk(chunk)))?;
        let mut replay = |number| {
            let mut segment = Segment::open(directory, number)?;
            segment.replay(|offset, record| {
                archive.handle_appended(number, offset..offset + frame::framed_bytes(record));
                visit(Recovered::Record(record))
            })?;
            Ok::<_, Error>(segment)
        };
        let last = replay(first_number)?;
        let position = last.position().unwrap_or(segment::position(first_number, 0));
        let mut chain =
            Self { first_number, before_last: None, record_bytes: last.used_bytes(), position, last };
        while chain.last.is_closed() {
            let next = replay(chain.last.number() + 1)?;
            chain.record_bytes += next.used_bytes();
            chain.position = next.position().unwrap_or(chain.position);
            chain.before_last = Some(std::mem::replace(&mut chain.last, next));
        }
        chain.check_nothing_follows(directory)?;
        Ok(chain)
    }

    /// A crash may fall between creating a segment and closing its predecessor. That leaves one empty
    /// segment beyond the chain, and never more.
    fn check_nothing_follows(&self, directory: &Directory) -> Result<(), Error> {
        let next = self.last.number() + 1;
        for number in directory.list()?.iter().filter_map(|name| segment::number_of(name)) {
            if number > next || (number == next && !is_unused(directory, number)?) {
                return Err(self.last.damaged(Damage::Stale));
            }
        }
        Ok(())
    }

    /// Makes the chain durable, and ends it with a new, empty segment, which it returns.
    ///
    /// A torn tail needs no erasing: it ends up beyond the end of a closed segment, or in a replaced file.
    pub(crate) fn resume(mut self, directory: &Directory) -> Result<Segment, Error> {
        // The checkpoint's name may not be durable yet, and must be before its segments go.
        directory.sync()?;
        // Removal comes before any write, to give a full disk its room back.
        checkpoint::remove_segments_before(directory, self.first_number)?;
        for name in directory.list()? {
            if name.strip_suffix(DRAFT_SUFFIX).is_some_and(is_journal_file) {
                directory.remove(&name)?;
            }
        }

        // An empty last segment is replaced, so that restarts alone add no files. Its predecessor is
        // closed once more, because the sync that closed it may be the very one that failed.
        let (number, mut previous) = match self.last.used_bytes() {
            0 => (self.last.number(), self.before_last),
            _ => {
                self.last.flush()?;
                (self.last.number() + 1, Some(self.last))
            }
        };
        let segment = Segment::create(directory, number, 0)?;
        if let Some(previous) = &mut previous {
            previous.close()?;
        }
        Ok(segment)
    }
}

/// Whether a segment is still as it was created.
pub(crate) fn is_unused(directory: &Directory, number: u64) -> Result<bool, Error> {
    let mut segment = Segment::open(directory, number)?;
    segment.replay(|_, _| Ok(()))?;
    Ok(segment.used_bytes() == 0 && !segment.is_closed())
}
