//! A TM as the writer of its own log: it executes, replicates, and answers.
//!
//! The caller makes sure that the TM holds a transaction's leases. But a lease can be lost without its
//! holder knowing, through a seal. So an answer waits for proof that no seal came before the execution:
//!
//! - With writes, the proof is a majority that accepted its entry before being fenced.
//! - Without, it is a majority that says "not fenced" to a round sent after the execution. The entries
//!   that it read from must be committed too, or a seal could still drop them.

mod overlay;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use self::overlay::Overlay;
use super::context::{Context, Job};
use super::feed::Feed;
use super::peers::Peers;
use super::replica::Replica;
use super::{Answer, CrashPoint, Entry, Executed, PeerCall, Receipt, Round, Run, Store, Unavailable};
use crate::{LogId, Outcome, Position, TmId};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Writer {
    log: LogId,
    /// The length at which this log starts.
    base: u64,
    /// The last entry closed, or else the end of the previous log.
    last: Position,
    overlay: Overlay,
    /// The transactions of the next entry.
    open: Vec<Executed>,
    open_bytes: usize,
    /// The closed entries that the overlay still has, each with its length and bytes.
    unapplied: VecDeque<(u64, Arc<Entry>, usize)>,
    unapplied_bytes: usize,
    feeds: Vec<Feed>,
    /// Reads that wait for a round, each with the entry that it waits for after that.
    confirming: VecDeque<(Round, u64, Waiter)>,
    /// Transactions that wait for an entry, by its length.
    committing: BTreeMap<u64, Vec<Waiter>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Waiter {
    job: Job,
    outcome: Arc<Outcome>,
}

impl Writer {
    /// Starts `log` after `base`, the sealed end of the TM's earlier logs, which must be applied.
    pub(super) fn new(context: &Context, log: LogId, base: Position) -> Self {
        Writer {
            log,
            base: base.length,
            last: base,
            overlay: Overlay::default(),
            open: Vec::new(),
            open_bytes: 0,
            unapplied: VecDeque::new(),
            unapplied_bytes: 0,
            feeds: vec![Feed::new(base.length, context.now); context.tm_count],
            confirming: VecDeque::new(),
            committing: BTreeMap::new(),
        }
    }

    pub(super) fn log(&self) -> LogId {
        self.log
    }

    /// The length that includes every transaction executed so far.
    pub(super) fn executed_length(&self) -> u64 {
        self.last.length + u64::from(!self.open.is_empty())
    }

    /// Executes a transaction whose leases this log holds.
    pub(super) fn execute(
        &mut self,
        context: &mut Context,
        replica: &mut Replica,
        peers: &mut Peers,
        job: Job,
    ) {
        let store = replica.store();
        if job.transaction.is_read_only() {
            let (outcome, entry) = self.overlay.read(store, &job.transaction);
            self.confirming.push_back((
                peers.next_round(),
                entry,
                Waiter { job, outcome: Arc::new(outcome) },
            ));
        } else if let Some((outcome, entry)) = self.overlay.record(store, job.id) {
            self.committing.entry(entry).or_default().push(Waiter { job, outcome });
        } else if let Some(refusal) = check_stamp(context, store, &job) {
            context.reply(job, refusal);
        } else if self.unapplied_bytes > context.limits.uncommitted_bytes || replica.disk_is_behind(context) {
            context.turn_away(job, Unavailable::Busy);
        } else {
            let entry = self.last.length + 1;
            let executed = self.overlay.write(replica.store(), job.id, &job.transaction, entry);
            self.committing.entry(entry).or_default().push(Waiter { job, outcome: executed.outcome.clone() });
            self.open_bytes += executed.footprint_bytes();
            self.open.push(executed);
            if self.open_bytes >= context.limits.batch_bytes {
                self.close_entry(context, replica);
            }
        }
    }

    fn close_entry(&mut self, context: &mut Context, replica: &mut Replica) {
        context.reach(CrashPoint::BeforeFlush);
        let generation = self.log.generation;
        let transactions = std::mem::take(&mut self.open);
        let entry = Arc::new(Entry { generation, after: replica.applied().clone(), transactions });
        let decided = replica.copy(self.log.tm).decided();
        let run = Run { previous: self.last, entries: vec![entry.clone()], decided };
        self.last = Position { generation, length: run.end() };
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
        let length = context.reached_by_majority(self.feeds.iter().map(Feed::held));
        if length > self.base {
            replica.learn_position(self.log.tm, Position { generation: self.log.generation, length });
        }
    }

    /// Puts what was executed into an entry, and sends entries on. They go out before this TM's own
    /// flush, which is safe because no later start of it writes to this log.
    pub(super) fn replicate(&mut self, context: &mut Context, replica: &mut Replica) {
        if !self.open.is_empty() {
            self.close_entry(context, replica);
        }
        // A TM that is to die after its flush holds its entries back, so that every such run is the same.
        if self.last.length == self.base || context.crash_point == Some(CrashPoint::AfterFlush) {
            return;
        }
        for (tm, feed) in context.tms().zip(&mut self.feeds).filter(|(tm, _)| *tm != self.log.tm) {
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
            for Waiter { job, outcome } in waiters.remove() {
                context.reply(job, Answer::Ended(outcome));
            }
        }
    }

    /// Gives up on answering. The entries stay, and may still be committed.
    pub(super) fn take_jobs(&mut self) -> impl Iterator<Item = Job> + use<> {
        let committing = std::mem::take(&mut self.committing).into_values().flatten();
        let confirming = std::mem::take(&mut self.confirming).into_iter().map(|(.., waiter)| waiter);
        committing.chain(confirming).map(|waiter| waiter.job)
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
    (expired || u128::from(ahead_ns) > context.limits.stamp_skew.as_nanos())
        .then_some(Answer::BadStamp { expired, good_stamp_ns })
}
