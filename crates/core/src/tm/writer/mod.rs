//! A TM as the writer of its own log: it executes, replicates, and answers.
//!
//! The caller makes sure that the TM holds a transaction's leases. But a lease can be lost without its
//! holder knowing, through a seal. So an answer waits for proof that no seal came before the execution:
//!
//! - With writes, the proof is a majority that accepted its entry before being fenced.
//! - Without, it is a majority that says "not fenced" to a round sent after the execution. The entries
//!   that it read from must be committed too, or a seal could still drop them.

mod evaluate;
mod overlay;
mod steps;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use self::evaluate::{Effects, claim_update, evaluate, veto};
use self::overlay::Overlay;
use self::steps::Stepped;
use super::commit::SetAside;
use super::context::Context;
use super::feed::Feed;
use super::job::Job;
use super::peers::Peers;
use super::replica::Replica;
use super::{
    Answer, ClaimUpdate, CrashPoint, Entry, Executed, PeerCall, Posting, Receipt, Round, Run, Store,
    Unavailable,
};
use crate::{Age, Awaited, LogId, Outcome, Position, TmId, Transaction, Version};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Writer {
    log: LogId,
    /// The length at which this log starts.
    base: u64,
    /// The last entry closed, or else the end of the previous log.
    last: Position,
    overlay: Overlay,
    /// The greatest version that this log has given out.
    version: Version,
    /// The transactions of the next entry.
    open: Vec<Executed>,
    open_claims: Vec<ClaimUpdate>,
    open_postings: Vec<Posting>,
    open_bytes: usize,
    /// The closed entries that the overlay still has, each with its length and bytes.
    unapplied: VecDeque<(u64, Arc<Entry>, usize)>,
    unapplied_bytes: usize,
    feeds: Vec<Feed>,
    /// Reads that wait for a round, each with the entry that it waits for after that.
    confirming: VecDeque<(Round, u64, Waiter)>,
    /// Transactions that wait for an entry, by its length.
    committing: BTreeMap<u64, Vec<Waiter>>,
    stepped: VecDeque<Stepped>,
    pub(super) set_aside: SetAside,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Waiter {
    job: Job,
    answer: Answer,
}

impl Writer {
    /// Starts `log` after `base`, the sealed end of the TM's earlier logs, which must be applied.
    pub(super) fn new(context: &Context, log: LogId, base: Position) -> Self {
        Writer {
            log,
            base: base.length,
            last: base,
            overlay: Overlay::default(),
            version: base.version,
            open: Vec::new(),
            open_claims: Vec::new(),
            open_postings: Vec::new(),
            open_bytes: 0,
            unapplied: VecDeque::new(),
            unapplied_bytes: 0,
            feeds: vec![Feed::new(base.length, context.now); context.tm_count],
            confirming: VecDeque::new(),
            committing: BTreeMap::new(),
            stepped: VecDeque::new(),
            set_aside: SetAside::default(),
        }
    }

    pub(super) fn log(&self) -> LogId {
        self.log
    }

    /// The length that includes every transaction executed so far.
    pub(super) fn executed_length(&self) -> u64 {
        self.last.length + u64::from(self.open_bytes > 0)
    }

    /// Executes a transaction whose leases this log holds. `granted` is the greatest version in the
    /// frontiers of its grants.
    pub(super) fn execute(
        &mut self,
        context: &mut Context,
        replica: &mut Replica,
        peers: &mut Peers,
        granted: Version,
        mut job: Job,
    ) {
        context.trace(&mut job, Awaited::Majority);
        let is_full =
            self.unapplied_bytes > context.limits.uncommitted_bytes || replica.disk_is_behind(context);
        let store = replica.store();
        let is_claimed = || {
            job.transaction.claim.is_none()
                && replica.claims.against_writes(Age(job.id), &job.transaction).is_some()
        };
        let is_read_only = job.transaction.is_read_only();
        let record = || if is_read_only { None } else { self.overlay.record(store, job.id) };
        if job.step.is_some() && is_full {
            context.turn_away(job, Unavailable::Busy);
        } else if let Some(step) = job.step.clone() {
            self.take_step(context, replica, &step, job);
        } else if let Some((outcome, entry)) = record() {
            self.committing.entry(entry).or_default().push(Waiter { job, answer: Answer::Ended(outcome) });
        } else if self.overlay.waits_for_restore(store, &job.transaction) {
            context.turn_away(job, Unavailable::Restoring);
        } else if let Some(attempt) = self.overlay.in_the_way_of(store, &job.transaction) {
            self.set_aside.push(context, attempt, job);
        } else if is_read_only && !(is_full && job.transaction.claim.is_some()) {
            let (answer, entry) = self.read(context, replica, granted, &job.transaction);
            self.confirming.push_back((peers.next_round(), entry, Waiter { job, answer }));
        } else if is_read_only {
            context.turn_away(job, Unavailable::Busy);
        } else if let Some(refusal) = check_stamp(context, store, &job) {
            context.reply(job, refusal);
        } else if is_full {
            context.turn_away(job, Unavailable::Busy);
        } else if is_claimed() {
            // A one-shot transaction has read nothing that could go stale, so it can simply come again.
            context.turn_away(job, Unavailable::Claimed);
        } else {
            self.write(context, replica, job);
        }
        if self.open_bytes >= context.limits.batch_bytes.max(1) {
            self.close_entry(context, replica);
        }
    }

    /// The answer to a transaction with no writes, and the last entry that it read from.
    fn read(
        &mut self,
        context: &Context,
        replica: &mut Replica,
        granted: Version,
        transaction: &Transaction,
    ) -> (Answer, u64) {
        let mut view = self.overlay.view(replica.store());
        let result = evaluate(&mut view, transaction, veto(context, replica, transaction), None);
        let snapshot = transaction.scan.as_ref().filter(|_| result.is_ok()).map(|range| view.snapshot(range));
        let source = view.source;
        // These are all writes that the next holder applies first, so its own have greater versions. What
        // else this TM has applied may be unknown to that holder.
        let as_of = granted.max(replica.applied().get(self.log.tm).version).max(source.version);
        self.update_claims(context, replica, transaction, result.is_err());
        let outcome = Arc::new(match result {
            Ok(Effects { reads, .. }) => Outcome::Committed { reads, version: None, as_of },
            Err((cause, _)) => Outcome::Aborted { cause, as_of },
        });
        match snapshot {
            Some(snapshot) => (Answer::Scanned(outcome, snapshot), source.entry),
            None => (Answer::Ended(outcome), source.entry),
        }
    }

    /// An abort is logged too, or a late copy of the call could commit after the client heard of it.
    fn write(&mut self, context: &Context, replica: &mut Replica, job: Job) {
        // The holder of a key has applied every earlier write of it, so this is at least their version.
        let as_of = self.version.max(replica.applied().version());
        let veto = veto(context, replica, &job.transaction);
        let result = evaluate(&mut self.overlay.view(replica.store()), &job.transaction, veto, None);
        self.update_claims(context, replica, &job.transaction, result.is_err());
        let (outcome, writes) = match result {
            Ok(Effects { reads, writes }) => {
                self.version = Version(as_of.0 + 1);
                (Outcome::Committed { reads, version: Some(self.version), as_of }, writes)
            }
            Err((cause, _)) => (Outcome::Aborted { cause, as_of }, Vec::new()),
        };
        let (entry, outcome) = (self.last.length + 1, Arc::new(outcome));
        let executed = Executed::new(job.id, &outcome, writes);
        self.overlay.insert(&executed, entry);
        self.committing.entry(entry).or_default().push(Waiter { job, answer: Answer::Ended(outcome) });
        self.open_bytes += executed.footprint_bytes();
        self.open.push(executed);
    }

    /// No answer waits for this to be committed, but the next release does.
    fn update_claims(
        &mut self,
        context: &Context,
        replica: &mut Replica,
        transaction: &Transaction,
        is_aborted: bool,
    ) {
        if let Some(update) = claim_update(transaction, is_aborted) {
            replica.claims.apply(context, &update);
            self.open_bytes += update.footprint_bytes();
            self.open_claims.push(update);
        }
    }

    fn close_entry(&mut self, context: &mut Context, replica: &mut Replica) {
        if !self.open.is_empty() || !self.open_postings.is_empty() {
            context.reach(CrashPoint::BeforeFlush);
        }
        let (generation, after) = (self.log.generation, replica.applied().clone());
        let (transactions, claims) = (std::mem::take(&mut self.open), std::mem::take(&mut self.open_claims));
        let version = self.version.max(after.version());
        let postings = std::mem::take(&mut self.open_postings);
        let entry = Arc::new(Entry { generation, after, transactions, version, claims, postings });
        let decided = replica.copy(self.log.tm).decided();
        let run = Run { previous: self.last, entries: vec![entry.clone()], decided };
        self.last = entry.position(run.end());
        replica.handle_append(context, self.log.tm, generation, &run);
        assert_eq!(replica.copy(self.log.tm).last(), self.last, "a writer's own replica takes its entries");
        self.unapplied_bytes += self.open_bytes;
        self.unapplied.push_back((self.last.length, entry, std::mem::take(&mut self.open_bytes)));
    }

    pub(super) fn handle_receipt(
        &mut self,
        context: &mut Context,
        replica: &mut Replica,
        from: TmId,
        receipt: Receipt,
    ) {
        if from == context.me {
            context.reach(CrashPoint::AfterFlush);
        }
        self.feeds[from.index()].handle_receipt(context, receipt);
        let length = context.reached_by_majority(|tm| self.feeds[tm.index()].held());
        let copy = replica.copy(self.log.tm);
        if length > copy.decided().length {
            replica.learn_position(self.log.tm, copy.position(length));
        }
    }

    /// Puts what was executed into an entry, and sends entries on. They go out before this TM's own
    /// flush, which is safe because no later start of it writes to this log.
    pub(super) fn replicate(&mut self, context: &mut Context, replica: &mut Replica) {
        if self.open_bytes > 0 {
            self.close_entry(context, replica);
        }
        // A TM that is to die after its flush holds its entries back, so that every such run is the same.
        if self.last.length == self.base || context.crash_point == Some(CrashPoint::AfterFlush) {
            return;
        }
        for tm in context.others() {
            let feed = &mut self.feeds[tm.index()];
            while let Some(run) = feed.poll(context, replica.copy(self.log.tm), self.last.length) {
                context.call(tm, PeerCall::Append { generation: self.log.generation, run });
            }
        }
    }

    /// Answers the transactions whose proof is complete. `confirmed` is the latest round that a majority
    /// answered with "not fenced".
    pub(super) fn answer(&mut self, context: &mut Context, replica: &Replica, confirmed: Round) {
        let applied = replica.applied().get(self.log.tm).length;
        while let Some((length, entry, size_bytes)) =
            self.unapplied.pop_front_if(|(length, ..)| *length <= applied)
        {
            self.overlay.remove(length, &entry);
            self.unapplied_bytes -= size_bytes;
        }
        while let Some((_, entry, waiter)) = self.confirming.pop_front_if(|(round, ..)| *round <= confirmed) {
            self.committing.entry(entry).or_default().push(waiter);
        }
        while let Some(waiters) = self.committing.first_entry().filter(|waiters| *waiters.key() <= applied) {
            waiters.remove().into_iter().for_each(|Waiter { job, answer }| context.reply(job, answer));
        }
        while let Some(stepped) = self.stepped.pop_front_if(|stepped| stepped.length <= applied) {
            stepped.answer(context);
        }
    }

    /// Gives up on answering. The entries stay, and may still be committed.
    pub(super) fn take_jobs(&mut self) -> impl Iterator<Item = Job> + use<> {
        let committing = std::mem::take(&mut self.committing).into_values().flatten();
        let confirming = std::mem::take(&mut self.confirming).into_iter().map(|(.., waiter)| waiter);
        let stepped = std::mem::take(&mut self.stepped).into_iter().map(|stepped| stepped.job);
        let set_aside = self.set_aside.take_free(|_| true);
        committing.chain(confirming).map(|waiter| waiter.job).chain(stepped).chain(set_aside)
    }
}

/// Refuses an id whose record may have been dropped, or would outstay all others.
fn check_stamp(context: &Context, store: &Store, job: &Job) -> Option<Answer> {
    const HEADROOM_NS: u64 = 1_000_000_000;
    let floor_ns = store.floor().map_or(0, |floor| floor.stamp_ns);
    let good_stamp_ns =
        if context.wall_ns > floor_ns { context.wall_ns } else { floor_ns.saturating_add(HEADROOM_NS) };
    let expired = Some(job.id) <= store.floor();
    let ahead_ns = job.id.stamp_ns.saturating_sub(good_stamp_ns);
    (expired || u128::from(ahead_ns) > context.limits.stamp_skew.as_nanos()).then_some(Answer::BadStamp {
        expired,
        good_stamp_ns,
        clock_ns: context.wall_ns,
    })
}
