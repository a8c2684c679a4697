//! What an LM writes to its journal.
//!
//! Every record and every piece of a checkpoint is a version byte and then a [`Record`] in postcard. No
//! type of openraft is stored, since their serde forms may change between its releases. Postcard goes by
//! position: add variants at the end, and for any other change raise [`VERSION`]. A batch and a lease table carry
//! their own format level, so they can grow without that.

use std::collections::BTreeSet;

use bytes::Bytes;
use openraft::impls::leader_id_adv::LeaderId;
use openraft::{EntryPayload, StoredMembership};
use serde::{Deserialize, Serialize};

use crate::proposal::Proposal;
use crate::raft;

const VERSION: u8 = 1;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Record {
    Vote {
        term: u64,
        candidate: u64,
        won: bool,
    },
    /// `committed` rides along with entries, so that it never costs a flush of its own.
    Entry {
        entry: Entry,
        committed: Option<EntryId>,
    },
    /// Drops the entries from this index on.
    Truncate {
        from: u64,
    },
    /// Opens a checkpoint. The table follows in pieces, then the vote and the later entries.
    Snapshot {
        last: Option<EntryId>,
        members_since: Option<EntryId>,
        members: Members,
        table_bytes: u64,
    },
    Table(Bytes),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct EntryId {
    term: u64,
    leader: u64,
    index: u64,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Entry {
    id: EntryId,
    content: Content,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Content {
    Blank,
    Batch(Proposal),
    Members(Members),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Members {
    /// One set, or two during a change of members.
    voters: Vec<BTreeSet<u64>>,
    learners: Vec<u64>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum FormatError {
    #[error("a record has format {0}, and this build reads format {VERSION}")]
    Version(u8),
    #[error("a record cannot be read: {0}")]
    Malformed(#[from] postcard::Error),
}

impl Record {
    pub(super) fn encode(&self) -> Vec<u8> {
        crate::wire::to_postcard(&(VERSION, self))
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        match postcard::take_from_bytes(bytes)? {
            (VERSION, rest) => Ok(postcard::from_bytes(rest)?),
            (other, _) => Err(FormatError::Version(other)),
        }
    }

    pub(super) fn vote(vote: &raft::Vote) -> Self {
        Record::Vote { term: vote.leader_id.term, candidate: vote.leader_id.node_id, won: vote.committed }
    }

    pub(super) fn snapshot(snapshot: &raft::Snapshot) -> Self {
        let members = &snapshot.meta.last_membership;
        Record::Snapshot {
            last: snapshot.meta.last_log_id.map(Into::into),
            members_since: members.log_id().map(Into::into),
            members: members.membership().into(),
            table_bytes: snapshot.snapshot.len() as u64,
        }
    }
}

pub(super) fn snapshot_meta(
    last: Option<EntryId>,
    members_since: Option<EntryId>,
    members: Members,
) -> raft::SnapshotMeta {
    raft::SnapshotMeta {
        last_log_id: last.map(Into::into),
        last_membership: StoredMembership::new(members_since.map(Into::into), members.into()),
    }
}

impl From<raft::EntryId> for EntryId {
    fn from(id: raft::EntryId) -> Self {
        EntryId { term: id.leader_id.term, leader: id.leader_id.node_id, index: id.index }
    }
}

impl From<EntryId> for raft::EntryId {
    fn from(id: EntryId) -> Self {
        raft::EntryId::new(LeaderId { term: id.term, node_id: id.leader }, id.index)
    }
}

impl From<&raft::Entry> for Entry {
    fn from(entry: &raft::Entry) -> Self {
        let content = match &entry.payload {
            EntryPayload::Blank => Content::Blank,
            EntryPayload::Normal(proposal) => Content::Batch(proposal.clone()),
            EntryPayload::Membership(members) => Content::Members(members.into()),
        };
        Entry { id: entry.log_id.into(), content }
    }
}

impl From<Entry> for raft::Entry {
    fn from(entry: Entry) -> Self {
        let payload = match entry.content {
            Content::Blank => EntryPayload::Blank,
            Content::Batch(proposal) => EntryPayload::Normal(proposal),
            Content::Members(members) => EntryPayload::Membership(members.into()),
        };
        raft::Entry { log_id: entry.id.into(), payload }
    }
}

impl From<&raft::Membership> for Members {
    fn from(members: &raft::Membership) -> Self {
        Members { voters: members.get_joint_config().clone(), learners: members.learner_ids().collect() }
    }
}

impl From<Members> for raft::Membership {
    fn from(members: Members) -> Self {
        raft::Membership::new_with_defaults(members.voters, members.learners)
    }
}
