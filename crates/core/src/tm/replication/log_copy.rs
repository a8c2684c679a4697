//! One replica's copy of one TM's logs.
//!
//! The copy has no gaps, and its generations never go down. All its entries are decided except, perhaps, a
//! tail in its last generation: a log opens only once its predecessor is sealed, so an entry of a later
//! generation proves that everything before it is final.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::tm::format::{Entry, EntryBatch};
use crate::{Generation, Position};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct LogCopy {
    /// What came before `entries`. Those entries are applied, and live on in the store alone.
    start: Position,
    /// Each entry, with a running total of bytes that includes it.
    entries: VecDeque<(Arc<Entry>, usize)>,
    /// The running total at `start`.
    start_bytes: usize,
    /// The length up to which entries are known to be committed or sealed.
    decided: u64,
    fenced: Generation,
}

/// A batch did not follow on from the entries held.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Mismatch;

impl LogCopy {
    pub(crate) fn start(&self) -> Position {
        self.start
    }

    pub(crate) fn length(&self) -> u64 {
        self.start.length + self.entries.len() as u64
    }

    pub(crate) fn last(&self) -> Position {
        self.position(self.length())
    }

    pub(crate) fn decided(&self) -> Position {
        self.position(self.decided)
    }

    /// The entry that brings the copy to `length`, which must lie in `start + 1..=length()`.
    pub(crate) fn entry(&self, length: u64) -> &Arc<Entry> {
        &self.slot(length).0
    }

    fn slot(&self, length: u64) -> &(Arc<Entry>, usize) {
        &self.entries[(length - self.start.length - 1) as usize]
    }

    /// The position at `length`, which must lie in `start..=length()`.
    pub(crate) fn position(&self, length: u64) -> Position {
        match length == self.start.length {
            true => self.start,
            false => self.entry(length).position(length),
        }
    }

    /// The bytes of the entries held between two lengths.
    pub(crate) fn bytes_between(&self, from: u64, to: u64) -> usize {
        let total = |length: u64| match length.min(self.length()) {
            length if length <= self.start.length => self.start_bytes,
            length => self.slot(length).1,
        };
        total(to).saturating_sub(total(from))
    }

    /// Whether the copy has `position`, or is decided that far and so has whatever belongs there.
    pub(crate) fn holds(&self, position: Position) -> bool {
        position.length <= self.decided
            || (position.length <= self.length() && self.position(position.length) == position)
    }

    /// The last entry held of the log `generation`. A copy that has gone on to a later log answers `None`,
    /// which misleads nobody: that log's seal is already decided.
    pub(crate) fn end_of(&self, generation: Generation) -> Option<Position> {
        Some(self.last()).filter(|last| last.generation == generation)
    }

    /// The length after which a sender of the log `generation` should go on.
    pub(crate) fn resume_length(&self, generation: Generation) -> u64 {
        self.end_of(generation).map_or(self.decided, |end| end.length)
    }

    /// The latest generation whose writer is refused. All earlier ones are too.
    pub(crate) fn fenced(&self) -> Generation {
        self.fenced.max(Generation(self.last().generation.0.saturating_sub(1)))
    }

    pub(super) fn fence(&mut self, generation: Generation) {
        self.fenced = self.fenced.max(generation);
    }

    /// Takes note that `position` is decided. A tail of an earlier generation stays in doubt, since this
    /// does not say where that log was sealed.
    pub(crate) fn learn(&mut self, position: Position) {
        if position.generation == self.last().generation {
            self.decided = self.decided.max(position.length.min(self.length()));
        }
    }

    /// Adds what is new in `batch`, and returns that part.
    pub(super) fn accept(&mut self, batch: &EntryBatch) -> Result<Option<EntryBatch>, Mismatch> {
        if !self.holds(batch.previous) {
            return Err(Mismatch);
        }
        let positions = (batch.previous.length + 1..).zip(&batch.entries);
        let held = positions.take_while(|&(length, entry)| self.holds(entry.position(length))).count();
        let Some(first) = batch.entries.get(held) else {
            self.learn(batch.decided);
            return Ok(None);
        };
        // The batch lies past its log's seal, and a later log has taken its place.
        if first.generation < self.last().generation {
            return Err(Mismatch);
        }
        // Whatever is dropped here is of an earlier generation than `first`, so it lies past a seal.
        let previous = self.position(batch.previous.length + held as u64);
        self.entries.truncate((previous.length - self.start.length) as usize);
        let entries = batch.entries[held..].to_vec();
        for entry in &entries {
            if entry.generation > self.last().generation {
                self.decided = self.length();
            }
            let total = self.entries.back().map_or(self.start_bytes, |(_, total)| *total);
            self.entries.push_back((entry.clone(), total + entry.footprint_bytes()));
        }
        self.learn(batch.decided);
        Ok(Some(EntryBatch { previous, entries, decided: self.decided() }))
    }

    /// The entries after the length `from` and up to `to`, cut once they reach `budget_bytes`. `from` must
    /// lie in `start..=length()`.
    pub(crate) fn batch(&self, from: u64, to: u64, budget_bytes: usize) -> EntryBatch {
        let entries: Vec<_> = (from + 1..=to.min(self.length()))
            .take_while(|length| self.bytes_between(from, length - 1) < budget_bytes.max(1))
            .map(|length| self.entry(length).clone())
            .collect();
        // A position in a later log would not tell the receiver that these entries are decided.
        let decided = self.position(self.decided.min(from + entries.len() as u64));
        EntryBatch { previous: self.position(from), entries, decided }
    }

    /// Drops the oldest entries, but for `keep_bytes` of those up to `applied`. It rounds up to a whole entry, or a
    /// replica that lacks one large entry would need a checkpoint as soon as the others have applied it.
    pub(super) fn trim(&mut self, applied: u64, keep_bytes: usize) {
        while self.start.length < applied && self.bytes_between(self.start.length + 1, applied) >= keep_bytes
        {
            self.start = self.position(self.start.length + 1);
            (_, self.start_bytes) = self.entries.pop_front().expect("bytes were counted");
        }
    }

    /// Takes note that the store has everything up to `position`. The fence stays, and so do the entries
    /// that follow on from there, which were acknowledged.
    pub(super) fn skip_to(&mut self, position: Position) {
        if self.holds(position) {
            self.decided = self.decided.max(position.length);
        } else {
            *self =
                LogCopy { start: position, decided: position.length, fenced: self.fenced, ..Self::default() };
        }
    }
}
