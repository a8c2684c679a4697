//! Transactions, their ids and their outcomes.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Key, Value, Version, limits};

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

/// Reads and writes that happen at one instant, or not at all.
///
/// Reads see the state before the transaction's own writes. Of two writes to one key, the later wins.
///
/// ```
/// # use dadtkv_core::Transaction;
/// let swap_in = Transaction::new().read("stock").write("stock", 12);
/// assert_eq!(swap_in.keys().count(), 2);
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Transaction {
    /// The keys to read.
    pub reads: Vec<Key>,
    /// The keys to write, with their new values.
    pub writes: Vec<(Key, Value)>,
}

impl Transaction {
    /// A transaction that does nothing yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a read.
    #[must_use]
    pub fn read(mut self, key: impl Into<Key>) -> Self {
        self.reads.push(key.into());
        self
    }

    /// Adds a write.
    #[must_use]
    pub fn write(mut self, key: impl Into<Key>, value: impl Into<Value>) -> Self {
        self.writes.push((key.into(), value.into()));
        self
    }

    /// Whether it writes nothing.
    pub fn is_read_only(&self) -> bool {
        self.writes.is_empty()
    }

    /// The key of each read, then of each write. A key may come more than once.
    pub fn keys(&self) -> impl Iterator<Item = &Key> + Clone {
        self.reads.iter().chain(self.writes.iter().map(|(key, _)| key))
    }

    /// The bytes of all its keys and values.
    pub fn size_bytes(&self) -> usize {
        self.keys().map(|key| key.as_str().len()).sum::<usize>()
            + self.writes.iter().map(|(_, value)| value.size_bytes()).sum::<usize>()
    }

    /// Checks the transaction against the fixed [`limits`].
    pub fn check_size(&self) -> Result<(), Oversize> {
        let within =
            |what, size, limit| if size <= limit { Ok(()) } else { Err(Oversize { what, size, limit }) };
        let operations = self.reads.len() + self.writes.len();
        within("reads and writes in a transaction", operations, limits::TRANSACTION_OPERATIONS)?;
        for key in self.keys() {
            within("bytes in a key", key.as_str().len(), limits::KEY_BYTES)?;
        }
        for (_, value) in &self.writes {
            within("bytes in a value", value.size_bytes(), limits::VALUE_BYTES)?;
        }
        within("bytes in a transaction", self.size_bytes(), limits::TRANSACTION_BYTES)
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

/// What a read found.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Item {
    /// The value.
    pub value: Value,
    /// The version of the write that put it there.
    pub version: Version,
    /// The transaction that put it there.
    pub writer: TransactionId,
}

/// How a transaction ended. It is final: every retry gets the same one.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Outcome {
    /// It took effect, once.
    Committed {
        /// One item for each read, in their order. `None` is a key that was never written.
        reads: Vec<Option<Item>>,
        /// The version of its writes, if it has any.
        version: Option<Version>,
    },
    /// It had no effect, and never will.
    Aborted(AbortCause),
}

impl Outcome {
    /// About how much memory it takes as a retry record.
    pub(crate) fn footprint_bytes(&self) -> usize {
        let read_bytes = |read: &Option<Item>| 64 + read.as_ref().map_or(0, |item| item.value.size_bytes());
        match self {
            Outcome::Committed { reads, .. } => 128 + reads.iter().map(read_bytes).sum::<usize>(),
            Outcome::Aborted(_) => 128,
        }
    }
}

/// Why a transaction was aborted.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum AbortCause {
    /// The values that it read are more than [`limits::RESULT_BYTES`].
    #[error("it reads {size_bytes} bytes, and the limit is {}", limits::RESULT_BYTES)]
    ResultTooLarge {
        /// The bytes of those values.
        size_bytes: u64,
    },
}
