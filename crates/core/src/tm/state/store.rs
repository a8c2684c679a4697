//! The keys and values that a replica has applied, and its retry records.
//!
//! A store is the result of the entries up to one frontier. Cloning it takes constant time, which is how a
//! checkpoint is pinned while commits go on.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;

use super::changes::Changes;
use super::items::Items;
use super::lifetimes::Lifetimes;
use super::recorder::Recorder;
use super::retry_records::{Recall, RetryRecords};
use super::seals::Seals;
use super::snapshot::Snapshot;
use super::two_phase_table::TwoPhaseTable;
use crate::limits::Limits;
use crate::tm::format::{
    Committed, Entry, Intent, Logged, RetryRecord, Stored, TwoPhaseChange, TwoPhaseRecord,
};
use crate::{
    Frontier, Item, Key, KeyRange, Lifetime, Outcome, Summary, TmId, TransactionId, Version, restore_mark,
};

/// The keys and values at one frontier.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Store {
    pub(super) applied: Frontier,
    pub(super) items: Items,
    pub(super) lifetimes: Lifetimes,
    pub(super) records: RetryRecords,
    pub(super) two_phase: TwoPhaseTable,
    pub(super) seals: Seals,
    /// The key that marks a restore of this store's partition as unfinished.
    pub(super) mark: Key,
    pub(super) is_restoring: bool,
}

/// An empty store of a cluster that has one partition.
impl Default for Store {
    fn default() -> Self {
        Store::new(restore_mark(""))
    }
}

impl Store {
    /// An empty store of the partition whose restore has this `mark`.
    pub(crate) fn new(mark: Key) -> Self {
        let (applied, items, lifetimes, records, two_phase, seals) = Default::default();
        Store { applied, items, lifetimes, records, two_phase, seals, mark, is_restoring: false }
    }

    /// The entries that the store is the result of.
    pub fn applied(&self) -> &Frontier {
        &self.applied
    }

    /// What `key` holds.
    pub fn get(&self, key: &Key) -> Option<Item> {
        self.items.tree.get(key).map(Stored::item)
    }

    /// When `key` expires, if it is present and does.
    pub fn lifetime(&self, key: &Key) -> Option<&Lifetime> {
        self.items.tree.get(key)?.lifetime()
    }

    pub(crate) fn lifetimes(&self) -> &Lifetimes {
        &self.lifetimes
    }

    /// How many keys expire, sessions included.
    pub fn expiring_count(&self) -> usize {
        self.lifetimes.len()
    }

    /// How many keys are sessions.
    pub fn session_count(&self) -> usize {
        self.lifetimes.session_count()
    }

    /// The TM that last wrote `key`, if it is present.
    pub(crate) fn origin(&self, key: &Key) -> Option<TmId> {
        self.items.tree.get(key).map(Stored::origin)
    }

    /// The first key of `range` that is present, or the last if `is_reverse`.
    pub(crate) fn first_key_in(&self, range: &KeyRange, is_reverse: bool) -> Option<&Key> {
        self.keys_in(range.clone(), is_reverse).next()
    }

    pub(crate) fn keys_in(&self, range: KeyRange, is_reverse: bool) -> impl Iterator<Item = &Key> {
        self.items.within(range, is_reverse).map(|(key, _)| key)
    }

    /// The keys of `range` and what they hold, smallest first unless `is_reverse`.
    pub(crate) fn items_in(&self, range: KeyRange, is_reverse: bool) -> impl Iterator<Item = (&Key, Item)> {
        self.items.within(range, is_reverse).map(|(key, stored)| (key, stored.item()))
    }

    /// The summary of `range`, which takes logarithmic time.
    pub fn summary(&self, range: &KeyRange) -> Summary {
        self.items.summary(range)
    }

    /// Every key and what it holds, in key order.
    pub fn items(&self) -> impl Iterator<Item = (&Key, Item)> {
        self.items.tree.iter().map(|(key, stored)| (key, stored.item()))
    }

    /// How many keys are present, not counting the records of idempotency keys.
    pub fn key_count(&self) -> usize {
        self.items.tree.len() - self.idempotency_key_count()
    }

    /// How many idempotency keys have a record.
    pub fn idempotency_key_count(&self) -> usize {
        self.items.summary(&KeyRange::idempotency_records()).count as usize
    }

    /// About how much memory the keys and values take.
    pub fn size_bytes(&self) -> usize {
        self.items.size_bytes
    }

    /// Whether a restore has begun here, and has not ended.
    pub fn is_restoring(&self) -> bool {
        self.is_restoring
    }

    pub(crate) fn restore_mark(&self) -> &Key {
        &self.mark
    }

    /// A hash of every key, item, intent and decision, which is the same in every process of one build.
    pub fn digest(&self) -> u64 {
        self.digest_while(|| true).expect("the digest is always wanted")
    }

    /// The [`digest`](Self::digest), or `None` as soon as it is no longer wanted.
    pub fn digest_while(&self, mut is_wanted: impl FnMut() -> bool) -> Option<u64> {
        let mut hasher = foldhash::quality::FixedState::default().build_hasher();
        self.items.tree.iter().try_for_each(|item| is_wanted().then(|| item.hash(&mut hasher)))?;
        self.two_phase.rows.iter().for_each(|row| row.hash(&mut hasher));
        Some(hasher.finish())
    }

    /// A clone for looking at, which keeps no retry record in memory.
    #[must_use]
    pub fn without_records(&self) -> Store {
        Store { records: RetryRecords::default(), ..self.clone() }
    }

    /// The outcome of a transaction with this `id`, if a retry record here has it.
    pub fn record(&self, id: TransactionId) -> Option<Arc<Outcome>> {
        match self.records.get(id)?.recall(id, None) {
            Recall::Outcome(response) => Some(Arc::new(response.outcome.clone())),
            Recall::Forgotten | Recall::OtherRequest => None,
        }
    }

    /// The retry records under `id`, of which there is one for each different request that has run under it.
    pub fn records_under(&self, id: TransactionId) -> &[RetryRecord] {
        self.records.get(id).map_or(&[], |kept| kept.records())
    }

    pub(crate) fn retry_records(&self) -> &RetryRecords {
        &self.records
    }

    /// The greatest id whose retry record was dropped. An id at or below this floor that has no record may have
    /// been executed all the same.
    pub fn floor(&self) -> Option<TransactionId> {
        self.records.floor()
    }

    /// What this partition keeps of the two-phase commits that have not ended everywhere.
    pub fn two_phase_records(&self) -> impl Iterator<Item = &TwoPhaseRecord> {
        self.two_phase.iter().map(|(.., record)| record)
    }

    /// How many [`two_phase_records`](Self::two_phase_records) there are.
    pub fn two_phase_record_count(&self) -> usize {
        self.two_phase.len()
    }

    pub(crate) fn seals(&self) -> &Seals {
        &self.seals
    }

    /// Whether `key` is absent, or was last written by an entry of `frontier`.
    pub(crate) fn is_written_within(&self, key: &Key, frontier: &Frontier) -> bool {
        self.items.tree.get(key).is_none_or(|stored| stored.is_in(frontier))
    }

    pub(crate) fn two_phase(&self) -> &TwoPhaseTable {
        &self.two_phase
    }

    /// The keys of `range` as they are now, without the records of idempotency keys.
    pub fn snapshot(&self, range: KeyRange) -> Snapshot {
        Snapshot { items: self.items.clone(), range, shows_records: false }
    }

    pub(crate) fn footprint_bytes(&self) -> usize {
        self.items.size_bytes + self.records.size_bytes()
    }

    /// Applies the entry that brings the logs of `writer` to `length`.
    pub(crate) fn apply(&mut self, writer: TmId, length: u64, entry: &Arc<Entry>) -> Changes {
        let (mut intents, had_range_intents) = (Vec::new(), self.two_phase.has_ranges());
        let mut recorder = Recorder::new(writer, length, entry);
        for logged in entry.in_order() {
            match logged {
                Logged::Transaction(executed) => {
                    if let Some(committed) = executed.committed() {
                        self.apply_writes(writer, committed, committed.version, &mut recorder);
                    }
                    self.records.insert(executed.id, executed.record.clone());
                }
                Logged::TwoPhase(change) => {
                    intents.extend(self.apply_two_phase(writer, change, &mut recorder))
                }
            }
        }
        self.applied.advance(writer, entry.position(length));
        self.records.advance(None, entry.time_ns);
        self.seals.extend(entry.seals.iter().flatten().copied());
        let (ended_sessions, record) = (std::mem::take(&mut recorder.ended_sessions), recorder.finish());
        Changes { writer, length, entry: entry.clone(), intents, had_range_intents, record, ended_sessions }
    }

    /// Applies a change that no log has, as if `tm` had logged it. It is how a salvage ends an intent.
    pub(crate) fn apply_unlogged(&mut self, tm: TmId, change: TwoPhaseChange) {
        let (applied, version) = (self.applied.clone(), change.version);
        let entry = Entry {
            generation: applied.get(tm).generation,
            after: Frontier::default(),
            transactions: Vec::new(),
            version,
            claims: Vec::new(),
            two_phase: vec![change],
            time_ns: None,
            seals: None,
        };
        self.apply(tm, applied.get(tm).length + 1, &Arc::new(entry));
        self.applied = applied;
    }

    /// Returns the intent that the change commits, if any, with the version of its writes.
    fn apply_two_phase(
        &mut self,
        tm: TmId,
        change: &TwoPhaseChange,
        recorder: &mut Recorder,
    ) -> Option<(Arc<Intent>, Version)> {
        if let Some((id, record)) = change.retry_record() {
            self.records.insert(id, record);
        }
        let intent = change.committed_intent(self.two_phase.apply(tm, change));
        change.committed(intent.as_ref()).for_each(|it| self.apply_writes(tm, it, change.version, recorder));
        intent
    }

    /// Applies the writes of one transaction, which `tm` has logged at the version `logged`.
    fn apply_writes(&mut self, tm: TmId, committed: Committed<'_>, logged: Version, recorder: &mut Recorder) {
        recorder.begin_commit();
        for (index, range) in committed.range_deletes.iter().enumerate() {
            recorder.record_range_delete(&self.items, committed, index);
            self.remove_range(range);
        }
        for ((key, item), (_, value)) in committed.items().zip(committed.writes) {
            let old =
                self.set(key, item.map(|it| Stored::logged_at(it, committed.lifetime_of(key), tm, logged)));
            let is_in_order = old.as_ref().is_none_or(|old| old.version() < committed.version);
            assert!(is_in_order, "the writes of {key:?} were applied out of order");
            recorder.record_write(key, value, old.as_ref());
        }
        recorder.end_commit(committed);
    }

    /// Replaces or removes what `key` holds, and returns what it held before.
    pub(super) fn set(&mut self, key: &Key, stored: Option<Stored>) -> Option<Stored> {
        if *key == self.mark {
            self.is_restoring = stored.is_some();
        }
        let expiring = stored.as_ref().filter(|it| it.lifetime().is_some()).cloned();
        let old = self.items.set(key, stored).inspect(|old| self.lifetimes.set(key, old, false));
        expiring.inspect(|new| self.lifetimes.set(key, new, true));
        old
    }

    fn remove_range(&mut self, range: &KeyRange) {
        self.is_restoring &= !range.includes(&self.mark);
        if self.lifetimes.len() > 0 {
            self.items
                .within(range.clone(), false)
                .for_each(|(key, old)| self.lifetimes.set(key, old, false));
        }
        self.items.remove_range(range);
    }

    /// Takes this TM's own quorum time.
    pub(crate) fn handle_quorum_time(&mut self, time_ns: u64) {
        self.records.set_time(time_ns);
    }

    pub(crate) fn trim_records(&mut self, limits: &Limits) {
        self.records.trim(limits);
    }
}
