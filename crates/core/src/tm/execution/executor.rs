//! Executes one transaction, and says what its answer has to wait for.
//!
//! The caller makes sure that the TM holds a transaction's leases. But a lease can be lost without its
//! holder knowing, through a seal. So an answer waits for proof that no seal came before the execution:
//!
//! - With writes, the proof is a quorum that accepted the transaction's entry before being fenced.
//! - Without, it is a quorum that says "not fenced" to a round sent after the execution. The entries
//!   that the transaction read from must be committed too, or a seal could still drop them.

use std::sync::Arc;

use super::claims::Claims;
use super::dates::{Arrival, Rank};
use super::evaluate::{Effects, claim_update, evaluate};
use super::stamps::{check_stamp, too_old};
use super::uncommitted::Uncommitted;
use crate::limits::Limits;
use crate::tm::cluster::{Clock, Members};
use crate::tm::format::{Attempt, ClaimChange, Executed, Fingerprint};
use crate::tm::output::{Answer, Unavailable};
use crate::tm::state::{Recall, Store};
use crate::{AbortCause, Age, Change, Claim, ClaimAction, Outcome, Transaction, TransactionId, Version};

/// What the refusal of a reused id counts for in its entry, which has no trace of it.
const REFUSAL_BYTES: usize = 256;

/// The state that a transaction executes against, borrowed for that one transaction.
pub(crate) struct Executor<'a> {
    pub(crate) uncommitted: &'a mut Uncommitted,
    pub(crate) store: &'a Store,
    pub(crate) claims: &'a mut Claims,
    pub(crate) clock: &'a Clock,
    pub(crate) limits: &'a Limits,
    pub(crate) members: &'a Members,
    /// How the client's clock stood to quorum time when the transaction came, if there was quorum time.
    pub(crate) arrival: Option<Arrival>,
}

/// An answer that still needs its proof. `entry` is the length up to which this TM's log must be committed.
pub(crate) enum Execution {
    /// The transaction has no writes, so its answer also needs a round.
    Read { answer: Answer, entry: u64 },
    /// The transaction is in the log, from this execution or from an earlier one.
    Logged { answer: Answer, entry: u64 },
}

/// Why work was not executed.
pub(crate) enum NotExecuted {
    /// The intent of this attempt conflicts with the work, which has to wait for its end.
    Blocked(Attempt),
    /// The caller gets this answer at once.
    Refused(Answer),
}

impl From<Unavailable> for NotExecuted {
    fn from(cause: Unavailable) -> Self {
        NotExecuted::Refused(Answer::unavailable(cause))
    }
}

impl Executor<'_> {
    /// Executes a transaction whose leases this log holds. One with writes comes with its `fingerprint`. `granted` is the
    /// greatest version in the frontiers of the log's grants, and `is_full` says that the log can take nothing more for
    /// now.
    pub(crate) fn execute(
        &mut self,
        id: TransactionId,
        transaction: &Transaction,
        fingerprint: Option<Fingerprint>,
        granted: Version,
        is_full: bool,
    ) -> Result<Execution, NotExecuted> {
        let is_read_only = transaction.is_read_only();
        if !is_read_only && let Some((outcome, entry)) = self.recall(id, fingerprint)? {
            return Ok(Execution::Logged { answer: Answer::Ended(outcome), entry });
        }
        self.check_restore(transaction)?;
        if let Some(attempt) = self.uncommitted.overlay().conflict(self.store, transaction) {
            return Err(NotExecuted::Blocked(attempt));
        }
        if !is_read_only {
            self.check_new_record(id)?;
        }
        if is_full && (!is_read_only || transaction.claim.is_some()) {
            return Err(Unavailable::Busy.into());
        }
        if is_read_only {
            return Ok(self.read(transaction, granted));
        }
        self.check_claims(id, transaction)?;
        Ok(self.write(id, transaction, fingerprint))
    }

    /// The outcome of a transaction with writes whose id has been used before, and the entry that the outcome waits for.
    ///
    /// If the id is another request's, this one is aborted, and that needs no record of its own. The abort waits for a
    /// new entry, which proves that the leases were good, and so that this request has not run. That entry comes after
    /// the other request's record, so every later holder of the leases has the record, or a floor above it.
    pub(crate) fn recall(
        &mut self,
        id: TransactionId,
        fingerprint: Option<Fingerprint>,
    ) -> Result<Option<(Arc<Outcome>, u64)>, NotExecuted> {
        let Some((recall, entry)) = self.uncommitted.overlay().recall(self.store, id, fingerprint) else {
            return Ok(None);
        };
        match recall {
            Recall::Outcome(outcome) => Ok(Some((outcome, entry))),
            Recall::OtherRequest if Some(id) > self.store.floor() => {
                self.uncommitted.reserve(REFUSAL_BYTES);
                let (cause, as_of) = (AbortCause::IdReused, self.uncommitted.latest_version(self.store));
                Ok(Some((Arc::new(Outcome::Aborted { cause, as_of }), self.uncommitted.open_length())))
            }
            Recall::OtherRequest | Recall::Forgotten => {
                Err(NotExecuted::Refused(too_old(self.store.retry_records(), self.clock)))
            }
        }
    }

    fn read(&mut self, transaction: &Transaction, granted: Version) -> Execution {
        let mut view = self.uncommitted.overlay().view(self.store);
        let result = evaluate(&mut view, transaction, self.veto(transaction), None);
        let snapshot = transaction.scan.as_ref().filter(|_| result.is_ok()).map(|range| view.snapshot(range));
        let source = view.source;
        // `as_of` counts only writes that the next holder applies first, so that holder's own writes have
        // greater versions. What else this TM has applied may be unknown to that holder.
        let as_of =
            granted.max(self.store.applied().get(self.uncommitted.log().tm).version).max(source.version);
        self.update_claims(transaction, result.is_err());
        let outcome = Arc::new(match result {
            Ok(Effects { reads, .. }) => Outcome::Committed { reads, version: None, as_of },
            Err((cause, _)) => Outcome::Aborted { cause, as_of },
        });
        let answer = match snapshot {
            Some(snapshot) => Answer::Scanned(outcome, snapshot),
            None => Answer::Ended(outcome),
        };
        Execution::Read { answer, entry: source.entry }
    }

    /// Executes a transaction with writes. An abort is logged too, or a late copy of the call could commit after the
    /// client heard of the abort.
    fn write(
        &mut self,
        id: TransactionId,
        transaction: &Transaction,
        fingerprint: Option<Fingerprint>,
    ) -> Execution {
        // The holder of a key has applied every earlier write of it, so this is at least their version.
        let as_of = self.uncommitted.latest_version(self.store);
        let result = evaluate(
            &mut self.uncommitted.overlay().view(self.store),
            transaction,
            self.veto(transaction),
            None,
        );
        self.update_claims(transaction, result.is_err());
        let (outcome, writes) = match result {
            Ok(Effects { reads, writes }) => {
                let version = Version(as_of.0 + 1);
                self.uncommitted.pass_version(version);
                (Outcome::Committed { reads, version: Some(version), as_of }, writes)
            }
            Err((cause, _)) => (Outcome::Aborted { cause, as_of }, Vec::new()),
        };
        let outcome = Arc::new(outcome);
        let mut executed = Executed::new(id, &outcome, writes);
        executed.record = executed.record.of_request(self.members.at_level_2(fingerprint).flatten());
        self.uncommitted.log_transaction(self.store, executed);
        Execution::Logged { answer: Answer::Ended(outcome), entry: self.uncommitted.open_length() }
    }

    /// What aborts `transaction` whatever its keys hold: a full store, or an older claim if it is the commit of an
    /// interactive transaction.
    pub(crate) fn veto(&self, transaction: &Transaction) -> Option<AbortCause> {
        let (claims, limit_bytes) = (&*self.claims, self.limits.store_bytes);
        let may_grow = || transaction.writes.iter().any(|(_, change)| *change != Change::Delete);
        if self.store.size_bytes() > limit_bytes && may_grow() {
            return Some(AbortCause::StoreFull { limit_bytes: limit_bytes as u64 });
        }
        let Some(Claim { age, action: ClaimAction::Commit, .. }) = transaction.claim else { return None };
        let rank = claims.rank(age, self.arrival);
        let key =
            claims.against_writes(rank, transaction).or_else(|| claims.against_reads(rank, transaction));
        key.cloned().map(AbortCause::Claimed)
    }

    /// Applies and logs what `transaction` does to claims. No answer waits for that to be committed, but the next
    /// release does.
    pub(crate) fn update_claims(&mut self, transaction: &Transaction, is_aborted: bool) {
        if let Some(mut update) = claim_update(transaction, is_aborted) {
            if let ClaimChange::Take { .. } = update.change {
                let rank = self.claims.rank(update.age, self.arrival);
                update.date_ns = (rank != Rank::as_stamped(update.age)).then_some(rank.date_ns);
            }
            self.claims.apply(self.limits, self.clock.now(), &update);
            self.uncommitted.log_claims(update);
        }
    }

    /// Refuses a transaction that has to keep out of a store that is half restored.
    pub(crate) fn check_restore(&self, transaction: &Transaction) -> Result<(), Unavailable> {
        let waits = self.uncommitted.overlay().waits_for_restore(self.store, transaction);
        if waits { Err(Unavailable::Restoring) } else { Ok(()) }
    }

    /// Refuses a one-shot transaction that writes a key which an older interactive one has claimed. It has read nothing
    /// that could go stale, so it can simply come again.
    pub(crate) fn check_claims(
        &mut self,
        id: TransactionId,
        transaction: &Transaction,
    ) -> Result<(), Unavailable> {
        if transaction.claim.is_some() || self.claims.is_empty() {
            return Ok(());
        }
        let rank = self.claims.rank_of_one_shot(self.limits, Age(id), self.arrival);
        if self.claims.against_writes(rank, transaction).is_none() {
            return Ok(());
        }
        if self.arrival.is_some() {
            self.claims.keep_place(self.limits, self.clock.now(), rank);
        }
        Err(Unavailable::Claimed)
    }

    /// Refuses a transaction with writes that may not have a retry record under `id`, for its stamp or for want of room.
    pub(crate) fn check_new_record(&self, id: TransactionId) -> Result<(), NotExecuted> {
        let records = self.store.retry_records();
        check_stamp(records, self.clock, self.limits, self.members.level, id)
            .map_err(NotExecuted::Refused)?;
        if records.is_full(self.limits) { Err(Unavailable::Busy.into()) } else { Ok(()) }
    }
}
