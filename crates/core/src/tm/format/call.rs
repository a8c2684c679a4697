//! Work that one TM asks another to run, and what becomes of it.

use std::sync::Arc;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use super::step::{Pin, StepResult, TwoPhaseStep};
use crate::level::cbor;
use crate::{Key, KeyRange, Response, ServerId, Transaction, TransactionId, Version};

/// Something for a TM to run under leases.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct Work {
    /// The id of the client's transaction.
    #[n(0)] pub id: TransactionId,
    /// The transaction. With a step, it names the leases that the step needs.
    #[n(1)] pub transaction: Transaction,
    /// The step of a two-phase commit that this work is, unless it is a whole transaction.
    #[n(2)] pub step: Option<Box<TwoPhaseStep>>,
    /// With a forward, the keys and versions of its page in the sender's own replica.
    #[n(3)] pub known_items: Option<Vec<(Key, Version)>>,
}

impl Work {
    pub(crate) fn whole(id: TransactionId, transaction: Transaction) -> Self {
        Work { id, transaction, step: None, known_items: None }
    }

    pub(crate) fn step(id: TransactionId, transaction: Transaction, step: TwoPhaseStep) -> Self {
        Work { id, transaction, step: Some(Box::new(step)), known_items: None }
    }

    pub(crate) fn size_bytes(&self) -> usize {
        self.transaction.footprint_bytes()
            + self.known_items.iter().flatten().map(|(key, _)| key.footprint_bytes()).sum::<usize>()
            + self.step.as_ref().map_or(0, |step| step.footprint_bytes())
    }
}

/// Numbers the forwards, or the remote calls, of one start of a TM.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Encode, Decode,
)]
#[cbor(transparent)]
pub struct CallNumber(#[n(0)] pub u64);

/// Work on its way to another TM: a *forward* to the holder of its keys, or a *remote call* to their partition.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct Call {
    /// Pairs the call with its [`CallResult`].
    #[n(0)] pub number: CallNumber,
    /// The work.
    #[n(1)] pub work: Work,
}

/// What became of a [`Call`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[allow(missing_docs, reason = "`Answer::BadStamp` explains the fields")]
#[cbor(flat)]
#[rustfmt::skip]
pub enum CallResult {
    /// The transaction ended, with all the proof that a client would have been given.
    #[n(0)] Ended(#[cbor(n(0), with = "cbor::shared")] Arc<Response>),
    /// The transaction has to wait for an older interactive transaction.
    #[n(1)] Claimed,
    /// The transaction has to wait for a restore.
    #[n(2)] Restoring,
    /// Some other TM should run the work. It may still take effect at this one.
    #[n(3)] Refused,
    /// The work is a step of a two-phase commit, which was taken.
    #[n(4)] Stepped(#[n(0)] StepResult),
    /// The remote call has come before, and is under way.
    #[n(5)] Working,
    /// The work has waited long for an intent, whose home partition has these servers out of reach.
    #[n(6)] Undecided(#[n(0)] Vec<ServerId>),
    /// The transaction was not run, because of the stamp of its id.
    #[non_exhaustive]
    #[n(7)] BadStamp { #[n(0)] expired: bool, #[n(1)] good_stamp_ns: u64, #[n(2)] clock_ns: u64 },
    /// The forwarded transaction has a scan, and committed. The holder keeps its snapshot under this name.
    #[n(8)] Pinned(#[cbor(n(0), with = "cbor::shared")] Arc<Response>, #[n(1)] Pin),
    /// The forward is refused, because its TM should take over the lease on this range.
    #[n(9)] Moved(#[n(0)] KeyRange),
    /// The transaction ended, and its page has exactly the [known items](Work::known_items), which are left out.
    #[n(10)] EndedAsKnown(#[cbor(n(0), with = "cbor::shared")] Arc<Response>),
}

impl CallResult {
    pub(crate) fn footprint_bytes(&self) -> usize {
        match self {
            Self::Ended(response) | Self::EndedAsKnown(response) | Self::Pinned(response, _) => {
                response.footprint_bytes()
            }
            Self::Stepped(result) => result.footprint_bytes(),
            _ => size_of::<Self>(),
        }
    }
}
