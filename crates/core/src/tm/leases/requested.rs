//! The lease requests that a holder has made and not yet used, and how transactions are grouped into them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::lease::Sequence;
use crate::lease::format::{LeaseView, Operation, SharedGrant};
use crate::limits::{Limits, TRANSACTION_OPERATIONS};
use crate::range_map::RangeMap;
use crate::{Frontier, Key, KeyRange, LogId, TmId};

#[derive(Clone, Debug, Default)]
pub(super) struct Requested {
    requests: BTreeMap<Sequence, LeaseRequest>,
    size_bytes: usize,
    /// The latest of `requests` that names each key.
    by_key: BTreeMap<Key, Sequence>,
    /// The latest of `requests` that asks for each range lease.
    by_range: RangeMap<Sequence>,
}

/// The leases that one transaction is to be given.
#[derive(Debug, Default)]
pub(super) struct Leases {
    pub(super) keys: Vec<Key>,
    pub(super) shared: Vec<KeyRange>,
    pub(super) exclusive: Vec<KeyRange>,
    /// Whether other TMs keep what they hold in the shared ranges.
    pub(super) tolerates_holders: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct LeaseRequest {
    pub(super) keys: BTreeSet<Key>,
    pub(super) shared: BTreeSet<KeyRange>,
    pub(super) exclusive: BTreeSet<KeyRange>,
    pub(super) tolerates_holders: bool,
    size_bytes: usize,
    pub(super) granted: Option<Granted>,
}

/// What the first lease view to show a grant has said of it.
#[derive(Clone, Debug)]
pub(super) struct Granted {
    pub(super) frontier: Frontier,
    at: Duration,
    /// The other logs that held something in the shared ranges, and the free ranges around the rest.
    pub(super) shared: Option<(Vec<LogId>, Vec<KeyRange>)>,
}

impl Leases {
    fn has_ranges(&self) -> bool {
        !self.shared.is_empty() || !self.exclusive.is_empty()
    }
}

impl LeaseRequest {
    fn has_ranges(&self) -> bool {
        !self.shared.is_empty() || !self.exclusive.is_empty()
    }

    fn has_key(&self, key: &Key) -> bool {
        self.keys.contains(key) || self.exclusive.iter().any(|range| range.includes(key))
    }

    fn has_ranges_of(&self, leases: &Leases) -> bool {
        let is_exclusive = |range: &KeyRange| self.exclusive.iter().any(|it| it.covers(range));
        let is_shared =
            |range| self.tolerates_holders == leases.tolerates_holders && self.shared.contains(range);
        leases.shared.iter().all(|it| is_shared(it) || is_exclusive(it))
            && leases.exclusive.iter().all(is_exclusive)
    }

    pub(super) fn operation(&self) -> Operation {
        let (keys, shared) = (self.keys.iter().cloned().collect(), self.shared.iter().cloned().collect());
        let (exclusive, tolerates_holders) =
            (Vec::from_iter(self.exclusive.iter().cloned()), self.tolerates_holders);
        match self.shared.is_empty() {
            _ if tolerates_holders || !exclusive.is_empty() => {
                Operation::RequestAll { keys, shared, exclusive, tolerates_holders }
            }
            true => Operation::Request(keys),
            false => Operation::RequestWithRanges(keys, shared),
        }
    }
}

impl Requested {
    /// The latest request that names `key` itself.
    pub(super) fn of_key(&self, key: &Key) -> Option<Sequence> {
        self.by_key.get(key).copied()
    }

    /// The latest request for a range lease that has `key`.
    pub(super) fn of_range_with(&self, key: &Key) -> Option<Sequence> {
        self.by_range.get(key).copied()
    }

    pub(super) fn has_range_within(&self, range: &KeyRange) -> bool {
        self.by_range.within(range).next().is_some()
    }

    /// The requests from `first` on.
    pub(super) fn from(&self, first: Sequence) -> impl Iterator<Item = (&Sequence, &LeaseRequest)> {
        self.requests.range(first..)
    }

    /// A request that asks for all of `leases`.
    pub(super) fn covering(&self, leases: &Leases) -> Option<Sequence> {
        let covers = |sequence: &Sequence| {
            let request = &self.requests[sequence];
            leases.keys.iter().all(|key| request.has_key(key)) && request.has_ranges_of(leases)
        };
        let mut starts =
            leases.keys.iter().chain(leases.shared.iter().chain(&leases.exclusive).map(KeyRange::start));
        let by_key = leases.keys.iter().find_map(|key| self.of_key(key)).filter(covers);
        by_key.or_else(|| self.of_range_with(starts.next()?).filter(covers))
    }

    /// The request that `leases` can be added to, unless they have to wait for room. The requests from `first` on have not
    /// been proposed yet, and the one that is returned may be the next of them.
    ///
    /// Transactions share a request only if they share a key or their ranges, so that a key which is slow to come holds
    /// up no transaction that has nothing to do with it.
    pub(super) fn draft_for(&self, limits: &Limits, first: Sequence, leases: &Leases) -> Option<Sequence> {
        let sharing = match leases.has_ranges() {
            true => {
                self.from(first).find(|(_, draft)| draft.has_ranges_of(leases)).map(|(sequence, _)| *sequence)
            }
            false => leases.keys.iter().find_map(|key| self.of_key(key).filter(|it| *it >= first)),
        };
        let lacks_range_room =
            || self.requests.values().filter(|it| it.has_ranges()).count() >= limits.range_requests;
        if self.requests.len() >= limits.requests
            || self.size_bytes >= limits.request_bytes
            || (leases.has_ranges() && sharing.is_none() && lacks_range_room())
        {
            return None;
        }
        let has_room = |sequence: &Sequence| {
            let draft = &self.requests[sequence];
            draft.size_bytes < limits.batch_bytes && draft.keys.len() < TRANSACTION_OPERATIONS
        };
        let next = || self.requests.last_key_value().map_or(first, |(last, _)| last.next().max(first));
        Some(sharing.filter(has_room).unwrap_or_else(next))
    }

    /// Adds `leases` to the request `sequence`, which has not been proposed yet.
    pub(super) fn add(&mut self, sequence: Sequence, leases: Leases) {
        let request = self.requests.entry(sequence).or_default();
        self.size_bytes -= request.size_bytes;
        for range in leases.exclusive {
            self.by_range.insert(&range, sequence);
            request.size_bytes += range.footprint_bytes();
            request.exclusive.insert(range);
        }
        for range in leases.shared {
            if !request.exclusive.iter().any(|it| it.covers(&range)) {
                request.tolerates_holders = leases.tolerates_holders;
                request.size_bytes += range.footprint_bytes();
                request.shared.insert(range);
            }
        }
        for key in leases.keys {
            if !request.has_key(&key) {
                self.by_key.insert(key.clone(), sequence);
                request.size_bytes += key.footprint_bytes();
                request.keys.insert(key);
            }
        }
        self.size_bytes += request.size_bytes;
    }

    pub(super) fn remove(&mut self, sequence: Sequence) -> Option<LeaseRequest> {
        let request = self.requests.remove(&sequence)?;
        self.size_bytes -= request.size_bytes;
        for key in &request.keys {
            if self.of_key(key) == Some(sequence) {
                self.by_key.remove(key);
            }
        }
        request.exclusive.iter().for_each(|range| _ = self.by_range.remove_if(range, |it| *it == sequence));
        Some(request)
    }

    /// Takes note of the grants that `view` shows for `me`. Returns whether any is new.
    pub(super) fn handle_view(&mut self, me: TmId, now: Duration, view: &LeaseView) -> bool {
        let waiting: BTreeSet<Sequence> = view.waits.iter().map(|wait| wait.request).collect();
        let mut any = false;
        for (sequence, request) in self.requests.range_mut(..=view.log(me).taken) {
            if request.granted.is_none() && !waiting.contains(sequence) {
                let shared = view.ranges.iter().flat_map(|it| &it.shared).find(|it| it.grant == *sequence);
                let shared = shared.map(|SharedGrant { holders, free, .. }| {
                    (holders.iter().map(|&tm| view.latest_log(tm)).collect(), free.clone())
                });
                request.granted = Some(Granted { frontier: view.frontier.clone(), at: now, shared });
                any = true;
            }
        }
        any
    }

    /// Each granted request, with its frontier and the time of its grant.
    pub(super) fn granted(&self) -> impl Iterator<Item = (Sequence, &Frontier, Duration)> {
        let requests = self.requests.iter();
        requests.filter_map(|(sequence, it)| it.granted.as_ref().map(|it| (*sequence, &it.frontier, it.at)))
    }
}
