//! Decides whether a client's transaction may go to the state machine, whichever API has brought it.

use dadtkv_core::level::Level;
use dadtkv_core::{Denied, Oversize, Permissions, Query, RestoreMarks, Transaction};
use dadtkv_proto::wire;
use tonic::Status;

use crate::grpc::invalid;
use crate::limits::KEY_OVERHEAD_BYTES;
use crate::services::Services;

/// Why no TM runs a transaction.
pub(crate) enum Refusal {
    Denied(Denied),
    TooLarge(Oversize),
    Invalid(String),
}

impl Refusal {
    fn invalid(cause: impl ToString) -> Self {
        Refusal::Invalid(cause.to_string())
    }

    /// The refusal of a call on a stream.
    pub(crate) fn into_text(self) -> String {
        match self {
            Refusal::Denied(cause) => format!("{}{cause}", wire::DENIED),
            Refusal::TooLarge(cause) => cause.to_string(),
            Refusal::Invalid(cause) => format!("{}{cause}", wire::INVALID),
        }
    }
}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Denied(cause) => Status::permission_denied(cause.to_string()),
            Refusal::TooLarge(cause) => invalid(cause),
            Refusal::Invalid(cause) => invalid(cause),
        }
    }
}

/// The memory that a transaction takes beyond its message once it is decoded, and that its page will take.
pub(crate) fn decoded_bytes(transaction: &Transaction) -> usize {
    KEY_OVERHEAD_BYTES
        * (transaction.keys().count()
            + transaction.ranges().count()
            + transaction.extensions().expiries.len())
        + transaction.extensions().page.as_ref().map_or(0, Query::page_overhead_bytes)
}

impl Services {
    pub(crate) fn has_extensions(&self) -> bool {
        self.levels.borrow().current > Level::FIRST
    }

    /// Checks `transaction`, and binds its idempotency key to the caller's certificate.
    pub(crate) fn admit(
        &self,
        permissions: &Permissions,
        transaction: &mut Transaction,
    ) -> Result<(), Refusal> {
        transaction.check_size().map_err(Refusal::TooLarge)?;
        transaction.check_idempotency_key().map_err(Refusal::invalid)?;
        permissions.check(&self.placement, transaction).map_err(Refusal::Denied)?;
        if !transaction.has_valid_bounds() {
            return Err(Refusal::invalid(
                "each bound must name an add, and the bounds must be in the order of the writes",
            ));
        }
        transaction.check_expiries().map_err(Refusal::invalid)?;
        RestoreMarks::check(&self.placement, transaction).map_err(Refusal::invalid)?;
        transaction.bind_idempotency_key(permissions.name());
        Ok(())
    }
}
