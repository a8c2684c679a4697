//! Turns messages and records into bytes at a level, and back.
//!
//! | level | bytes |
//! | --- | --- |
//! | 1 | the value's frozen type in postcard |
//! | 2 and later | `ff 00`, the level in CBOR, and the value in CBOR, where fields go by number |
//!
//! Postcard never writes `ff 00`, which would be 127 with a needless second byte. So bytes tell their own level, and
//! one journal or one link can have both kinds. Postcard does read those two bytes as 127, which is the tag of no
//! variant and of no option. So release 0.1.0 drops a message of a later level as unreadable, which matters to a
//! server that was removed from the cluster and still has a link. A list of commands and a lease table begin with a
//! number and not with a tag, so for those two only the bytes after the prefix can make that release fail.
//!
//! The CBOR decoder skips a field that it does not know, and reads an optional value of an unknown variant as
//! `None`. So once a level is released, a new field or variant needs a new level, which older releases refuse
//! as a whole.

use minicbor::{Decode, Decoder, Encode};

use super::number::{Level, UnsupportedLevel};

const LEVEL_PREFIX: [u8; 2] = [0xff, 0x00];

/// A message or a record that has a form at every level.
#[expect(private_bounds, reason = "the bound keeps the encodings out of the public API")]
pub trait Versioned: Encodings {}

pub(crate) trait Encodings: Encode<()> + for<'b> Decode<'b, ()> {
    fn to_level1(&self, bytes: Vec<u8>) -> postcard::Result<Vec<u8>>;
    fn from_level1(bytes: &[u8]) -> postcard::Result<Self>;
}

/// Makes each current type [`Versioned`], given its frozen type.
macro_rules! versioned {
    ($($current:ty: $frozen:ty),*) => {$(
        impl $crate::level::Versioned for $current {}

        impl $crate::level::Encodings for $current {
            fn to_level1(&self, bytes: Vec<u8>) -> postcard::Result<Vec<u8>> {
                postcard::to_extend(&<$frozen as $crate::level::frozen::Frozen>::of_current(self), bytes)
            }

            fn from_level1(bytes: &[u8]) -> postcard::Result<Self> {
                postcard::from_bytes::<$frozen>(bytes).map(|it| $crate::level::frozen::Frozen::to_current(&it))
            }
        }
    )*};
}

pub(crate) use versioned;

/// Bytes that are no message or record of a level that this release supports.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// The bytes are of a later level.
    #[error(transparent)]
    Unsupported(#[from] UnsupportedLevel),
    /// The bytes are damaged, for this reason.
    #[error("{0}")]
    Malformed(String),
}

/// The bytes of `value` at `level`.
///
/// # Panics
///
/// If `value` has no form at `level`, or this release does not support `level`.
pub fn encode(value: &impl Versioned, level: Level) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_into(value, level, &mut bytes);
    bytes
}

/// Appends to `bytes` what [`encode`] gives, so that one buffer can serve many values.
pub fn encode_into(value: &impl Versioned, level: Level, bytes: &mut Vec<u8>) {
    assert!((Level::FIRST..=Level::LATEST).contains(&level), "this release cannot write level {level}");
    if level == Level::FIRST {
        *bytes = value.to_level1(std::mem::take(bytes)).expect("plain data always encodes");
    } else {
        bytes.extend(LEVEL_PREFIX);
        minicbor::encode(level, &mut *bytes).expect("plain data always encodes");
        let (start, mut sink) = (bytes.len(), Sink { bytes, missing: 0 });
        loop {
            minicbor::encode(value, &mut sink).expect("plain data always encodes");
            if sink.missing == 0 {
                return;
            }
            let total = sink.bytes.len() + std::mem::take(&mut sink.missing);
            sink.bytes.truncate(start);
            sink.bytes.reserve_exact(total - start);
        }
    }
}

/// A buffer that does not grow for large keys and values. It counts the bytes from the first of those that does not fit,
/// so that a second pass can have exactly the room that it needs. Growing would copy megabytes several times, into
/// memory that the system has yet to map, while the server does nothing else.
struct Sink<'a> {
    bytes: &'a mut Vec<u8>,
    missing: usize,
}

impl minicbor::encode::Write for Sink<'_> {
    type Error = std::convert::Infallible;

    #[inline]
    fn write_all(&mut self, piece: &[u8]) -> Result<(), Self::Error> {
        const LARGE_PIECE_BYTES: usize = 1024;
        let is_large = piece.len() >= LARGE_PIECE_BYTES;
        if self.missing > 0 || (is_large && piece.len() > self.bytes.capacity() - self.bytes.len()) {
            self.missing += piece.len();
        } else {
            self.bytes.extend_from_slice(piece);
        }
        Ok(())
    }
}

/// The value in `bytes`, and the level that it was written at.
pub fn decode<T: Versioned>(bytes: &[u8]) -> Result<(T, Level), DecodeError> {
    fn malformed(cause: impl ToString) -> DecodeError {
        DecodeError::Malformed(cause.to_string())
    }
    let Some(rest) = bytes.strip_prefix(&LEVEL_PREFIX) else {
        return Ok((T::from_level1(bytes).map_err(malformed)?, Level::FIRST));
    };
    let mut decoder = Decoder::new(rest);
    match decoder.decode().map_err(malformed)? {
        found if found > Level::LATEST => Err(UnsupportedLevel { found, supported: Level::LATEST }.into()),
        level if level <= Level::FIRST => Err(malformed(format_args!("level {level} is never named"))),
        level => {
            let value = decoder.decode().map_err(malformed)?;
            (decoder.position() == rest.len())
                .then_some((value, level))
                .ok_or_else(|| malformed("bytes follow the value"))
        }
    }
}
