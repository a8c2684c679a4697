//! What a TM stores at level 1.
#![allow(missing_docs, reason = "the current type that each one names explains its fields")]

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::tm::format::disk::Head;
use crate::tm::format::retry_record::RetryRecord;
use crate::tm::format::stored::Stored;
use crate::tm::format::two_phase::{self, Attempt, TwoPhaseKey};
use crate::{
    AbortCause, Access, Age, Frontier, Generation, Key, KeyRange, LogId, Outcome, PartitionId, Position,
    TmId, TransactionId, Value, Version,
};

/// The level 1 form of [`format::DiskRecord`](crate::tm::format::DiskRecord).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum DiskRecord {
    Entries(TmId, Run),
    Fence(LogId),
    Store(Chunk),
}

/// The level 1 form of [`format::EntryBatch`](crate::tm::format::EntryBatch).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Run {
    pub previous: Position,
    pub entries: Vec<Arc<Entry>>,
    pub decided: Position,
}

/// The level 1 form of [`format::Entry`](crate::tm::format::Entry).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Entry {
    pub generation: Generation,
    pub after: Frontier,
    pub transactions: Vec<Executed>,
    pub version: Version,
    pub claims: Vec<ClaimUpdate>,
    pub postings: Vec<Posting>,
}

/// The level 1 form of [`format::Executed`](crate::tm::format::Executed).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Executed {
    pub id: TransactionId,
    pub record: RetryRecord,
    pub writes: Vec<(Key, Option<Value>)>,
}

/// The level 1 form of [`format::ClaimUpdate`](crate::tm::format::ClaimUpdate).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ClaimUpdate {
    pub age: Age,
    pub attempt: u32,
    pub change: ClaimChange,
}

/// The level 1 form of [`format::ClaimChange`](crate::tm::format::ClaimChange).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum ClaimChange {
    Take { access: Access, keys: Vec<Key>, range: Option<KeyRange> },
    Renew,
    Drop,
}

/// The level 1 form of [`format::TwoPhaseChange`](crate::tm::format::TwoPhaseChange).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Posting {
    pub place: u32,
    pub version: Version,
    pub name: TwoPhaseKey,
    pub pact: Option<Pact>,
    pub commit: Option<two_phase::Decision>,
}

/// The level 1 form of [`format::TwoPhaseRecord`](crate::tm::format::TwoPhaseRecord).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Pact {
    Intent(Arc<Intent>),
    Pending(Attempt),
    Decided(Arc<Decision>),
}

/// The level 1 form of [`format::Intent`](crate::tm::format::Intent).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Intent {
    pub attempt: Attempt,
    pub leases: Vec<Key>,
    pub ranges: Vec<KeyRange>,
    pub writes: Vec<(Key, Option<Value>)>,
    pub veto: Option<AbortCause>,
}

/// The level 1 form of [`format::DecisionRecord`](crate::tm::format::DecisionRecord).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Decision {
    pub attempt: Attempt,
    pub outcome: Arc<Outcome>,
    pub has_writes: bool,
    pub parts: Vec<(PartitionId, Vec<Key>)>,
}

/// The level 1 form of [`format::TwoPhaseRow`](crate::tm::format::TwoPhaseRow).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Row {
    pub(super) pact: Pact,
    pub(super) version: Version,
    pub(super) origin: TmId,
}

/// The level 1 form of [`format::Chunk`](crate::tm::format::Chunk).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Chunk {
    Head(Head),
    Items(Vec<(Key, Stored)>),
    Records(Vec<(TransactionId, RetryRecord)>),
    Ledger(Vec<(TwoPhaseKey, Row)>),
}

/// The level 1 form of [`format::Cursor`](crate::tm::format::Cursor).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Cursor {
    Head,
    Items(Key),
    Records(TransactionId),
    Ledger(TwoPhaseKey),
}
