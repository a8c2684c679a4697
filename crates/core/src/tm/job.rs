//! A transaction that waits for its answer, and who waits for it.

use super::context::Context;
use super::{ForwardId, Ticket};
use crate::lease::Nonce;
use crate::{TmId, Transaction, TransactionId};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Job {
    pub(super) caller: Caller,
    pub(super) size_bytes: usize,
    /// Whether the [forwarder](super::forwarder) has yet to look at it.
    pub(super) is_unrouted: bool,
    pub(super) id: TransactionId,
    pub(super) transaction: Transaction,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Caller {
    Client(Ticket),
    /// One start of another TM has forwarded it.
    Peer(TmId, Nonce, ForwardId),
}

impl Job {
    pub(super) fn new(caller: Caller, id: TransactionId, transaction: Transaction) -> Self {
        let size_bytes =
            transaction.size_bytes() + 64 * (transaction.keys().count() + transaction.ranges().count());
        Job { caller, size_bytes, is_unrouted: true, id, transaction }
    }

    /// The TM that its client called.
    pub(super) fn source(&self, context: &Context) -> TmId {
        match self.caller {
            Caller::Client(_) => context.me,
            Caller::Peer(tm, ..) => tm,
        }
    }
}
