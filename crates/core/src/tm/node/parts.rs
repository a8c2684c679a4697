//! The parts of a TM, and what a driver can ask about them.

use std::sync::Arc;
use std::time::Duration;

use crate::lease::Nonce;
use crate::limits::Limits;
use crate::membership::Membership;
use crate::restore::mark_of;
use crate::tm::cluster::{Clock, FailureDetector, LmClient, Members};
use crate::tm::execution::{Claims, Uncommitted};
use crate::tm::expiry::Expirer;
use crate::tm::leases::{Backoff, Holder, Takeover};
use crate::tm::output::Outbox;
use crate::tm::replication::{
    CatchUp, CheckpointSender, Lag, Laggards, Pacer, Reconfiguration, Replica, Sealer, Writer,
};
use crate::tm::requests::{Requests, Router};
use crate::tm::state::Store;
use crate::tm::two_phase::{Coordinator, Pauses, StarvationBarrier};
use crate::tm::watches::{Delivery, Relay, Source};
use crate::{Frontier, Generation, LogId, Placement, TmId};

/// What a TM is told when it starts.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Settings {
    /// The TM's own id.
    pub me: TmId,
    /// Where keys live.
    pub placement: Placement,
    /// The members, as far as the TM's server knows. The TM must be among them.
    pub membership: Arc<Membership>,
    /// A new random number for each start.
    pub nonce: Nonce,
    /// The TM's bounds and timings.
    pub limits: Limits,
}

/// One start of one transaction manager. The [`tm`](crate::tm) module says how to drive it.
#[derive(Clone, Debug)]
pub struct Node {
    pub(crate) limits: Arc<Limits>,

    pub(super) relay: Relay,
    pub(super) source: Source,
    pub(super) delivery: Delivery,

    pub(super) expirer: Expirer,

    pub(crate) requests: Requests,
    pub(super) router: Router,

    pub(super) coordinator: Coordinator,
    pub(super) barrier: StarvationBarrier,

    pub(super) claims: Claims,
    pub(super) backoff: Backoff,
    pub(crate) own: Option<OwnLog>,

    pub(crate) replica: Replica,
    pub(crate) sealer: Sealer,
    pub(super) catch_up: CatchUp,
    pub(super) lag: Lag,
    pub(super) laggards: Laggards,
    pub(super) checkpoint_sender: CheckpointSender,
    pub(super) reconfiguration: Reconfiguration,

    pub(crate) outbox: Outbox,

    pub(crate) members: Members,
    pub(crate) clock: Clock,
    pub(crate) detector: FailureDetector,
    pub(crate) lms: LmClient,

    pub(crate) status: Status,
}

/// Everything that ends with the TM's present log.
#[derive(Clone, Debug)]
pub(crate) struct OwnLog {
    pub(crate) uncommitted: Uncommitted,
    pub(crate) holder: Holder,
    pub(super) keys_in_ranges: KeysInRanges,
    pub(crate) pauses: Pauses,
    pub(super) takeover: Takeover,
    pub(super) pacer: Pacer,
    pub(crate) writer: Writer,
    /// When the log last had an entry committed, or had none that waited.
    pub(super) committed_at: Duration,
}

/// What the node itself remembers from one pass to the next.
#[derive(Clone, Debug, Default)]
pub(crate) struct Status {
    /// Whether an input has come since the last pass.
    pub(super) needs_pass: bool,
    /// Whether something has happened that may have lost forwards, or made them overdue.
    pub(super) forwards_are_in_doubt: bool,
    /// Whether a quorum of TMs was in reach in the last pass. It is `None` until the first time that one is.
    pub(super) had_quorum: Option<bool>,
    pub(super) is_stopping: bool,
    /// The latest log that this start has written. A log that was given up is never taken up again.
    pub(crate) last_opened: Generation,
    /// Since when the TM has been too far behind to request leases.
    pub(super) behind_since: Option<Duration>,
    pub(super) ticked_at: Duration,
    /// What the other TMs were last told is decided.
    pub(super) announced: Frontier,
}

impl Node {
    /// A TM with an empty disk. If its disk is not empty, [`recover`](Self::recover) comes first.
    pub fn new(Settings { me, placement, membership, nonce, limits }: Settings) -> Self {
        let (limits, members) = (Arc::new(limits), Members::new(me, nonce, placement, membership));
        let store = Store::new(mark_of(members.placement(), members.partition));
        Node {
            relay: Relay::new(limits.clone()),
            source: Source::new(limits.clone()),
            delivery: Delivery::default(),
            expirer: Expirer::new(limits.clone()),
            requests: Requests::new(limits.clone(), &members),
            router: Router::new(limits.clone()),
            coordinator: Coordinator::new(limits.clone(), nonce),
            barrier: StarvationBarrier::new(limits.retry),
            claims: Claims::default(),
            backoff: Backoff::default(),
            own: None,
            replica: Replica::new(me, limits.clone(), members.tm_count(), store),
            sealer: Sealer::new(limits.clone()),
            catch_up: CatchUp::new(limits.retry),
            lag: Lag::default(),
            laggards: Laggards::default(),
            checkpoint_sender: CheckpointSender::new(limits.clone(), nonce),
            reconfiguration: Reconfiguration::default(),
            outbox: Outbox::new(me),
            clock: Clock::new(&limits, members.tm_count()),
            detector: FailureDetector::new(members.tm_count(), limits.heartbeat),
            lms: LmClient::new(limits.clone()),
            status: Status { needs_pass: true, ..Status::default() },
            members,
            limits,
        }
    }

    /// What this TM has applied. It is consistent, but may be out of date.
    pub fn store(&self) -> &Store {
        self.replica.store()
    }

    /// How many entries this TM knows to be decided, and has yet to apply.
    pub fn lag(&self) -> u64 {
        self.replica.lag()
    }

    /// By how many nanoseconds this TM's wall clock is ahead of quorum time, while there is quorum time. That time lags
    /// by about a tick, so a right clock is slightly ahead.
    pub fn clock_error_ns(&self) -> Option<i64> {
        Some(self.clock.wall_ns().wrapping_sub(self.clock.quorum.current_ns()?).cast_signed())
    }

    /// The log that this TM writes, if it has one now.
    pub fn log(&self) -> Option<LogId> {
        self.own.as_ref().map(|own| own.writer.log())
    }

    /// Whether this TM has a log to write and a quorum in reach.
    pub fn has_log_and_quorum(&self) -> bool {
        self.own.is_some() && self.detector.has_quorum(&self.members, &self.clock)
    }

    /// Whether this TM can commit. It then has a log and a quorum, has caught up, and either holds leases or can get them.
    pub fn is_ready(&self) -> bool {
        let Self { members, clock, lms, .. } = self;
        let is_stuck =
            |own: &OwnLog| clock.since(own.committed_at) > 2 * clock.stretched(self.limits.patience);
        let holds_any = |own: &OwnLog| own.holder.user_keys().len() + own.holder.range_count() > 0;
        let can_commit = |own| !is_stuck(own) && (holds_any(own) || lms.can_decide(members, clock));
        self.has_log_and_quorum() && self.lag.is_caught_up() && self.own.as_ref().is_some_and(can_commit)
    }

    /// Whether this TM slows its writers down for a peer that is catching up.
    pub fn is_slowed(&self) -> bool {
        self.laggards.write_rate(&self.limits).is_some()
    }

    /// The first record of its log on disk that this TM may yet ask to have read. The driver keeps the records from there on, even
    /// once a checkpoint stands for them.
    pub fn first_kept_record(&self) -> u64 {
        self.replica.journal.first_record()
    }

    /// True once this TM, having been told to stop, has handed over its leases and may exit.
    pub fn has_stopped(&self) -> bool {
        let is_sealed = self.lms.view().is_none_or(|view| view.log(self.members.me).sealed);
        self.status.is_stopping && is_sealed && self.requests.replies.is_idle()
    }

    /// Whether this TM takes clients' transactions.
    pub(super) fn is_in_service(&self) -> bool {
        self.members.is_voter() && !self.status.is_stopping
    }

    /// Whether a quorum of TMs is in reach, as this pass has found.
    pub(super) fn has_quorum(&self) -> bool {
        self.status.had_quorum == Some(true)
    }
}

/// How many present keys a TM holds only within range leases, and when they were counted.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct KeysInRanges {
    pub(super) count: usize,
    pub(super) counted_at: Duration,
}
