//! Tells a retry from another request under the same id.

use std::convert::Infallible;
use std::hash::Hasher;
use std::num::NonZeroU64;

use minicbor::encode::write::Cursor;
use minicbor::{Decode, Encode, encode};
use twox_hash::XxHash64;

use crate::Transaction;

/// A transaction whose CBOR has at most this many bytes is encoded on the stack before it is hashed.
const SHORT_BYTES: usize = 384;

/// The XXH64 hash of a transaction's CBOR. Retry records store it, so it must be the same in every release.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(transparent)]
pub struct Fingerprint(#[n(0)] NonZeroU64);

struct Hashing(XxHash64);

impl encode::Write for Hashing {
    type Error = Infallible;

    fn write_all(&mut self, bytes: &[u8]) -> Result<(), Infallible> {
        self.0.write(bytes);
        Ok(())
    }
}

impl Fingerprint {
    /// The fingerprint of a whole transaction, as its client sent it.
    pub fn of(transaction: &Transaction) -> Self {
        // Hashing one buffer is faster than hashing each piece that the encoder writes.
        let mut short = Cursor::new([0; SHORT_BYTES]);
        let hash = if minicbor::encode(transaction, &mut short).is_ok() {
            XxHash64::oneshot(0, &short.get_ref()[..short.position()])
        } else {
            let mut hashing = Hashing(XxHash64::with_seed(0));
            minicbor::encode(transaction, &mut hashing).expect("plain data always encodes");
            hashing.0.finish()
        };
        Fingerprint(NonZeroU64::new(hash).unwrap_or(NonZeroU64::MAX))
    }

    pub(crate) fn to_bytes(self) -> [u8; 8] {
        self.0.get().to_be_bytes()
    }

    /// Whether two requests may be the same. A request of format level 1 has no fingerprint, and may be any.
    pub(crate) fn may_match(one: Option<Self>, other: Option<Self>) -> bool {
        one.zip(other).is_none_or(|(one, other)| one == other)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Test;

    #[test]
    fn a_fingerprint_never_changes() {
        let transaction =
            Transaction::new().require("a", Test::AtLeast(1)).read("b").add("a", -1).write("c", "d");
        assert_eq!(Fingerprint::of(&transaction).0.get(), 11_581_238_056_619_525_876);
    }

    #[test]
    fn short_and_long_transactions_are_hashed_alike() {
        for length in 0..2 * SHORT_BYTES {
            let transaction = Transaction::new().write("a", vec![7; length]);
            let bytes = minicbor::to_vec(&transaction).unwrap();
            assert_eq!(Fingerprint::of(&transaction).0.get(), XxHash64::oneshot(0, &bytes));
        }
    }
}
