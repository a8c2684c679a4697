//! Takes the steps of a two-phase commit that come to this partition, as a participant or as the home partition.
//!
//! A step's result always waits for a new entry, even an empty one. That one proof covers both what the step
//! wrote and what it only read.

use std::sync::Arc;

use super::steps::keys_of_part;
use crate::tm::execution::{Effects, Executor, NotExecuted, evaluate};
use crate::tm::format::{
    Attempt, Decision, DecisionRecord, Fingerprint, Intent, IntentExtensions, MemberWrites, StepResult,
    TwoPhaseKey, TwoPhaseRecord, TwoPhaseRow, TwoPhaseStep, Vote,
};
use crate::tm::output::Unavailable;
use crate::tm::state::Snapshot;
use crate::{PartitionId, Response, Transaction, TransactionId, Version};

/// What a step counts for in its entry, which is about the memory that it takes while it waits.
pub(super) const STEP_BYTES: usize = 344;

/// This partition, for one step whose leases this log holds.
pub(crate) struct Participant<'a> {
    pub(crate) executor: Executor<'a>,
    pub(crate) partition: PartitionId,
}

/// Whether the transactions that already wait for intents go before a new `Prepare`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Precedence {
    /// Whether a starvation barrier covers the part.
    pub(crate) is_barred: bool,
    /// The attempt that a waiting writer of something that the part reads is blocked by.
    pub(crate) ahead: Option<Attempt>,
}

/// A step whose result waits for this TM's log to be committed up to `entry`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct TakenStep {
    pub(crate) entry: u64,
    pub(crate) result: StepResult,
    /// This partition's share of a scan, for a vote to name.
    pub(crate) snapshot: Option<Snapshot>,
}

impl Participant<'_> {
    /// Takes `step` for the transaction `id`. `part` is the transaction that came with the step.
    pub(crate) fn take_step(
        &mut self,
        id: TransactionId,
        step: &TwoPhaseStep,
        part: &Transaction,
        precedence: Precedence,
    ) -> Result<TakenStep, NotExecuted> {
        let (result, snapshot) = match *step {
            TwoPhaseStep::Prepare(attempt) => self.prepare(attempt, part, precedence)?,
            TwoPhaseStep::Finish(attempt, decision) => (self.finish(attempt, decision, None), None),
            TwoPhaseStep::FinishGroup(attempt, decision, ref writes) => {
                (self.finish(attempt, Some(decision), Some(writes.clone())), None)
            }
            TwoPhaseStep::FinishAndKeep(attempt, ref outcome) => {
                (self.finish_and_keep(attempt, outcome), None)
            }
            TwoPhaseStep::Reserve(attempt) => (self.reserve(attempt, part, precedence)?, None),
            TwoPhaseStep::BeginAndReserve => (self.begin_and_reserve(id, part, precedence)?, None),
            TwoPhaseStep::Conclude(ref conclusion) => (self.conclude(conclusion, part, precedence)?, None),
            TwoPhaseStep::Begin { has_writes, digest, fingerprint } => {
                (self.begin(id, has_writes, digest, fingerprint)?, None)
            }
            _ => (self.at_home(id, step), None),
        };
        self.executor.uncommitted.reserve(STEP_BYTES);
        Ok(TakenStep { entry: self.executor.uncommitted.open_length(), result, snapshot })
    }

    pub(super) fn row(&self, key: TwoPhaseKey) -> Option<TwoPhaseRow> {
        self.executor.uncommitted.overlay().two_phase_row(self.executor.store, &key).cloned()
    }

    pub(super) fn log(&mut self, key: TwoPhaseKey, record: Option<TwoPhaseRecord>) -> Version {
        self.executor.uncommitted.log_two_phase(self.executor.store, key, record, None)
    }

    pub(super) fn begin(
        &mut self,
        id: TransactionId,
        has_writes: bool,
        digest: u64,
        fingerprint: Option<Fingerprint>,
    ) -> Result<StepResult, NotExecuted> {
        let is_taken = match self.row(TwoPhaseKey::Decision(id)).map(|row| row.record) {
            Some(TwoPhaseRecord::Pending(other)) if other.digest != digest => {
                return Err(Unavailable::Undecided.into());
            }
            // A client may have copied the id of a group.
            Some(TwoPhaseRecord::Decided(other))
                if !Fingerprint::may_match(other.fingerprint, fingerprint)
                    || (other.group.is_some() && other.attempt.digest != digest) =>
            {
                true
            }
            Some(record) => return Ok(state_of(&record)),
            None => false,
        };
        if has_writes && let Some((outcome, _)) = self.executor.recall(id, fingerprint)? {
            return Ok(StepResult::Decided(outcome));
        }
        if has_writes {
            self.executor.check_new_record(id)?;
        }
        let Executor { uncommitted, store, limits, .. } = &self.executor;
        if is_taken || store.two_phase().len() >= limits.undecided {
            return Err(Unavailable::Undecided.into());
        }
        let attempt = Attempt { id, number: uncommitted.next_version(store), home: self.partition, digest };
        self.log(TwoPhaseKey::Decision(id), Some(TwoPhaseRecord::Pending(attempt)));
        Ok(StepResult::Pending(attempt.number))
    }

    /// Takes a step that is about an attempt which the home partition has begun.
    fn at_home(&mut self, id: TransactionId, step: &TwoPhaseStep) -> StepResult {
        use {TwoPhaseRecord::*, TwoPhaseStep::*};
        let key = TwoPhaseKey::Decision(id);
        let Some(row) = self.row(key).filter(|row| step.attempt() == Some(row.record.attempt())) else {
            return StepResult::Gone;
        };
        let next = match (step.clone(), &row.record) {
            (Touch(_), Pending(_)) => Some(row.record.clone()),
            (Decide { attempt, outcome, has_writes, parts, fingerprint }, Pending(_)) => {
                Some(Decided(Arc::new(DecisionRecord {
                    attempt,
                    outcome,
                    has_writes,
                    parts,
                    fingerprint,
                    group: None,
                })))
            }
            (Expire(_, seen), Pending(_)) if row.version == seen => None,
            (Abandon(_), Pending(_)) | (Forget(_), Decided(_)) => None,
            _ => return state_of(&row.record),
        };
        let result = next.as_ref().map_or(StepResult::Gone, state_of);
        self.log(key, next);
        result
    }

    /// Votes on `part`. An intent that is there already has kept its keys as they were, so its vote comes out the same.
    fn prepare(
        &mut self,
        attempt: Attempt,
        part: &Transaction,
        precedence: Precedence,
    ) -> Result<(StepResult, Option<Snapshot>), NotExecuted> {
        let earlier = self.row(TwoPhaseKey::Intent(attempt));
        let veto = match &earlier {
            Some(TwoPhaseRow { record: TwoPhaseRecord::Intent(intent), .. }) => intent.veto.clone(),
            _ => {
                self.executor.check_restore(part)?;
                self.check_new_intent(part, precedence)?;
                self.executor.check_claims(attempt.id, part)?;
                self.executor.prepare_clocks(part)?;
                self.executor.veto(part)
            }
        };
        let (mut view, mut summaries) = (self.executor.view(), Vec::new());
        let mut result = evaluate(&mut view, part, veto.clone(), Some(&mut summaries));
        let snapshot = part.scan.as_ref().filter(|_| result.is_ok()).map(|range| view.snapshot(range));
        let abort = result.as_ref().err().map(|(cause, _)| cause.clone());
        let details = self.executor.details(&mut view, part, abort.as_ref());
        let version = earlier.map(|row| row.version).unwrap_or_else(|| {
            let Effects { writes, range_deletes, expiry, .. } = match &mut result {
                Ok(effects) => effects.take_writes(),
                Err((cause, _)) => Effects::of_abort(&self.executor.view(), part, cause),
            };
            self.executor.update_claims(part, abort.as_ref());
            let (leases, ranges) = (keys_of_part(part), part.ranges().cloned().collect());
            let record_key = part.record_key().filter(|_| !writes.is_empty()).cloned();
            let extensions = (!range_deletes.is_empty() || expiry.is_some()).then(|| IntentExtensions {
                range_deletes,
                reserved: Vec::new(),
                expiry,
                record_key,
            });
            let intent = Intent { attempt, leases, ranges, writes, veto, extensions };
            self.log(TwoPhaseKey::Intent(attempt), Some(TwoPhaseRecord::Intent(Arc::new(intent))))
        });
        let vote = Vote {
            version,
            result: result.map(|Effects { reads, .. }| reads),
            summaries,
            pin: None,
            details,
        };
        Ok((StepResult::Voted(Box::new(vote)), snapshot))
    }

    /// Keeps `part` out while an intent conflicts with it, or others go first.
    pub(super) fn check_new_intent(
        &self,
        part: &Transaction,
        precedence: Precedence,
    ) -> Result<(), NotExecuted> {
        if precedence.is_barred {
            return Err(Unavailable::Undecided.into());
        }
        let conflict = self.executor.uncommitted.overlay().conflict(self.executor.store, part);
        conflict.or(precedence.ahead).map_or(Ok(()), |other| Err(NotExecuted::Blocked(other)))
    }

    /// Ends the intent of `attempt`. The decision on a group comes with what its members write here.
    fn finish(
        &mut self,
        attempt: Attempt,
        decision: Option<Decision>,
        group: Option<Vec<MemberWrites>>,
    ) -> StepResult {
        let key = TwoPhaseKey::Intent(attempt);
        if let Some(TwoPhaseRow { version: voted_at, .. }) = self.row(key) {
            self.executor.uncommitted.pass_version(decision.map_or(Version(0), |it| it.as_of));
            // An intent above the decision is that of a late Prepare, whose writes have taken effect already.
            let commit = decision.filter(|it| it.is_commit && voted_at <= it.as_of).map(|it| (it, group));
            self.executor.uncommitted.log_two_phase(self.executor.store, key, None, commit);
        }
        StepResult::Finished
    }

    /// Ends the intent of `attempt`, and puts `outcome` in the record of its idempotency key. The intent is first replaced, in
    /// the same entry, by one that has just what takes effect.
    fn finish_and_keep(&mut self, attempt: Attempt, outcome: &Response) -> StepResult {
        let (key, decision) = (TwoPhaseKey::Intent(attempt), Decision::of(&outcome.outcome));
        let kept =
            self.row(key).filter(|row| row.version <= decision.as_of).and_then(|row| match row.record {
                TwoPhaseRecord::Intent(intent) => keeping(&intent, outcome),
                _ => None,
            });
        let Some(intent) = kept else { return self.finish(attempt, Some(decision), None) };
        self.executor.uncommitted.pass_version(decision.as_of);
        self.log(key, Some(TwoPhaseRecord::Intent(Arc::new(intent))));
        let commit = Some((Decision { is_commit: true, ..decision }, None));
        self.executor.uncommitted.log_two_phase(self.executor.store, key, None, commit);
        StepResult::Finished
    }
}

/// `intent` with the writes that `outcome` leaves, if it has the record of an idempotency key.
pub(crate) fn keeping(intent: &Intent, outcome: &Response) -> Option<Intent> {
    let mut kept = intent.clone();
    let IntentExtensions { range_deletes, expiry, record_key, .. } = kept.extensions.as_mut()?;
    let writes = std::mem::take(&mut kept.writes);
    let mut effects = Effects {
        reads: Vec::new(),
        writes,
        range_deletes: std::mem::take(range_deletes),
        expiry: expiry.take(),
    };
    effects.keep(&record_key.take()?, outcome);
    (kept.writes, *range_deletes, *expiry) = (effects.writes, effects.range_deletes, effects.expiry);
    Some(kept)
}

/// What the home partition says of an attempt for which it has `record`.
pub(super) fn state_of(record: &TwoPhaseRecord) -> StepResult {
    match record {
        TwoPhaseRecord::Decided(decided) if decided.group.is_some() => {
            StepResult::Concluded(decided.clone(), Vec::new())
        }
        TwoPhaseRecord::Decided(decided) => StepResult::Decided(decided.outcome.clone()),
        pending => StepResult::Pending(pending.attempt().number),
    }
}
