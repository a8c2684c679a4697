//! Frames: how a record or a checkpoint chunk lies in a file.
//!
//! A frame is its length, a checksum and the payload. The length counts the whole frame, so zeros are
//! never a frame. The checksum also covers the file's number and the frame's offset, so a frame is valid
//! only where it was written.

use std::ops::Range;

use crate::file::File;
use crate::header::{HEADER_BYTES, Header};
use crate::limits::{READ_BYTES, RECORD_BYTES};
use crate::{BoxError, Damage, Error};

const PREFIX_BYTES: usize = 8;

/// The room that a payload takes in a file.
pub(crate) fn framed_bytes(payload: &[u8]) -> u64 {
    (PREFIX_BYTES + payload.len()) as u64
}

pub(crate) fn check_size(payload: &[u8]) -> Result<(), Error> {
    if payload.len() > RECORD_BYTES { Err(Error::TooLarge(payload.len())) } else { Ok(()) }
}

/// Adds the frame for `offset` of file `number` to the buffer, all but its payload. The payload has passed [`check_size`].
pub(crate) fn encode_prefix(buffer: &mut Vec<u8>, number: u64, offset: u64, payload: &[u8]) {
    buffer.extend_from_slice(&(framed_bytes(payload) as u32).to_le_bytes());
    buffer.extend_from_slice(&checksum(number, offset, payload));
}

fn checksum(number: u64, offset: u64, payload: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update([number, offset, framed_bytes(payload)].map(u64::to_le_bytes).as_flattened());
    hasher.update(payload);
    hasher.finalize().to_le_bytes()
}

/// Visits the payloads of a file, each with its offset, and returns the offset at which they end.
///
/// A bad frame before the header's flushed offset is damage. The first one after it ends the log.
pub(crate) fn replay(
    file: &File,
    header: &Header,
    mut visit: impl FnMut(u64, &[u8]) -> Result<(), BoxError>,
) -> Result<u64, Error> {
    let end = if header.is_closed { header.flushed_bytes } else { header.file_bytes };
    let mut reader = Reader { file, end, window: Vec::new(), window_offset: 0 };
    let mut offset = HEADER_BYTES;
    while let Some(payload) = reader.payload(header.number, offset)? {
        visit(offset, payload).map_err(|cause| Error::Rejected {
            path: file.path().to_owned(),
            offset,
            cause,
        })?;
        offset += framed_bytes(payload);
    }
    if offset < header.flushed_bytes {
        return Err(file.damaged(Damage::Frame { offset }));
    }
    Ok(offset)
}

/// The frames in some bytes of a file that is still in use. Its header is not read, since that may be changing.
pub(crate) struct Frames<'a> {
    reader: Reader<'a>,
    number: u64,
    offset: u64,
}

impl<'a> Frames<'a> {
    pub(crate) fn new(file: &'a File, number: u64, bytes: Range<u64>) -> Self {
        let reader = Reader { file, end: bytes.end, window: Vec::new(), window_offset: 0 };
        Frames { reader, number, offset: bytes.start }
    }

    /// The payload of the next frame, which is known to be flushed.
    pub(crate) fn next_flushed(&mut self) -> Result<&[u8], Error> {
        let (file, offset) = (self.reader.file, self.offset);
        let payload = self.reader.payload(self.number, offset)?;
        let payload = payload.ok_or_else(|| file.damaged(Damage::Frame { offset }))?;
        self.offset += framed_bytes(payload);
        Ok(payload)
    }
}

/// Reads forwards through a window, which holds at least one whole frame.
struct Reader<'a> {
    file: &'a File,
    end: u64,
    window: Vec<u8>,
    window_offset: u64,
}

impl Reader<'_> {
    /// The payload of the frame at `offset`, if a valid one is there.
    fn payload(&mut self, number: u64, offset: u64) -> Result<Option<&[u8]>, Error> {
        let Some(&[a, b, c, d]) = self.bytes(offset, 4)? else { return Ok(None) };
        let length = u32::from_le_bytes([a, b, c, d]) as usize;
        if !(PREFIX_BYTES..=PREFIX_BYTES + RECORD_BYTES).contains(&length) {
            return Ok(None);
        }
        let Some(frame) = self.bytes(offset, length)? else { return Ok(None) };
        let (prefix, payload) = frame.split_at(PREFIX_BYTES);
        Ok((prefix[4..] == checksum(number, offset, payload)).then_some(payload))
    }

    /// The bytes at `offset`, unless they run past the end.
    fn bytes(&mut self, offset: u64, length: usize) -> Result<Option<&[u8]>, Error> {
        let remaining_bytes = self.end - offset;
        if length as u64 > remaining_bytes {
            return Ok(None);
        }
        if offset + length as u64 > self.window_offset + self.window.len() as u64 {
            self.window = vec![0; remaining_bytes.min(length.max(READ_BYTES) as u64) as usize];
            self.window_offset = offset;
            self.file.read(offset, &mut self.window)?;
        }
        Ok(Some(&self.window[(offset - self.window_offset) as usize..][..length]))
    }
}
