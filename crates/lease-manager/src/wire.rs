//! What LMs say to each other.
//!
//! A call carries a [`Request`] in postcard, and its answer is the type named there. The batches and snapshots inside
//! carry their own format level. A one-way message carries the commands that a follower passes on to the leader, at
//! the cluster's level.

use bytes::Bytes;
use openraft::raft::{AppendEntriesRequest, VoteRequest};
use postcard::ser_flavors::Flavor;
use serde::{Deserialize, Serialize};

use crate::raft::{EntryId, SnapshotMeta, Types, Vote};

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    /// Answered by an `AppendEntriesResponse`.
    Append(AppendEntriesRequest<Types>),
    /// Answered by a `VoteResponse`.
    Vote(VoteRequest<Types>),
    /// Answered by a `VoteResponse`.
    PreVote(VoteRequest<Types>),
    /// Answered by a [`ChunkAnswer`].
    Chunk(Chunk),
    /// Answered by whether the caller would get this LM's vote.
    EarlyPreVote(EarlyPreVote),
}

/// A piece of a snapshot. Pieces go in order, one at a time.
#[derive(Serialize, Deserialize)]
pub(crate) struct Chunk {
    pub(crate) vote: Vote,
    pub(crate) meta: SnapshotMeta,
    pub(crate) offset: usize,
    pub(crate) data: Bytes,
    pub(crate) is_last: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum ChunkAnswer {
    Next,
    /// The receiver lacks the earlier pieces, so the transfer must start again.
    OutOfPlace,
    /// The snapshot is installed, unless this vote of the receiver's is above the sender's.
    Done(Vote),
}

/// A pre-vote for an early election: asks for support in replacing a leader before its lease has run out.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct EarlyPreVote {
    /// The vote that made the leader.
    pub(crate) leader: Vote,
    pub(crate) last_entry: Option<EntryId>,
    pub(crate) cause: ElectionCause,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum ElectionCause {
    LinkDown,
    Suspected,
}

pub(crate) fn encode(message: &impl Serialize) -> Bytes {
    to_postcard(message).into()
}

pub(crate) fn to_postcard(value: &impl Serialize) -> Vec<u8> {
    postcard::serialize_with_flavor(value, Buffer(Vec::new())).expect("plain data always encodes")
}

/// A vector that leaves room behind each large piece. It would otherwise grow for the few bytes that follow a large batch,
/// and copy that batch once more.
struct Buffer(Vec<u8>);

impl Flavor for Buffer {
    type Output = Vec<u8>;

    fn try_extend(&mut self, piece: &[u8]) -> postcard::Result<()> {
        self.0.reserve(piece.len() + piece.len() / 1024);
        self.0.extend_from_slice(piece);
        Ok(())
    }

    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    fn finalize(self) -> postcard::Result<Vec<u8>> {
        Ok(self.0)
    }
}
