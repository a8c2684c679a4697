//! A transaction that waits for its answer, and who waits for it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::context::Context;
use super::{ForwardId, Step, Ticket};
use crate::lease::Nonce;
use crate::{Awaited, TmId, Transaction, TransactionId};

/// Something for a TM to run under leases.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Work {
    /// The client's id for it.
    pub id: TransactionId,
    /// The transaction. With a step, it names the leases that the step needs.
    pub transaction: Transaction,
    /// The step of a commit across partitions that this is, unless it is a whole transaction.
    pub step: Option<Box<Step>>,
}

impl Work {
    /// A whole transaction.
    pub fn whole(id: TransactionId, transaction: Transaction) -> Self {
        Work { id, transaction, step: None }
    }

    pub(super) fn step(id: TransactionId, transaction: Transaction, step: Step) -> Self {
        Work { id, transaction, step: Some(Box::new(step)) }
    }

    pub(super) fn size_bytes(&self) -> usize {
        let Work { transaction, step, .. } = self;
        transaction.size_bytes()
            + 64 * (transaction.keys().count() + transaction.ranges().count())
            + step.as_ref().map_or(0, |step| step.footprint_bytes())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Job {
    pub(super) caller: Caller,
    pub(super) size_bytes: usize,
    /// Whether the [forwarder](super::forwarder) has yet to look at it.
    pub(super) is_unrouted: bool,
    /// When it first met an intent.
    pub(super) set_aside_at: Option<Duration>,
    /// What a traced TM last said that it waits for.
    pub(super) traced: Option<Awaited>,
    pub(super) id: TransactionId,
    pub(super) transaction: Transaction,
    pub(super) step: Option<Box<Step>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Caller {
    Client(Ticket),
    Tm(Sender, ForwardId),
}

/// One start of a TM that has sent work, and why it did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Sender {
    pub(super) tm: TmId,
    pub(super) nonce: Nonce,
    /// An errand comes to this partition as a client's call would. A forward has come to this very TM.
    pub(super) is_errand: bool,
}

impl Job {
    pub(super) fn new(caller: Caller, work: Work) -> Self {
        let (size_bytes, Work { id, transaction, step }) = (work.size_bytes(), work);
        Job { caller, size_bytes, is_unrouted: true, set_aside_at: None, traced: None, id, transaction, step }
    }

    pub(super) fn work(&self) -> Work {
        Work { id: self.id, transaction: self.transaction.clone(), step: self.step.clone() }
    }

    /// The TM at which it came to this partition.
    pub(super) fn source(&self, context: &Context) -> TmId {
        match self.caller {
            Caller::Tm(Sender { tm, is_errand: false, .. }, _) => tm,
            _ => context.me,
        }
    }
}
