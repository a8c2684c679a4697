//! Executes the members of a group commit at their home partition.
//!
//! The group's intents keep its keys in the other partitions as they are. So a member runs here as any transaction does,
//! on a copy of those keys, and gets its version and its retry record here. What it writes there is set aside, and
//! reaches those partitions with the decision.

use std::sync::Arc;

use super::executor::Executor;
use super::other_partitions::OtherPartitions;
use crate::tm::format::Fingerprint;
use crate::{Response, Transaction, TransactionId};

impl Executor<'_> {
    /// Runs one member, whose keys here no intent is in the way of. `None` means that it has not run, and would have been
    /// refused. `is_begun` says that the member has an attempt of its own, which may yet be decided.
    pub(crate) fn execute_member(
        &mut self,
        id: TransactionId,
        transaction: &Transaction,
        is_begun: bool,
        elsewhere: &mut OtherPartitions<'_>,
    ) -> Option<Arc<Response>> {
        if transaction.is_read_only() {
            return Some(self.run(id, transaction, None, Some(elsewhere)));
        }
        // Even a refusal of its id would be an outcome, which that attempt could contradict.
        if is_begun {
            return None;
        }
        let fingerprint = Some(Fingerprint::of(transaction));
        if let Some((response, _)) = self.recall(id, fingerprint).ok()? {
            return Some(response);
        }
        let may_run = self.check_new_record(id).is_ok() && self.check_claims(id, transaction).is_ok();
        may_run.then(|| self.run(id, transaction, fingerprint, Some(elsewhere)))
    }
}
