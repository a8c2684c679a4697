//! What a store keeps for each key, in as few bytes as it can.

use std::sync::Arc;

use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};
use serde::{Deserialize, Serialize};

use crate::{Frontier, Item, Lifetime, TmId, TransactionId, Value, Version};

/// An item, and the place of its write in the logs.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "Whole", into = "Whole")]
pub struct Stored(Kind);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Kind {
    /// An integer that does not expire, which is the common case. The fields stand side by side, so that the tag fits among them.
    Integer {
        integer: i64,
        version: Version,
        writer: TransactionId,
        origin: TmId,
        lag: u32,
    },
    Other(Arc<Whole>),
}

const _: () = assert!(size_of::<Stored>() <= 40);

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[rustfmt::skip]
struct Whole {
    #[n(0)] item: Item,
    /// The TM whose log has the write.
    #[n(1)] origin: TmId,
    /// How far the versions of that log were past the item's when the write was logged. A two-phase commit gets its
    /// version first, and is logged later.
    #[n(2)] lag: u64,
    /// When the key expires. No key does at level 1.
    #[serde(skip)]
    #[n(3)] lifetime: Option<Box<Lifetime>>,
}

impl Stored {
    pub(crate) fn logged_at(item: Item, lifetime: Option<&Lifetime>, origin: TmId, logged: Version) -> Self {
        Whole { lag: logged.0 - item.version.0, item, origin, lifetime: lifetime.cloned().map(Box::new) }
            .into()
    }

    pub(crate) fn lifetime(&self) -> Option<&Lifetime> {
        match &self.0 {
            Kind::Integer { .. } => None,
            Kind::Other(whole) => whole.lifetime.as_deref(),
        }
    }

    pub(crate) fn item(&self) -> Item {
        match self.0 {
            Kind::Integer { integer, version, writer, .. } => Item { value: integer.into(), version, writer },
            Kind::Other(ref whole) => whole.item.clone(),
        }
    }

    fn place(&self) -> (Version, TmId, u64) {
        match self.0 {
            Kind::Integer { version, origin, lag, .. } => (version, origin, lag.into()),
            Kind::Other(ref whole) => (whole.item.version, whole.origin, whole.lag),
        }
    }

    pub(crate) fn version(&self) -> Version {
        self.place().0
    }

    pub(crate) fn origin(&self) -> TmId {
        self.place().1
    }

    /// The bytes of the value, and of the lifetime if there is one.
    pub(crate) fn value_bytes(&self) -> usize {
        match &self.0 {
            Kind::Integer { .. } => size_of::<i64>(),
            Kind::Other(whole) => {
                whole.item.value.size_bytes() + self.lifetime().map_or(0, Lifetime::footprint_bytes)
            }
        }
    }

    /// Whether the item's write is among the entries of `frontier`.
    pub(crate) fn is_in(&self, frontier: &Frontier) -> bool {
        let (version, origin, lag) = self.place();
        version.0.saturating_add(lag) <= frontier.get(origin).version.0
    }
}

impl From<Whole> for Stored {
    fn from(whole: Whole) -> Self {
        let Whole { item: Item { ref value, version, writer }, origin, lag, ref lifetime } = whole;
        Stored(match (value, lag.try_into()) {
            (&Value::Integer(integer), Ok(lag)) if lifetime.is_none() => {
                Kind::Integer { integer, version, writer, origin, lag }
            }
            _ => Kind::Other(Arc::new(whole)),
        })
    }
}

impl From<Stored> for Whole {
    fn from(stored: Stored) -> Self {
        let (_, origin, lag) = stored.place();
        Whole { item: stored.item(), origin, lag, lifetime: stored.lifetime().cloned().map(Box::new) }
    }
}

impl<C> Encode<C> for Stored {
    fn encode<W: encode::Write>(
        &self,
        to: &mut Encoder<W>,
        with: &mut C,
    ) -> Result<(), encode::Error<W::Error>> {
        match &self.0 {
            Kind::Other(whole) => whole.encode(to, with),
            Kind::Integer { .. } => Whole::from(self.clone()).encode(to, with),
        }
    }
}

impl<C> Decode<'_, C> for Stored {
    fn decode(from: &mut Decoder<'_>, with: &mut C) -> Result<Self, decode::Error> {
        Whole::decode(from, with).map(Stored::from)
    }
}
