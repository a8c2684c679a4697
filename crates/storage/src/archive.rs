//! The records that can be read back while a journal is open.
//!
//! Records are numbered from 0, beginning with the first that recovery visited. The archive remembers where they lie, in
//! pieces of a few hundred kilobytes. It has them until its owner lets them go, even once a checkpoint stands for them. The
//! archive lives only in memory, and the next recovery removes the segments that a checkpoint covers.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::{Directory, Error, checkpoint, frame, segment};

/// A handle on the records of one open journal, for any thread.
#[derive(Clone, Debug)]
pub struct Archive {
    directory: Directory,
    state: Arc<Mutex<State>>,
}

#[derive(Debug, Default)]
struct State {
    pieces: VecDeque<Piece>,
    appended: u64,
    flushed: u64,
    /// The first record that the owner wants kept. Without one, a checkpoint takes the records that it stands for.
    kept_from: Option<u64>,
    /// The segment that follows the latest durable checkpoint.
    first_needed: u64,
    /// No segment before this one is left.
    first_present: u64,
}

/// Consecutive records of one segment.
#[derive(Clone, Debug)]
struct Piece {
    records: Range<u64>,
    segment: u64,
    bytes: Range<u64>,
}

impl Archive {
    pub(crate) fn new(directory: &Directory) -> Self {
        Archive { directory: directory.clone(), state: Arc::default() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes note that the next record lies at `bytes` of `segment`.
    pub(crate) fn handle_appended(&self, segment: u64, bytes: Range<u64>) {
        let (mut state, piece_bytes) = (self.state(), self.directory.segment_sizes().fill_bytes);
        let number = state.appended;
        state.appended += 1;
        match state.pieces.back_mut() {
            Some(last) if last.segment == segment && last.bytes.end - last.bytes.start < piece_bytes => {
                (last.records.end, last.bytes.end) = (number + 1, bytes.end);
            }
            _ => state.pieces.push_back(Piece { records: number..number + 1, segment, bytes }),
        }
    }

    pub(crate) fn handle_flushed(&self) {
        let mut state = self.state();
        state.flushed = state.appended;
    }

    /// Takes note that a durable checkpoint stands for every segment before `next_segment`.
    pub(crate) fn handle_checkpoint(&self, next_segment: u64) -> Result<(), Error> {
        self.state().first_needed = next_segment;
        self.remove_unwanted()
    }

    /// Keeps the records from `first` on, and lets the earlier ones go. This does no I/O. It returns whether
    /// [`remove_unwanted`](Self::remove_unwanted) would now remove a file.
    pub fn keep_from(&self, first: u64) -> bool {
        let mut state = self.state();
        state.kept_from = Some(first);
        state.first_wanted() > state.first_present
    }

    /// Removes the segments that neither a recovery nor the owner needs.
    pub fn remove_unwanted(&self) -> Result<(), Error> {
        let first = {
            let mut state = self.state();
            let first = state.first_wanted();
            while state.pieces.pop_front_if(|piece| piece.segment < first).is_some() {}
            state.first_present = first;
            first
        };
        checkpoint::remove_segments_before(&self.directory, first)
    }

    /// Visits as many of `records` as are flushed, in order and each with its number. Returns false if they are no longer kept.
    pub fn read(&self, records: Range<u64>, mut visit: impl FnMut(u64, &[u8])) -> Result<bool, Error> {
        let (pieces, end) = {
            let state = self.state();
            if state.pieces.front().map_or(state.appended, |piece| piece.records.start) > records.start {
                return Ok(false);
            }
            let (first, end) = (state.first_piece_with(records.start), records.end.min(state.flushed));
            let pieces = state.pieces.range(first..).take_while(|piece| piece.records.start < end);
            (Vec::from_iter(pieces.cloned()), end)
        };
        for Piece { records: numbers, segment, bytes } in pieces {
            let Some(file) = self.directory.open_file(&segment::file_name(segment))? else {
                return Ok(false);
            };
            let mut frames = frame::Frames::new(&file, segment, bytes);
            for number in numbers.start..numbers.end.min(end) {
                let record = frames.next_flushed()?;
                if number >= records.start {
                    visit(number, record);
                }
            }
        }
        Ok(true)
    }
}

impl State {
    fn first_piece_with(&self, record: u64) -> usize {
        self.pieces.partition_point(|piece| piece.records.end <= record)
    }

    fn first_wanted(&self) -> u64 {
        let kept = self.kept_from.and_then(|record| self.pieces.get(self.first_piece_with(record)));
        kept.map_or(self.first_needed, |piece| piece.segment.min(self.first_needed))
    }
}
