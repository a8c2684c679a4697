//! A TM as the writer of its own log: it appends entries, sends them to the replicas, and counts their receipts.
//!
//! An entry is committed once a quorum has it on disk, and accepted it before being fenced.

use std::sync::Arc;
use std::time::Duration;

use super::progress::FollowerProgress;
use super::replica::Replica;
use crate::limits::Limits;
use crate::tm::cluster::Members;
use crate::tm::format::{Entry, EntryBatch, PeerCall, Receipt};
use crate::tm::output::{CrashPoint, Outbox};
use crate::{LogId, Position, TmId};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Writer {
    limits: Arc<Limits>,
    log: LogId,
    /// The length at which this log starts.
    base: u64,
    /// The last entry appended, or else the end of the previous log.
    last: Position,
    followers: Vec<FollowerProgress>,
}

impl Writer {
    /// Starts `log` after `base`, the sealed end of the TM's earlier logs, which must be applied.
    pub(crate) fn new(
        limits: Arc<Limits>,
        now: Duration,
        tm_count: usize,
        log: LogId,
        base: Position,
    ) -> Self {
        let followers = vec![FollowerProgress::new(base.length, now); tm_count];
        Writer { limits, log, base: base.length, last: base, followers }
    }

    pub(crate) fn log(&self) -> LogId {
        self.log
    }

    /// The length that the voter `tm` has acknowledged.
    pub(crate) fn held_by(&self, tm: TmId) -> u64 {
        self.followers[tm.index()].held()
    }

    /// Whether the last entry is neither committed nor on this TM's own disk, so that a further one would wait for a flush.
    pub(crate) fn awaits_flush(&self, replica: &Replica) -> bool {
        let me = self.log.tm;
        self.last.length > self.held_by(me).max(replica.copy(me).decided().length).max(self.base)
    }

    /// The bytes that were sent to `tm`, and that it has neither acknowledged nor missed.
    pub(crate) fn bytes_in_flight(&self, replica: &Replica, tm: TmId) -> usize {
        self.followers
            .get(tm.index())
            .map_or(0, |follower| follower.bytes_in_flight(replica.copy(self.log.tm)))
    }

    /// Adds `entry` to the log, on this TM's own replica.
    pub(crate) fn append(&mut self, replica: &mut Replica, outbox: &mut Outbox, now: Duration, entry: Entry) {
        let (previous, decided) = (self.last, replica.copy(self.log.tm).decided());
        self.last = entry.position(previous.length + 1);
        replica.handle_append(
            outbox,
            now,
            self.log,
            &EntryBatch { previous, entries: vec![Arc::new(entry)], decided },
        );
        assert_eq!(replica.copy(self.log.tm).last(), self.last, "a writer's own replica takes its entries");
    }

    /// Takes a replica's receipt, and commits what a quorum now has.
    pub(crate) fn handle_receipt(
        &mut self,
        replica: &mut Replica,
        members: &Members,
        now: Duration,
        from: TmId,
        receipt: Receipt,
    ) {
        self.followers[from.index()].handle_receipt(&self.limits, now, receipt);
        let length = members.reached_by_quorum(|tm| self.followers[tm.index()].held());
        let copy = replica.copy(self.log.tm);
        if length > copy.decided().length {
            replica.learn_position(self.log.tm, copy.position(length));
        }
    }

    /// Sends entries to the other replicas. They go out before this TM's own flush, which is safe because no
    /// later start of the TM writes to this log.
    pub(crate) fn replicate(
        &mut self,
        replica: &Replica,
        members: &Members,
        outbox: &mut Outbox,
        now: Duration,
    ) {
        // A TM that is to die after its flush holds its entries back, so that the crash always leaves the same
        // state.
        if self.last.length == self.base || outbox.crash_point == Some(CrashPoint::AfterFlush) {
            return;
        }
        let copy = replica.copy(self.log.tm);
        for tm in members.other_voters() {
            while let Some(batch) = self.followers[tm.index()].poll(&self.limits, now, copy, self.last.length)
            {
                outbox.call(members, tm, PeerCall::Append { generation: self.log.generation, batch });
            }
        }
    }
}
