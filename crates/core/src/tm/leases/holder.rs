//! A TM as the holder of leases: it requests them, uses them, and gives them back.
//!
//! A key is in `held` only from when its grant's frontier is applied until the TM decides to release it.
//! A release is sent only once everything executed before that decision is committed, and carries a
//! frontier that includes it. So each holder of a key starts from all the writes of those before it.
//!
//! A grant is the answer to one request, which is forgotten when the grant is used. Seeing the same grant
//! again therefore does nothing, even after its release.
//!
//! A range keeps every other TM from writing in it, so it is never kept: it serves the transactions that
//! asked for it, and goes back.
//!
//! Several methods take `executed`, which is the length of the log that includes every transaction executed so far.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::held::Held;
use super::internal::is_internal_lease;
use super::requested::{LeaseRequest, Requested};
use crate::lease::Sequence;
use crate::lease::format::{Command, LeaseView, Operation};
use crate::limits::Limits;
use crate::tm::cluster::LmClient;
use crate::tm::output::{CrashPoint, Outbox};
use crate::{Event, Frontier, Key, LogId, TmId, Transaction, Version};

/// How many of a lease's keys an event names.
const EVENT_KEYS: usize = 4;
/// How many of a lease's keys the event of a traced TM names.
const TRACED_EVENT_KEYS: usize = 256;

#[derive(Clone, Debug)]
pub(crate) struct Holder {
    limits: Arc<Limits>,
    log: LogId,
    last_operation: Sequence,
    held: Held,
    requested: Requested,
    /// Keys that are no longer used, and the length that must be committed before they are released.
    releasing: VecDeque<(u64, Vec<(Key, Sequence)>)>,
    /// The grants whose ranges are in use this instant.
    ranges_in_use: Vec<Sequence>,
    /// Grants whose ranges are no longer used, and the length that must be committed before they are released.
    releasing_ranges: VecDeque<(u64, Sequence)>,
    granted_version: Version,
}

/// How far a TM has got toward holding the lease on a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Possession {
    Held,
    Requested,
}

impl Holder {
    pub(crate) fn new(limits: Arc<Limits>, log: LogId) -> Self {
        Holder {
            held: Held::new(log.tm, limits.follow),
            limits,
            log,
            last_operation: Sequence(0),
            requested: Requested::default(),
            releasing: VecDeque::new(),
            ranges_in_use: Vec::new(),
            releasing_ranges: VecDeque::new(),
            granted_version: Version(0),
        }
    }

    pub(crate) fn keys(&self) -> impl ExactSizeIterator<Item = &Key> {
        self.held.keys()
    }

    /// The held keys that are not internal, in order.
    pub(crate) fn user_keys(&self) -> impl ExactSizeIterator<Item = &Key> {
        self.held.user_keys().iter()
    }

    pub(crate) fn possession(&self, key: &Key) -> Option<Possession> {
        let requested = || self.request_for(key).map(|_| Possession::Requested);
        self.held.grant(key).map(|_| Possession::Held).or_else(requested)
    }

    /// The latest lease request that names `key`.
    pub(crate) fn request_for(&self, key: &Key) -> Option<Sequence> {
        self.requested.of_key(key)
    }

    /// Whether `transaction` may execute now. Its leases count as used by a client of `source`.
    pub(crate) fn try_use(&mut self, now: Duration, transaction: &Transaction, source: TmId) -> bool {
        transaction.ranges().next().is_none()
            && transaction.keys().all(|key| self.held.try_use(now, key, source))
    }

    /// Whether the demand for `key` has moved to `source`, if the key is held.
    pub(crate) fn has_moved(&self, now: Duration, key: &Key, source: TmId) -> Option<bool> {
        self.held.has_moved(now, key, source)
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

    /// Requests the leases of `transactions`. Returns the request that covers each, with `None` for one that
    /// has to wait for room, and the keys of the requests that are new.
    pub(crate) fn request<'a>(
        &mut self,
        lms: &mut LmClient,
        now: Duration,
        transactions: impl Iterator<Item = &'a Transaction>,
    ) -> (Vec<Option<Sequence>>, Vec<Key>) {
        let (assigned, drafts) = self.requested.draft(&self.limits, self.last_operation.next(), transactions);
        let new_keys = drafts.iter().flat_map(|draft| &draft.keys).cloned().collect();
        for draft in drafts {
            let sequence = self.propose(lms, now, draft.operation());
            self.requested.insert(sequence, draft);
        }
        (assigned, new_keys)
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

    /// Starts to use a due grant, and returns true. If its frontier is not `applied`, the grant goes back
    /// unused instead, so that others can have the keys.
    pub(crate) fn take_grant(
        &mut self,
        outbox: &mut Outbox,
        now: Duration,
        grant: Sequence,
        applied: &Frontier,
        executed: u64,
    ) -> bool {
        let LeaseRequest { keys, ranges, granted, .. } =
            self.requested.remove(grant).expect("the grant is due");
        self.ranges_in_use.extend((!ranges.is_empty()).then_some(grant));
        let Some((frontier, _)) = granted.filter(|(frontier, _)| applied.covers(frontier)) else {
            self.let_go(keys.into_iter().map(|key| (key, grant)).collect(), executed);
            return false;
        };
        self.granted_version = self.granted_version.max(frontier.version());
        let of_users = keys.iter().filter(|key| !is_internal_lease(key));
        if let key_count @ 1.. = of_users.clone().count() {
            let most = if outbox.is_traced { TRACED_EVENT_KEYS } else { EVENT_KEYS };
            outbox.emit(Event::Granted { keys: of_users.take(most).cloned().collect(), key_count });
        }
        outbox.reach(CrashPoint::AfterGrant);
        keys.into_iter().for_each(|key| self.held.insert(now, key, grant));
        true
    }

    /// Stops using `keys`. They are released once the log is committed up to `executed`.
    fn let_go(&mut self, keys: Vec<(Key, Sequence)>, executed: u64) {
        keys.iter().for_each(|(key, _)| self.held.remove(key));
        if !keys.is_empty() {
            self.releasing.push_back((executed, keys));
        }
    }

    /// Stops using the ranges of the grants just taken, whose transactions must have been executed.
    pub(crate) fn let_go_of_ranges(&mut self, executed: u64) {
        self.releasing_ranges.extend(self.ranges_in_use.drain(..).map(|grant| (executed, grant)));
    }

    /// Stops using the recalled keys. A recall of a grant that is not yet in use waits for a later call, so that
    /// the transactions that asked for the grant run first.
    pub(crate) fn obey_recalls(&mut self, view: &LeaseView, executed: u64) {
        let is_held = |(key, grant): &&(Key, Sequence)| self.held.grant(key) == Some(*grant);
        self.let_go(view.recalls.iter().filter(is_held).cloned().collect(), executed);
    }

    /// Stops using leases that were not used lately, until at most `keep_bytes` of keys are held.
    pub(crate) fn let_go_of_idle(&mut self, keep_bytes: usize, executed: u64) {
        let idle = self.held.remove_idle(keep_bytes);
        self.let_go(idle, executed);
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
        while let Some((_, grant)) =
            self.releasing_ranges.pop_front_if(|(executed, _)| *executed <= committed)
        {
            self.propose(lms, now, Operation::ReleaseRanges { grant, frontier: applied.clone() });
        }
        let (mut keys, mut size_bytes) = (Vec::new(), 0);
        while let Some((_, ready)) = self.releasing.pop_front_if(|(executed, _)| *executed <= committed) {
            outbox.reach(CrashPoint::BeforeRelease);
            if outbox.is_traced {
                let of_users = ready.iter().map(|(key, _)| key).filter(|key| !is_internal_lease(key));
                outbox.emit(Event::Released { keys: of_users.take(TRACED_EVENT_KEYS).cloned().collect() });
            }
            for (key, grant) in ready {
                if size_bytes >= self.limits.batch_bytes {
                    let keys = std::mem::take(&mut keys);
                    self.propose(lms, now, Operation::Release { keys, frontier: applied.clone() });
                    size_bytes = 0;
                }
                size_bytes += key.footprint_bytes();
                keys.push((key, grant));
            }
        }
        if !keys.is_empty() {
            self.propose(lms, now, Operation::Release { keys, frontier: applied.clone() });
        }
    }
}
