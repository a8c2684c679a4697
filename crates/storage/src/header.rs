//! The header of a segment or a checkpoint, which says how much of the file must be intact.
//!
//! It lies within one sector, so a power loss leaves the old header or the new one. A header that fails
//! its checksum is therefore always damage.

use crate::file::File;
use crate::{Damage, Error};

pub(crate) const FORMAT_VERSION: u32 = 1;

/// The magic, the version and their own checksum. Every version keeps these, so that a later format
/// can be told from a flipped bit.
const PREAMBLE_BYTES: usize = 16;

pub(crate) const HEADER_BYTES: u64 = 48;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Kind {
    Segment,
    Checkpoint,
}

impl Kind {
    fn magic(self) -> &'static [u8; 8] {
        match self {
            Self::Segment => b"DADTKVlg",
            Self::Checkpoint => b"DADTKVcp",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Header {
    pub(crate) kind: Kind,
    /// A segment's own number. For a checkpoint, that of the segment that follows it.
    pub(crate) number: u64,
    /// The length of the file, which never changes.
    pub(crate) file_bytes: u64,
    /// Every frame before this offset was durable before this header was written.
    pub(crate) flushed_bytes: u64,
    /// The frames end at `flushed_bytes`, and the segment that follows exists.
    pub(crate) is_closed: bool,
}

impl Header {
    pub(crate) fn write(&self, file: &File) -> Result<(), Error> {
        let mut bytes = Vec::with_capacity(HEADER_BYTES as usize);
        bytes.extend_from_slice(self.kind.magic());
        bytes.extend_from_slice(&FORMAT_VERSION.to_le_bytes());
        bytes.extend_from_slice(&crc32fast::hash(&bytes).to_le_bytes());
        for field in [self.number, self.file_bytes, self.flushed_bytes] {
            bytes.extend_from_slice(&field.to_le_bytes());
        }
        bytes.extend_from_slice(&u32::from(self.is_closed).to_le_bytes());
        bytes.extend_from_slice(&crc32fast::hash(&bytes[PREAMBLE_BYTES..]).to_le_bytes());
        file.write(0, &bytes)
    }

    /// Reads the header, and checks the file's length against it.
    pub(crate) fn read(file: &File, kind: Kind) -> Result<Self, Error> {
        let actual_bytes = file.length()?;
        let mut bytes = [0; HEADER_BYTES as usize];
        file.read(0, &mut bytes[..actual_bytes.min(HEADER_BYTES) as usize])?;
        let word = |at: usize| u32::from_le_bytes(std::array::from_fn(|index| bytes[at + index]));
        let long = |at: usize| u64::from_le_bytes(std::array::from_fn(|index| bytes[at + index]));

        if word(12) != crc32fast::hash(&bytes[..12]) {
            return Err(file.damaged(Damage::Header));
        }
        if !bytes.starts_with(kind.magic()) {
            return Err(file.damaged(Damage::Misplaced));
        }
        if word(8) != FORMAT_VERSION {
            return Err(Error::UnknownVersion { path: file.path().to_owned(), version: word(8) });
        }
        let header = Self {
            kind,
            number: long(16),
            file_bytes: long(24),
            flushed_bytes: long(32),
            is_closed: word(40) != 0,
        };
        if word(44) != crc32fast::hash(&bytes[PREAMBLE_BYTES..44])
            || !(HEADER_BYTES..=header.file_bytes).contains(&header.flushed_bytes)
        {
            return Err(file.damaged(Damage::Header));
        }
        if actual_bytes != header.file_bytes {
            return Err(file.damaged(Damage::Length { actual_bytes, recorded_bytes: header.file_bytes }));
        }
        Ok(header)
    }
}
