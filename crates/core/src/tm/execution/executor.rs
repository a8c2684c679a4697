//! Executes one transaction, and says what its answer has to wait for.
//!
//! The caller makes sure that the TM holds a transaction's leases. But a lease can be lost without its
//! holder knowing, through a seal. So an answer waits for proof that no seal came before the execution:
//!
//! - With writes, the proof is a quorum that accepted the transaction's entry before being fenced.
//! - Without, it is a quorum that says "not fenced" to a round sent after the execution. The entries
//!   that the transaction read from must be committed too, or a seal could still drop them.

use std::sync::Arc;
use std::time::Duration;

use super::claims::Claims;
use super::dates::{Arrival, Rank};
use super::effects::Effects;
use super::evaluate::{claim_updates, evaluate};
use super::other_partitions::OtherPartitions;
use super::stamps::{check_stamp, too_old};
use super::uncommitted::Uncommitted;
use super::view::View;
use crate::limits::Limits;
use crate::tm::cluster::{Clock, Members};
use crate::tm::format::{Attempt, ClaimChange, Executed, Fingerprint};
use crate::tm::output::{Answer, Unavailable};
use crate::tm::state::{Recall, Store};
use crate::{
    AbortCause, Age, Claim, ClaimAction, Key, Outcome, ReadSetId, Response, Tracking, Transaction,
    TransactionId, Version,
};

/// What an answer counts for in the entry that proves it, if that entry has no trace of it.
const PROOF_BYTES: usize = 256;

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

/// How things stand for one transaction whose leases are held.
#[derive(Clone, Copy)]
pub(crate) struct Circumstances {
    /// The greatest version in the frontiers of the log's grants.
    pub(crate) granted: Version,
    pub(crate) ranges: RangeAccess,
    /// Whether the log can take nothing more for now.
    pub(crate) is_full: bool,
    /// How long the transaction has waited in line, if it is a turn that has had to.
    pub(crate) waited: Option<Duration>,
}

/// What lets a transaction read its ranges.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RangeAccess {
    /// This log holds every key of them.
    Held,
    /// This log has a shared lease on them, and no other log holds a key there.
    Shared,
    /// Other logs hold keys there, and have paused their writes.
    Paused,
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
    /// The work is a turn, and waits for the claims of this older transaction to go.
    InLine(Age),
    /// The caller gets this answer at once.
    Refused(Answer),
}

impl From<Unavailable> for NotExecuted {
    fn from(cause: Unavailable) -> Self {
        NotExecuted::Refused(Answer::unavailable(cause))
    }
}

impl Executor<'_> {
    /// Executes a transaction whose leases this log holds. One with writes comes with its `fingerprint`.
    pub(crate) fn execute(
        &mut self,
        id: TransactionId,
        transaction: &Transaction,
        fingerprint: Option<Fingerprint>,
        circumstances: Circumstances,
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
        if circumstances.is_full && (!is_read_only || transaction.claim.is_some()) {
            return Err(Unavailable::Busy.into());
        }
        if is_read_only {
            self.check_turn(transaction, circumstances.waited)?;
            return Ok(self.read(transaction, circumstances));
        }
        self.check_claims(id, transaction)?;
        self.prepare_clocks(transaction)?;
        let answer = Answer::Ended(self.run(id, transaction, fingerprint, None));
        Ok(Execution::Logged { answer, entry: self.uncommitted.open_length() })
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
    ) -> Result<Option<(Arc<Response>, u64)>, NotExecuted> {
        let Some((recall, entry)) = self.uncommitted.overlay().recall(self.store, id, fingerprint) else {
            return Ok(None);
        };
        match recall {
            Recall::Outcome(outcome) => Ok(Some((outcome, entry))),
            Recall::OtherRequest if Some(id) > self.store.floor() => {
                self.uncommitted.reserve(PROOF_BYTES);
                let (cause, as_of) = (AbortCause::IdReused, self.uncommitted.latest_version(self.store));
                Ok(Some((Arc::new(Outcome::Aborted { cause, as_of }.into()), self.uncommitted.open_length())))
            }
            Recall::OtherRequest | Recall::Forgotten => {
                Err(NotExecuted::Refused(too_old(self.store.retry_records(), self.clock)))
            }
        }
    }

    fn read(&mut self, transaction: &Transaction, circumstances: Circumstances) -> Execution {
        let mut view = self.view();
        let result =
            evaluate(&mut view, transaction, self.veto(transaction), None).map_err(|(cause, _)| cause);
        let snapshot = transaction.scan.as_ref().filter(|_| result.is_ok()).map(|range| view.snapshot(range));
        let mut details = self.details(&mut view, transaction, result.as_ref().err());
        let (as_of, entry) = if circumstances.ranges == RangeAccess::Paused {
            // The other holders write again only after the pause's end, which follows this entry.
            let latest = (self.uncommitted.latest_version(self.store), self.uncommitted.open_length());
            self.uncommitted.reserve(PROOF_BYTES);
            latest
        } else {
            // `as_of` counts only writes that the next holder applies first, so that holder's own writes have
            // greater versions. What else this TM has applied may be unknown to that holder.
            let own = self.store.applied().get(self.uncommitted.log().tm).version;
            (circumstances.granted.max(own).max(view.source.version), view.source.entry)
        };
        // A turn that has waited took its claims when it began to, and its client may have dropped them since.
        if circumstances.waited.is_none() {
            self.update_claims(transaction, result.as_ref().err());
        }
        if let Some(details) = &mut details
            && result.is_ok()
            && circumstances.ranges == RangeAccess::Held
        {
            details.read_set = self.track(transaction);
        }
        let outcome = match result {
            Ok(Effects { reads, .. }) => Outcome::Committed { reads, version: None, as_of },
            Err(cause) => Outcome::Aborted { cause, as_of },
        };
        let response = Arc::new(Response::with_details(outcome, details));
        let answer = match snapshot {
            Some(snapshot) => Answer::Scanned(response, snapshot),
            None => Answer::Ended(response),
        };
        Execution::Read { answer, entry }
    }

    /// Adds the reads of `step` to its read set, if it asks for that.
    fn track(&mut self, step: &Transaction) -> Option<ReadSetId> {
        let number = match step.extensions().tracking? {
            Tracking::Begin => None,
            Tracking::Continue(set) => Some(set.number),
        };
        let number = self.uncommitted.read_sets.add(self.limits, self.clock.now(), number, step)?;
        Some(ReadSetId { log: self.uncommitted.log(), number })
    }

    /// Executes a transaction whose proof is the open entry, and logs it if it has writes. An abort is logged too, or a late
    /// copy of the call could commit after the client heard of the abort.
    pub(super) fn run(
        &mut self,
        id: TransactionId,
        transaction: &Transaction,
        fingerprint: Option<Fingerprint>,
        elsewhere: Option<&mut OtherPartitions<'_>>,
    ) -> Arc<Response> {
        // The holder of a key has applied every earlier write of it, so this is at least their version.
        let (as_of, has_writes) = (self.uncommitted.latest_version(self.store), !transaction.is_read_only());
        let mut view = View { elsewhere: elsewhere.as_ref().map(|it| &it.items), ..self.view() };
        let result =
            evaluate(&mut view, transaction, self.veto(transaction), None).map_err(|(cause, _)| cause);
        let details = self.details(&mut view, transaction, result.as_ref().err());
        let version = has_writes.then_some(Version(as_of.0 + 1));
        let (outcome, mut effects) = match result {
            Ok(mut effects) => {
                (Outcome::Committed { reads: std::mem::take(&mut effects.reads), version, as_of }, effects)
            }
            Err(cause) => {
                let effects = Effects::of_abort(&view, transaction, &cause);
                (Outcome::Aborted { cause, as_of }, effects)
            }
        };
        let mut response = Response::with_details(outcome, details);
        if let Some(record_key) = transaction.record_key().filter(|_| response.is_kept()) {
            response = response.or_too_large();
            effects.keep(record_key, &response);
        }
        let abort = if let Outcome::Aborted { cause, .. } = &response.outcome { Some(cause) } else { None };
        self.update_claims(transaction, abort);
        let Effects { mut writes, range_deletes, expiry, .. } = effects;
        if let Some(version) = version.filter(|_| abort.is_none() || !writes.is_empty()) {
            self.uncommitted.pass_version(version);
            elsewhere.into_iter().for_each(|it| it.take_writes(id, version, &mut writes));
        }
        let response = Arc::new(response);
        if has_writes {
            let range_deletes = Some(range_deletes).filter(|it| !it.is_empty());
            let mut executed = Executed { range_deletes, expiry, ..Executed::new(id, &response, writes) };
            executed.record = executed.record.of_request(self.members.at_level_2(fingerprint).flatten());
            self.uncommitted.log_transaction(self.store, executed);
        }
        response
    }

    /// What aborts `transaction` whatever its keys hold: a full store, a read set that has ended, or an older claim if it is
    /// the commit or the turn of an interactive transaction.
    pub(crate) fn veto(&self, transaction: &Transaction) -> Option<AbortCause> {
        let (claims, limit_bytes) = (&*self.claims, self.limits.store_bytes);
        let may_grow = || (0..transaction.writes.len()).any(|write| transaction.may_grow_store(write));
        if self.store.size_bytes() > limit_bytes && may_grow() {
            return Some(AbortCause::StoreFull { limit_bytes: limit_bytes as u64 });
        }
        if let Some(Tracking::Continue(ReadSetId { log, number })) = transaction.extensions().tracking
            && !(log == self.uncommitted.log() && self.uncommitted.read_sets.contains(number, transaction))
        {
            return Some(AbortCause::Untracked);
        }
        let key = match transaction.claim.as_ref().filter(|_| !claims.is_empty())? {
            Claim { age, action: ClaimAction::Commit, .. } => {
                let rank = claims.rank(*age, self.arrival);
                claims.against_writes(rank, transaction).or_else(|| claims.against_reads(rank, transaction))
            }
            _ => self.ahead_in_line(transaction).map(|(_, key)| key),
        };
        key.cloned().map(AbortCause::Claimed)
    }

    fn ahead_in_line<'a>(&self, step: &'a Transaction) -> Option<(Age, &'a Key)> {
        let Some(Claim { age, action: ClaimAction::Write(written), .. }) = &step.claim else { return None };
        let is_turn = step.extensions().is_turn;
        is_turn
            .then(|| self.claims.ahead_in_line(self.claims.rank(*age, self.arrival), written, &step.reads))?
    }

    /// Has a turn take its place in line, unless it has `waited` so long that its client should hear from it.
    fn check_turn(&mut self, step: &Transaction, waited: Option<Duration>) -> Result<(), NotExecuted> {
        let Some((age, _)) = self.ahead_in_line(step).filter(|_| waited < Some(self.limits.retry)) else {
            return Ok(());
        };
        if waited.is_none() {
            self.update_claims(step, None);
        }
        Err(NotExecuted::InLine(age))
    }

    /// Applies and logs what `transaction` does to claims, given why it was aborted if it was. No answer waits for that to be
    /// committed, but the next release does.
    pub(crate) fn update_claims(&mut self, transaction: &Transaction, abort: Option<&AbortCause>) {
        match transaction.claim {
            None => return,
            // A first attempt may have taken no claims at all.
            Some(Claim { age, attempt: 0, action: ClaimAction::Commit }) if !self.claims.has_owner(age) => {
                return;
            }
            Some(_) => {}
        }
        for mut update in claim_updates(transaction, abort) {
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
        if transaction.claim.is_some() || self.claims.is_empty() || transaction.passes_claims() {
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
