//! What this TM has executed in its present log and not yet applied: the open entry, and the overlay.

use std::collections::VecDeque;

use super::overlay::Overlay;
use super::read_sets::ReadSets;
use crate::tm::format::{
    ClaimUpdate, Decision, Entry, Executed, MemberWrites, TwoPhaseChange, TwoPhaseKey, TwoPhaseRecord,
};
use crate::tm::state::{Applied, Store};
use crate::watch::{Place, Places};
use crate::{Frontier, LogId, Position, Version};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Uncommitted {
    log: LogId,
    overlay: Overlay,
    /// Every write passes through here, and ends the read sets that it changes.
    pub(crate) read_sets: ReadSets,
    /// This log's Lamport clock: the greatest version that it has given out, or has been told to pass.
    version: Version,
    /// The length of the TM's logs up to the last entry closed.
    closed_length: u64,
    open: OpenEntry,
    /// The length and the bytes of each closed entry that is not yet applied.
    unapplied: VecDeque<(u64, usize)>,
    unapplied_bytes: usize,
}

/// The contents of the next entry.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct OpenEntry {
    transactions: Vec<Executed>,
    claims: Vec<ClaimUpdate>,
    two_phase: Vec<TwoPhaseChange>,
    size_bytes: usize,
    /// How many of those bytes are for claims.
    claim_bytes: usize,
    /// How many transactions take effect with the entry.
    commit_count: u32,
}

impl Uncommitted {
    /// Starts `log` after `base`, the sealed end of the TM's earlier logs.
    pub(crate) fn new(log: LogId, base: Position) -> Self {
        let (overlay, read_sets, open, unapplied) = Default::default();
        Uncommitted {
            log,
            overlay,
            read_sets,
            version: base.version,
            closed_length: base.length,
            open,
            unapplied,
            unapplied_bytes: 0,
        }
    }

    pub(crate) fn log(&self) -> LogId {
        self.log
    }

    pub(crate) fn overlay(&self) -> &Overlay {
        &self.overlay
    }

    /// The length that the TM's logs will have with the open entry.
    pub(crate) fn open_length(&self) -> u64 {
        self.closed_length + 1
    }

    /// The length that includes every transaction executed so far.
    pub(crate) fn executed_length(&self) -> u64 {
        self.closed_length + u64::from(self.open.size_bytes > 0)
    }

    /// The places of all that `store` and the overlay have. They are final once this log is committed up to the length that
    /// comes with them.
    pub(super) fn places(&self, store: &Store) -> (Places, u64) {
        let mut places = Places::from(store.applied());
        places.advance(self.log.tm, Place::new(self.closed_length, self.open.commit_count));
        (places, self.closed_length + u64::from(self.open.commit_count > 0))
    }

    pub(crate) fn open_bytes(&self) -> usize {
        self.open.size_bytes
    }

    /// Whether the open entry has nothing but changes to claims, which no answer waits for.
    pub(crate) fn has_only_claims(&self) -> bool {
        self.open.size_bytes == self.open.claim_bytes
    }

    pub(crate) fn unapplied_bytes(&self) -> usize {
        self.unapplied_bytes
    }

    /// The greatest version that this TM has written or applied.
    pub(crate) fn latest_version(&self, store: &Store) -> Version {
        self.version.max(store.applied().version())
    }

    /// The version that the next write gets.
    pub(crate) fn next_version(&self, store: &Store) -> Version {
        Version(self.latest_version(store).0 + 1)
    }

    /// Moves the Lamport clock up to `version`, so that every later write has a greater one.
    pub(crate) fn pass_version(&mut self, version: Version) {
        self.version = self.version.max(version);
    }

    pub(super) fn log_transaction(&mut self, store: &Store, executed: Executed) {
        self.read_sets.handle_change(executed.writes.iter().map(|(key, _)| key), executed.range_deletes());
        self.overlay.insert(store, &executed, self.open_length());
        self.open.size_bytes += executed.footprint_bytes();
        self.open.commit_count += u32::from(executed.committed().is_some());
        self.open.transactions.push(executed);
    }

    pub(super) fn log_claims(&mut self, update: ClaimUpdate) {
        self.open.size_bytes += update.footprint_bytes();
        self.open.claim_bytes += update.footprint_bytes();
        self.open.claims.push(update);
    }

    /// Logs a change to the two-phase table, and returns its version.
    pub(crate) fn log_two_phase(
        &mut self,
        store: &Store,
        key: TwoPhaseKey,
        record: Option<TwoPhaseRecord>,
        commit: Option<(Decision, Option<Vec<MemberWrites>>)>,
    ) -> Version {
        if let Some(TwoPhaseRecord::Intent(intent)) = &record {
            self.read_sets.handle_change(intent.written_keys(), intent.range_deletes());
        }
        let (commit, group) = commit.unzip();
        self.version = self.next_version(store);
        let change = TwoPhaseChange {
            place: self.open.transactions.len() as u32,
            version: self.version,
            key,
            record,
            commit,
            group: group.flatten(),
        };
        self.open.commit_count +=
            self.overlay.insert_two_phase(store, self.log.tm, &change, self.open_length());
        self.open.size_bytes += change.footprint_bytes();
        self.open.two_phase.push(change);
        self.version
    }

    /// Counts `size_bytes` toward the open entry, which is then closed even if it stays empty.
    pub(crate) fn reserve(&mut self, size_bytes: usize) {
        self.open.size_bytes += size_bytes;
    }

    /// Ends the open entry. `after` is what this TM has applied, and `time_ns` its quorum time.
    pub(crate) fn close_entry(&mut self, after: Frontier, time_ns: Option<u64>) -> Entry {
        let OpenEntry { transactions, claims, two_phase, size_bytes, .. } = std::mem::take(&mut self.open);
        self.closed_length += 1;
        self.unapplied.push_back((self.closed_length, size_bytes));
        self.unapplied_bytes += size_bytes;
        let version = self.version.max(after.version());
        Entry {
            generation: self.log.generation,
            after,
            transactions,
            version,
            claims,
            two_phase,
            time_ns,
            seals: None,
        }
    }

    /// Forgets what `store` has taken over with `applied`.
    pub(crate) fn handle_applied(&mut self, store: &Store, applied: &Applied) {
        let length = match applied {
            Applied::Entry(changes) if changes.writer != self.log.tm => return,
            Applied::Entry(changes) => {
                self.overlay.remove(changes);
                changes.length
            }
            Applied::Reset => {
                let length = store.applied().get(self.log.tm).length;
                self.overlay.remove_up_to(length);
                length
            }
        };
        while let Some((_, size_bytes)) = self.unapplied.pop_front_if(|(entry, _)| *entry <= length) {
            self.unapplied_bytes -= size_bytes;
        }
    }
}
