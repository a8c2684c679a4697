//! The state machine that the LMs replicate.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use super::format::{Batch, Command, LeaseView, LogState, Operation, Wait};
use super::internal::is_internal_lease;
use super::numbers::{Epoch, Revision, Sequence, Slot};
use super::queues::{Candidates, Queues, RequestId, Wanted};
use crate::level::{Encodings, Level, Versioned, cbor};
use crate::membership::Membership;
use crate::{Event, Frontier, Key, KeyRange, LogId, PartitionId, Partitions, TmId};

/// How many of an epoch's keys get an event.
const TRACED_KEYS: usize = 256;

/// The logs, the leases, and the requests for them.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[rustfmt::skip]
pub struct LeaseTable {
    #[n(0)] revision: Revision,
    #[n(1)] epoch: Epoch,
    #[n(2)] slot: Slot,
    #[n(3)] frontier: Frontier,
    #[n(4)] logs: Vec<LogState>,
    /// Requests that wait for their epoch. The map's order is their order within it.
    #[n(5)] undecided: BTreeMap<RequestId, Wanted>,
    #[cbor(n(6), with = "cbor::shared")] membership: Arc<Membership>,
    /// The queues of each partition. A range in one partition says nothing about the keys of another.
    #[n(7)] queues: Vec<Queues>,
    /// The table's serde form is that of level 1, which has no place for the level.
    #[serde(skip)]
    #[n(8)] level: Level,
}

impl Versioned for LeaseTable {}

impl Encodings for LeaseTable {
    fn to_level1(&self, bytes: Vec<u8>) -> postcard::Result<Vec<u8>> {
        assert_eq!(self.level, Level::FIRST, "a table of a later level has no form at level 1");
        postcard::to_extend(self, bytes)
    }

    fn from_level1(bytes: &[u8]) -> postcard::Result<Self> {
        postcard::from_bytes(bytes)
    }
}

/// An epoch that a batch decided.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DecidedEpoch {
    /// The epoch's number.
    pub epoch: Epoch,
    /// How many requests the epoch ordered.
    pub requests: usize,
}

/// The order in which the `requests` of `epoch` join the queue of each key.
fn order_by_key(epoch: Epoch, requests: &BTreeMap<RequestId, Wanted>) -> impl Iterator<Item = Event> {
    let mut orders = BTreeMap::<&Key, Vec<TmId>>::new();
    for (id, wanted) in requests {
        for key in wanted.keys.iter().filter(|key| !is_internal_lease(key)) {
            if orders.len() < TRACED_KEYS || orders.contains_key(key) {
                let tms = orders.entry(key).or_default();
                tms.extend((tms.last() != Some(&id.tm)).then_some(id.tm));
            }
        }
    }
    orders.into_iter().map(move |(key, tms)| Event::EpochOrdered { epoch, key: key.clone(), tms })
}

impl LeaseTable {
    /// The table of a new cluster of one partition and one LM.
    pub fn new(tm_count: usize) -> Self {
        Self::founding(&Partitions::single(tm_count), 1)
    }

    /// The table of a new cluster.
    pub fn founding(partitions: &Partitions, lm_count: usize) -> Self {
        let tm_count = partitions.tm_count();
        LeaseTable {
            revision: Revision(0),
            epoch: Epoch(0),
            slot: Slot(0),
            frontier: Frontier::default(),
            logs: vec![LogState::default(); tm_count],
            undecided: BTreeMap::new(),
            membership: Arc::new(Membership::founding(partitions, lm_count)),
            queues: vec![Queues::new(tm_count); partitions.count()],
            level: Level::FIRST,
        }
    }

    fn queues_of(&mut self, tm: TmId) -> &mut Queues {
        &mut self.queues[self.membership.partition(tm).index()]
    }

    /// Applies a decided batch.
    pub fn apply_batch(&mut self, batch: Batch) -> Option<DecidedEpoch> {
        self.apply_with(batch, None)
    }

    /// Applies a decided batch, and adds to `events` an [`Event::EpochOrdered`] for the keys of the epoch that it decides.
    pub fn apply_batch_traced(&mut self, batch: Batch, events: &mut Vec<Event>) -> Option<DecidedEpoch> {
        self.apply_with(batch, Some(events))
    }

    fn apply_with(&mut self, batch: Batch, mut events: Option<&mut Vec<Event>>) -> Option<DecidedEpoch> {
        self.revision.0 += 1;
        let (mut decided, mut candidates) = (None, Candidates::new());
        if let Some(slot) = batch.slot.filter(|slot| *slot > self.slot) {
            self.slot = slot;
            decided = self.decide_epoch(&mut candidates, events.take());
        }
        for command in batch.commands {
            self.apply_command(command, &mut candidates);
        }
        if batch.slot.is_none() {
            decided = self.decide_epoch(&mut candidates, events.take());
        }
        for (index, queues) in self.queues.iter_mut().enumerate() {
            let is_own = |id: &RequestId| self.membership.partition(id.tm).index() == index;
            queues.grant_free(candidates.extract_if(.., is_own).collect());
        }
        decided
    }

    /// Whether a leader in `slot` should propose a batch even with no commands, so that requests get
    /// their epoch. `slot` is as in [`Batch::slot`].
    pub fn epoch_is_due(&self, slot: Option<Slot>) -> bool {
        !self.undecided.is_empty() && slot.is_none_or(|slot| slot > self.slot)
    }

    fn apply_command(&mut self, command: Command, candidates: &mut Candidates) {
        match command {
            Command::Open { tm, previous, nonce } => {
                if let Some(log) = self.logs.get_mut(tm.index())
                    && log.sealed
                    && log.generation == previous
                    && self.membership.lets_write(tm)
                {
                    *log =
                        LogState { generation: previous.next(), nonce, sealed: false, ..LogState::default() };
                }
            }
            Command::Operate { log, sequence, operation } => {
                if let Some(state) = self.open_log(log).filter(|state| state.taken.next() == sequence) {
                    state.taken = sequence;
                    if let Operation::Release { .. } | Operation::ReleaseExclusive { .. } = operation {
                        state.released = sequence;
                    }
                    self.operate(RequestId { tm: log.tm, sequence }, operation, candidates);
                }
            }
            Command::Seal { log, end } => {
                if let Some(state) = self.open_log(log) {
                    state.sealed = true;
                    self.frontier.advance(log.tm, end.unwrap_or_default());
                    self.undecided.retain(|id, _| id.tm != log.tm);
                    self.queues_of(log.tm).remove(log.tm, candidates);
                }
            }
            Command::Amend(amendment) => {
                if self.membership.awaits(&amendment) {
                    Arc::make_mut(&mut self.membership).amend(amendment);
                    self.logs.resize(self.membership.tm_count(), LogState::default());
                    self.queues.iter_mut().for_each(|queues| queues.make_room(self.logs.len()));
                }
            }
            Command::RaiseLevel { membership, level } => {
                // The leader has seen the marks of that membership alone, and a later one may have a member
                // whose directory is not marked.
                if membership == self.membership.number() {
                    self.level = self.level.max(level);
                }
            }
        }
    }

    fn open_log(&mut self, log: LogId) -> Option<&mut LogState> {
        self.logs.get_mut(log.tm.index()).filter(|state| state.generation == log.generation && !state.sealed)
    }

    fn operate(&mut self, id: RequestId, operation: Operation, candidates: &mut Candidates) {
        match operation {
            Operation::Request(keys) => _ = self.undecided.insert(id, Wanted::new(keys, Vec::new())),
            Operation::RequestWithRanges(keys, shared) => {
                _ = self.undecided.insert(id, Wanted::new(keys, shared))
            }
            Operation::RequestAll { keys, shared, exclusive, tolerates_holders } => {
                self.undecided
                    .insert(id, Wanted { exclusive, tolerates_holders, ..Wanted::new(keys, shared) });
            }
            Operation::ReleaseExclusive { ranges, frontier } => {
                self.frontier.merge(&frontier);
                for (range, sequence) in ranges {
                    self.queues_of(id.tm).release_exclusive(&range, RequestId { sequence, ..id }, candidates);
                }
            }
            Operation::Release { keys, frontier } => {
                self.frontier.merge(&frontier);
                for (key, sequence) in keys {
                    self.queues_of(id.tm).release(&key, RequestId { sequence, ..id }, candidates);
                }
            }
            Operation::ReleaseRanges { grant, frontier } => {
                self.frontier.merge(&frontier);
                self.queues_of(id.tm).release_ranges(RequestId { sequence: grant, ..id }, candidates);
            }
            Operation::Confirm => {}
        }
    }

    fn decide_epoch(
        &mut self,
        candidates: &mut Candidates,
        events: Option<&mut Vec<Event>>,
    ) -> Option<DecidedEpoch> {
        let requests = std::mem::take(&mut self.undecided);
        if requests.is_empty() {
            return None;
        }
        self.epoch.0 += 1;
        let decided = DecidedEpoch { epoch: self.epoch, requests: requests.len() };
        candidates.extend(requests.keys());
        events.into_iter().for_each(|events| events.extend(order_by_key(self.epoch, &requests)));
        let revision = self.revision;
        requests
            .into_iter()
            .for_each(|(id, wanted)| self.queues_of(id.tm).join(id, decided.epoch, revision, wanted));
        Some(decided)
    }

    /// What `tm` needs to know of the table as it is now.
    pub fn view(&self, tm: TmId) -> LeaseView {
        let partition = self.membership.partition(tm);
        let (queues, mut frontier) = (&self.queues[partition.index()], Frontier::default());
        for (other, position) in
            self.frontier.iter().filter(|(it, _)| self.membership.partition(*it) == partition)
        {
            frontier.advance(other, position);
        }
        let queued = queues.waiting().filter(|(id, _)| id.tm == tm).map(|(id, _)| {
            let mut blockers = BTreeSet::new();
            blockers.extend(queues.blockers(id));
            Wait { request: id.sequence, blockers: blockers.into_iter().collect() }
        });
        let undecided = self.undecided.keys().filter(|id| id.tm == tm);
        LeaseView {
            revision: self.revision,
            frontier,
            logs: self.logs.clone(),
            waits: queued
                .chain(undecided.map(|id| Wait { request: id.sequence, blockers: Vec::new() }))
                .collect(),
            recalls: queues.recalls(tm),
            membership: self.membership.clone(),
            ranges: (self.level >= Level::SECOND).then(|| queues.range_view(tm)),
        }
    }

    /// Who belongs to the cluster.
    pub fn membership(&self) -> &Arc<Membership> {
        &self.membership
    }

    /// The cluster's format level, which never falls.
    pub fn level(&self) -> Level {
        self.level
    }

    /// How many batches were applied.
    pub fn revision(&self) -> Revision {
        self.revision
    }

    /// The latest log of `tm`.
    pub fn log(&self, tm: TmId) -> LogState {
        self.logs[tm.index()]
    }

    /// The maximum over all releases and seals, in all partitions.
    pub fn frontier(&self) -> &Frontier {
        &self.frontier
    }

    /// The latest epoch decided.
    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// The TM that holds `key`.
    pub fn holder(&self, key: &Key) -> Option<TmId> {
        self.grant(key).map(|(tm, _)| tm)
    }

    /// The TM that holds `key`, and the grant that it holds it under.
    pub fn grant(&self, key: &Key) -> Option<(TmId, Sequence)> {
        let alone = self.queues.iter().find_map(|queues| queues.key_grant(key));
        alone.or_else(|| self.queues.iter().find_map(|queues| queues.grant(key)))
    }

    /// Whether `tm` holds every key of `range` within range leases.
    pub fn holds_range(&self, tm: TmId, range: &KeyRange) -> bool {
        self.queues[self.membership.partition(tm).index()].holds_range(tm, range)
    }

    /// The TM of `partition` that holds `key`. A range lease says nothing about the keys of another partition.
    pub fn holder_in(&self, partition: PartitionId, key: &Key) -> Option<TmId> {
        self.queues[partition.index()].grant(key).map(|(tm, _)| tm)
    }

    /// How many leases the table has, counting a range lease as one.
    pub fn lease_count(&self) -> usize {
        self.queues.iter().map(Queues::lease_count).sum()
    }

    /// The requests that are not yet granted: those in the queues, then those that wait for an epoch.
    pub fn requests(&self) -> impl Iterator<Item = (TmId, &[Key])> {
        let undecided = self.undecided.iter().map(|(id, wanted)| (*id, wanted.keys.as_slice()));
        self.queues.iter().flat_map(Queues::waiting).chain(undecided).map(|(id, keys)| (id.tm, keys))
    }

    /// How many [`requests`](Self::requests) there are.
    pub fn request_count(&self) -> usize {
        self.undecided.len() + self.queues.iter().map(|queues| queues.waiting().len()).sum::<usize>()
    }
}
