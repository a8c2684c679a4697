//! The answer to a pull whose entries are only in the journal. The driver reads the records, on any thread.

use std::ops::Range;

use crate::TmId;
use crate::tm::format::{DiskRecord, EntryBatch, PeerAnswer, PeerMessage};

/// Turns some records of this TM's journal into a message for a peer that is catching up.
#[derive(Clone, Debug)]
pub struct JournalRead {
    to: TmId,
    /// Consecutive records, each range with how far the entries of each TM in it count.
    stretches: Vec<(Range<u64>, Vec<u64>)>,
    /// For each TM, the length that the peer holds and the length that is decided here.
    wanted: Vec<(TmId, Range<u64>)>,
    batches: Vec<(TmId, EntryBatch)>,
}

impl JournalRead {
    /// `stretches` must not be empty. `batches` are of the TMs that are not `wanted`.
    pub(crate) fn new(
        to: TmId,
        stretches: Vec<(Range<u64>, Vec<u64>)>,
        wanted: Vec<(TmId, Range<u64>)>,
        batches: Vec<(TmId, EntryBatch)>,
    ) -> Self {
        JournalRead { to, stretches, wanted, batches }
    }

    /// The peer that the answer is for.
    pub fn to(&self) -> TmId {
        self.to
    }

    /// The numbers of the records to read. The records that the TM has recovered from its log, and then those that it has
    /// written, count from 0.
    pub fn records(&self) -> Range<u64> {
        self.stretches[0].0.start..self.stretches[self.stretches.len() - 1].0.end
    }

    /// Takes the next of the [records](Self::records). Those that are not yet on disk may be left out.
    pub fn push(&mut self, number: u64, record: DiskRecord) {
        let DiskRecord::Entries(tm, EntryBatch { previous, entries, .. }) = record else { return };
        let Some((_, wanted)) = self.wanted.iter_mut().find(|(other, _)| *other == tm) else { return };
        let (_, ends) = &self.stretches[self.stretches.partition_point(|(records, _)| records.end <= number)];
        let (end, mut previous) = (wanted.end.min(ends.get(tm.index()).copied().unwrap_or(0)), previous);
        for (length, entry) in (previous.length + 1..=end).zip(entries) {
            let position = entry.position(length);
            if length == wanted.start + 1 {
                wanted.start = length;
                match self.batches.iter_mut().find(|(other, _)| *other == tm) {
                    Some((_, batch)) => {
                        batch.entries.push(entry);
                        batch.decided = position;
                    }
                    None => self
                        .batches
                        .push((tm, EntryBatch { previous, entries: vec![entry], decided: position })),
                }
            }
            previous = position;
        }
    }

    /// The message for the peer. If the records were not `kept` or could not be read, the peer takes a checkpoint.
    pub fn into_answer(self, kept: bool) -> PeerMessage {
        PeerMessage::Answer(PeerAnswer::Pulled { batches: self.batches, gone: !kept })
    }
}
