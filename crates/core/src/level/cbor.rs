//! Encodes the fields that minicbor's own rules do not suit. Each module is for a `#[cbor(with = "…")]` attribute.

/// An `Arc<T>`, as a `T`.
pub(crate) mod shared {
    use std::sync::Arc;

    use minicbor::decode::Error as DecodeError;
    use minicbor::encode::{Error as EncodeError, Write};
    use minicbor::{Decode, Decoder, Encode, Encoder};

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
    use minicbor::decode::Error as DecodeError;
    use minicbor::encode::{Error as EncodeError, Write};
    use minicbor::{Decode, Decoder, Encode, Encoder};

    /// The most items that are allocated on the word of a length, which may be damaged.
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
    use std::sync::Arc;

    use minicbor::decode::Error as DecodeError;
    use minicbor::encode::{Error as EncodeError, Write};
    use minicbor::{Decode, Decoder, Encode, Encoder};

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

/// `Bytes`, as a byte string.
pub(crate) mod bytes {
    use bytes::Bytes;
    use minicbor::decode::Error as DecodeError;
    use minicbor::encode::{Error as EncodeError, Write};
    use minicbor::{Decoder, Encoder};

    pub(crate) fn encode<C, W: Write>(
        value: &Bytes,
        to: &mut Encoder<W>,
        _: &mut C,
    ) -> Result<(), EncodeError<W::Error>> {
        to.bytes(value)?.ok()
    }

    pub(crate) fn decode<C>(from: &mut Decoder<'_>, _: &mut C) -> Result<Bytes, DecodeError> {
        from.bytes().map(Bytes::copy_from_slice)
    }
}

/// A `SmolStr`, as a text string.
pub(crate) mod text {
    use minicbor::decode::Error as DecodeError;
    use minicbor::encode::{Error as EncodeError, Write};
    use minicbor::{Decoder, Encoder};
    use smol_str::SmolStr;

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

/// A `u128`, as an array of its high and its low half.
pub(crate) mod wide {
    use minicbor::decode::Error as DecodeError;
    use minicbor::encode::{Error as EncodeError, Write};
    use minicbor::{Decoder, Encoder};

    pub(crate) fn encode<C, W: Write>(
        value: &u128,
        to: &mut Encoder<W>,
        _: &mut C,
    ) -> Result<(), EncodeError<W::Error>> {
        to.encode(((value >> 64) as u64, *value as u64))?.ok()
    }

    pub(crate) fn decode<C>(from: &mut Decoder<'_>, _: &mut C) -> Result<u128, DecodeError> {
        from.decode().map(|(high, low): (u64, u64)| u128::from(high) << 64 | u128::from(low))
    }
}

#[cfg(test)]
mod tests {
    use crate::Transaction;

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
