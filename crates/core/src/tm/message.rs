//! What TMs say to each other.
//!
//! Any message may be lost, late or repeated, and may outlive the process that it was meant for. So an
//! answer either states a fact that stays true, or names the start of the TM that called.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::replica::{Chunk, Cursor};
use super::{Forward, ForwardId, Posting, Record, Verdict};
use crate::lease::Nonce;
use crate::{
    Access, Age, Frontier, Generation, Item, Key, KeyRange, LogId, Outcome, Position, TmId, TransactionId,
    Value, Version,
};

/// The transactions that a TM executed between two flushes.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Entry {
    /// The log that it belongs to.
    pub generation: Generation,
    /// What its writer had applied. A replica applies that first, and so always shows a consistent state.
    pub after: Frontier,
    /// The transactions, in the order of their execution.
    pub transactions: Vec<Executed>,
    /// The greatest version that its writer had written or applied.
    pub version: Version,
    /// What became of claims meanwhile.
    pub claims: Vec<ClaimUpdate>,
    /// What became of commits across partitions meanwhile.
    pub postings: Vec<Posting>,
}

/// A change to the claims of one interactive transaction.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ClaimUpdate {
    /// That transaction.
    pub age: Age,
    /// Which of its attempts made the change.
    pub attempt: u32,
    /// The change.
    pub change: ClaimChange,
}

/// What becomes of an interactive transaction's claims.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum ClaimChange {
    /// It claims more, and renews the rest.
    Take {
        /// What it claims the keys for.
        access: Access,
        /// The keys.
        keys: Vec<Key>,
        /// A range that it claims for reading.
        range: Option<KeyRange>,
    },
    /// They are renewed.
    Renew,
    /// They all go.
    Drop,
}

impl ClaimUpdate {
    pub(super) fn footprint_bytes(&self) -> usize {
        let ClaimChange::Take { keys, range, .. } = &self.change else { return 128 };
        128 + keys
            .iter()
            .map(Key::footprint_bytes)
            .chain(range.iter().map(KeyRange::footprint_bytes))
            .sum::<usize>()
    }
}

/// A transaction with writes, as it is logged.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Executed {
    /// Its id.
    pub id: TransactionId,
    /// Its outcome.
    pub record: Record,
    /// The value that it left in each key that it wrote, with `None` for a deletion. An aborted
    /// transaction has none.
    pub writes: Vec<(Key, Option<Value>)>,
}

impl Executed {
    /// The transaction `id`, which came to `outcome` and left `writes`.
    pub fn new(id: TransactionId, outcome: &Arc<Outcome>, writes: Vec<(Key, Option<Value>)>) -> Self {
        Executed { id, record: Record::new(id, outcome), writes }
    }

    /// How it ended.
    pub fn outcome(&self) -> Arc<Outcome> {
        self.record.outcome(self.id)
    }

    /// Each key that it wrote, with the write's version and what the key holds now.
    pub(super) fn items(&self) -> impl Iterator<Item = (&Key, Version, Option<Item>)> {
        let version = self.record.version();
        self.writes.iter().filter_map(move |(key, value)| {
            let version = version?;
            Some((key, version, value.clone().map(|value| Item { value, version, writer: self.id })))
        })
    }

    pub(super) fn footprint_bytes(&self) -> usize {
        let write_bytes = |(key, value): &(Key, Option<Value>)| {
            key.footprint_bytes() + value.as_ref().map_or(0, Value::size_bytes)
        };
        self.record.footprint_bytes() + self.writes.iter().map(write_bytes).sum::<usize>()
    }
}

impl Entry {
    /// Its position, if it brings its TM's logs to `length`.
    pub(super) fn position(&self, length: u64) -> Position {
        Position { generation: self.generation, length, version: self.version }
    }

    pub(super) fn footprint_bytes(&self) -> usize {
        let claims = self.claims.iter().map(ClaimUpdate::footprint_bytes);
        let postings = self.postings.iter().map(Posting::footprint_bytes);
        128 + self
            .transactions
            .iter()
            .map(Executed::footprint_bytes)
            .chain(claims)
            .chain(postings)
            .sum::<usize>()
    }
}

/// Consecutive entries of one TM.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Run {
    /// What a replica must hold for the entries to follow on.
    pub previous: Position,
    /// The entries. With none, the run only asks whether `previous` is held.
    pub entries: Vec<Arc<Entry>>,
    /// How much of that TM's logs, up to the end of the run, the sender knows to be committed or sealed.
    pub decided: Position,
}

impl Run {
    /// The length of the TM's logs up to the run's last entry.
    pub fn end(&self) -> u64 {
        self.previous.length + self.entries.len() as u64
    }
}

/// What a replica did with a [`Run`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Receipt {
    /// It has that TM's entries on disk up to this length.
    Holds(u64),
    /// It did not take the run. The next one should start after this length.
    Lacks(u64),
}

/// Numbers the times that one start of a TM asked all TMs for a sign of life.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Round(pub u64);

/// Names a checkpoint that a TM keeps in memory while a peer fetches it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TransferId {
    /// The start of the TM that keeps it.
    pub nonce: Nonce,
    /// Which of its transfers this is.
    pub number: u64,
}

/// A message between TMs.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum PeerMessage {
    /// It starts an exchange. None goes to a suspected TM.
    Call(PeerCall),
    /// It answers a call.
    Answer(PeerAnswer),
}

/// What one TM asks of another, or of itself.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each variant explains its fields")]
pub enum PeerCall {
    /// A round: the heartbeat, and the check behind a read. `known` spreads word of what is decided.
    Ping { nonce: Nonce, round: Round, known: Frontier },
    /// Entries from the writer of the log `generation`. A fence stops them.
    Append { generation: Generation, run: Run },
    /// Take no more of this log's entries from its writer, and say how many you have.
    Fence { log: LogId },
    /// Send a sealer the entries of this log's TM that follow the length `after`, decided or not.
    Fetch { log: LogId, after: u64 },
    /// Entries from a sealer. They pass the fence.
    Copy { log: LogId, run: Run },
    /// Send the decided entries that follow `held`. `known` is what the caller knows to be decided.
    Pull { held: Frontier, known: Frontier },
    /// Begin to send a checkpoint to a caller that has applied this much.
    BeginTransfer { applied: Frontier },
    /// Send the chunk at `cursor`.
    ContinueTransfer { transfer: TransferId, cursor: Cursor },
    /// Run these transactions for the clients of this start of the caller.
    Forward { nonce: Nonce, forwards: Vec<Forward> },
    /// The caller has requested these keys. It gets no answer.
    Wanted { keys: Vec<Key> },
    /// Have your partition run these for this start of a coordinator, which may be of any partition.
    Errands { nonce: Nonce, errands: Vec<Forward> },
    /// For a moment, give no new attempt an intent that writes these. It gets no answer.
    Hush { keys: Vec<Key>, ranges: Vec<KeyRange> },
}

/// The answer to a [`PeerCall`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each variant explains its fields")]
pub enum PeerAnswer {
    /// Answers `Ping`. `fenced` is the latest generation of the caller that is fenced here.
    /// `lease_count` is how many keys this TM holds.
    Pong { nonce: Nonce, round: Round, known: Frontier, fenced: Generation, lease_count: u64 },
    /// Answers `Append` for a log that was not fenced when the call came.
    Appended { generation: Generation, receipt: Receipt },
    /// Answers `Append` for a fenced log.
    Refused { generation: Generation },
    /// Answers `Fence`, once the fence is on disk. `end` is the last entry of that log held here.
    Fenced { log: LogId, end: Option<Position> },
    /// Answers `Fetch`.
    Fetched { log: LogId, run: Run },
    /// Answers `Copy`.
    Copied { log: LogId, receipt: Receipt },
    /// Answers `Pull`. `gone` says that some of the entries are only in a checkpoint now.
    Pulled { runs: Vec<(TmId, Run)>, gone: bool },
    /// The chunk of a checkpoint at `cursor`, and where the next one starts.
    Transferred { transfer: TransferId, cursor: Cursor, chunk: Chunk, next: Option<Cursor> },
    /// Answers `Forward`, for some of its transactions or for those of several.
    Forwarded { nonce: Nonce, verdicts: Vec<(ForwardId, Verdict)> },
    /// Answers `Errands` in the same way.
    ErrandsRun { nonce: Nonce, verdicts: Vec<(ForwardId, Verdict)> },
}
