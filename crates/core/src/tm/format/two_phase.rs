//! The records that a partition stores of two-phase commits which have not ended.

use std::sync::Arc;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use super::fingerprint::Fingerprint;
use super::retry_record::RetryRecord;
use super::writes::{Committed, ExpiryRecord, MemberWrites};
use crate::level::cbor;
use crate::{
    AbortCause, Frontier, Key, KeyRange, Outcome, PartitionId, Response, TmId, TransactionId, Value, Version,
};

/// One attempt at the two-phase commit of a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode)]
#[rustfmt::skip]
pub struct Attempt {
    /// The transaction.
    #[n(0)] pub id: TransactionId,
    /// The version at which the home partition recorded the attempt.
    #[n(1)] pub number: Version,
    /// The partition that decides the attempt.
    #[n(2)] pub home: PartitionId,
    /// A hash of the transaction. A client that uses one id for two must not get a mixture of them.
    #[n(3)] pub digest: u64,
}

/// All that a participant needs to know of an outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[rustfmt::skip]
pub struct Decision {
    /// Whether the writes take effect.
    #[n(0)] pub is_commit: bool,
    /// The greatest version among the votes. The writes have the next version.
    #[n(1)] pub as_of: Version,
}

impl Decision {
    pub(crate) fn of(outcome: &Outcome) -> Self {
        let (Outcome::Committed { as_of, .. } | Outcome::Aborted { as_of, .. }) = *outcome;
        Decision { is_commit: matches!(outcome, Outcome::Committed { .. }), as_of }
    }

    pub(crate) fn version(self) -> Version {
        Version(self.as_of.0 + 1)
    }
}

/// Names a row of the two-phase table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode)]
#[cbor(flat)]
#[rustfmt::skip]
pub enum TwoPhaseKey {
    /// The intent of an attempt.
    #[n(0)] Intent(#[n(0)] Attempt),
    /// The latest attempt at a transaction whose home is this partition.
    #[n(1)] Decision(#[n(0)] TransactionId),
}

/// What the two-phase table has under a key.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[cbor(flat)]
#[rustfmt::skip]
pub enum TwoPhaseRecord {
    /// This partition has voted.
    #[n(0)] Intent(#[cbor(n(0), with = "cbor::shared")] Arc<Intent>),
    /// The attempt may yet be decided.
    #[n(1)] Pending(#[n(0)] Attempt),
    /// The attempt is decided, and some participant may not have finished.
    #[n(2)] Decided(#[cbor(n(0), with = "cbor::shared")] Arc<DecisionRecord>),
}

/// What a partition has promised with its vote: that what it read stays as it is, and that it can write.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct Intent {
    /// The attempt that the partition voted on.
    #[n(0)] pub attempt: Attempt,
    /// Every key of the partition's part, with no repeats. No other transaction may write them.
    #[cbor(n(1), with = "cbor::exact_list")] pub leases: Vec<Key>,
    /// The ranges of the part. No other transaction may write a key in them.
    #[cbor(n(2), with = "cbor::exact_list")] pub ranges: Vec<KeyRange>,
    /// What a commit leaves, with `None` for a deletion. No other transaction may read these keys.
    #[cbor(n(3), with = "cbor::exact_list")] pub writes: Vec<(Key, Option<Value>)>,
    /// The older claim or the limit that made the vote a no. Claims and limits come and go, so the intent keeps the
    /// cause, and a repeated vote comes out the same.
    #[n(4)] pub veto: Option<AbortCause>,
    /// What the intent has beyond format level 1.
    #[n(5)] pub extensions: Option<IntentExtensions>,
}

/// The parts of an [`Intent`] that format level 1 has no place for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct IntentExtensions {
    /// The ranges that a commit empties, which are among the intent's ranges. No other transaction may read in them.
    #[n(0)] pub range_deletes: Vec<KeyRange>,
    /// The keys that a group may write. Their values come with the decision. No other transaction may read these keys.
    #[n(1)] pub reserved: Vec<Key>,
    /// What the intent's writes have to do with expiry.
    #[n(2)] pub expiry: Option<Box<ExpiryRecord>>,
    /// The written key that is the record of an idempotency key. Its value comes with the outcome, whichever that is.
    #[n(3)] pub record_key: Option<Key>,
}

/// The home partition's record of how an attempt ended.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct DecisionRecord {
    /// The attempt.
    #[n(0)] pub attempt: Attempt,
    /// The attempt's outcome.
    #[cbor(n(1), with = "cbor::shared")] pub outcome: Arc<Response>,
    /// Whether the transaction has writes, which makes the outcome a retry record too.
    #[n(2)] pub has_writes: bool,
    /// The participants, and the keys of their intents.
    #[n(3)] pub parts: Vec<(PartitionId, Vec<Key>)>,
    /// The fingerprint of the whole transaction, for its retry record.
    #[n(4)] pub fingerprint: Option<Fingerprint>,
    /// If the attempt is a group's, what its members write in the other partitions.
    #[n(5)] pub group: Option<Vec<MemberWrites>>,
}

/// A record of the two-phase table, and the write that put it there.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[rustfmt::skip]
pub struct TwoPhaseRow {
    #[n(0)] pub(crate) record: TwoPhaseRecord,
    #[n(1)] pub(crate) version: Version,
    #[n(2)] pub(crate) origin: TmId,
}

/// A change to the two-phase table, as it is logged.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct TwoPhaseChange {
    /// How many of the entry's transactions come before the change.
    #[n(0)] pub place: u32,
    /// The version of the change.
    #[n(1)] pub version: Version,
    /// The row that changes.
    #[n(2)] pub key: TwoPhaseKey,
    /// What the row holds from now on.
    #[n(3)] pub record: Option<TwoPhaseRecord>,
    /// The decision under which the writes of a removed intent take effect, if they do.
    #[n(4)] pub commit: Option<Decision>,
    /// What the members of a group write under that decision.
    #[n(5)] pub group: Option<Vec<MemberWrites>>,
}

impl TwoPhaseRecord {
    /// The attempt that the record is about.
    pub fn attempt(&self) -> Attempt {
        match self {
            TwoPhaseRecord::Intent(intent) => intent.attempt,
            TwoPhaseRecord::Pending(attempt) => *attempt,
            TwoPhaseRecord::Decided(decided) => decided.attempt,
        }
    }

    pub(crate) fn footprint_bytes(&self) -> usize {
        let key_bytes = |keys: &[Key]| keys.iter().map(Key::footprint_bytes).sum::<usize>();
        128 + match self {
            TwoPhaseRecord::Intent(intent) => {
                let values =
                    intent.writes.iter().filter_map(|(_, value)| value.as_ref()).map(Value::size_bytes);
                2 * key_bytes(&intent.leases)
                    + intent.expiry().map_or(0, ExpiryRecord::footprint_bytes)
                    + values.chain(intent.ranges.iter().map(KeyRange::footprint_bytes)).sum::<usize>()
            }
            TwoPhaseRecord::Pending(_) => 0,
            TwoPhaseRecord::Decided(decided) => decided.footprint_bytes(),
        }
    }
}

impl DecisionRecord {
    pub(crate) fn footprint_bytes(&self) -> usize {
        self.outcome.footprint_bytes()
            + self.parts.iter().flat_map(|(_, keys)| keys).map(Key::footprint_bytes).sum::<usize>()
            + self.group.as_deref().map_or(0, MemberWrites::footprint_bytes)
    }
}

impl Intent {
    pub(crate) fn expiry(&self) -> Option<&ExpiryRecord> {
        self.extensions.as_ref()?.expiry.as_deref()
    }

    pub(crate) fn range_deletes(&self) -> &[KeyRange] {
        self.extensions.as_ref().map_or(&[], |it| &it.range_deletes)
    }

    /// The keys that a commit may write, apart from those in its range deletes.
    pub(crate) fn written_keys(&self) -> impl Iterator<Item = &Key> {
        self.writes.iter().map(|(key, _)| key).chain(self.extensions.iter().flat_map(|it| &it.reserved))
    }
}

impl TwoPhaseRow {
    /// Whether the row's write is among the entries of `frontier`.
    pub(crate) fn is_in(&self, frontier: &Frontier) -> bool {
        self.version <= frontier.get(self.origin).version
    }
}

impl TwoPhaseChange {
    pub(crate) fn footprint_bytes(&self) -> usize {
        self.record.as_ref().map_or(128, TwoPhaseRecord::footprint_bytes)
            + self.group.as_deref().map_or(0, MemberWrites::footprint_bytes)
    }

    /// The intent that this change commits and the version of its writes, given the record that the row had before.
    pub(crate) fn committed_intent(&self, old: Option<TwoPhaseRecord>) -> Option<(Arc<Intent>, Version)> {
        self.commit.map(|decision| match old {
            Some(TwoPhaseRecord::Intent(intent)) => (intent, decision.version()),
            _ => panic!("a commit has an intent"),
        })
    }

    /// The writes that take effect with this change, in their serial order, given its
    /// [`committed_intent`](Self::committed_intent).
    pub(crate) fn committed<'a>(
        &'a self,
        intent: Option<&'a (Arc<Intent>, Version)>,
    ) -> impl Iterator<Item = Committed<'a>> {
        let alone = intent.filter(|_| self.group.is_none()).map(|(intent, version)| Committed {
            id: intent.attempt.id,
            version: *version,
            range_deletes: intent.range_deletes(),
            writes: &intent.writes,
            expiry: intent.expiry(),
        });
        alone.into_iter().chain(self.group.iter().flatten().map(MemberWrites::committed))
    }

    /// The transaction that this change ends and its retry record, if the change makes one.
    pub fn retry_record(&self) -> Option<(TransactionId, RetryRecord)> {
        let Some(TwoPhaseRecord::Decided(decided)) = &self.record else { return None };
        let DecisionRecord { attempt: Attempt { id, .. }, ref outcome, has_writes, fingerprint, .. } =
            **decided;
        has_writes.then(|| (id, RetryRecord::of_response(id, outcome).of_request(fingerprint)))
    }
}
