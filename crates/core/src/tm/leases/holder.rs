//! A TM as the holder of leases: it takes its grants, uses them, and gives them back.
//!
//! A key is in `held` only from when its grant's frontier is applied until the TM decides to release it.
//! A release is sent only once everything executed before that decision is committed, and carries a
//! frontier that includes it. So each holder of a key starts from all the writes of those before it. All that is just as
//! true of a key within a range lease, whether the key is present or not.
//!
//! A grant is the answer to one request, which is forgotten when the grant is used. Seeing the same grant
//! again therefore does nothing, even after its release.
//!
//! A shared range keeps every other TM from getting a key in it, so it is never kept: it serves the transactions that
//! asked for it, and goes back.
//!
//! Several methods take `executed`, which is the length of the log that includes every transaction executed so far.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::demand::Move;
use super::held::Held;
use super::neighbours::Neighbours;
use super::releases::{Releases, TRACED_EVENT_KEYS};
use super::requested::{Granted, LeaseRequest, Requested};
use crate::lease::Sequence;
use crate::lease::format::{Command, LeaseView, Operation};
use crate::lease::internal::is_internal_lease;
use crate::limits::Limits;
use crate::tm::cluster::LmClient;
use crate::tm::output::{CrashPoint, Outbox};
use crate::{Event, Frontier, Key, KeyRange, LogId, TmId, Transaction, Version};

/// How many of a lease's keys an event names.
const EVENT_KEYS: usize = 4;

#[derive(Clone, Debug)]
pub(crate) struct Holder {
    pub(super) limits: Arc<Limits>,
    pub(super) log: LogId,
    pub(crate) range_policy: RangePolicy,
    pub(super) last_operation: Sequence,
    pub(super) held: Held,
    pub(super) requested: Requested,
    pub(super) neighbours: Neighbours,
    /// The ranges to request because this TM keeps scanning them.
    pub(super) scanned_ranges: Vec<KeyRange>,
    /// The keys of the grants whose transactions have yet to run. They are neither recalled nor evicted meanwhile.
    retained: BTreeMap<Sequence, BTreeSet<Key>>,
    releases: Releases,
    /// What has stopped being held since [`take_lost`](Self::take_lost) was last called.
    lost: (Vec<Key>, Vec<KeyRange>),
    granted_version: Version,
}

/// What a TM uses range leases for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RangePolicy {
    /// The TM takes a range lease only to delete the range, and gives it back at once. Every key then has a lease of its
    /// own, which is all that format level 1 knows, and what a scenario with per-slot epochs shows.
    OnlyForDeletes,
    /// The TM also asks for the ranges that it keeps using, and keeps them.
    Keep,
}

/// How far a TM has got toward holding the lease on a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Possession {
    Held,
    Requested,
}

/// A grant that has come into use.
pub(crate) struct Grant {
    /// The shared ranges, which are in use until [`Holder::let_go_of_shared`].
    pub(crate) shared: Vec<KeyRange>,
    pub(crate) other_holders: OtherHolders,
}

/// Who else holds keys in the shared ranges of a grant.
pub(crate) enum OtherHolders {
    None,
    /// These logs may write there until they are paused. The grant's keys stay until [`Holder::stop_retaining`].
    Logs(Vec<LogId>),
    /// The lease view came at a format level that cannot say.
    Unknown,
}

impl Holder {
    pub(crate) fn new(limits: Arc<Limits>, log: LogId) -> Self {
        Holder {
            held: Held::new(log.tm, limits.follow),
            limits,
            log,
            range_policy: RangePolicy::OnlyForDeletes,
            last_operation: Sequence(0),
            requested: Requested::default(),
            neighbours: Neighbours::default(),
            scanned_ranges: Vec::new(),
            retained: BTreeMap::new(),
            releases: Releases::default(),
            lost: Default::default(),
            granted_version: Version(0),
        }
    }

    /// The keys that have leases of their own.
    pub(crate) fn keys(&self) -> impl ExactSizeIterator<Item = &Key> {
        self.held.keys()
    }

    /// Those of the [`keys`](Self::keys) that are not internal.
    pub(crate) fn user_keys(&self) -> &BTreeSet<Key> {
        self.held.user_keys()
    }

    /// The range leases, in order.
    pub(crate) fn ranges(&self) -> impl Iterator<Item = KeyRange> {
        self.held.ranges.grants.iter().map(|(range, _)| range)
    }

    pub(crate) fn range_count(&self) -> usize {
        self.held.ranges.grants.len()
    }

    pub(crate) fn possession(&self, key: &Key) -> Option<Possession> {
        let requested =
            || self.request_for(key).or(self.range_request_for(key)).map(|_| Possession::Requested);
        self.held.has(key).then_some(Possession::Held).or_else(requested)
    }

    /// The latest lease request that names `key` itself.
    pub(crate) fn request_for(&self, key: &Key) -> Option<Sequence> {
        self.requested.of_key(key)
    }

    /// The latest request for a range lease that has `key`.
    pub(crate) fn range_request_for(&self, key: &Key) -> Option<Sequence> {
        self.requested.of_range_with(key)
    }

    pub(crate) fn has_key(&self, key: &Key) -> bool {
        self.held.has(key)
    }

    /// Whether every key of `range` is held.
    pub(crate) fn covers(&self, range: &KeyRange) -> bool {
        self.held.covers(range)
    }

    /// Whether some of `range` is held, or will be within a range lease.
    pub(crate) fn has_some(&self, range: &KeyRange) -> bool {
        self.held.has_some(range) || self.requested.has_range_within(range)
    }

    /// Whether `transaction` may execute now, given the `shared` ranges that are in use for it. Its keys count as used by a
    /// client of `source`.
    pub(crate) fn try_use(
        &mut self,
        now: Duration,
        transaction: &Transaction,
        shared: &[KeyRange],
        source: TmId,
    ) -> bool {
        let may_read = |range| self.covers(range) || shared.iter().any(|it| it.covers(range));
        transaction.observed_ranges().all(may_read)
            && transaction.extensions().range_deletes.iter().all(|range| self.covers(range))
            && transaction.keys().all(|key| self.held.try_use(now, key, source))
    }

    /// What should move to `source`, if `key` is held.
    pub(crate) fn due_move(&self, now: Duration, key: &Key, source: TmId) -> Option<Move> {
        self.held.due_move(now, key, source)
    }

    /// Takes note that a client of another TM than `tm` wants a key that `tm` seems to hold.
    pub(crate) fn handle_contest(&mut self, now: Duration, tm: TmId) {
        self.held.demand.handle_contest(now, tm);
    }

    /// The greatest version in the frontier of any grant that was used.
    pub(crate) fn granted_version(&self) -> Version {
        self.granted_version
    }

    /// Proposes this log's next operation on the lease table, and returns its number.
    pub(crate) fn propose(&mut self, lms: &mut LmClient, now: Duration, operation: Operation) -> Sequence {
        self.last_operation = self.last_operation.next();
        lms.propose(now, Command::Operate { log: self.log, sequence: self.last_operation, operation });
        self.last_operation
    }

    /// Takes note of the grants in a new lease view. Returns whether there were any.
    pub(crate) fn handle_view(&mut self, now: Duration, view: &LeaseView) -> bool {
        self.requested.handle_view(self.log.tm, now, view)
    }

    /// The grants to take now: those whose frontier is `applied`, and those that have waited `patience` for that.
    ///
    /// Grants of one key come in their order, since an earlier one never has a later frontier.
    pub(crate) fn due_grants(&self, now: Duration, applied: &Frontier, patience: Duration) -> Vec<Sequence> {
        let is_due =
            |(_, frontier, at): &(_, &Frontier, Duration)| applied.covers(frontier) || now >= *at + patience;
        self.requested.granted().filter(is_due).map(|(grant, ..)| grant).collect()
    }

    /// Starts to use a due grant. If its frontier is not `applied`, the grant goes back unused instead, so that others can
    /// have the keys.
    pub(crate) fn take_grant(
        &mut self,
        outbox: &mut Outbox,
        now: Duration,
        grant: Sequence,
        applied: &Frontier,
        executed: u64,
    ) -> Option<Grant> {
        let LeaseRequest { keys, shared, exclusive, tolerates_holders, granted, .. } =
            self.requested.remove(grant).expect("the grant is due");
        let Some(Granted { frontier, shared: around, .. }) =
            granted.filter(|it| applied.covers(&it.frontier))
        else {
            self.releases.shared.extend((!shared.is_empty()).then_some((executed, grant)));
            exclusive.iter().for_each(|range| self.held.remove_range(range));
            self.let_go_of_ranges(exclusive.into_iter().map(|range| (range, grant)).collect(), executed);
            self.let_go(keys.into_iter().map(|key| (key, grant)).collect(), executed);
            return None;
        };
        self.granted_version = self.granted_version.max(frontier.version());
        let of_users = keys.iter().filter(|key| !is_internal_lease(key));
        if let key_count @ 1.. = of_users.clone().count() {
            let most = if outbox.is_traced { TRACED_EVENT_KEYS } else { EVENT_KEYS };
            outbox.emit(Event::Granted { keys: of_users.take(most).cloned().collect(), key_count });
        }
        for range in exclusive {
            self.held.insert_range(now, &range, grant);
            outbox.emit(Event::GrantedRange { range });
        }
        outbox.reach(CrashPoint::AfterGrant);
        keys.iter().for_each(|key| self.held.insert(now, key.clone(), grant));
        if let Some((_, free)) = around.as_ref().filter(|_| self.range_policy == RangePolicy::Keep) {
            for (range, free) in
                shared.iter().filter_map(|it| Some((it, free.iter().find(|free| free.covers(it))?)))
            {
                self.scanned_ranges.extend(self.neighbours.handle_scan(&self.limits, now, range, free));
            }
        }
        let other_holders = match around {
            None if tolerates_holders => OtherHolders::Unknown,
            Some((logs, _)) if !logs.is_empty() => {
                self.retained.insert(grant, keys);
                OtherHolders::Logs(logs)
            }
            _ => OtherHolders::None,
        };
        Some(Grant { shared: shared.into_iter().collect(), other_holders })
    }

    /// Lets the keys of `grant` be recalled again.
    pub(crate) fn stop_retaining(&mut self, grant: Sequence) {
        self.retained.remove(&grant);
    }

    fn is_retained(&self, key: &Key) -> bool {
        self.retained.values().any(|keys| keys.contains(key))
    }

    /// Stops using `keys`. They are released once the log is committed up to `executed`.
    fn let_go(&mut self, keys: Vec<(Key, Sequence)>, executed: u64) {
        keys.iter().for_each(|(key, _)| self.held.remove(key));
        self.lost.0.extend(keys.iter().map(|(key, _)| key.clone()));
        self.releases.keys.extend((!keys.is_empty()).then_some((executed, keys)));
    }

    /// Has `ranges`, which are no longer held, released once the log is committed up to `executed`.
    fn let_go_of_ranges(&mut self, ranges: Vec<(KeyRange, Sequence)>, executed: u64) {
        self.lost.1.extend(ranges.iter().map(|(range, _)| range.clone()));
        self.releases.exclusive.extend((!ranges.is_empty()).then_some((executed, ranges)));
    }

    /// Stops using the shared ranges of `grant`.
    pub(crate) fn let_go_of_shared(&mut self, grant: Sequence, executed: u64) {
        self.releases.shared.push_back((executed, grant));
    }

    /// Stops using what is recalled. A recall of a grant that is not yet in use waits for a later call, so that
    /// the transactions that asked for the grant run first.
    pub(crate) fn obey_recalls(&mut self, view: &LeaseView, executed: u64) {
        let is_due =
            |(key, grant): &&(Key, Sequence)| self.held.grant(key) == Some(*grant) && !self.is_retained(key);
        self.let_go(view.recalls.iter().filter(is_due).cloned().collect(), executed);
        let (recalls, grants) = (view.ranges.iter().flat_map(|it| &it.recalls), &mut self.held.ranges.grants);
        let parts =
            recalls.flat_map(|(range, grant)| grants.remove_if(range, |held| held == grant)).collect();
        self.let_go_of_ranges(parts, executed);
    }

    /// Stops using leases that were not used lately, until at most `keep_bytes` of keys are held, and as many ranges as the
    /// limits and the policy allow.
    pub(crate) fn let_go_of_idle(&mut self, now: Duration, keep_bytes: usize, executed: u64) {
        let (retained, idle) =
            self.held.remove_idle(keep_bytes).into_iter().partition(|it| self.is_retained(&it.0));
        self.let_go(idle, executed);
        Vec::into_iter(retained).for_each(|(key, grant)| self.held.insert(now, key, grant));
        let keeps_ranges = self.range_policy == RangePolicy::Keep && keep_bytes > 0;
        let excess =
            self.held.ranges.remove_excess(if keeps_ranges { self.limits.range_leases() } else { 0 });
        self.let_go_of_ranges(excess, executed);
    }

    /// The keys and ranges that have stopped being held since the last call.
    pub(crate) fn take_lost(&mut self) -> Option<(Vec<Key>, Vec<KeyRange>)> {
        (!self.lost.0.is_empty() || !self.lost.1.is_empty()).then(|| std::mem::take(&mut self.lost))
    }

    /// Whether a lease waits for the log to be committed, so that it can go back.
    pub(crate) fn is_releasing(&self) -> bool {
        !self.releases.keys.is_empty()
            || !self.releases.exclusive.is_empty()
            || !self.releases.shared.is_empty()
    }

    /// Proposes the releases whose entries are committed.
    pub(crate) fn release(
        &mut self,
        lms: &mut LmClient,
        outbox: &mut Outbox,
        now: Duration,
        applied: &Frontier,
    ) {
        let committed = applied.get(self.log.tm).length;
        for operation in self.releases.take_due(outbox, self.limits.batch_bytes, committed, applied) {
            self.propose(lms, now, operation);
        }
    }
}
