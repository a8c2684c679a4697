//! The lease requests that a holder has made and not yet used, and how transactions are grouped into them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::lease::Sequence;
use crate::lease::format::{LeaseView, Operation};
use crate::limits::{Limits, TRANSACTION_OPERATIONS};
use crate::{Frontier, Key, KeyRange, TmId, Transaction};

#[derive(Clone, Debug, Default)]
pub(super) struct Requested {
    requests: BTreeMap<Sequence, LeaseRequest>,
    size_bytes: usize,
    /// The latest of `requests` that names each key.
    by_key: BTreeMap<Key, Sequence>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct LeaseRequest {
    pub(super) keys: BTreeSet<Key>,
    pub(super) ranges: BTreeSet<KeyRange>,
    size_bytes: usize,
    /// The grant's frontier, and when the grant came.
    pub(super) granted: Option<(Frontier, Duration)>,
}

impl LeaseRequest {
    fn add(&mut self, transaction: &Transaction) {
        for key in transaction.keys() {
            if self.keys.insert(key.clone()) {
                self.size_bytes += key.footprint_bytes();
            }
        }
        for range in transaction.ranges() {
            if self.ranges.insert(range.clone()) {
                self.size_bytes += range.footprint_bytes();
            }
        }
    }

    fn has_ranges_of(&self, transaction: &Transaction) -> bool {
        transaction.ranges().all(|range| self.ranges.contains(range))
    }

    pub(super) fn operation(&self) -> Operation {
        let keys = self.keys.iter().cloned().collect();
        match self.ranges.is_empty() {
            true => Operation::Request(keys),
            false => Operation::RequestWithRanges(keys, self.ranges.iter().cloned().collect()),
        }
    }
}

impl Requested {
    /// The latest request that names `key`.
    pub(super) fn of_key(&self, key: &Key) -> Option<Sequence> {
        self.by_key.get(key).copied()
    }

    fn covering(&self, transaction: &Transaction) -> Option<Sequence> {
        let sequence = transaction.keys().find_map(|key| self.of_key(key))?;
        let request = self.requests.get(&sequence)?;
        let covers =
            transaction.keys().all(|key| request.keys.contains(key)) && request.has_ranges_of(transaction);
        covers.then_some(sequence)
    }

    /// Finds or drafts a request for each of `transactions`, with `None` for one that has to wait for room.
    /// Also returns the drafts, which are numbered from `first`.
    ///
    /// Transactions share a request only if they share a key or their ranges, so that a key which is slow to come holds
    /// up no transaction that has nothing to do with it.
    pub(super) fn draft<'a>(
        &self,
        limits: &Limits,
        first: Sequence,
        transactions: impl Iterator<Item = &'a Transaction>,
    ) -> (Vec<Option<Sequence>>, Vec<LeaseRequest>) {
        let mut drafts: Vec<LeaseRequest> = Vec::new();
        let (mut drafted, mut size_bytes) = (BTreeMap::<Key, usize>::new(), self.size_bytes);
        let assign = |transaction: &Transaction| {
            if let Some(sequence) = self.covering(transaction) {
                return Some(sequence);
            }
            let has_ranges = transaction.ranges().next().is_some();
            let sharing = match has_ranges {
                true => drafts.iter().position(|draft| draft.has_ranges_of(transaction)),
                false => transaction.keys().find_map(|key| drafted.get(key).copied()),
            };
            let with_ranges =
                || self.requests.values().chain(&drafts).filter(|it| !it.ranges.is_empty()).count();
            if self.requests.len() + drafts.len() >= limits.requests
                || size_bytes >= limits.request_bytes
                || (has_ranges && sharing.is_none() && with_ranges() >= limits.range_requests)
            {
                return None;
            }
            let has_room = |&index: &usize| {
                drafts[index].size_bytes < limits.batch_bytes
                    && drafts[index].keys.len() < TRANSACTION_OPERATIONS
            };
            let index = sharing.filter(has_room).unwrap_or_else(|| {
                drafts.push(LeaseRequest::default());
                drafts.len() - 1
            });
            drafted.extend(transaction.keys().map(|key| (key.clone(), index)));
            size_bytes -= drafts[index].size_bytes;
            drafts[index].add(transaction);
            size_bytes += drafts[index].size_bytes;
            Some(Sequence(first.0 + index as u64))
        };
        (transactions.map(assign).collect(), drafts)
    }

    pub(super) fn insert(&mut self, sequence: Sequence, request: LeaseRequest) {
        self.size_bytes += request.size_bytes;
        self.by_key.extend(request.keys.iter().map(|key| (key.clone(), sequence)));
        self.requests.insert(sequence, request);
    }

    pub(super) fn remove(&mut self, sequence: Sequence) -> Option<LeaseRequest> {
        let request = self.requests.remove(&sequence)?;
        self.size_bytes -= request.size_bytes;
        for key in &request.keys {
            if self.of_key(key) == Some(sequence) {
                self.by_key.remove(key);
            }
        }
        Some(request)
    }

    /// Takes note of the grants that `view` shows for `me`. Returns whether any is new.
    pub(super) fn handle_view(&mut self, me: TmId, now: Duration, view: &LeaseView) -> bool {
        let waiting: BTreeSet<Sequence> = view.waits.iter().map(|wait| wait.request).collect();
        let mut any = false;
        for (sequence, request) in self.requests.range_mut(..=view.log(me).taken) {
            if request.granted.is_none() && !waiting.contains(sequence) {
                request.granted = Some((view.frontier.clone(), now));
                any = true;
            }
        }
        any
    }

    /// Each granted request, with its frontier and the time of its grant.
    pub(super) fn granted(&self) -> impl Iterator<Item = (Sequence, &Frontier, Duration)> {
        let requests = self.requests.iter();
        requests
            .filter_map(|(sequence, it)| it.granted.as_ref().map(|(frontier, at)| (*sequence, frontier, *at)))
    }
}
