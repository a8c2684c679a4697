//! Takes the steps of a [group commit](super::group), as a participant or as the home partition.

use std::sync::Arc;

use super::participant::{Participant, Precedence, state_of};
use super::steps::keys_of_part;
use crate::tm::execution::{Arrival, NotExecuted, OtherPartitions};
use crate::tm::format::{
    Attempt, Conclusion, DecisionRecord, Intent, IntentExtensions, Reservation, StepResult, TwoPhaseKey,
    TwoPhaseRecord,
};
use crate::tm::leases::{is_internal_lease, lease_on_decisions};
use crate::{Item, Outcome, Response, Transaction, TransactionId, Version};

impl Participant<'_> {
    /// What `part` reads, unless its members need the checks and the bounds of separate commits.
    fn read_for_group(&self, part: &Transaction) -> Option<Vec<Option<Item>>> {
        let (store, limits, overlay) =
            (self.executor.store, self.executor.limits, self.executor.uncommitted.overlay());
        let mut view = overlay.view(store);
        // No member names an internal lease, but a user's key of that name may hold a value.
        let read = |key| view.get(key).filter(|_| !is_internal_lease(key));
        let reads = Vec::from_iter(part.reads.iter().map(read));
        let size_bytes: usize = reads.iter().flatten().map(|item| item.value.size_bytes()).sum();
        let is_usual = !overlay.is_restoring(store) && store.size_bytes() <= limits.store_bytes;
        (is_usual && size_bytes <= limits.group_bytes()).then_some(reads)
    }

    /// Whether a member may add to a key of `part` that expires. The home would not know to keep that key's lifetime.
    fn may_keep_lifetime(&self, part: &Transaction) -> bool {
        let view = self.executor.view();
        part.writes
            .iter()
            .any(|(key, _)| view.lifetime(key).is_some() && part.reads.binary_search(key).is_ok())
    }

    /// The version of the intent of `attempt` on the keys of `part`, which is made unless it is there already.
    fn ensure_intent(
        &mut self,
        attempt: Attempt,
        part: &Transaction,
        precedence: Precedence,
    ) -> Result<Version, NotExecuted> {
        let key = TwoPhaseKey::Intent(attempt);
        if let Some(row) = self.row(key) {
            return Ok(row.version);
        }
        self.check_new_intent(part, precedence)?;
        let (mut leases, decisions) = (keys_of_part(part), lease_on_decisions(self.partition));
        leases.retain(|key| *key != decisions);
        let reserved = part.writes.iter().map(|(key, _)| key.clone()).collect();
        let extensions = Some(IntentExtensions { reserved, ..Default::default() });
        let intent =
            Intent { attempt, leases, ranges: Vec::new(), writes: Vec::new(), veto: None, extensions };
        Ok(self.log(key, Some(TwoPhaseRecord::Intent(Arc::new(intent)))))
    }

    pub(super) fn reserve(
        &mut self,
        attempt: Attempt,
        part: &Transaction,
        precedence: Precedence,
    ) -> Result<StepResult, NotExecuted> {
        let Some(reads) = self.read_for_group(part).filter(|_| !self.may_keep_lifetime(part)) else {
            return Ok(StepResult::Declined);
        };
        let version = self.ensure_intent(attempt, part, precedence)?;
        let claimed = part.keys().filter(|key| self.executor.claims.is_claimed(key)).cloned().collect();
        Ok(StepResult::Reserved(Box::new(Reservation { version, reads, claimed })))
    }

    pub(super) fn begin_and_reserve(
        &mut self,
        id: TransactionId,
        part: &Transaction,
        precedence: Precedence,
    ) -> Result<StepResult, NotExecuted> {
        // A step that has to wait begins nothing, since nobody would keep its attempt pending.
        if self.row(TwoPhaseKey::Decision(id)).is_none() {
            self.check_new_intent(part, precedence)?;
        }
        let StepResult::Pending(number) = self.begin(id, false, 0, None)? else {
            return Ok(StepResult::Declined);
        };
        self.ensure_intent(Attempt { id, number, home: self.partition, digest: 0 }, part, precedence)?;
        Ok(StepResult::Pending(number))
    }

    /// Runs the members, and decides the attempt. All of that goes into one entry.
    pub(super) fn conclude(
        &mut self,
        &Conclusion { attempt, ref members, ref reads, as_of, ref parts, is_out_of_order }: &Conclusion,
        part: &Transaction,
        precedence: Precedence,
    ) -> Result<StepResult, NotExecuted> {
        let (key, intent) = (TwoPhaseKey::Decision(attempt.id), TwoPhaseKey::Intent(attempt));
        match self.row(key).map(|row| row.record).filter(|record| record.attempt() == attempt) {
            Some(TwoPhaseRecord::Pending(_)) => {}
            other => return Ok(other.as_ref().map_or(StepResult::Gone, state_of)),
        }
        if self.read_for_group(part).is_none() {
            return Ok(StepResult::Declined);
        }
        match self.row(intent) {
            Some(_) => _ = self.log(intent, None),
            None => match self.check_new_intent(part, precedence) {
                Err(_) if is_out_of_order => return Ok(StepResult::Declined),
                result => result?,
            },
        }
        // The members' versions must be above those of all earlier writes of their keys, in every partition.
        self.executor.uncommitted.pass_version(as_of);
        let mut elsewhere = OtherPartitions::new(self.executor.members.placement(), self.partition, reads);
        let responses = self.run_members(members, &mut elsewhere);

        let as_of = self.executor.uncommitted.latest_version(self.executor.store);
        let outcome = Arc::new(Outcome::Committed { reads: Vec::new(), version: None, as_of }.into());
        let (parts, group) = (parts.clone(), Some(elsewhere.writes));
        let decided =
            Arc::new(DecisionRecord { attempt, outcome, has_writes: false, parts, fingerprint: None, group });
        self.log(key, Some(TwoPhaseRecord::Decided(decided.clone())));
        Ok(StepResult::Concluded(decided, responses))
    }

    fn run_members(
        &mut self,
        members: &[(TransactionId, Transaction)],
        elsewhere: &mut OtherPartitions<'_>,
    ) -> Vec<Option<Response>> {
        let quorum_ns = self.executor.arrival.map(|arrival| arrival.quorum_ns);
        // Each member may read all that the group has.
        let (mut size_bytes, most_bytes) = (0, 4 * self.executor.limits.group_bytes());
        let run = |(id, transaction): &(TransactionId, Transaction)| {
            self.executor.arrival = quorum_ns.map(|quorum_ns| Arrival { client_ns: id.stamp_ns, quorum_ns });
            let is_begun = self.row(TwoPhaseKey::Decision(*id)).is_some();
            let response = (size_bytes < most_bytes)
                .then(|| self.executor.execute_member(*id, transaction, is_begun, elsewhere))??;
            size_bytes += response.footprint_bytes();
            Some(Arc::unwrap_or_clone(response))
        };
        members.iter().map(run).collect()
    }
}
