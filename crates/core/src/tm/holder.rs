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

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use super::context::Context;
use super::held::Held;
use super::job::Job;
use super::lm_link::LmLink;
use super::{CrashPoint, Unavailable};
use crate::lease::{Command, Sequence, Standing, Step};
use crate::{Frontier, Key, KeyRange, LogId, TmId, Transaction, Version, limits};

#[derive(Clone, Debug)]
pub(super) struct Holder {
    log: LogId,
    last_step: Sequence,
    held: Held,
    requests: BTreeMap<Sequence, Request>,
    request_bytes: usize,
    /// The latest of `requests` that names each key.
    requested: BTreeMap<Key, Sequence>,
    /// The keys requested since the other TMs were last told.
    unannounced: Vec<Key>,
    /// Keys that are no longer used, and the length that must be committed before they are released.
    releasing: VecDeque<(u64, Vec<(Key, Sequence)>)>,
    /// The grants whose ranges are in use this instant.
    ranges_in_use: Vec<Sequence>,
    /// Like `releasing`, for the ranges of a grant.
    releasing_ranges: VecDeque<(u64, Sequence)>,
    granted_version: Version,
}

/// How far a TM is with a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Possession {
    Held,
    Requested,
}

#[derive(Clone, Debug, Default)]
struct Request {
    keys: BTreeSet<Key>,
    ranges: BTreeSet<KeyRange>,
    size_bytes: usize,
    jobs: Vec<Job>,
    /// The grant's frontier, and when it came.
    granted: Option<(Frontier, Duration)>,
}

impl Request {
    fn add(&mut self, job: Job) {
        for key in job.transaction.keys() {
            if self.keys.insert(key.clone()) {
                self.size_bytes += key.footprint_bytes();
            }
        }
        for range in job.transaction.ranges() {
            if self.ranges.insert(range.clone()) {
                self.size_bytes += range.footprint_bytes();
            }
        }
        self.jobs.push(job);
    }

    fn covers(&self, transaction: &Transaction) -> bool {
        transaction.keys().all(|key| self.keys.contains(key))
            && transaction.ranges().all(|range| self.ranges.contains(range))
    }
}

impl Holder {
    pub(super) fn new(log: LogId) -> Self {
        Holder {
            log,
            last_step: Sequence(0),
            held: Held::default(),
            requests: BTreeMap::new(),
            request_bytes: 0,
            requested: BTreeMap::new(),
            unannounced: Vec::new(),
            releasing: VecDeque::new(),
            ranges_in_use: Vec::new(),
            releasing_ranges: VecDeque::new(),
            granted_version: Version(0),
        }
    }

    pub(super) fn keys(&self) -> impl ExactSizeIterator<Item = &Key> {
        self.held.keys()
    }

    pub(super) fn possession(&self, key: &Key) -> Option<Possession> {
        let requested = || self.requested.contains_key(key).then_some(Possession::Requested);
        self.held.grant(key).map(|_| Possession::Held).or_else(requested)
    }

    /// Whether the transaction may execute now. Its leases count as used.
    pub(super) fn try_use(&mut self, context: &Context, job: &Job) -> bool {
        let source = job.source(context);
        job.transaction.ranges().next().is_none()
            && job.transaction.keys().all(|key| self.held.try_use(context, key, source))
    }

    /// Whether a forwarded transaction belongs here: some key of it is held and should stay, or is on its way
    /// here for another source. With `may_yield` false, all that are held should stay.
    pub(super) fn welcomes(&self, context: &Context, job: &Job, may_yield: bool) -> bool {
        let source = job.source(context);
        let is_for_another =
            |sequence| self.requests[sequence].jobs.first().is_some_and(|it| it.source(context) != source);
        job.transaction.keys().any(|key| match self.held.has_moved(context, key, source) {
            Some(has_moved) => !(has_moved && may_yield),
            None => self.requested.get(key).is_some_and(is_for_another),
        })
    }

    /// Takes note that a client of another TM than `tm` wants a key that `tm` seems to hold.
    pub(super) fn handle_contest(&mut self, context: &Context, tm: TmId) {
        self.held.demand.handle_contest(context, tm);
    }

    pub(super) fn take_unannounced(&mut self) -> Vec<Key> {
        std::mem::take(&mut self.unannounced)
    }

    /// The greatest version in the frontier of any grant that was used.
    pub(super) fn granted_version(&self) -> Version {
        self.granted_version
    }

    pub(super) fn propose(&mut self, context: &Context, lms: &mut LmLink, step: Step) -> Sequence {
        self.last_step = self.last_step.next();
        lms.propose(context, Command::Step { log: self.log, sequence: self.last_step, step });
        self.last_step
    }

    /// Requests the leases of `jobs`, and returns those that have to wait for room.
    ///
    /// Transactions share a request only if they share a key or their ranges, so that a key which is slow to come holds up
    /// no transaction that has nothing to do with it.
    pub(super) fn request(&mut self, context: &Context, lms: &mut LmLink, jobs: Vec<Job>) -> Vec<Job> {
        let mut drafts: Vec<Request> = Vec::new();
        let mut drafted: BTreeMap<Key, usize> = BTreeMap::new();
        let mut left_over = Vec::new();
        for job in jobs {
            if let Some(request) = self.covering_request(&job.transaction) {
                request.jobs.push(job);
                continue;
            }
            let has_ranges = job.transaction.ranges().next().is_some();
            let same_ranges = || {
                drafts.iter().position(|draft| job.transaction.ranges().all(|it| draft.ranges.contains(it)))
            };
            let sharing = match has_ranges {
                true => same_ranges(),
                false => job.transaction.keys().find_map(|key| drafted.get(key).copied()),
            };
            let with_ranges =
                || self.requests.values().chain(&drafts).filter(|it| !it.ranges.is_empty()).count();
            if self.requests.len() + drafts.len() >= context.limits.requests
                || self.request_bytes >= context.limits.request_bytes
                || (has_ranges && sharing.is_none() && with_ranges() >= context.limits.range_requests)
            {
                left_over.push(job);
                continue;
            }
            let has_room = |&index: &usize| {
                drafts[index].size_bytes < context.limits.batch_bytes
                    && drafts[index].keys.len() < limits::TRANSACTION_OPERATIONS
            };
            let index = sharing.filter(has_room).unwrap_or_else(|| {
                drafts.push(Request::default());
                drafts.len() - 1
            });
            drafted.extend(job.transaction.keys().map(|key| (key.clone(), index)));
            self.request_bytes -= drafts[index].size_bytes;
            drafts[index].add(job);
            self.request_bytes += drafts[index].size_bytes;
        }
        for request in drafts {
            let keys = request.keys.iter().cloned().collect();
            let step = match request.ranges.is_empty() {
                true => Step::Request(keys),
                false => Step::RequestWithRanges(keys, request.ranges.iter().cloned().collect()),
            };
            let sequence = self.propose(context, lms, step);
            self.requested.extend(request.keys.iter().map(|key| (key.clone(), sequence)));
            self.unannounced.extend(request.keys.iter().cloned());
            self.requests.insert(sequence, request);
        }
        left_over
    }

    fn covering_request(&mut self, transaction: &Transaction) -> Option<&mut Request> {
        let sequence = transaction.keys().find_map(|key| self.requested.get(key))?;
        self.requests.get_mut(sequence).filter(|request| request.covers(transaction))
    }

    /// Takes note of grants. Returns whether there were any.
    pub(super) fn handle_standing(&mut self, context: &Context, standing: &Standing) -> bool {
        let waiting: BTreeSet<Sequence> = standing.waits.iter().map(|wait| wait.request).collect();
        let mut any = false;
        for (sequence, request) in self.requests.range_mut(..=standing.log(self.log.tm).taken) {
            if request.granted.is_none() && !waiting.contains(sequence) {
                request.granted = Some((standing.frontier.clone(), context.now));
                any = true;
            }
        }
        any
    }

    /// Starts to use the grants whose frontier is applied, and returns the transactions that waited for
    /// them. A grant that cannot be used in time goes back unused, so that others can have the keys.
    ///
    /// Grants of one key are taken in their order, since an earlier one never has a later frontier.
    pub(super) fn take_grants(
        &mut self,
        context: &mut Context,
        applied: &Frontier,
        executed: u64,
    ) -> Option<Vec<Job>> {
        let give_up_after = context.limits.patience / 2;
        let now = context.now;
        let is_over = |_: &Sequence, request: &mut Request| {
            let granted = request.granted.as_ref();
            granted.is_some_and(|(frontier, at)| applied.covers(frontier) || now >= *at + give_up_after)
        };
        let over: Vec<_> = self.requests.extract_if(.., is_over).collect();
        let mut ready = None;
        for (grant, Request { keys, ranges, size_bytes, jobs, granted }) in over {
            self.ranges_in_use.extend((!ranges.is_empty()).then_some(grant));
            self.request_bytes -= size_bytes;
            for key in &keys {
                if self.requested.get(key) == Some(&grant) {
                    self.requested.remove(key);
                }
            }
            if let Some((frontier, _)) = granted.filter(|(frontier, _)| applied.covers(frontier)) {
                self.granted_version = self.granted_version.max(frontier.version());
                context.tell_of_grant(keys.iter());
                context.reach(CrashPoint::AfterGrant);
                keys.into_iter().for_each(|key| self.held.insert(context, key, grant));
                jobs.iter().for_each(|job| _ = self.try_use(context, job));
                ready.get_or_insert_with(Vec::new).extend(jobs);
            } else {
                jobs.into_iter().for_each(|job| context.turn_away(job, Unavailable::CatchingUp));
                self.let_go(keys.into_iter().map(|key| (key, grant)).collect(), executed);
            }
        }
        ready
    }

    /// Stops using `keys`. They are released once the log is committed up to `executed`.
    fn let_go(&mut self, keys: Vec<(Key, Sequence)>, executed: u64) {
        keys.iter().for_each(|(key, _)| self.held.remove(key));
        if !keys.is_empty() {
            self.releasing.push_back((executed, keys));
        }
    }

    /// Lets go of the ranges of the grants just taken, whose transactions must have been executed.
    pub(super) fn let_go_of_ranges(&mut self, executed: u64) {
        self.releasing_ranges.extend(self.ranges_in_use.drain(..).map(|grant| (executed, grant)));
    }

    /// Lets go of recalled keys. A recall of a grant that is not yet in use waits for a later call, so that
    /// the transactions that asked for it run first.
    pub(super) fn obey_recalls(&mut self, standing: &Standing, executed: u64) {
        let is_held = |(key, grant): &&(Key, Sequence)| self.held.grant(key) == Some(*grant);
        self.let_go(standing.recalls.iter().filter(is_held).cloned().collect(), executed);
    }

    /// Lets go of leases that were not used lately, while there are too many.
    pub(super) fn let_go_of_idle(&mut self, context: &Context, executed: u64) {
        let idle = self.held.remove_idle(context.limits.lease_bytes);
        self.let_go(idle, executed);
    }

    /// Sends the releases whose entries are committed.
    pub(super) fn release(&mut self, context: &mut Context, lms: &mut LmLink, applied: &Frontier) {
        let committed = applied.get(self.log.tm).length;
        while let Some((_, grant)) =
            self.releasing_ranges.pop_front_if(|(executed, _)| *executed <= committed)
        {
            self.propose(context, lms, Step::ReleaseRanges { grant, frontier: applied.clone() });
        }
        let (mut keys, mut size_bytes) = (Vec::new(), 0);
        while let Some((_, ready)) = self.releasing.pop_front_if(|(executed, _)| *executed <= committed) {
            context.reach(CrashPoint::BeforeRelease);
            context.trace_release(ready.iter().map(|(key, _)| key));
            for (key, grant) in ready {
                if size_bytes >= context.limits.batch_bytes {
                    let keys = std::mem::take(&mut keys);
                    self.propose(context, lms, Step::Release { keys, frontier: applied.clone() });
                    size_bytes = 0;
                }
                size_bytes += key.footprint_bytes();
                keys.push((key, grant));
            }
        }
        if !keys.is_empty() {
            self.propose(context, lms, Step::Release { keys, frontier: applied.clone() });
        }
    }

    /// Gives up on answering. The requests stay, since a step cannot be taken back.
    pub(super) fn take_jobs(&mut self) -> impl Iterator<Item = Job> {
        self.requests.values_mut().flat_map(|request| std::mem::take(&mut request.jobs))
    }
}
