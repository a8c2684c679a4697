//! The state machine that the LMs replicate.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use serde::{Deserialize, Serialize};

use super::{Batch, Blocker, Command, Epoch, LogState, Revision, Sequence, Slot, Standing, Step, Wait};
use crate::{Frontier, Key, KeyRange, LogId, Position, TmId, limits};

/// Who holds each key, and who wants it next.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct LeaseTable {
    revision: Revision,
    epoch: Epoch,
    slot: Slot,
    frontier: Frontier,
    logs: Vec<LogState>,
    /// A key that nobody holds or wants has no row.
    rows: BTreeMap<Key, Row>,
    /// Requests that wait for their epoch. The map's order is their order within it.
    undecided: BTreeMap<RequestId, Vec<Key>>,
    /// Requests that stand in the queues of all their keys.
    queued: BTreeMap<RequestId, Queued>,
    /// The ranges of requests, from when they are taken until they are released. They are few, since a TM
    /// gives them back at once.
    ranges: BTreeMap<RequestId, Vec<KeyRange>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Queued {
    epoch: Epoch,
    keys: Vec<Key>,
}

/// A request of a TM's latest log. A seal removes every mention of that log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
struct RequestId {
    tm: TmId,
    sequence: Sequence,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Row {
    holder: Option<RequestId>,
    queue: VecDeque<RequestId>,
}

/// An epoch that a batch decided.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DecidedEpoch {
    /// Its number.
    pub epoch: Epoch,
    /// How many requests it ordered.
    pub requests: usize,
}

impl LeaseTable {
    /// The table of a new cluster.
    pub fn new(tm_count: usize) -> Self {
        LeaseTable {
            revision: Revision(0),
            epoch: Epoch(0),
            slot: Slot(0),
            frontier: Frontier::default(),
            logs: vec![LogState::default(); tm_count],
            rows: BTreeMap::new(),
            undecided: BTreeMap::new(),
            queued: BTreeMap::new(),
            ranges: BTreeMap::new(),
        }
    }

    /// Applies a decided batch.
    pub fn apply(&mut self, batch: Batch) -> Option<DecidedEpoch> {
        self.revision.0 += 1;
        let mut decided = None;
        if let Some(slot) = batch.slot.filter(|slot| *slot > self.slot) {
            self.slot = slot;
            decided = self.decide_epoch();
        }
        for command in batch.commands {
            self.apply_command(command);
        }
        if batch.slot.is_none() {
            decided = self.decide_epoch();
        }
        decided
    }

    /// Whether a leader in `slot` should propose a batch even with no commands, so that requests get
    /// their epoch. `slot` is as in [`Batch::slot`].
    pub fn epoch_is_due(&self, slot: Option<Slot>) -> bool {
        !self.undecided.is_empty() && slot.is_none_or(|slot| slot > self.slot)
    }

    fn apply_command(&mut self, command: Command) {
        match command {
            Command::Open { tm, previous, nonce } => {
                if let Some(log) = self.logs.get_mut(tm.index())
                    && log.sealed
                    && log.generation == previous
                {
                    *log = LogState { generation: previous.next(), nonce, sealed: false, taken: Sequence(0) };
                }
            }
            Command::Step { log, sequence, step } => {
                if let Some(state) = self.open_log(log).filter(|state| state.taken.next() == sequence) {
                    state.taken = sequence;
                    self.take_step(RequestId { tm: log.tm, sequence }, step);
                }
            }
            Command::Seal { log, end } => {
                if let Some(state) = self.open_log(log) {
                    state.sealed = true;
                    self.seal(log.tm, end);
                }
            }
        }
    }

    fn open_log(&mut self, log: LogId) -> Option<&mut LogState> {
        self.logs.get_mut(log.tm.index()).filter(|state| state.generation == log.generation && !state.sealed)
    }

    fn take_step(&mut self, id: RequestId, step: Step) {
        match step {
            Step::Request(mut keys) => {
                keys.sort_unstable();
                keys.dedup();
                self.undecided.insert(id, keys);
            }
            Step::Release { keys, frontier } => {
                self.frontier.merge(&frontier);
                let mut next_in_line: BTreeSet<_> = self.ranges.keys().copied().collect();
                for (key, sequence) in keys {
                    let grant = RequestId { tm: id.tm, sequence };
                    let Some(row) = self.rows.get_mut(&key).filter(|row| row.holder == Some(grant)) else {
                        continue;
                    };
                    row.holder = None;
                    next_in_line.extend(row.queue.front());
                    if row.queue.is_empty() {
                        self.rows.remove(&key);
                    }
                }
                self.grant_free(next_in_line);
            }
            Step::Confirm => {}
            Step::RequestWithRanges(keys, ranges) => {
                self.ranges.insert(id, ranges);
                self.take_step(id, Step::Request(keys));
            }
            Step::ReleaseRanges { grant, frontier } => {
                self.frontier.merge(&frontier);
                self.ranges.remove(&RequestId { tm: id.tm, sequence: grant });
                self.grant_free(self.queued.keys().copied().collect());
            }
        }
    }

    fn seal(&mut self, tm: TmId, end: Option<Position>) {
        self.frontier.advance(tm, end.unwrap_or_default());
        self.undecided.retain(|id, _| id.tm != tm);
        self.queued.retain(|id, _| id.tm != tm);
        self.ranges.retain(|id, _| id.tm != tm);
        self.rows.retain(|_, row| {
            row.holder = row.holder.filter(|holder| holder.tm != tm);
            row.queue.retain(|id| id.tm != tm);
            row.holder.is_some() || !row.queue.is_empty()
        });
        self.grant_free(self.queued.keys().copied().collect());
    }

    /// Each request joins all its queues at once. That gives one order over all keys, so no deadlock.
    fn decide_epoch(&mut self) -> Option<DecidedEpoch> {
        let requests = std::mem::take(&mut self.undecided);
        if requests.is_empty() {
            return None;
        }
        self.epoch.0 += 1;
        let decided = DecidedEpoch { epoch: self.epoch, requests: requests.len() };
        let ids = requests.keys().copied().collect();
        for (id, keys) in requests {
            for key in &keys {
                self.rows.entry(key.clone()).or_default().queue.push_back(id);
            }
            self.queued.insert(id, Queued { epoch: self.epoch, keys });
        }
        self.grant_free(ids);
        Some(decided)
    }

    /// Grants those of `candidates` that nothing stands in the way of, and those that this frees in turn.
    fn grant_free(&mut self, mut candidates: BTreeSet<RequestId>) {
        while let Some(id) = candidates.pop_first() {
            let is_first =
                |queued: &Queued| queued.keys.iter().all(|key| self.rows[key].queue.front() == Some(&id));
            if !self.queued.get(&id).is_some_and(is_first) || self.blockers(id).next().is_some() {
                continue;
            }
            for key in self.queued.remove(&id).into_iter().flat_map(|queued| queued.keys) {
                let row = self.rows.get_mut(&key).expect("a queued key has a row");
                row.holder = row.queue.pop_front();
                candidates.extend(row.queue.front());
            }
        }
    }

    /// Whether `first` comes before `second` in the one order of all requests. Both must be queued.
    fn precedes(&self, first: RequestId, second: RequestId) -> bool {
        (self.queued[&first].epoch, first) < (self.queued[&second].epoch, second)
    }

    /// The rows in the ranges of the request `id`.
    fn rows_in_ranges(&self, id: RequestId) -> impl Iterator<Item = (&Key, &Row)> {
        self.ranges.get(&id).into_iter().flatten().flat_map(|range| self.rows.range(range.clone()))
    }

    /// The other TMs that stand in the way of the queued request `id`, with repeats.
    fn blockers(&self, id: RequestId) -> impl Iterator<Item = Blocker> {
        let keys = &self.queued[&id].keys;
        let own_rows = keys.iter().map(|key| &self.rows[key]);
        let rows = own_rows.chain(self.rows_in_ranges(id).map(|(_, row)| row)).flat_map(move |row| {
            let ahead =
                row.queue.iter().find(|other| other.tm != id.tm).filter(|&&other| self.precedes(other, id));
            row.holder
                .map(|holder| Blocker::Holder(holder.tm))
                .into_iter()
                .chain(ahead.map(|it| Blocker::Ahead(it.tm)))
        });
        let ranges = self.ranges.iter().filter_map(move |(&other, ranges)| {
            let blocker = match self.queued.contains_key(&other) {
                true => self.precedes(other, id).then_some(Blocker::Ahead(other.tm))?,
                false => (!self.undecided.contains_key(&other)).then_some(Blocker::Holder(other.tm))?,
            };
            // The keys are sorted, so the first from a range's start on decides.
            let has_a_key = |range: &KeyRange| {
                keys.get(keys.partition_point(|key| key < range.start()))
                    .is_some_and(|key| range.includes(key))
            };
            ranges.iter().any(has_a_key).then_some(blocker)
        });
        rows.chain(ranges).filter(move |blocker| blocker.tm() != id.tm)
    }

    /// The keys that `tm` holds and another TM's request wants next, each with its grant.
    fn recalls(&self, tm: TmId) -> Vec<(Key, Sequence)> {
        let wanted = self.queued.iter().filter(|(id, _)| id.tm != tm).flat_map(|(id, queued)| {
            let rows = queued.keys.iter().map(|key| (key, &self.rows[key]));
            rows.filter(move |(_, row)| row.queue.front() == Some(id)).chain(self.rows_in_ranges(*id))
        });
        let (mut recalls, mut size_bytes) = (BTreeMap::new(), 0);
        for (key, row) in wanted {
            if let Some(holder) = row.holder.filter(|holder| holder.tm == tm)
                && recalls.insert(key.clone(), holder.sequence).is_none()
            {
                size_bytes += key.footprint_bytes();
            }
            if size_bytes >= limits::RECALL_BYTES {
                break;
            }
        }
        recalls.into_iter().collect()
    }

    /// What `tm` needs to know of the table as it is now.
    pub fn standing(&self, tm: TmId) -> Standing {
        let queued = self.queued.keys().filter(|id| id.tm == tm).map(|&id| {
            let mut blockers = BTreeSet::new();
            blockers.extend(self.blockers(id));
            Wait { request: id.sequence, blockers: blockers.into_iter().collect() }
        });
        let undecided = self.undecided.keys().filter(|id| id.tm == tm);
        Standing {
            revision: self.revision,
            frontier: self.frontier.clone(),
            logs: self.logs.clone(),
            waits: queued
                .chain(undecided.map(|id| Wait { request: id.sequence, blockers: Vec::new() }))
                .collect(),
            recalls: self.recalls(tm),
        }
    }

    /// How many batches were applied.
    pub fn revision(&self) -> Revision {
        self.revision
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
        self.rows.get(key)?.holder.map(|holder| (holder.tm, holder.sequence))
    }

    /// The requests that are not yet granted: those in the queues, then those that wait for an epoch.
    pub fn requests(&self) -> impl Iterator<Item = (TmId, &[Key])> {
        self.queued
            .iter()
            .map(|(id, queued)| (id, &queued.keys))
            .chain(&self.undecided)
            .map(|(id, keys)| (id.tm, keys.as_slice()))
    }
}
