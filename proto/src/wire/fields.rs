//! Protobuf's fields, and the messages that requests and responses share. Every field here has a number below
//! 16, so its key is one byte.

use dadtkv_core::{Item, Key, TransactionId, Value, Version};
use prost::encoding::{self, DecodeContext, WireType, decode_varint, encoded_len_varint};

use super::Unreadable;
use crate::Malformed;

const fn key(field: u8, wire_type: WireType) -> u8 {
    field << 3 | wire_type as u8
}

pub(super) fn zigzag(integer: i64) -> u64 {
    ((integer << 1) ^ (integer >> 63)) as u64
}

pub(super) fn unzigzag(number: u64) -> i64 {
    (number >> 1) as i64 ^ -((number & 1) as i64)
}

pub(super) fn number_bytes(number: u64) -> usize {
    1 + encoded_len_varint(number)
}

/// The size of a field that is left out when it is zero.
pub(super) fn nonzero_bytes(number: u64) -> usize {
    if number == 0 { 0 } else { number_bytes(number) }
}

/// The size of a field that holds a message, a string or bytes of this size.
pub(super) fn nested_bytes(size_bytes: usize) -> usize {
    number_bytes(size_bytes as u64) + size_bytes
}

pub(super) fn id_bytes(id: TransactionId) -> usize {
    9 * (usize::from(id.stamp_ns != 0) + usize::from(id.client != 0))
}

pub(super) fn value_bytes(value: &Value) -> usize {
    match value {
        Value::Integer(integer) => number_bytes(zigzag(*integer)),
        Value::Bytes(bytes) => nested_bytes(bytes.len()),
    }
}

/// Appends fields to a message.
pub(super) struct Writer<'a>(pub(super) &'a mut Vec<u8>);

impl Writer<'_> {
    #[inline]
    fn varint(&mut self, key: u8, mut number: u64) {
        if number < 0x80 {
            return self.0.extend_from_slice(&[key, number as u8]);
        }
        self.0.push(key);
        while number >= 0x80 {
            self.0.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.0.push(number as u8);
    }

    pub(super) fn number(&mut self, field: u8, number: u64) {
        self.varint(key(field, WireType::Varint), number);
    }

    pub(super) fn nonzero(&mut self, field: u8, number: u64) {
        if number != 0 {
            self.number(field, number);
        }
    }

    /// Opens a field whose contents, of this size, are written next.
    pub(super) fn nested(&mut self, field: u8, size_bytes: usize) {
        self.varint(key(field, WireType::LengthDelimited), size_bytes as u64);
    }

    pub(super) fn bytes(&mut self, field: u8, bytes: &[u8]) {
        self.nested(field, bytes.len());
        self.0.extend_from_slice(bytes);
    }

    pub(super) fn id(&mut self, field: u8, id: TransactionId) {
        self.nested(field, id_bytes(id));
        for (field, number) in [(1, id.stamp_ns), (2, id.client)] {
            if number != 0 {
                self.0.push(key(field, WireType::SixtyFourBit));
                self.0.extend_from_slice(&number.to_le_bytes());
            }
        }
    }

    pub(super) fn value(&mut self, field: u8, value: &Value) {
        self.nested(field, value_bytes(value));
        match value {
            Value::Integer(integer) => self.number(1, zigzag(*integer)),
            Value::Bytes(bytes) => self.bytes(2, bytes),
        }
    }

    /// Opens an entry of `Calls` or `Answers`, whose one field besides the tag is written next.
    pub(super) fn entry(&mut self, tag: u64, field: u8, size_bytes: usize) {
        self.nested(1, nonzero_bytes(tag) + nested_bytes(size_bytes));
        self.nonzero(1, tag);
        self.nested(field, size_bytes);
    }
}

/// Takes fields off the front of a message. A field that is not next, or is broken, is left where it is, and
/// then [`end`](Self::end) fails.
#[derive(Clone, Copy)]
pub(super) struct Reader<'a>(pub(super) &'a [u8]);

impl<'a> Reader<'a> {
    /// The number after `key`, and what follows it.
    #[inline]
    fn varint(self, key: u8) -> Option<(u64, &'a [u8])> {
        match self.0 {
            [first, ..] if *first != key => None,
            [_, number @ ..0x80, rest @ ..] => Some((u64::from(*number), rest)),
            [_, rest @ ..] => {
                let mut rest = rest;
                Some((decode_varint(&mut rest).ok()?, rest))
            }
            [] => None,
        }
    }

    #[inline]
    pub(super) fn number(&mut self, field: u8) -> Option<u64> {
        let (number, rest) = self.varint(key(field, WireType::Varint))?;
        self.0 = rest;
        Some(number)
    }

    #[inline]
    pub(super) fn nested(&mut self, field: u8) -> Option<Reader<'a>> {
        let (size_bytes, rest) = self.varint(key(field, WireType::LengthDelimited))?;
        let (contents, rest) = rest.split_at_checked(size_bytes.try_into().ok()?)?;
        self.0 = rest;
        Some(Reader(contents))
    }

    fn fixed(&mut self, field: u8) -> Option<u64> {
        let (number, rest) =
            self.0.strip_prefix(&[key(field, WireType::SixtyFourBit)])?.split_first_chunk()?;
        self.0 = rest;
        Some(u64::from_le_bytes(*number))
    }

    /// Reads a repeated field into a list with no room to spare, since a TM may keep it for long.
    #[inline]
    pub(super) fn list<T>(&mut self, field: u8, read: impl Fn(Reader<'a>) -> Option<T>) -> Option<Vec<T>> {
        let mut ahead = *self;
        let mut list = Vec::with_capacity(std::iter::from_fn(|| ahead.nested(field)).count());
        while let Some(contents) = self.nested(field) {
            list.push(read(contents)?);
        }
        Some(list)
    }

    /// Gives `read` if it is all that the message had.
    #[inline]
    pub(super) fn end<T>(self, read: T) -> Option<T> {
        self.0.is_empty().then_some(read)
    }

    pub(super) fn into_key(self) -> Option<Key> {
        str::from_utf8(self.0).ok().map(Key::from)
    }

    pub(super) fn into_id(mut self) -> Option<TransactionId> {
        let id = TransactionId { stamp_ns: self.fixed(1).unwrap_or(0), client: self.fixed(2).unwrap_or(0) };
        self.end(id)
    }

    pub(super) fn into_value(mut self) -> Option<Value> {
        let value = match self.number(1) {
            Some(number) => Value::Integer(unzigzag(number)),
            None => Value::from(self.nested(2)?.0.to_vec()),
        };
        self.end(value)
    }

    pub(super) fn into_item(mut self) -> Option<Item> {
        let (value, version) = (self.nested(1)?.into_value()?, Version(self.number(2).unwrap_or(0)));
        let writer = self.nested(3)?.into_id()?;
        self.end(Item { value, version, writer })
    }

    /// The tag of an entry of `Calls` or `Answers`, and its request or response, which is in `field`.
    pub(super) fn into_entry(mut self, field: u8) -> Option<(u64, Reader<'a>)> {
        let entry = (self.number(1).unwrap_or(0), self.nested(field)?);
        self.end(entry)
    }
}

/// Takes the next entry off the front of a `Calls` or an `Answers`.
pub(super) fn take_entry<'a>(message: &mut &'a [u8]) -> Result<Option<&'a [u8]>, Unreadable> {
    let mut reader = Reader(message);
    if let Some(entry) = reader.nested(1) {
        *message = reader.0;
        return Ok(Some(entry.0));
    }
    while !message.is_empty() {
        let (field, wire_type) = encoding::decode_key(message)?;
        if field == 1 {
            encoding::check_wire_type(WireType::LengthDelimited, wire_type)?;
            let size_bytes = prost::decode_length_delimiter(&mut *message)?;
            return Ok(Some(message.split_off(..size_bytes).ok_or(Malformed("the end of a message"))?));
        }
        encoding::skip_field(wire_type, field, message, DecodeContext::default())?;
    }
    Ok(None)
}
