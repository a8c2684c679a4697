//! The types that openraft is instantiated with.

use bytes::Bytes;
use dadtkv_core::lease::DecidedEpoch;
use dadtkv_core::lease::format::Command;
use dadtkv_core::{Event, LmId};
use openraft::type_config::alias;
use openraft::{EmptyNode, EntryPayload};
use serde::{Deserialize, Serialize};

use crate::proposal::Proposal;
use crate::store::StateMachine;

openraft::declare_raft_types!(
    pub(crate) Types:
        D = Proposal,
        R = Applied,
        Node = EmptyNode,
        AsyncRuntime = crate::runtime::Runtime,
);

pub(crate) type Raft = openraft::Raft<Types, StateMachine>;
pub(crate) type Metrics = openraft::RaftMetrics<Types>;
pub(crate) type Entry = alias::EntryOf<Types>;
pub(crate) type EntryId = alias::LogIdOf<Types>;
pub(crate) type Vote = alias::VoteOf<Types>;
pub(crate) type Membership = openraft::Membership<NodeId, EmptyNode>;
pub(crate) type SnapshotMeta = alias::SnapshotMetaOf<Types>;

/// A snapshot's data is the encoded lease table.
pub(crate) type Snapshot = alias::SnapshotOf<Types, Bytes>;

/// An [`LmId`] as openraft knows it. Addresses are the transport's business.
pub(crate) type NodeId = u64;

pub(crate) fn node_id(lm: LmId) -> NodeId {
    lm.0.into()
}

/// An id that no roster has stays one that no roster has.
pub(crate) fn lm_id(node: NodeId) -> LmId {
    LmId(node.try_into().unwrap_or(u16::MAX))
}

/// What applying an entry tells the leader that proposed it.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Applied {
    /// Openraft asks for serde here, but never sends or stores the answer.
    #[serde(skip)]
    pub(crate) decided: Option<DecidedEpoch>,
    /// The order of that epoch for each key, if the LM is traced.
    #[serde(skip)]
    pub(crate) orders: Vec<Event>,
}

/// Whether the leader has applied an entry of its own term. Until then its table may lack entries that are committed.
pub(crate) fn has_applied_own_term(metrics: &Metrics) -> bool {
    metrics.last_applied.is_some_and(|it| it.leader_id.term == metrics.current_term)
}

/// About how many bytes an entry takes.
pub(crate) fn entry_bytes(entry: &Entry) -> usize {
    const OVERHEAD: usize = 64;
    match &entry.payload {
        EntryPayload::Normal(proposal) => {
            OVERHEAD + proposal.batch.commands.iter().map(Command::size_bytes).sum::<usize>()
        }
        EntryPayload::Blank | EntryPayload::Membership(_) => OVERHEAD,
    }
}
