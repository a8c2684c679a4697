//! A replica's writes on their way to the disk, and the answers that have to wait for them.

use std::collections::VecDeque;
use std::time::Duration;

use crate::TmId;
use crate::tm::cluster::{Clock, Stopwatch};
use crate::tm::format::{DiskRecord, PeerAnswer};
use crate::tm::output::{Outbox, Output};
use crate::tm::state::Checkpoint;

/// Writes and checkpoints are numbered together, from 1.
#[derive(Clone, Debug, Default)]
pub(crate) struct Disk {
    written: u64,
    flushed: u64,
    /// The bytes of each write that is not yet on disk, by its number.
    unflushed: VecDeque<(u64, usize)>,
    unflushed_bytes: usize,
    /// Answers that vouch for the disk, each with the write that it waits for.
    held_back: VecDeque<(u64, TmId, PeerAnswer)>,
    stopwatch: Stopwatch<u64>,
}

impl Disk {
    pub(crate) fn written(&self) -> u64 {
        self.written
    }

    pub(crate) fn flushed(&self) -> u64 {
        self.flushed
    }

    pub(super) fn unflushed_bytes(&self) -> usize {
        self.unflushed_bytes
    }

    /// Writes `record`, which counts as `size_bytes` until it is flushed.
    pub(super) fn write(
        &mut self,
        outbox: &mut Outbox,
        now: Duration,
        record: DiskRecord,
        size_bytes: usize,
    ) {
        self.submit(outbox, Output::Write(record), size_bytes);
        self.stopwatch.start(now, self.written);
    }

    /// Writes `checkpoint`, which counts as `size_bytes` until it is flushed.
    pub(super) fn write_checkpoint(
        &mut self,
        outbox: &mut Outbox,
        checkpoint: Checkpoint,
        size_bytes: usize,
    ) {
        self.submit(outbox, Output::Checkpoint(Box::new(checkpoint)), size_bytes);
    }

    fn submit(&mut self, outbox: &mut Outbox, output: Output, size_bytes: usize) {
        outbox.push(output);
        self.written += 1;
        self.unflushed.push_back((self.written, size_bytes));
        self.unflushed_bytes += size_bytes;
    }

    /// Sends `answer` once everything written so far is on disk.
    pub(super) fn answer_after_flush(&mut self, outbox: &mut Outbox, to: TmId, answer: PeerAnswer) {
        if self.flushed == self.written {
            return outbox.answer(to, answer);
        }
        // Callers repeat themselves while the disk is stuck, and that must not grow the queue.
        let waiting = (self.written, to, answer);
        if !self.held_back.iter().rev().take_while(|held| held.0 == self.written).any(|held| *held == waiting)
        {
            self.held_back.push_back(waiting);
        }
    }

    /// Records that the first `count` writes are on disk.
    pub(super) fn handle_flushed(&mut self, outbox: &mut Outbox, clock: &mut Clock, count: u64) {
        assert!(count <= self.written, "the disk reported a write that was never asked for");
        self.flushed = self.flushed.max(count);
        if let Some((_, wait)) = self.stopwatch.stop(clock.now(), count) {
            clock.latency.handle_flush(wait);
        }
        while let Some((_, size_bytes)) = self.unflushed.pop_front_if(|(write, _)| *write <= count) {
            self.unflushed_bytes -= size_bytes;
        }
        while let Some((_, to, answer)) = self.held_back.pop_front_if(|(write, ..)| *write <= count) {
            outbox.answer(to, answer);
        }
    }
}
