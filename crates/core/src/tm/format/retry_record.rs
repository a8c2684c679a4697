//! An outcome in the form in which it is logged, and kept for retries.
//!
//! Every replica keeps the records of the last million transactions or so, and writes them into each
//! checkpoint. So the common one, a commit that read a few integers, is packed into the record itself and
//! needs no allocation. It is a list of numbers, seven bits to a byte, lowest first:
//!
//! - the version, of which `as_of` is the predecessor;
//! - for each read, 0 for an absent key; or else 1, the integer, how far its version lies back, and how far
//!   its writer's stamp does, both from the transaction's own. If the writer is another client, 2 takes
//!   the place of 1, and that client's eight bytes follow.

use std::fmt;
use std::sync::Arc;

use minicbor::data::Type;
use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::fingerprint::Fingerprint;
use crate::{Item, Outcome, Response, TransactionId, Version};

/// The most bytes that fit into a form of 48 bytes.
const PACKED_BYTES: usize = 46;

const ABSENT: u64 = 0;
const BY_SAME_CLIENT: u64 = 1;
const BY_OTHER_CLIENT: u64 = 2;

/// The outcome of a transaction with writes. It means something only beside that transaction's id.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[serde(transparent)]
#[rustfmt::skip]
pub struct RetryRecord {
    #[n(0)] form: Form,
    /// Level 1 leaves the fingerprint out.
    #[serde(skip)]
    #[n(1)] fingerprint: Option<Fingerprint>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
enum Form {
    Whole(Arc<Response>),
    Packed(Packed),
    /// The outcome was dropped to make room. Only a store has such a record, and only from level 2 on.
    #[serde(skip)]
    Forgotten,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Packed {
    length: u8,
    bytes: [u8; PACKED_BYTES],
}

impl RetryRecord {
    /// The record of the transaction `id`.
    pub fn new(id: TransactionId, outcome: &Arc<Outcome>) -> Self {
        Self::of_response(id, &Arc::new(Outcome::clone(outcome).into()))
    }

    pub(crate) fn of_response(id: TransactionId, response: &Arc<Response>) -> Self {
        let packed = Packed::of(id, &response.outcome).filter(|_| response.details.is_none());
        let form = packed.map_or_else(|| Form::Whole(response.clone()), Form::Packed);
        RetryRecord { form, fingerprint: None }
    }

    /// This record, as that of the request with `fingerprint`.
    pub(crate) fn of_request(self, fingerprint: Option<Fingerprint>) -> Self {
        RetryRecord { fingerprint, ..self }
    }

    /// This record without its outcome.
    pub(crate) fn forgotten(&self) -> Self {
        RetryRecord { form: Form::Forgotten, fingerprint: self.fingerprint }
    }

    /// The fingerprint of the request, unless the record was made at format level 1.
    pub fn fingerprint(&self) -> Option<Fingerprint> {
        self.fingerprint
    }

    /// Whether the outcome was dropped to make room. That is never so in an entry, or at format level 1.
    pub fn is_forgotten(&self) -> bool {
        matches!(self.form, Form::Forgotten)
    }

    /// Whether the outcome takes room outside the record.
    pub(crate) fn is_unpacked(&self) -> bool {
        matches!(self.form, Form::Whole(_))
    }

    /// The outcome, given the `id` that the record was made with.
    ///
    /// # Panics
    ///
    /// If the record [is forgotten](Self::is_forgotten).
    pub fn outcome(&self, id: TransactionId) -> Arc<Outcome> {
        Arc::new(Arc::unwrap_or_clone(self.response(id)).outcome)
    }

    /// The [`outcome`](Self::outcome), with its details.
    pub fn response(&self, id: TransactionId) -> Arc<Response> {
        match &self.form {
            Form::Whole(response) => response.clone(),
            Form::Packed(packed) => Arc::new(packed.unpack(id).into()),
            Form::Forgotten => panic!("the outcome of {id} is forgotten"),
        }
    }

    /// The version of the transaction's writes, if it committed.
    pub(crate) fn version(&self) -> Option<Version> {
        match &self.form {
            Form::Packed(packed) => Some(Version(take_number(&mut packed.as_slice()))),
            Form::Whole(response) => match response.outcome {
                Outcome::Committed { version, .. } => version,
                Outcome::Aborted { .. } => None,
            },
            Form::Forgotten => panic!("an entry has a record with no outcome"),
        }
    }

    /// About how much memory the record takes, with its id.
    pub(crate) fn footprint_bytes(&self) -> usize {
        size_of::<(TransactionId, RetryRecord)>()
            + match &self.form {
                Form::Whole(response) => response.footprint_bytes(),
                Form::Packed(_) | Form::Forgotten => 0,
            }
    }
}

impl Packed {
    const EMPTY: Packed = Packed { length: 0, bytes: [0; PACKED_BYTES] };

    fn of(id: TransactionId, outcome: &Outcome) -> Option<Self> {
        let Outcome::Committed { reads, version: Some(version), as_of } = outcome else { return None };
        let mut packed = Packed::EMPTY;
        packed.put_number(Some(version.0).filter(|version| version.wrapping_sub(1) == as_of.0)?)?;
        for read in reads {
            let Some(Item { value, version: written, writer }) = read else {
                packed.put_number(ABSENT)?;
                continue;
            };
            packed.put_number(if writer.client == id.client { BY_SAME_CLIENT } else { BY_OTHER_CLIENT })?;
            packed.put_number(zigzag(value.as_integer()?))?;
            packed.put_number(version.0.wrapping_sub(written.0))?;
            packed.put_number(zigzag(id.stamp_ns.wrapping_sub(writer.stamp_ns).cast_signed()))?;
            if writer.client != id.client {
                packed.put(&writer.client.to_le_bytes())?;
            }
        }
        Some(packed)
    }

    /// Any bytes at all give some outcome, so a record that is read back needs no check.
    fn unpack(&self, id: TransactionId) -> Outcome {
        let rest = &mut self.as_slice();
        let (version, mut reads) = (take_number(rest), Vec::new());
        while !rest.is_empty() {
            let kind = take_number(rest);
            reads.push((kind != ABSENT).then(|| {
                let value = unzigzag(take_number(rest)).into();
                let version = Version(version.wrapping_sub(take_number(rest)));
                let stamp_ns = id.stamp_ns.wrapping_sub(unzigzag(take_number(rest)).cast_unsigned());
                let client = match kind {
                    BY_SAME_CLIENT => id.client,
                    _ => u64::from_le_bytes(std::array::from_fn(|_| take_byte(rest))),
                };
                Item { value, version, writer: TransactionId { stamp_ns, client } }
            }));
        }
        Outcome::Committed { reads, version: Some(Version(version)), as_of: Version(version.wrapping_sub(1)) }
    }

    fn as_slice(&self) -> &[u8] {
        &self.bytes[..self.length.into()]
    }

    /// `None` means that there is no room.
    fn put(&mut self, bytes: &[u8]) -> Option<()> {
        self.bytes[self.length.into()..].get_mut(..bytes.len())?.copy_from_slice(bytes);
        self.length += bytes.len() as u8;
        Some(())
    }

    fn put_number(&mut self, mut number: u64) -> Option<()> {
        while number >= 0x80 {
            self.put(&[number as u8 | 0x80])?;
            number >>= 7;
        }
        self.put(&[number as u8])
    }
}

fn take_byte(rest: &mut &[u8]) -> u8 {
    rest.split_off_first().copied().unwrap_or(0)
}

fn take_number(rest: &mut &[u8]) -> u64 {
    let mut number = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = take_byte(rest);
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            break;
        }
    }
    number
}

/// Gives small numbers of either sign few bits.
fn zigzag(number: i64) -> u64 {
    ((number << 1) ^ (number >> 63)).cast_unsigned()
}

fn unzigzag(number: u64) -> i64 {
    (number >> 1).cast_signed() ^ -(number & 1).cast_signed()
}

impl Serialize for Packed {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.as_slice())
    }
}

impl<'de> Deserialize<'de> for Packed {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_bytes(Packed::EMPTY)
    }
}

impl de::Visitor<'_> for Packed {
    type Value = Packed;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "at most {PACKED_BYTES} bytes")
    }

    fn visit_bytes<E: de::Error>(mut self, bytes: &[u8]) -> Result<Packed, E> {
        self.put(bytes).ok_or_else(|| E::invalid_length(bytes.len(), &self))?;
        Ok(self)
    }
}

/// In CBOR, a packed outcome is a byte string, a forgotten one is null, and any other is itself.
impl<C> Encode<C> for Form {
    fn encode<W: encode::Write>(
        &self,
        to: &mut Encoder<W>,
        with: &mut C,
    ) -> Result<(), encode::Error<W::Error>> {
        match self {
            Form::Whole(response) => response.encode(to, with),
            Form::Packed(packed) => to.bytes(packed.as_slice())?.ok(),
            Form::Forgotten => to.null()?.ok(),
        }
    }
}

impl<C> Decode<'_, C> for Form {
    fn decode(from: &mut Decoder<'_>, with: &mut C) -> Result<Self, decode::Error> {
        match from.datatype()? {
            Type::Null => from.null().map(|()| Form::Forgotten),
            Type::Bytes => {
                let mut packed = Packed::EMPTY;
                packed
                    .put(from.bytes()?)
                    .ok_or_else(|| decode::Error::message("a packed record is too long"))?;
                Ok(Form::Packed(packed))
            }
            _ => Ok(Form::Whole(Arc::new(from.decode_with(with)?))),
        }
    }
}
