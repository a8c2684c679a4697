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
use super::evaluate::{Effects, claim_update, evaluate};
use super::uncommitted::Uncommitted;
use crate::limits::Limits;
use crate::tm::cluster::Clock;
use crate::tm::format::Attempt;
use crate::tm::output::{Answer, Unavailable};
use crate::tm::state::Store;
use crate::{AbortCause, Age, Change, Claim, ClaimAction, Outcome, Transaction, TransactionId, Version};

/// The state that a transaction executes against, borrowed for that one transaction.
pub(crate) struct Executor<'a> {
    pub(crate) uncommitted: &'a mut Uncommitted,
    pub(crate) store: &'a Store,
    pub(crate) claims: &'a mut Claims,
    pub(crate) clock: &'a Clock,
    pub(crate) limits: &'a Limits,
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
    /// Executes a transaction whose leases this log holds. `granted` is the greatest version in the frontiers of the
    /// log's grants, and `is_full` says that the log can take nothing more for now.
    pub(crate) fn execute(
        &mut self,
        id: TransactionId,
        transaction: &Transaction,
        granted: Version,
        is_full: bool,
    ) -> Result<Execution, NotExecuted> {
        let (overlay, is_read_only) = (self.uncommitted.overlay(), transaction.is_read_only());
        if !is_read_only && let Some((outcome, entry)) = overlay.record(self.store, id) {
            return Ok(Execution::Logged { answer: Answer::Ended(outcome), entry });
        }
        self.check_restore(transaction)?;
        if let Some(attempt) = overlay.conflict(self.store, transaction) {
            return Err(NotExecuted::Blocked(attempt));
        }
        if !is_read_only {
            self.check_stamp(id)?;
        }
        if is_full && (!is_read_only || transaction.claim.is_some()) {
            return Err(Unavailable::Busy.into());
        }
        if is_read_only {
            return Ok(self.read(transaction, granted));
        }
        self.check_claims(id, transaction)?;
        Ok(self.write(id, transaction))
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
    fn write(&mut self, id: TransactionId, transaction: &Transaction) -> Execution {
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
        self.uncommitted.log_transaction(id, &outcome, writes);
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
        let key = claims.against_writes(age, transaction).or_else(|| claims.against_reads(age, transaction));
        key.cloned().map(AbortCause::Claimed)
    }

    /// Applies and logs what `transaction` does to claims. No answer waits for that to be committed, but the next
    /// release does.
    pub(crate) fn update_claims(&mut self, transaction: &Transaction, is_aborted: bool) {
        if let Some(update) = claim_update(transaction, is_aborted) {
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
        &self,
        id: TransactionId,
        transaction: &Transaction,
    ) -> Result<(), Unavailable> {
        let is_claimed =
            transaction.claim.is_none() && self.claims.against_writes(Age(id), transaction).is_some();
        if is_claimed { Err(Unavailable::Claimed) } else { Ok(()) }
    }

    /// Refuses an id whose retry record may have been dropped, or would outstay all others.
    pub(crate) fn check_stamp(&self, id: TransactionId) -> Result<(), NotExecuted> {
        const HEADROOM_NS: u64 = 1_000_000_000;
        let (floor_ns, clock_ns) =
            (self.store.floor().map_or(0, |floor| floor.stamp_ns), self.clock.wall_ns());
        let good_stamp_ns = if clock_ns > floor_ns { clock_ns } else { floor_ns.saturating_add(HEADROOM_NS) };
        let expired = Some(id) <= self.store.floor();
        let ahead_ns = id.stamp_ns.saturating_sub(good_stamp_ns);
        match expired || u128::from(ahead_ns) > self.limits.stamp_skew.as_nanos() {
            true => Err(NotExecuted::Refused(Answer::BadStamp { expired, good_stamp_ns, clock_ns })),
            false => Ok(()),
        }
    }
}
