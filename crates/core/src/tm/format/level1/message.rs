//! What TMs say to each other at level 1.
#![allow(missing_docs, reason = "the current type that each one names explains its fields")]

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::log::{Chunk, Cursor, Run};
use crate::lease::Nonce;
use crate::tm::format::call::CallNumber;
use crate::tm::format::message::{Receipt, Round, TransferId};
use crate::tm::format::step::Pin;
use crate::tm::format::two_phase::{Attempt, Decision};
use crate::{
    AbortCause, Frontier, Generation, Item, Key, KeyRange, LogId, Outcome, PartitionId, Position, ServerId,
    Summary, TmId, Transaction, TransactionId, Version,
};

/// The level 1 form of [`format::PeerMessage`](crate::tm::format::PeerMessage).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum PeerMessage {
    Call(PeerCall),
    Answer(PeerAnswer),
}

/// The level 1 form of [`format::PeerCall`](crate::tm::format::PeerCall).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum PeerCall {
    Ping { nonce: Nonce, round: Round, known: Frontier },
    Append { generation: Generation, run: Run },
    Fence { log: LogId },
    Fetch { log: LogId, after: u64 },
    Copy { log: LogId, run: Run },
    Pull { held: Frontier, known: Frontier },
    BeginTransfer { applied: Frontier },
    ContinueTransfer { transfer: TransferId, cursor: Cursor },
    Forward { nonce: Nonce, forwards: Vec<Forward> },
    Wanted { keys: Vec<Key> },
    Errands { nonce: Nonce, errands: Vec<Forward> },
    Hush { keys: Vec<Key>, ranges: Vec<KeyRange> },
}

/// The level 1 form of [`format::PeerAnswer`](crate::tm::format::PeerAnswer).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum PeerAnswer {
    Pong { nonce: Nonce, round: Round, known: Frontier, fenced: Generation, lease_count: u64 },
    Appended { generation: Generation, receipt: Receipt },
    Refused { generation: Generation },
    Fenced { log: LogId, end: Option<Position> },
    Fetched { log: LogId, run: Run },
    Copied { log: LogId, receipt: Receipt },
    Pulled { runs: Vec<(TmId, Run)>, gone: bool },
    Transferred { transfer: TransferId, cursor: Cursor, chunk: Chunk, next: Option<Cursor> },
    Forwarded { nonce: Nonce, verdicts: Vec<(CallNumber, Verdict)> },
    ErrandsRun { nonce: Nonce, verdicts: Vec<(CallNumber, Verdict)> },
}

/// The level 1 form of [`format::Call`](crate::tm::format::Call).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Forward {
    pub number: CallNumber,
    pub work: Work,
}

/// The level 1 form of [`format::Work`](crate::tm::format::Work).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Work {
    pub id: TransactionId,
    pub transaction: Transaction,
    pub step: Option<Box<Step>>,
}

/// The level 1 form of [`format::CallResult`](crate::tm::format::CallResult).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Verdict {
    Ended(Arc<Outcome>),
    Claimed,
    Restoring,
    Refused,
    Stepped(Progress),
    Working,
    Undecided(Vec<ServerId>),
    BadStamp { expired: bool, good_stamp_ns: u64, clock_ns: u64 },
}

/// The level 1 form of [`format::TwoPhaseStep`](crate::tm::format::TwoPhaseStep).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Step {
    Begin { has_writes: bool, digest: u64 },
    Touch(Attempt),
    Prepare(Attempt),
    Decide { attempt: Attempt, outcome: Arc<Outcome>, has_writes: bool, parts: Vec<(PartitionId, Vec<Key>)> },
    Ask(Attempt),
    Abandon(Attempt),
    Expire(Attempt, Version),
    Finish(Attempt, Option<Decision>),
    Forget(Attempt),
}

/// The level 1 form of [`format::StepResult`](crate::tm::format::StepResult).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Progress {
    Pending(Version),
    Decided(Arc<Outcome>),
    Gone,
    Voted(Box<Vote>),
    Finished,
}

/// The level 1 form of [`format::Vote`](crate::tm::format::Vote).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Vote {
    pub version: Version,
    pub result: Result<Vec<Option<Item>>, (AbortCause, u32)>,
    pub summaries: Vec<Summary>,
    pub pin: Option<Pin>,
}
