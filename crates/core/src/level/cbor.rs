//! Encodes the types and fields that minicbor's own rules do not suit. Each module is for a `#[cbor(with = "…")]`
//! attribute.
//!
//! The time that CBOR takes follows the number of items. Every transaction has values and ids, so each of those is one
//! item, where the derived form would have three.

use std::sync::Arc;

use bytes::Bytes;
use minicbor::data::Type;
use minicbor::decode::Error as DecodeError;
use minicbor::encode::{Error as EncodeError, Write};
use minicbor::{Decode, Decoder, Encode, Encoder};
use smol_str::SmolStr;

use crate::{TransactionId, Value};

/// A value is an integer or a byte string.
impl<C> Encode<C> for Value {
    fn encode<W: Write>(&self, to: &mut Encoder<W>, _: &mut C) -> Result<(), EncodeError<W::Error>> {
        match self {
            Value::Integer(integer) => to.i64(*integer)?.ok(),
            Value::Bytes(bytes) => to.bytes(bytes)?.ok(),
        }
    }
}

impl<C> Decode<'_, C> for Value {
    fn decode(from: &mut Decoder<'_>, _: &mut C) -> Result<Self, DecodeError> {
        match from.datatype()? {
            Type::Bytes => Ok(Value::Bytes(Bytes::copy_from_slice(from.bytes()?))),
            _ => from.i64().map(Value::Integer),
        }
    }
}

/// An id is a string of 16 bytes: the stamp and then the client, highest byte first.
impl<C> Encode<C> for TransactionId {
    fn encode<W: Write>(&self, to: &mut Encoder<W>, with: &mut C) -> Result<(), EncodeError<W::Error>> {
        wide::encode(&(u128::from(self.stamp_ns) << 64 | u128::from(self.client)), to, with)
    }
}

impl<C> Decode<'_, C> for TransactionId {
    fn decode(from: &mut Decoder<'_>, with: &mut C) -> Result<Self, DecodeError> {
        wide::decode(from, with).map(|id| TransactionId { stamp_ns: (id >> 64) as u64, client: id as u64 })
    }
}

/// An `Arc<T>`, as a `T`.
pub(crate) mod shared {
    use super::*;

    pub(crate) fn encode<C, T: Encode<C>, W: Write>(
        value: &Arc<T>,
        to: &mut Encoder<W>,
        with: &mut C,
    ) -> Result<(), EncodeError<W::Error>> {
        value.encode(to, with)
    }

    pub(crate) fn decode<'b, C, T: Decode<'b, C>>(
        from: &mut Decoder<'b>,
        with: &mut C,
    ) -> Result<Arc<T>, DecodeError> {
        T::decode(from, with).map(Arc::new)
    }
}

/// A `Vec<T>` that is decoded with no spare capacity.
///
/// minicbor grows a list by pushing, which leaves room for four items at least. That room would double the size of the
/// short lists that each transaction has, and the limits on memory count only the items.
pub(crate) mod exact_list {
    use super::*;

    /// The most items that are reserved for a decoded length, since that length may be damaged.
    const MAX_RESERVED: u64 = 1024;

    pub(crate) fn encode<C, T: Encode<C>, W: Write>(
        values: &[T],
        to: &mut Encoder<W>,
        with: &mut C,
    ) -> Result<(), EncodeError<W::Error>> {
        values.encode(to, with)
    }

    pub(crate) fn decode<'b, C, T: Decode<'b, C>>(
        from: &mut Decoder<'b>,
        with: &mut C,
    ) -> Result<Vec<T>, DecodeError> {
        let length = from.array()?.ok_or_else(|| DecodeError::message("a list has no length"))?;
        let mut values = Vec::with_capacity(length.min(MAX_RESERVED) as usize);
        for _ in 0..length {
            values.push(T::decode(from, with)?);
        }
        values.shrink_to_fit();
        Ok(values)
    }
}

/// A `Vec<Arc<T>>`, as an array of `T`.
pub(crate) mod shared_list {
    use super::*;

    pub(crate) fn encode<C, T: Encode<C>, W: Write>(
        values: &[Arc<T>],
        to: &mut Encoder<W>,
        with: &mut C,
    ) -> Result<(), EncodeError<W::Error>> {
        to.array(values.len() as u64)?;
        values.iter().try_for_each(|value| value.encode(to, with))
    }

    pub(crate) fn decode<'b, C, T: Decode<'b, C>>(
        from: &mut Decoder<'b>,
        with: &mut C,
    ) -> Result<Vec<Arc<T>>, DecodeError> {
        from.array_iter_with(with)?.map(|value| value.map(Arc::new)).collect()
    }
}

/// A `SmolStr`, as a text string.
pub(crate) mod text {
    use super::*;

    pub(crate) fn encode<C, W: Write>(
        value: &SmolStr,
        to: &mut Encoder<W>,
        _: &mut C,
    ) -> Result<(), EncodeError<W::Error>> {
        to.str(value)?.ok()
    }

    pub(crate) fn decode<C>(from: &mut Decoder<'_>, _: &mut C) -> Result<SmolStr, DecodeError> {
        from.str().map(SmolStr::new)
    }
}

/// A `u128`, as a string of 16 bytes, highest first.
pub(crate) mod wide {
    use super::*;

    pub(crate) fn encode<C, W: Write>(
        value: &u128,
        to: &mut Encoder<W>,
        _: &mut C,
    ) -> Result<(), EncodeError<W::Error>> {
        to.bytes(&value.to_be_bytes())?.ok()
    }

    pub(crate) fn decode<C>(from: &mut Decoder<'_>, _: &mut C) -> Result<u128, DecodeError> {
        let bytes =
            from.bytes()?.try_into().map_err(|_| DecodeError::message("an id does not have 16 bytes"))?;
        Ok(u128::from_be_bytes(bytes))
    }
}

#[cfg(test)]
mod tests {
    use crate::{Transaction, TransactionId, Value};

    #[test]
    fn a_value_and_an_id_are_one_item_each() {
        let id = TransactionId { stamp_ns: 1, client: u64::MAX - 1 };
        let values = (Value::from(-1), Value::from(i64::MIN), Value::from(vec![7]), id);
        let mut bytes = vec![0x84, 0x20, 0x3b];
        bytes.extend(i64::MAX.to_be_bytes());
        bytes.extend([0x41, 7, 0x50]);
        bytes.extend([id.stamp_ns, id.client].map(u64::to_be_bytes).concat());
        assert_eq!(minicbor::to_vec(&values).unwrap(), bytes);
        assert_eq!(minicbor::decode::<(Value, Value, Value, TransactionId)>(&bytes).unwrap(), values);
        assert!(minicbor::decode::<TransactionId>(&[0x41, 7]).is_err());
    }

    #[test]
    fn a_decoded_transaction_has_no_spare_capacity() {
        for count in [1, 2, 5, 3000] {
            let reads = Vec::from_iter((0..count).map(|number| format!("k{number}").into()));
            let transaction = Transaction { reads, ..Transaction::default() };
            let decoded: Transaction = minicbor::decode(&minicbor::to_vec(&transaction).unwrap()).unwrap();
            assert_eq!((decoded.reads.capacity(), decoded), (count, transaction));
        }
    }
}
