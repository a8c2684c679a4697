//! What a salvage has done, and what its backup may lack.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::Path;

use dadtkv_core::membership::Group;
use dadtkv_core::tm::salvage::Salvaged;
use dadtkv_core::{PartitionId, ServerId, majority};
use dadtkv_transport::Roster;
use serde::Serialize;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Report {
    file: String,
    key_count: u64,
    /// Whether the backup has every acknowledged write, and no part of a transaction without the rest.
    complete: bool,
    partitions: Vec<Partition>,
    pub(super) warnings: Vec<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Partition {
    name: Option<String>,
    /// The TMs whose directories were used.
    sources: Vec<String>,
    has_quorum: bool,
    key_count: usize,
    kept_entries: u64,
    dropped_entries: u64,
    missing_entries: u64,
    committed_intents: u64,
    dropped_intents: u64,
}

impl Report {
    /// Of the directories that were `used`, only those that are `whole` count toward a quorum.
    pub(super) fn new(
        (file, key_count): (&Path, u64),
        (roster, records_seals): (&Roster, bool),
        (used, whole): (&BTreeSet<ServerId>, &BTreeSet<ServerId>),
        salvaged: &BTreeMap<PartitionId, Salvaged>,
        mut warnings: Vec<String>,
    ) -> Self {
        let (membership, placement, nothing) =
            (roster.membership(), roster.founding().placement().clone(), Salvaged::default());
        let (mut partitions, unrelated_count) = (Vec::new(), warnings.len());
        for id in placement.ids() {
            let (group, found) = (Group::Tms(id), salvaged.get(&id).unwrap_or(&nothing));
            let count =
                |voters: &[ServerId]| (voters.iter().filter(|it| whole.contains(it)).count(), voters.len());
            // A change that was under way may have ended without these directories hearing of it.
            let counts =
                [count(&Vec::from_iter(membership.voters(group))), count(&membership.next_voters(group))];
            let shortfall = counts.into_iter().find(|&(given, all)| given < majority(all));
            let sources = used.iter().filter(|&&it| membership.group(it) == Some(group));
            let partition = Partition {
                name: Some(placement.name(id).to_owned()).filter(|name| !name.is_empty()),
                sources: sources.map(|&it| roster.name(it).to_owned()).collect(),
                has_quorum: shortfall.is_none(),
                key_count: found.items().count(),
                kept_entries: found.kept_entries,
                dropped_entries: found.dropped_entries + found.conflicting_entries,
                missing_entries: found.missing_entries,
                committed_intents: found.committed_intents,
                dropped_intents: found.dropped_intents,
            };
            let title = partition.title();
            match shortfall {
                _ if partition.sources.is_empty() => warnings.push(format!("{title} has no directory here, so all its keys are missing")),
                Some((given, all)) => warnings.push(format!(
                    "{title} has the directories of {given} of its {all} TMs here, which is no quorum, so acknowledged writes \
                     may be missing, and writes that were never acknowledged may be there"
                )),
                None => {}
            }
            if let count @ 1.. = found.missing_entries {
                warnings.push(format!("{title} is missing {count} entries that are known to have committed"));
            }
            if let count @ 1.. =
                found.conflicting_entries + if records_seals { 0 } else { found.fenced_entries }
            {
                warnings.push(format!(
                    "{title} has {count} undecided entries that a seal may have dropped, which format level 1 does not record, so \
                     acknowledged writes may be missing or undone"
                ));
            }
            if found.store.is_restoring() {
                warnings.push(format!("{title} was being restored, so it has only a part of that backup"));
            }
            partitions.push(partition);
        }
        let complete = warnings.len() == unrelated_count;
        if !complete && partitions.len() > 1 {
            warnings.push(
                "a transaction across partitions may be torn, with its writes in only some of them".into(),
            );
        }
        Report { file: file.display().to_string(), key_count, complete, partitions, warnings }
    }
}

impl Partition {
    fn title(&self) -> String {
        self.name.as_ref().map_or("the cluster".into(), |name| format!("partition {}", name.escape_debug()))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for partition in self.partitions.iter().filter(|it| !it.sources.is_empty()) {
            let Partition {
                key_count,
                kept_entries,
                dropped_entries,
                committed_intents,
                dropped_intents,
                ..
            } = partition;
            let prefix = partition.name.as_ref().map(|_| partition.title() + ": ").unwrap_or_default();
            writeln!(
                f,
                "{prefix}{key_count} keys from {}; undecided entries: {kept_entries} kept, {dropped_entries} left out; \
                 intents: {committed_intents} committed, {dropped_intents} dropped",
                partition.sources.join(", ")
            )?;
        }
        let verdict = if self.complete { ", with every acknowledged write" } else { "" };
        write!(f, "{} keys saved in {}{verdict}", self.key_count, self.file)
    }
}
