//! Counts the fields of a client's message before anything is allocated for them.
//!
//! An empty element of a list takes two bytes in a message, and about 170 once it is decoded. So a bound on the size of
//! a message bounds neither the memory nor the time that decoding takes.

use dadtkv_core::limits::{TRANSACTION_OPERATIONS, TRANSACTION_RANGES};
use prost::Message;
use prost::encoding::{WireType, decode_key, decode_varint};
use tonic::Status;

use super::fields::take_entry;
use crate::v1;

/// The most elements in all the lists of a message. The exact limits are checked once a transaction is decoded.
const ELEMENTS: usize = TRANSACTION_OPERATIONS + TRANSACTION_RANGES;

/// The most fields in a message, at any depth, known or not. The largest transaction has a quarter of them.
const FIELDS: usize = 16 * TRANSACTION_OPERATIONS;

/// A field takes two bytes, or one if it only opens or closes a group, so a message of this size is within both limits.
const UNCOUNTED_BYTES: usize = 2 * TRANSACTION_OPERATIONS;

/// A message has too many fields to be decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TooMany {
    /// The transaction's lists are too long.
    #[error(
        "too many conditions, reads and writes in a transaction, and the limit is {TRANSACTION_OPERATIONS}"
    )]
    Operations,
    /// The request for a status names too many keys.
    #[error("too many keys in a request for a status, and the limit is {TRANSACTION_OPERATIONS}")]
    StatusKeys,
    /// The message repeats fields, or has unknown ones.
    #[error("too many fields in a request, and the limit is {FIELDS}")]
    Fields,
}

/// A type of message, as far as it has lists or other messages in it.
#[derive(Clone, Copy)]
enum Shape {
    Call,
    ExecuteRequest,
    /// A `ScanRequest` or a `ListRequest`.
    ScanRequest,
    /// A `Query`, or the `KeyRange` in its place.
    Query,
    TransactRequest,
    StatusRequest,
    Write,
    Condition,
    Unchanged,
    Claim,
    ClaimedKeys,
    Flat,
}

impl Shape {
    fn is_list(self, field: u32) -> bool {
        use Shape::*;
        matches!(
            (self, field),
            (TransactRequest, 2..=4) | (ExecuteRequest, 2) | (ClaimedKeys, 1) | (StatusRequest, 2)
        )
    }

    /// The shape of a field that holds a message.
    fn nested(self, field: u32) -> Option<Shape> {
        use Shape::*;
        Some(match (self, field) {
            (Call, 2) | (ScanRequest | ExecuteRequest, 1) => TransactRequest,
            (Call, 3) => ExecuteRequest,
            (ExecuteRequest, 5) | (ScanRequest, 2) => Query,
            (ExecuteRequest, 2 | 3 | 7 | 8 | 9 | 12) | (Query, 1) => Flat,
            (TransactRequest, 3) => Write,
            (TransactRequest, 4) => Condition,
            (TransactRequest, 5) => Claim,
            (Condition, 8) => Unchanged,
            (Claim, 3 | 6) => ClaimedKeys,
            (TransactRequest, 1) | (Write, 2 | 4) | (Condition, 2..=4) => Flat,
            (Unchanged, 1 | 2) | (Claim, 1 | 2 | 4 | 5) => Flat,
            _ => return None,
        })
    }
}

/// Takes a field off the front of `message`, and gives its number and its contents if it has any. The fields of a group
/// come as the message's own, so that they are counted too.
fn take_field<'a>(message: &mut &'a [u8]) -> Option<(u32, Option<&'a [u8]>)> {
    if message.is_empty() {
        return None;
    }
    let (field, wire_type) = decode_key(message).ok()?;
    let size_bytes = match wire_type {
        WireType::Varint => decode_varint(message).ok().map(|_| 0)?,
        WireType::LengthDelimited => decode_varint(message).ok()?.try_into().ok()?,
        WireType::SixtyFourBit => 8,
        WireType::ThirtyTwoBit => 4,
        WireType::StartGroup | WireType::EndGroup => 0,
    };
    let contents = message.split_off(..size_bytes)?;
    Some((field, (wire_type == WireType::LengthDelimited).then_some(contents)))
}

#[derive(Default)]
struct Counts {
    elements: usize,
    fields: usize,
}

impl Counts {
    /// Counts up to the end of `message`, or up to a broken field, at which decoding stops too.
    fn add(&mut self, shape: Shape, mut message: &[u8]) -> Result<(), TooMany> {
        while let Some((field, contents)) = take_field(&mut message) {
            self.fields += 1;
            self.elements += usize::from(shape.is_list(field));
            match shape {
                Shape::StatusRequest if self.elements > TRANSACTION_OPERATIONS => {
                    return Err(TooMany::StatusKeys);
                }
                _ if self.elements > ELEMENTS => return Err(TooMany::Operations),
                _ if self.fields > FIELDS => return Err(TooMany::Fields),
                _ => {}
            }
            if let (Some(nested), Some(contents)) = (shape.nested(field), contents) {
                self.add(nested, contents)?;
            }
        }
        Ok(())
    }
}

fn check(shape: Shape, message: &[u8]) -> Result<(), TooMany> {
    if message.len() <= UNCOUNTED_BYTES { Ok(()) } else { Counts::default().add(shape, message) }
}

/// Checks that a `TransactRequest` can be decoded in little memory and time.
pub fn check_request(message: &[u8]) -> Result<(), TooMany> {
    check(Shape::TransactRequest, message)
}

/// Checks that an `ExecuteRequest` can be decoded in little memory and time.
pub fn check_execute_request(message: &[u8]) -> Result<(), TooMany> {
    check(Shape::ExecuteRequest, message)
}

/// Checks that a `ScanRequest` or a `ListRequest` can be decoded in little memory and time.
pub fn check_scan_request(message: &[u8]) -> Result<(), TooMany> {
    check(Shape::ScanRequest, message)
}

/// Reads a `StatusRequest`, if that takes little memory and time.
pub fn read_status_request(message: &[u8]) -> Result<v1::StatusRequest, Status> {
    check(Shape::StatusRequest, message).map_err(|cause| Status::invalid_argument(cause.to_string()))?;
    v1::StatusRequest::decode(message).map_err(|cause| Status::invalid_argument(cause.to_string()))
}

/// As much of a `Call` as it takes to refuse it.
#[derive(Message)]
pub(super) struct Tagged {
    #[prost(uint64, tag = "1")]
    pub(super) tag: u64,
}

/// Takes the next call off the front of a `Calls` if it has too many fields to be decoded, and gives its tag.
pub fn take_oversize_call(calls: &mut &[u8]) -> Option<(u64, TooMany)> {
    let mut rest = Some(*calls).filter(|calls| calls.len() > UNCOUNTED_BYTES)?;
    let entry = take_entry(&mut rest).ok()??;
    let cause = check(Shape::Call, entry).err()?;
    let Ok(Tagged { tag }) = Tagged::decode(entry) else { return None };
    *calls = rest;
    Some((tag, cause))
}
