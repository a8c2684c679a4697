//! The steps of a two-phase commit, and their results.

use std::sync::Arc;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use super::fingerprint::Fingerprint;
use super::group::{Conclusion, Reservation};
use super::two_phase::{Attempt, Decision, DecisionRecord};
use super::writes::MemberWrites;
use crate::lease::Nonce;
use crate::level::cbor;
use crate::outcome::reads_bytes;
use crate::{AbortCause, Details, Item, Key, PartitionId, Response, Summary, TmId, Version};

/// What a coordinator asks of a partition. A step travels with a transaction, whose keys are the leases that it needs.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant explains its fields")]
#[cbor(flat)]
#[rustfmt::skip]
pub enum TwoPhaseStep {
    /// Asks the home partition to begin an attempt, unless one is pending or a transaction that `has_writes` has ended.
    /// `digest` may differ between releases, so only `fingerprint` can show that an id belongs to another transaction.
    #[non_exhaustive]
    #[n(0)] Begin { #[n(0)] has_writes: bool, #[n(1)] digest: u64, #[n(2)] fingerprint: Option<Fingerprint> },
    /// Tells the home partition that the coordinator is still at work.
    #[n(1)] Touch(#[n(0)] Attempt),
    /// Asks a participant to evaluate the transaction that comes with this step, leave an intent, and vote.
    #[n(2)] Prepare(#[n(0)] Attempt),
    /// Asks the home partition to end the attempt with `outcome`, if it is still pending. `parts` are the keys
    /// that each participant needs in order to finish.
    #[non_exhaustive]
    #[n(3)] Decide {
        #[n(0)] attempt: Attempt,
        #[cbor(n(1), with = "cbor::shared")] outcome: Arc<Response>,
        #[n(2)] has_writes: bool,
        #[n(3)] parts: Vec<(PartitionId, Vec<Key>)>,
        #[n(4)] fingerprint: Option<Fingerprint>,
    },
    /// Asks the home partition for the state of the attempt.
    #[n(4)] Ask(#[n(0)] Attempt),
    /// Asks the home partition to forget the attempt if it is still pending, and for its state afterwards.
    #[n(5)] Abandon(#[n(0)] Attempt),
    /// Asks the home partition to forget the attempt if it is still pending at this version, which a `Touch` changes.
    #[n(6)] Expire(#[n(0)] Attempt, #[n(1)] Version),
    /// Asks a participant to end the attempt's intent. `None` means that the attempt was never decided.
    #[n(7)] Finish(#[n(0)] Attempt, #[n(1)] Option<Decision>),
    /// Tells the home partition that every participant has finished, so that it can drop the decision.
    #[n(8)] Forget(#[n(0)] Attempt),
    /// Asks a participant to reserve the keys of the transaction that comes with this step for a group, and to give what it
    /// reads. The transaction's writes only name the keys that members may write.
    #[n(9)] Reserve(#[n(0)] Attempt),
    /// Is `Begin` and `Reserve` in one step, for a group whose home is its first participant.
    #[n(10)] BeginAndReserve,
    /// Asks the home partition to run the members of a group, if its attempt is still pending. This one step is the home's
    /// vote, the decision, and the home's `Finish`.
    #[n(11)] Conclude(#[cbor(n(0), with = "cbor::shared")] Arc<Conclusion>),
    /// Is `Finish` for a group, and brings what its members write in this partition.
    #[n(12)] FinishGroup(#[n(0)] Attempt, #[n(1)] Decision, #[n(2)] Vec<MemberWrites>),
    /// Is `Finish` for the participant that keeps the outcome under an idempotency key, and brings that outcome.
    #[n(13)] FinishAndKeep(#[n(0)] Attempt, #[cbor(n(1), with = "cbor::shared")] Arc<Response>),
}

impl TwoPhaseStep {
    /// The attempt that the step is about. `Begin` has none yet.
    pub(crate) fn attempt(&self) -> Option<Attempt> {
        match *self {
            Self::Begin { .. } | Self::BeginAndReserve => None,
            Self::Conclude(ref conclusion) => Some(conclusion.attempt),
            Self::Touch(attempt)
            | Self::Prepare(attempt)
            | Self::Decide { attempt, .. }
            | Self::Ask(attempt)
            | Self::Abandon(attempt)
            | Self::Expire(attempt, _)
            | Self::Finish(attempt, _)
            | Self::Reserve(attempt)
            | Self::FinishGroup(attempt, ..)
            | Self::FinishAndKeep(attempt, _)
            | Self::Forget(attempt) => Some(attempt),
        }
    }

    /// Whether the step takes a group toward its decision. Such a step may be declined.
    pub(crate) fn is_of_open_group(&self) -> bool {
        matches!(self, Self::Reserve(_) | Self::BeginAndReserve | Self::Conclude(_))
    }

    /// The attempt whose intent the step ends, if it is a `Finish` of any kind.
    pub(crate) fn finished(&self) -> Option<Attempt> {
        self.attempt()
            .filter(|_| matches!(self, Self::Finish(..) | Self::FinishGroup(..) | Self::FinishAndKeep(..)))
    }

    pub(crate) fn footprint_bytes(&self) -> usize {
        match self {
            Self::Decide { outcome, parts, .. } => {
                outcome.footprint_bytes()
                    + parts.iter().flat_map(|(_, keys)| keys).map(Key::footprint_bytes).sum::<usize>()
            }
            Self::Conclude(conclusion) => conclusion.footprint_bytes(),
            Self::FinishGroup(.., writes) => MemberWrites::footprint_bytes(writes),
            Self::FinishAndKeep(_, outcome) => outcome.footprint_bytes(),
            _ => 0,
        }
    }
}

/// A partition's answer to a [`TwoPhaseStep`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[cbor(flat)]
#[rustfmt::skip]
pub enum StepResult {
    /// The attempt of this number is pending.
    #[n(0)] Pending(#[n(0)] Version),
    /// The transaction has this outcome.
    #[n(1)] Decided(#[cbor(n(0), with = "cbor::shared")] Arc<Response>),
    /// The home partition does not know the attempt, which was abandoned or else is finished everywhere.
    #[n(2)] Gone,
    /// The participant's intent is in place.
    #[n(3)] Voted(#[n(0)] Box<Vote>),
    /// The participant's intent is gone.
    #[n(4)] Finished,
    /// The participant's intent for a group is in place.
    #[n(5)] Reserved(#[n(0)] Box<Reservation>),
    /// The group is decided. The step that decided it also gives each member's response, with `None` for a member that has
    /// not run. Any other step gives an empty list.
    #[n(6)] Concluded(#[cbor(n(0), with = "cbor::shared")] Arc<DecisionRecord>, #[n(1)] Vec<Option<Response>>),
    /// This copy of a group's step was not taken. The members should be committed one by one.
    #[n(7)] Declined,
}

impl StepResult {
    pub(crate) fn footprint_bytes(&self) -> usize {
        match self {
            Self::Decided(response) => response.footprint_bytes(),
            Self::Voted(vote) => vote.footprint_bytes(),
            Self::Reserved(reservation) => reservation.footprint_bytes(),
            Self::Concluded(record, responses) => {
                record.footprint_bytes()
                    + responses.iter().flatten().map(Response::footprint_bytes).sum::<usize>()
            }
            Self::Pending(_) | Self::Gone | Self::Finished | Self::Declined => size_of::<Self>(),
        }
    }
}

/// What one participant found when it evaluated its part of a transaction.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct Vote {
    /// The version of the participant's intent, which is above that of every write that it saw.
    #[n(0)] pub version: Version,
    /// What the part read, or else its first failure and the place of the write that failed.
    #[n(1)] pub result: Result<Vec<Option<Item>>, (AbortCause, u32)>,
    /// The participant's share of each range that a condition names, up to the first condition that failed.
    #[n(2)] pub summaries: Vec<Summary>,
    /// The participant's share of the scan.
    #[n(3)] pub pin: Option<Pin>,
    /// The participant's share of what the extensions ask for.
    #[n(4)] pub details: Option<Box<Details>>,
}

impl Vote {
    pub(crate) fn footprint_bytes(&self) -> usize {
        128 + self.result.as_deref().map_or(0, reads_bytes)
            + self.details.as_deref().map_or(0, Details::footprint_bytes)
    }
}

/// Names a snapshot that a participant keeps for the coordinator of a scan.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode)]
#[rustfmt::skip]
pub struct Pin {
    /// The TM that keeps the snapshot.
    #[n(0)] pub tm: TmId,
    /// The start of that TM.
    #[n(1)] pub nonce: Nonce,
    /// Numbers the pins of that start.
    #[n(2)] pub number: u64,
}
