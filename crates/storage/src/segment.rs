//! One file of the log.
//!
//! A segment has its full length from birth, so any cut shows. After each sync its header is rewritten
//! with the offset that the sync covered, which tells damage from a torn tail. That header is not synced
//! itself: it travels with the next batch, and whichever version a power loss leaves is true.

use crate::file::File;
use crate::header::{HEADER_BYTES, Header, Kind};
use crate::limits::{BATCH_BYTES, SegmentSizes};
use crate::{BoxError, Damage, Directory, Error, frame};

pub(crate) fn file_name(number: u64) -> String {
    format!("segment-{number:010}")
}

/// The number of the segment that has this name, if it is one.
pub(crate) fn number_of(name: &str) -> Option<u64> {
    name.strip_prefix("segment-")?.parse().ok().filter(|&number| file_name(number) == name)
}

/// One number for a place in the log, which is greater for a later place. No segment has 2^32 bytes.
pub(crate) fn position(number: u64, offset: u64) -> u64 {
    number << 32 | offset
}

#[derive(Debug)]
pub(crate) struct Segment {
    file: File,
    header: Header,
    /// Where `pending` belongs. Any frames between `header.flushed_bytes` and here are written, and not yet synced.
    written_bytes: u64,
    /// The frames that are still to be written.
    pending: Vec<u8>,
    /// How far the file has been written, with frames or with zeros.
    filled_bytes: u64,
    sizes: SegmentSizes,
}

impl Segment {
    /// Durably creates an empty segment with room for at least `frame_bytes`, in place of any other.
    pub(crate) fn create(directory: &Directory, number: u64, frame_bytes: u64) -> Result<Self, Error> {
        let file_bytes = (HEADER_BYTES + frame_bytes).max(directory.segment_sizes().smallest_bytes);
        let header =
            Header { kind: Kind::Segment, number, file_bytes, flushed_bytes: HEADER_BYTES, is_closed: false };
        let name = file_name(number);
        let draft = directory.draft(&name)?;
        draft.extend_to(file_bytes)?;
        header.write(&draft)?;
        Ok(Self::new(directory, directory.publish(draft, &name)?, header))
    }

    /// Opens a segment in order to replay and close it. It must take no new record: beyond its last
    /// frame may lie others from a torn batch, which a new frame could join up with.
    pub(crate) fn open(directory: &Directory, number: u64) -> Result<Self, Error> {
        let file = directory.require(&file_name(number))?;
        let header = Header::read(&file, Kind::Segment)?;
        if header.number != number {
            return Err(file.damaged(Damage::Misplaced));
        }
        Ok(Self::new(directory, file, header))
    }

    fn new(directory: &Directory, file: File, header: Header) -> Self {
        let (sizes, written_bytes) = (directory.segment_sizes(), header.flushed_bytes);
        Self { file, header, written_bytes, pending: Vec::new(), filled_bytes: 0, sizes }
    }

    /// Visits every record, with its offset. Those beyond the flushed offset become pending, to be written once more:
    /// after a failed sync the page cache shows them, yet holds them clean, so a sync alone would skip them.
    pub(crate) fn replay(
        &mut self,
        visit: impl FnMut(u64, &[u8]) -> Result<(), BoxError>,
    ) -> Result<(), Error> {
        let end = frame::replay(&self.file, &self.header, visit)?;
        self.pending = vec![0; (end - self.header.flushed_bytes) as usize];
        self.filled_bytes = self.header.file_bytes;
        self.file.read(self.header.flushed_bytes, &mut self.pending)
    }

    pub(crate) fn number(&self) -> u64 {
        self.header.number
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.header.is_closed
    }

    /// The bytes of all its frames, flushed or pending.
    pub(crate) fn used_bytes(&self) -> u64 {
        self.end() - HEADER_BYTES
    }

    pub(crate) fn free_bytes(&self) -> u64 {
        self.header.file_bytes - self.end()
    }

    pub(crate) fn end(&self) -> u64 {
        self.written_bytes + self.pending.len() as u64
    }

    /// Where its frames end, unless it has none.
    pub(crate) fn position(&self) -> Option<u64> {
        (self.used_bytes() > 0).then(|| position(self.number(), self.end()))
    }

    pub(crate) fn damaged(&self, damage: Damage) -> Error {
        self.file.damaged(damage)
    }

    pub(crate) fn append(&mut self, record: &[u8]) -> Result<(), Error> {
        assert!(frame::framed_bytes(record) <= self.free_bytes(), "a record must fit its segment");
        let offset = self.end();
        frame::encode_prefix(&mut self.pending, self.header.number, offset, record);
        if record.len() <= self.sizes.copied_bytes {
            self.pending.extend_from_slice(record);
            return Ok(());
        }
        self.file.write(self.written_bytes, &self.pending)?;
        self.file.write(self.end(), record)?;
        self.written_bytes = offset + frame::framed_bytes(record);
        self.pending.clear();
        Ok(())
    }

    /// Makes all frames durable, with one write and one sync, and then says so in the header.
    pub(crate) fn flush(&mut self) -> Result<(), Error> {
        let (start, end) = (self.written_bytes, self.end());
        if end == self.header.flushed_bytes {
            return Ok(());
        }
        if end > self.filled_bytes {
            // The start of the file stays cached, because every flush rewrites the header there.
            self.file.evict(self.sizes.fill_bytes..self.header.flushed_bytes);
            self.filled_bytes = end.next_multiple_of(self.sizes.fill_bytes).min(self.header.file_bytes);
            self.pending.resize((self.filled_bytes - start) as usize, 0);
        }
        self.file.write(start, &self.pending)?;
        self.file.sync()?;
        self.pending.clear();
        self.pending.shrink_to(2 * BATCH_BYTES);
        (self.written_bytes, self.header.flushed_bytes) = (end, end);
        self.header.write(&self.file)
    }

    /// Makes the header durable too.
    pub(crate) fn sync_header(&self) -> Result<(), Error> {
        self.file.sync()
    }

    /// Durably records where the frames end, and that the next segment exists. It must be durable already.
    pub(crate) fn close(&mut self) -> Result<(), Error> {
        assert_eq!(self.end(), self.header.flushed_bytes, "a segment is flushed before it is closed");
        self.header.is_closed = true;
        self.header.write(&self.file)?;
        self.sync_header()
    }
}
