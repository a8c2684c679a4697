//! Salvages the disks of a world as they are, and checks the result against all that was ever written.

use std::collections::{BTreeMap, BTreeSet};

use dadtkv_core::membership::Group;
use dadtkv_core::tm::format::{Entry, TwoPhaseRecord};
use dadtkv_core::tm::salvage::{Salvage, Salvaged};
use dadtkv_core::{Frontier, Key, Outcome, PartitionId, ServerId, TmId, Version, level, majority};
use dadtkv_storage::simulation::MemoryDisk;
use dadtkv_storage::{Directory, Journal, Recovered};
use rand::seq::IteratorRandom;

use super::World;
use super::auditor::Place;
use crate::RarePath;

type Results = BTreeMap<PartitionId, Salvaged>;

impl World {
    /// Salvages a quorum of each partition, and then one TM of each. A world that has been at format level 1 only has to get
    /// through that.
    pub(crate) fn check_salvage(&mut self, has_been_at_first_level: bool) {
        let (membership, mut quorums, mut singles) =
            (self.table().membership().clone(), Vec::new(), Vec::new());
        for partition in self.partitions().placement().ids() {
            let voters = Vec::from_iter(membership.voters(Group::Tms(partition)));
            let whole =
                voters.iter().filter(|it| !self.wiped.contains(it)).filter_map(|it| ServerId::tm(*it));
            quorums.extend(whole.clone().sample(&mut self.env.rng, majority(voters.len())));
            singles.extend(whole.choose(&mut self.env.rng));
        }
        self.env.note(format_args!("salvaging {quorums:?}, and then {singles:?}"));
        let [of_quorums, of_singles] = [quorums, singles].map(|tms| self.salvage(&tms));
        for Salvaged { kept_entries, dropped_entries, committed_intents, .. } in of_quorums.values() {
            let paths = [
                RarePath::SalvageKeepsEntries,
                RarePath::SalvageDropsEntries,
                RarePath::SalvageCommitsIntent,
            ];
            let taken = paths.into_iter().zip([kept_entries, dropped_entries, committed_intents]);
            taken.filter(|(_, count)| **count > 0).for_each(|(path, _)| self.env.coverage.hit(path));
        }
        if !has_been_at_first_level {
            self.check_serial_order(&of_singles);
            self.check_serial_order(&of_quorums);
            self.check_nothing_lost(&of_quorums);
        }
    }

    fn salvage(&self, tms: &[TmId]) -> Results {
        let mut salvage = Salvage::new(self.partitions().placement().clone());
        for &tm in tms {
            // To open the disk itself would end the TM's process.
            let (copy, mut survivor) = (MemoryDisk::new(0), salvage.survivor(self.partitions().of_tm(tm)));
            self.tms[tm.index()]
                .disk
                .files()
                .iter()
                .for_each(|(name, bytes)| copy.replace_file(name, Some(bytes)));
            let read = Journal::read(&Directory::in_memory(copy), |recovered| {
                let (Recovered::CheckpointChunk(bytes) | Recovered::Record(bytes)) = recovered;
                Ok(survivor.push(level::decode(bytes)?.0)?)
            });
            read.unwrap_or_else(|error| panic!("the disk of {tm:?} cannot be salvaged: {error}"));
            salvage.add(survivor);
        }
        salvage.finish()
    }

    /// The entries that `results` were made of. Of two at one length, only that of the later log can have been kept.
    fn kept(&self, results: &Results) -> BTreeMap<(TmId, u64), (Place, &Entry)> {
        let mut applied = Frontier::default();
        results.values().for_each(|salvaged| applied.merge(salvaged.store.applied()));
        let is_within = |((log, length), _): &(Place, &Entry)| {
            *length <= applied.get(log.tm).length && log.generation <= applied.get(log.tm).generation
        };
        let entries = self.env.auditor.entries().filter(is_within);
        entries.map(|(place @ (log, length), entry)| ((log.tm, length), (place, entry))).collect()
    }

    /// Of two kept entries that write one key, one has seen the other.
    fn check_serial_order(&self, results: &Results) {
        assert!(results.values().all(|it| it.conflicting_entries == 0), "a salvage knew nothing of a seal");
        let mut writers = BTreeMap::<&Key, Vec<(Version, Place, &Entry)>>::new();
        for (place, entry) in self.kept(results).into_values() {
            let keys =
                BTreeSet::from_iter(entry.transactions.iter().flat_map(|it| &it.writes).map(|(key, _)| key));
            keys.into_iter()
                .for_each(|key| writers.entry(key).or_default().push((entry.version, place, entry)));
        }
        for (key, mut writers) in writers {
            writers.sort_by_key(|(version, place, _)| (*version, *place));
            for [(_, (log, length), _), (_, place, later)] in writers.array_windows() {
                let has_seen = log.tm == place.0.tm || later.after.get(log.tm).length >= *length;
                assert!(
                    has_seen,
                    "a salvage has kept {:?} and {place:?}, which both write {key:?}",
                    (log, length)
                );
            }
        }
    }

    /// Every acknowledged transaction was kept, and every kept decision to commit has taken effect everywhere.
    fn check_nothing_lost(&self, results: &Results) {
        let kept = self.kept(results);
        for (id, places) in self.env.auditor.acknowledged() {
            let is_kept = |place @ (log, length): &Place| {
                kept.get(&(log.tm, *length)).is_some_and(|(it, _)| it == place)
            };
            assert!(places.iter().any(is_kept), "a salvage of a quorum has lost {id}");
        }
        let records = || {
            kept.values()
                .flat_map(|(_, entry)| &entry.two_phase)
                .filter_map(|change| Some((change.version, change.record.as_ref()?)))
        };
        let check = |key: &Key, version: Version| {
            let item = results[&self.partitions().placement().of_key(key)].store.get(key);
            assert!(
                item.is_none_or(|item| item.version >= version),
                "a salvage has torn the commit that writes {key:?}"
            );
        };
        let mut commits = BTreeMap::new();
        for (_, record) in records() {
            if let TwoPhaseRecord::Decided(decided) = record
                && let Outcome::Committed { as_of, .. } = decided.outcome.outcome
            {
                commits.insert(decided.attempt, as_of);
                let members = decided.group.iter().flatten();
                members
                    .for_each(|member| member.writes.iter().for_each(|(key, _)| check(key, member.version)));
            }
        }
        for (voted_at, record) in records() {
            if let TwoPhaseRecord::Intent(intent) = record
                && let Some(as_of) = commits.get(&intent.attempt).filter(|as_of| voted_at <= **as_of)
            {
                intent.writes.iter().for_each(|(key, _)| check(key, Version(as_of.0 + 1)));
            }
        }
    }
}
