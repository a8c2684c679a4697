//! What a store keeps for each key, in as few bytes as it can.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Frontier, Item, TmId, TransactionId, Value, Version};

/// An item, and the TM whose log has its write.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "(Item, TmId)", into = "(Item, TmId)")]
pub struct Stored(Kind);

/// The variants repeat their fields so that the tag fits beside `origin`. That makes 40 bytes of 64.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Kind {
    Integer { integer: i64, version: Version, writer: TransactionId, origin: TmId },
    Bytes { bytes: Arc<Bytes>, version: Version, writer: TransactionId, origin: TmId },
}

const _: () = assert!(size_of::<Stored>() <= 40);

impl Stored {
    pub(super) fn new(Item { value, version, writer }: Item, origin: TmId) -> Self {
        Stored(match value {
            Value::Integer(integer) => Kind::Integer { integer, version, writer, origin },
            Value::Bytes(bytes) => Kind::Bytes { bytes: Arc::new(bytes), version, writer, origin },
        })
    }

    pub(super) fn item(&self) -> Item {
        match self.0 {
            Kind::Integer { integer, version, writer, .. } => Item { value: integer.into(), version, writer },
            Kind::Bytes { ref bytes, version, writer, .. } => {
                Item { value: Bytes::clone(bytes).into(), version, writer }
            }
        }
    }

    pub(super) fn version(&self) -> Version {
        let (Kind::Integer { version, .. } | Kind::Bytes { version, .. }) = self.0;
        version
    }

    pub(super) fn origin(&self) -> TmId {
        let (Kind::Integer { origin, .. } | Kind::Bytes { origin, .. }) = self.0;
        origin
    }

    pub(super) fn value_bytes(&self) -> usize {
        match &self.0 {
            Kind::Integer { .. } => size_of::<i64>(),
            Kind::Bytes { bytes, .. } => bytes.len(),
        }
    }

    /// Whether its write is among the entries of `frontier`.
    pub(super) fn is_in(&self, frontier: &Frontier) -> bool {
        self.version() <= frontier.get(self.origin()).version
    }
}

impl From<(Item, TmId)> for Stored {
    fn from((item, origin): (Item, TmId)) -> Self {
        Stored::new(item, origin)
    }
}

impl From<Stored> for (Item, TmId) {
    fn from(stored: Stored) -> Self {
        (stored.item(), stored.origin())
    }
}
