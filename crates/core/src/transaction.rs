//! One-shot transactions and their ids.

use std::fmt;
use std::str::FromStr;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use crate::level::cbor;
use crate::{Claim, Condition, Extensions, Key, KeyRange, Test, Value, limits};

/// Names a transaction across all its retries. Ids are ordered by stamp, so that the oldest retry
/// records can go first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TransactionId {
    /// Roughly when the transaction began, in nanoseconds since 1970. A client never repeats a stamp.
    pub stamp_ns: u64,
    /// A random number that tells one client from the others.
    pub client: u64,
}

impl fmt::Display for TransactionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}-{:x}", self.stamp_ns, self.client)
    }
}

impl fmt::Debug for TransactionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for TransactionId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "a transaction id is two hexadecimal numbers joined by '-'";
        let (stamp, client) = text.split_once('-').ok_or(FORM)?;
        let number = |digits| u64::from_str_radix(digits, 16).map_err(|_| FORM);
        Ok(TransactionId { stamp_ns: number(stamp)?, client: number(client)? })
    }
}

/// What a transaction does to one key.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[cbor(flat)]
#[rustfmt::skip]
pub enum Change {
    /// Gives the key this value.
    #[n(0)] Put(#[n(0)] Value),
    /// Adds to the key's integer. An absent key counts as 0.
    #[n(1)] Add(#[n(0)] i64),
    /// Makes the key absent.
    #[n(2)] Delete,
}

/// Conditions, reads and writes that happen at one instant, or not at all.
///
/// Conditions and reads see the state before the transaction's own writes. Writes happen in their order.
///
/// ```
/// # use dadtkv_core::{Test, Transaction};
/// let transfer = Transaction::new().require("alice", Test::AtLeast(10)).add("alice", -10).add("bob", 10);
/// assert!(!transfer.is_read_only());
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct Transaction {
    /// What must hold, or the transaction is aborted.
    #[cbor(n(0), with = "cbor::exact_list")] pub conditions: Vec<Condition>,
    /// The keys to read.
    #[cbor(n(1), with = "cbor::exact_list")] pub reads: Vec<Key>,
    /// The keys to change.
    #[cbor(n(2), with = "cbor::exact_list")] pub writes: Vec<(Key, Change)>,
    /// A range to take a snapshot of. It counts only in a transaction with no writes. The library's scans
    /// set it.
    #[n(3)] pub scan: Option<KeyRange>,
    /// The interactive transaction that this is a step of. The library's interactive transactions set it.
    #[n(4)] pub claim: Option<Claim>,
    /// What the transaction asks for beyond format level 1. A transaction that has any cannot be serialized with serde.
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    #[n(5)] pub extensions: Option<Box<Extensions>>,
}

impl Transaction {
    /// A transaction that does nothing yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds the condition that `key` passes `test`.
    #[must_use]
    pub fn require(mut self, key: impl Into<Key>, test: Test) -> Self {
        self.conditions.push(Condition::Key(key.into(), test));
        self
    }

    /// Adds a read.
    #[must_use]
    pub fn read(mut self, key: impl Into<Key>) -> Self {
        self.reads.push(key.into());
        self
    }

    /// Adds a write of `value`.
    #[must_use]
    pub fn write(self, key: impl Into<Key>, value: impl Into<Value>) -> Self {
        self.change(key, Change::Put(value.into()))
    }

    /// Adds `amount` to the integer at `key`, or to 0 if it is absent. The transaction is aborted if that
    /// overflows, or if the key holds bytes.
    #[must_use]
    pub fn add(self, key: impl Into<Key>, amount: i64) -> Self {
        self.change(key, Change::Add(amount))
    }

    /// Adds a deletion. The key need not be present.
    #[must_use]
    pub fn delete(self, key: impl Into<Key>) -> Self {
        self.change(key, Change::Delete)
    }

    /// Adds any kind of write.
    #[must_use]
    pub fn change(mut self, key: impl Into<Key>, change: Change) -> Self {
        self.writes.push((key.into(), change));
        self
    }

    /// Whether the transaction writes nothing, not even the record of an idempotency key.
    pub fn is_read_only(&self) -> bool {
        let Extensions { range_deletes, idempotency_key, .. } = self.extensions();
        self.writes.is_empty() && range_deletes.is_empty() && idempotency_key.is_none()
    }

    /// The key of each condition that tests one key, and of each read.
    pub(crate) fn observed_keys(&self) -> impl Iterator<Item = &Key> + Clone {
        let tested = self.conditions.iter().filter_map(|condition| match condition {
            Condition::Key(key, _) => Some(key),
            Condition::Range(..) => None,
        });
        tested.chain(&self.reads)
    }

    /// Every key that the transaction names, apart from the ends of ranges. A key may come more than once.
    pub fn keys(&self) -> impl Iterator<Item = &Key> + Clone {
        let claimed = self.claim.iter().flat_map(|claim| claim.action.keys());
        self.observed_keys().chain(self.writes.iter().map(|(key, _)| key)).chain(claimed)
    }

    /// Every range that the transaction names.
    pub fn ranges(&self) -> impl Iterator<Item = &KeyRange> + Clone {
        self.observed_ranges().chain(&self.extensions().range_deletes)
    }

    /// The range of each condition that tests one, of the scan and of the page.
    pub(crate) fn observed_ranges(&self) -> impl Iterator<Item = &KeyRange> + Clone {
        let tested = self.conditions.iter().filter_map(|condition| match condition {
            Condition::Key(..) => None,
            Condition::Range(range, _) => Some(range),
        });
        tested.chain(&self.scan).chain(self.extensions().page.as_ref().map(|query| &query.range))
    }

    pub(crate) fn has_ranges(&self) -> bool {
        self.ranges().next().is_some()
    }

    fn values(&self) -> impl Iterator<Item = &Value> {
        let written = self.writes.iter().filter_map(|(_, change)| match change {
            Change::Put(value) => Some(value),
            Change::Add(_) | Change::Delete => None,
        });
        self.conditions.iter().filter_map(Condition::value).chain(written)
    }

    fn range_ends(&self) -> impl Iterator<Item = &Key> {
        self.ranges().flat_map(|range| std::iter::once(range.start()).chain(range.end()))
    }

    /// The bytes of all the transaction's keys and values.
    pub fn size_bytes(&self) -> usize {
        self.keys().chain(self.range_ends()).map(|key| key.as_str().len()).sum::<usize>()
            + self.values().map(Value::size_bytes).sum::<usize>()
            + self.sessions().map(|key| key.as_str().len()).sum::<usize>()
    }

    /// About how much memory the transaction takes.
    pub(crate) fn footprint_bytes(&self) -> usize {
        self.size_bytes() + 64 * (self.keys().count() + self.ranges().count())
    }

    /// Checks the transaction against the fixed [`limits`].
    pub fn check_size(&self) -> Result<(), Oversize> {
        Oversize::check(
            "reads and writes in a transaction",
            self.keys().count(),
            limits::TRANSACTION_OPERATIONS,
        )?;
        Oversize::check(
            "bounds in a transaction",
            self.extensions().bounds.len(),
            limits::TRANSACTION_OPERATIONS,
        )?;
        let expiry_count = self.extensions().expiries.len();
        Oversize::check("expiries in a transaction", expiry_count, limits::TRANSACTION_OPERATIONS)?;
        Oversize::check("ranges in a transaction", self.ranges().count(), limits::TRANSACTION_RANGES)?;
        let size_bytes = self.size_bytes();
        // No part is larger than the whole, and keys have the least limit.
        if size_bytes <= limits::KEY_BYTES {
            return Ok(());
        }
        for key in self.keys().chain(self.sessions()) {
            Oversize::check("bytes in a key", key.as_str().len(), limits::KEY_BYTES)?;
        }
        // The first key after the longest one is a byte longer.
        for end in self.range_ends() {
            Oversize::check("bytes in the end of a range", end.as_str().len(), limits::KEY_BYTES + 1)?;
        }
        for value in self.values() {
            Oversize::check("bytes in a value", value.size_bytes(), limits::VALUE_BYTES)?;
        }
        Oversize::check("bytes in a transaction", size_bytes, limits::TRANSACTION_BYTES)
    }
}

/// A transaction is past one of the fixed [`limits`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[error("{size} {what}, and the limit is {limit}")]
pub struct Oversize {
    /// What was counted.
    pub what: &'static str,
    /// The count.
    pub size: usize,
    /// The largest count allowed.
    pub limit: usize,
}

impl Oversize {
    pub(crate) fn check(what: &'static str, size: usize, limit: usize) -> Result<(), Oversize> {
        if size <= limit { Ok(()) } else { Err(Oversize { what, size, limit }) }
    }
}
