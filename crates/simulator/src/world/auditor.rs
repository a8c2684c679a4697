//! The invariants. The auditor sees every disk, every answer and every decision, and panics at the first
//! that breaks one.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use dadtkv_core::lease::LeaseTable;
use dadtkv_core::membership::{Group, Membership};
use dadtkv_core::tm::format::{Chunk, DiskRecord, Entry, EntryBatch, Fingerprint, RetryRecord};
use dadtkv_core::tm::node::Node;
use dadtkv_core::tm::state::Store;
use dadtkv_core::{
    AbortCause, Frontier, LogId, Outcome, Partitions, Position, Response, TmId, TransactionId, majority,
};

use crate::{Coverage, RarePath};

/// An entry's place: its log, and the length that it brings that to.
pub(super) type Place = (LogId, u64);

pub(crate) struct Auditor {
    partitions: Partitions,
    membership: Option<Arc<Membership>>,
    /// The voters of each log's partition when it was opened.
    replicas: BTreeMap<LogId, Vec<TmId>>,
    /// What each TM has on disk through checkpoints.
    checkpoints: BTreeMap<TmId, Frontier>,
    /// Every entry ever written, and the TMs that have had it on disk.
    entries: BTreeMap<Place, (Arc<Entry>, BTreeSet<TmId>)>,
    /// When each entry was first written.
    written_at: BTreeMap<Place, Duration>,
    /// How many of the entries may change keys.
    pub(crate) change_count: usize,
    /// Where each transaction was logged. Only one of those places may become final.
    places: BTreeMap<TransactionId, Vec<Place>>,
    acknowledged: BTreeMap<TransactionId, Arc<Response>>,
    /// The final length of each sealed log, or 0 if it is empty.
    seals: BTreeMap<LogId, u64>,
    /// What the first replica to reach each frontier had there: its digest and its size.
    digests: HashMap<Frontier, (u64, usize)>,
    /// The ids that a client has also given to a second request, each with that request's fingerprint.
    reused: BTreeMap<TransactionId, Fingerprint>,
    /// The transactions whose clients were told that they have not run and never will.
    refused: BTreeSet<TransactionId>,
}

fn entries_of(record: &DiskRecord) -> impl Iterator<Item = (Place, &Arc<Entry>)> {
    let batch = if let DiskRecord::Entries(tm, batch) = record { Some((*tm, batch)) } else { None };
    batch.into_iter().flat_map(|(tm, batch)| {
        let placed = move |(length, entry): (u64, _)| ((log_of(tm, entry), length), entry);
        (batch.previous.length + 1..).zip(&batch.entries).map(placed)
    })
}

/// The transactions that end in `entry`: those of its own partition, and those that it is the home of.
fn records_of(entry: &Entry) -> impl Iterator<Item = (TransactionId, RetryRecord)> {
    let decided = entry.two_phase.iter().filter_map(|change| change.retry_record());
    entry.transactions.iter().map(|executed| (executed.id, executed.record.clone())).chain(decided)
}

fn log_of(tm: TmId, entry: &Arc<Entry>) -> LogId {
    LogId { tm, generation: entry.generation }
}

impl Auditor {
    pub(crate) fn new(partitions: Partitions) -> Self {
        Auditor {
            partitions,
            membership: None,
            replicas: BTreeMap::new(),
            checkpoints: BTreeMap::new(),
            entries: BTreeMap::new(),
            written_at: BTreeMap::new(),
            change_count: 0,
            places: BTreeMap::new(),
            acknowledged: BTreeMap::new(),
            seals: BTreeMap::new(),
            digests: HashMap::new(),
            reused: BTreeMap::new(),
            refused: BTreeSet::new(),
        }
    }

    /// Records that `id` is about to be used for a second request too.
    pub(crate) fn see_reuse(&mut self, id: TransactionId, fingerprint: Fingerprint) {
        self.reused.insert(id, fingerprint);
    }

    /// The id by which the auditor knows a request. The second request under an id gets one of its own.
    pub(crate) fn name_of(
        &self,
        id: TransactionId,
        fingerprint: impl FnOnce() -> Option<Fingerprint>,
    ) -> TransactionId {
        let is_second = self.reused.get(&id).is_some_and(|second| Some(*second) == fingerprint());
        if is_second { TransactionId { client: !id.client, ..id } } else { id }
    }

    /// Records that the client of `id` counts on its having no effect.
    pub(crate) fn see_refusal(&mut self, id: TransactionId) {
        self.refused.insert(id);
    }

    /// A log has one writer, so one place never has two entries.
    pub(crate) fn see_write(&mut self, now: Duration, record: &DiskRecord) {
        for (place, entry) in entries_of(record) {
            for (id, record) in records_of(entry).filter(|_| !self.entries.contains_key(&place)) {
                let name = self.name_of(id, || record.fingerprint());
                self.places.entry(name).or_default().push(place);
            }
            self.written_at.entry(place).or_insert_with(|| {
                self.change_count +=
                    usize::from(!entry.transactions.is_empty() || !entry.two_phase.is_empty());
                now
            });
            let (first, _) = self.entries.entry(place).or_insert_with(|| (entry.clone(), BTreeSet::new()));
            assert_eq!(first, entry, "two entries were written at {place:?}");
        }
    }

    pub(crate) fn see_durable(&mut self, tm: TmId, record: &DiskRecord) {
        if let DiskRecord::Store(Chunk::Head(head)) = record {
            self.checkpoints.entry(tm).or_default().merge(head.applied());
        }
        for (place, _) in entries_of(record) {
            self.entries.get_mut(&place).expect("it was written first").1.insert(tm);
        }
    }

    fn is_on_quorum(&self, place: &Place) -> bool {
        self.replicas.get(&place.0).is_some_and(|replicas| self.is_on_quorum_of(replicas, place))
    }

    fn is_on_quorum_of(&self, tms: &[TmId], place @ (log, length): &Place) -> bool {
        let Some((_, disks)) = self.entries.get(place) else { return false };
        let is_in_checkpoint = |tm| {
            let held = self.checkpoints.get(tm).map(|frontier| frontier.get(log.tm));
            held.is_some_and(|held| held.generation >= log.generation && held.length >= *length)
        };
        tms.iter().filter(|tm| disks.contains(tm) || is_in_checkpoint(*tm)).count() >= majority(tms.len())
    }

    /// A partition gets new voters only while none of its logs is open, and a quorum of them has all that is sealed.
    fn see_membership(&mut self, table: &LeaseTable, coverage: &mut Coverage) {
        let after = table.membership();
        if self.membership.as_ref().is_some_and(|known| known.number() == after.number()) {
            return;
        }
        self.partitions = Partitions::under(self.partitions.placement().clone(), after);
        let Some(before) = self.membership.replace(after.clone()) else { return };
        let Some(change) =
            before.change().filter(|it| after.change().is_none_or(|now| now.began != it.began))
        else {
            return;
        };
        let has_ended = !before.voters(change.group).eq(after.voters(change.group));
        let partition = match change.group {
            _ if !has_ended => return coverage.hit(RarePath::ChangeCalledOff),
            Group::Lms => return coverage.hit(RarePath::LmsChange),
            Group::Tms(partition) => partition,
        };
        coverage.hit(if change.adds.is_some() { RarePath::TmJoins } else { RarePath::TmLeaves });
        let voters = Vec::from_iter(self.partitions.members(partition));
        for (tm, Position { generation, length, .. }) in table.view(voters[0]).frontier.iter() {
            let end = (LogId { tm, generation }, length);
            assert!(
                length == 0 || self.is_on_quorum_of(&voters, &end),
                "the new voters {voters:?} lack {end:?}"
            );
        }
    }

    /// Whether some TM has answered that `id` committed, whether or not its client heard.
    pub(crate) fn has_committed(&self, id: TransactionId) -> bool {
        self.acknowledged.get(&id).is_some_and(|it| matches!(it.outcome, Outcome::Committed { .. }))
    }

    pub(crate) fn is_durable(&self, id: TransactionId) -> bool {
        self.places.get(&id).is_some_and(|places| places.iter().any(|it| self.is_on_quorum(it)))
    }

    /// A write is acknowledged only from a quorum's disks, and always with the same outcome.
    pub(crate) fn see_acknowledgement(&mut self, id: TransactionId, response: &Arc<Response>) {
        if let Outcome::Aborted { cause: AbortCause::IdReused, .. } = response.outcome {
            let is_reused = [id.client, !id.client]
                .iter()
                .any(|&client| self.reused.contains_key(&TransactionId { client, ..id }));
            assert!(is_reused, "{id} was refused as reused, but has only one request");
            return self.see_refusal(id);
        }
        assert!(self.is_durable(id), "{id} was acknowledged before a quorum had it on disk");
        let first = self.acknowledged.entry(id).or_insert_with(|| response.clone());
        assert_eq!(first, response, "a retry of {id} got another outcome");
    }

    /// A seal promises no entry that is not on a quorum's disks.
    pub(crate) fn see_decision(&mut self, table: &LeaseTable, coverage: &mut Coverage) {
        self.see_membership(table, coverage);
        for tm in (0..).map(TmId).take(self.partitions.tm_count()) {
            let (state, Position { generation, length, .. }) = (table.log(tm), table.frontier().get(tm));
            let (log, end) = (LogId { tm, generation: state.generation }, (LogId { tm, generation }, length));
            assert!(
                length == 0 || self.is_on_quorum(&end),
                "the lease table's frontier has {end:?}, but no quorum"
            );
            let voters = Vec::from_iter(self.partitions.members(self.partitions.of_tm(tm)));
            let replicas = self.replicas.entry(log).or_insert_with(|| voters.clone());
            assert!(state.sealed || *replicas == voters, "{log:?} is open while its replicas change");
            if state.sealed && !self.seals.contains_key(&log) {
                self.seals.insert(log, if generation == log.generation { length } else { 0 });
                if self.entries.contains_key(&(log, length + 1)) {
                    coverage.hit(RarePath::SealDropsEntries);
                }
            }
        }
    }

    /// A TM whose log is not sealed uses only the leases that the table gives it, so no key has two.
    pub(crate) fn check_leases(&self, node: &Node, table: &LeaseTable) {
        let Some(log) = node.log().filter(|log| !self.seals.contains_key(log)) else { return };
        for key in node.leases() {
            let holder = table.holder_in(self.partitions.of_tm(log.tm), key);
            assert_eq!(holder, Some(log.tm), "{log:?} can use {key:?}, which the table gives to {holder:?}");
        }
        for range in node.range_leases() {
            assert!(
                table.holds_range(log.tm, &range),
                "{log:?} can use {range:?}, which the table does not give it"
            );
        }
    }

    /// Replicas that have applied the same entries have the same store, at whatever times they had.
    pub(crate) fn check_store(&mut self, tm: TmId, store: &Store) {
        let (digest, partition) = ((store.digest(), store.size_bytes()), self.partitions.of_tm(tm));
        let stray = store.items().find(|(key, _)| self.partitions.placement().of_key(key) != partition);
        assert_eq!(stray, None, "{tm:?} stores a key of another partition");
        let first = *self.digests.entry(store.applied().clone()).or_insert(digest);
        assert_eq!(first, digest, "{tm:?} differs from another replica at {:?}", store.applied());
        for (writer, Position { generation, length, .. }) in
            store.applied().iter().filter(|(_, it)| it.length > 0)
        {
            let place = (LogId { tm: writer, generation }, length);
            let is_past_seal = self.seals.get(&place.0).is_some_and(|end| length > *end);
            assert!(
                self.is_on_quorum(&place) && !is_past_seal,
                "{tm:?} applied {place:?}, which is not final"
            );
        }
    }

    /// A store has the retry record of every transaction that it has applied, unless its floor covers the id, and has no
    /// other records. Replicas drop records at different times, so their records are compared with the logs and not with
    /// each other. That takes long, and is done only for a store that came from a checkpoint, and at the end.
    pub(crate) fn check_records(&self, tm: TmId, store: &Store) {
        let mut applied_count = BTreeMap::<TransactionId, usize>::new();
        for ((log, length), (entry, _)) in &self.entries {
            let end = store.applied().get(log.tm);
            let is_applied = *length <= end.length
                && log.generation <= end.generation
                && self.seals.get(log).is_none_or(|sealed| length <= sealed);
            for (id, logged) in records_of(entry) {
                let is_kept = |kept: &RetryRecord| {
                    kept.fingerprint() == logged.fingerprint() && (kept.is_forgotten() || *kept == logged)
                };
                let has_record = is_applied && store.records_under(id).iter().any(is_kept);
                assert!(
                    has_record || !is_applied || Some(id) <= store.floor(),
                    "{tm:?} has lost the record of {id}"
                );
                *applied_count.entry(id).or_default() += usize::from(has_record);
            }
        }
        for (id, count) in applied_count {
            assert!(
                store.records_under(id).len() <= count,
                "{tm:?} has a record of {id} that it has not applied"
            );
        }
    }

    /// Whether `place` is final, with `applied` as the end of every log that is not sealed.
    /// The entries of `tm` that `sender` hands on as decided must be.
    pub(crate) fn check_decided(&self, sender: TmId, tm: TmId, batch: &EntryBatch) {
        for (length, entry) in (batch.previous.length + 1..).zip(&batch.entries) {
            let place = (log_of(tm, entry), length);
            let is_past_seal = self.seals.get(&place.0).is_some_and(|end| length > *end);
            assert!(
                self.is_on_quorum(&place) && !is_past_seal,
                "{sender:?} serves {place:?}, which is not final"
            );
        }
    }

    /// Every entry that was ever written.
    pub(super) fn entries(&self) -> impl Iterator<Item = (Place, &Entry)> {
        self.entries.iter().map(|(place, (entry, _))| (*place, &**entry))
    }

    /// Each transaction that was acknowledged, with the places where it was logged.
    pub(super) fn acknowledged(&self) -> impl Iterator<Item = (TransactionId, &[Place])> {
        self.acknowledged.keys().map(|id| (*id, &self.places[id][..]))
    }

    fn is_final(&self, (log, length): &Place, applied: &Frontier) -> bool {
        *length <= self.seals.get(log).copied().unwrap_or_else(|| applied.get(log.tm).length)
    }

    /// Each entry that is final, with its writer and the time of its first write.
    pub(crate) fn final_entries(&self, applied: &Frontier) -> impl Iterator<Item = (TmId, Duration, &Entry)> {
        let entries = self.entries.iter().filter(|(place, _)| self.is_final(place, applied));
        entries.map(|(place, (entry, _))| (place.0.tm, self.written_at[place], &**entry))
    }

    /// The outcome of `id` at each of its places that is final.
    pub(crate) fn final_outcomes(
        &self,
        id: TransactionId,
        applied: &Frontier,
    ) -> impl Iterator<Item = Arc<Response>> {
        let places = self.places.get(&id).into_iter().flatten().filter(|place| self.is_final(place, applied));
        let entries = places.map(|place| &self.entries[place].0);
        entries.filter_map(move |entry| {
            let (id, record) =
                records_of(entry).find(|(other, it)| self.name_of(*other, || it.fingerprint()) == id)?;
            Some(record.response(id))
        })
    }

    /// No transaction took effect twice, and each acknowledged one did once, as its client heard.
    pub(crate) fn check_end(&self, applied: &Frontier) {
        for &id in self.places.keys() {
            let outcomes: Vec<Arc<Response>> = self.final_outcomes(id, applied).collect();
            assert!(outcomes.len() <= 1, "{id} took effect {} times", outcomes.len());
            assert!(
                outcomes.is_empty() || !self.refused.contains(&id),
                "{id} was refused, and ran all the same"
            );
            if let Some(heard) = self.acknowledged.get(&id) {
                assert!(!outcomes.is_empty(), "{id} was acknowledged, and then lost");
                assert_eq!(&outcomes[0], heard, "{id} took effect with another outcome");
            }
        }
    }
}
