//! The entries of a TM's log.

use std::sync::Arc;

use minicbor::{Decode, Encode};

use super::retry_record::RetryRecord;
use super::two_phase::{Decision, TwoPhaseChange};
use super::writes::{Committed, ExpiryRecord, writes_bytes};
use crate::level::cbor;
use crate::{
    Access, Age, Frontier, Generation, Key, KeyRange, LogId, Outcome, Position, Response, TransactionId,
    Value, Version,
};

/// The transactions that a TM executed between two flushes.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct Entry {
    /// The log that the entry belongs to.
    #[n(0)] pub generation: Generation,
    /// What the writer had applied. A replica applies that first, and so always shows a causally consistent state.
    #[n(1)] pub after: Frontier,
    /// The transactions, in the order of their execution.
    #[cbor(n(2), with = "cbor::exact_list")] pub transactions: Vec<Executed>,
    /// The writer's Lamport clock: the greatest version that it had written or applied.
    #[n(3)] pub version: Version,
    /// The changes to the claims of interactive transactions.
    #[n(4)] pub claims: Vec<ClaimUpdate>,
    /// The changes to the two-phase table.
    #[n(5)] pub two_phase: Vec<TwoPhaseChange>,
    /// The writer's quorum time, so that a replica with none of its own still knows which retry records may go.
    #[n(6)] pub time_ns: Option<u64>,
    /// The seals that the writer knew of, and that its store did not have. Only a salvage needs them, since it has no LMs to ask.
    #[n(7)] pub seals: Option<Vec<Seal>>,
}

/// Says that a log is sealed, and so are the earlier logs of its TM.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct Seal {
    /// The log.
    #[n(0)] pub log: LogId,
    /// A decided position of the log's TM that includes all the entries of those logs which count.
    #[n(1)] pub end: Position,
}

/// One of the things that an [`Entry`] does to a store.
pub(crate) enum Logged<'a> {
    Transaction(&'a Executed),
    TwoPhase(&'a TwoPhaseChange),
}

impl Entry {
    /// The entry's position, if it brings its TM's logs to `length`.
    pub(crate) fn position(&self, length: u64) -> Position {
        Position { generation: self.generation, length, version: self.version }
    }

    /// The transactions and the changes to the two-phase table, in the order of their execution.
    ///
    /// # Panics
    ///
    /// If the changes' places fall, or lie past the transactions. To leave such a change out would lose a decision.
    pub(crate) fn in_order(&self) -> impl Iterator<Item = Logged<'_>> {
        let (mut changes, mut place) = (self.two_phase.iter().peekable(), 0);
        std::iter::from_fn(move || match changes.next_if(|change| change.place as usize == place) {
            Some(change) => Some(Logged::TwoPhase(change)),
            None => {
                let next = self.transactions.get(place).inspect(|_| place += 1);
                assert!(
                    next.is_some() || changes.peek().is_none(),
                    "a two-phase change has no place in its entry"
                );
                next.map(Logged::Transaction)
            }
        })
    }

    pub(crate) fn footprint_bytes(&self) -> usize {
        let transactions = self.transactions.iter().map(Executed::footprint_bytes);
        let claims = self.claims.iter().map(ClaimUpdate::footprint_bytes);
        let two_phase = self.two_phase.iter().map(TwoPhaseChange::footprint_bytes);
        128 + transactions.chain(claims).chain(two_phase).sum::<usize>()
    }
}

/// A change to the claims of one interactive transaction.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct ClaimUpdate {
    /// The interactive transaction.
    #[n(0)] pub age: Age,
    /// The attempt of that transaction which made the change.
    #[n(1)] pub attempt: u32,
    /// The change.
    #[n(2)] pub change: ClaimChange,
    /// When the transaction began in quorum time, if that is not the stamp of its age.
    #[n(3)] pub date_ns: Option<u64>,
}

/// What becomes of an interactive transaction's claims.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant explains its fields")]
#[cbor(flat)]
#[rustfmt::skip]
pub enum ClaimChange {
    /// The transaction claims `keys` for `access` and `range` for reading, and renews its other claims.
    #[non_exhaustive]
    #[n(0)] Take { #[n(0)] access: Access, #[n(1)] keys: Vec<Key>, #[n(2)] range: Option<KeyRange> },
    /// The transaction renews its claims.
    #[n(1)] Renew,
    /// The transaction drops all its claims.
    #[n(2)] Drop,
}

impl ClaimUpdate {
    pub(crate) fn footprint_bytes(&self) -> usize {
        let ClaimChange::Take { keys, range, .. } = &self.change else { return 128 };
        let ranges = range.iter().map(KeyRange::footprint_bytes);
        128 + keys.iter().map(Key::footprint_bytes).chain(ranges).sum::<usize>()
    }
}

/// A transaction with writes, as it is logged.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct Executed {
    /// The transaction's id.
    #[n(0)] pub id: TransactionId,
    /// The transaction's outcome.
    #[n(1)] pub record: RetryRecord,
    /// The value left in each key that was written, with `None` for a deletion. An abort writes at most the
    /// record of its idempotency key.
    #[cbor(n(2), with = "cbor::exact_list")] pub writes: Vec<(Key, Option<Value>)>,
    /// The ranges that were emptied before those writes.
    #[n(3)] pub range_deletes: Option<Vec<KeyRange>>,
    /// What the writes have to do with expiry.
    #[n(4)] pub expiry: Option<Box<ExpiryRecord>>,
}

impl Executed {
    pub(crate) fn new(
        id: TransactionId,
        response: &Arc<Response>,
        writes: Vec<(Key, Option<Value>)>,
    ) -> Self {
        Executed {
            id,
            record: RetryRecord::of_response(id, response),
            writes,
            range_deletes: None,
            expiry: None,
        }
    }

    /// How the transaction ended.
    pub fn outcome(&self) -> Arc<Outcome> {
        self.record.outcome(self.id)
    }

    pub(crate) fn range_deletes(&self) -> &[KeyRange] {
        self.range_deletes.as_deref().unwrap_or_default()
    }

    /// The transaction's writes, unless it was aborted and has none.
    pub(crate) fn committed(&self) -> Option<Committed<'_>> {
        let of_abort = || (!self.writes.is_empty()).then(|| Decision::of(&self.outcome()).version());
        let (version, range_deletes) = (self.record.version().or_else(of_abort)?, self.range_deletes());
        Some(Committed {
            id: self.id,
            version,
            range_deletes,
            writes: &self.writes,
            expiry: self.expiry.as_deref(),
        })
    }

    pub(crate) fn footprint_bytes(&self) -> usize {
        let range_bytes: usize = self.range_deletes().iter().map(KeyRange::footprint_bytes).sum();
        self.record.footprint_bytes()
            + writes_bytes(&self.writes)
            + range_bytes
            + self.expiry.as_deref().map_or(0, ExpiryRecord::footprint_bytes)
    }
}

/// Consecutive entries of one TM.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct EntryBatch {
    /// What a replica must hold for the entries to follow on.
    #[n(0)] pub previous: Position,
    /// The entries. A batch with none only asks whether `previous` is held.
    #[cbor(n(1), with = "cbor::shared_list")] pub entries: Vec<Arc<Entry>>,
    /// How much of that TM's logs, up to the end of the batch, the sender knows to be committed or sealed.
    #[n(2)] pub decided: Position,
}

impl EntryBatch {
    /// The length of the TM's logs up to the batch's last entry.
    pub fn end(&self) -> u64 {
        self.previous.length + self.entries.len() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tm::format::two_phase::TwoPhaseKey;

    /// The order of an entry that has one transaction, which shows as `None`, and a change at each of `places`.
    fn order(places: &[u32]) -> Vec<Option<u32>> {
        let (id, version) = (TransactionId { stamp_ns: 1, client: 1 }, Version(1));
        let outcome = Outcome::Committed { reads: Vec::new(), version: Some(version), as_of: Version(0) };
        let change = |&place| TwoPhaseChange {
            place,
            version,
            key: TwoPhaseKey::Decision(id),
            record: None,
            commit: None,
            group: None,
        };
        let entry = Entry {
            generation: Generation(1),
            after: Frontier::default(),
            transactions: vec![Executed::new(id, &Arc::new(outcome.into()), Vec::new())],
            version,
            claims: Vec::new(),
            two_phase: places.iter().map(change).collect(),
            time_ns: None,
            seals: None,
        };
        let place = |logged| match logged {
            Logged::Transaction(_) => None,
            Logged::TwoPhase(change) => Some(change.place),
        };
        entry.in_order().map(place).collect()
    }

    #[test]
    fn changes_stand_between_the_transactions() {
        assert_eq!(order(&[0, 0, 1]), [Some(0), Some(0), None, Some(1)]);
    }

    #[test]
    #[should_panic(expected = "has no place")]
    fn a_change_past_the_transactions_is_not_left_out() {
        order(&[2]);
    }

    #[test]
    #[should_panic(expected = "has no place")]
    fn a_change_is_not_applied_after_its_place() {
        order(&[1, 0]);
    }
}
