//! A batch as an entry of the Raft log, and its bytes on the wire and in the journal.
//!
//! A proposal keeps the format level that the leader made it at, so every LM stores and sends it alike. Unlike the
//! level of a message, that level proves nothing about the cluster's: the batch that raises the level is made at the
//! new one, and may never be committed.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use dadtkv_core::lease::format::Batch;
use dadtkv_core::lease::{self, Slot};
use dadtkv_core::level::{self, Level};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Proposal {
    /// The batch is shared, since openraft copies an entry for each follower.
    pub(crate) batch: Arc<Batch>,
    pub(crate) level: Level,
}

/// The postcard form of a proposal.
///
/// Release 0.1.0 has its batch in this place, with no length before it. That batch opens with the tag 0 or 1 of its
/// optional slot, so the first two variants have exactly its bytes, and the tag 2 is free for later levels.
#[derive(Serialize, Deserialize)]
enum Encoded {
    FirstWithoutSlot(Vec<lease::Command>),
    FirstWithSlot(Slot, Vec<lease::Command>),
    Later(Bytes),
}

impl Proposal {
    pub(crate) fn new(batch: Batch, level: Level) -> Self {
        Proposal { batch: Arc::new(batch), level }
    }
}

impl Serialize for Proposal {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let bytes = level::encode(&*self.batch, self.level);
        let encoded = match self.level {
            Level::FIRST => postcard::from_bytes(&bytes).map_err(ser::Error::custom)?,
            _ => Encoded::Later(bytes.into()),
        };
        encoded.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Proposal {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = match Encoded::deserialize(deserializer)? {
            Encoded::Later(bytes) => bytes,
            first => postcard::to_stdvec(&first).map_err(de::Error::custom)?.into(),
        };
        let (batch, level) = level::decode(&bytes).map_err(de::Error::custom)?;
        Ok(Proposal::new(batch, level))
    }
}

impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} commands", self.batch.commands.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn proposal(slot: Option<Slot>, level: Level) -> Proposal {
        // One command, which opens the log of TM2 that follows generation 2, with the nonce 7.
        let (commands, _) = level::decode(&[1, 0, 1, 2, 7]).unwrap();
        Proposal::new(Batch::new(slot, commands), level)
    }

    #[test]
    fn level_1_has_the_bytes_of_the_first_release() {
        for (slot, bytes) in [(None, &[0, 1, 0, 1, 2, 7][..]), (Some(Slot(9)), &[1, 9, 1, 0, 1, 2, 7])] {
            assert_eq!(postcard::to_stdvec(&proposal(slot, Level::FIRST)).unwrap(), bytes);
        }
    }

    #[test]
    fn proposals_keep_their_levels_side_by_side() {
        let proposals = [None, Some(Slot(9))]
            .map(|slot| [Level::FIRST, Level::LATEST].map(|level| proposal(slot, level)));
        let bytes = postcard::to_stdvec(&proposals).unwrap();
        assert_eq!(postcard::from_bytes(&bytes), Ok(proposals));
    }
}
