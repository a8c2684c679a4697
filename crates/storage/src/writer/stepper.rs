//! The work of a writer's two threads, done one step at a time by a simulation that owns the clock.

use std::collections::VecDeque;
use std::fmt;
use std::sync::mpsc::Receiver;

use super::log_thread::write_batch;
use super::{CheckpointMode, Chunks, Command, Running};
use crate::{Checkpoint, Error, Journal};

/// Stands in for the threads of the [`Writer`](crate::Writer) of a
/// [stepped directory](crate::Directory::stepped). Nothing reaches the disk except in a step, so a disk
/// that is not stepped is stalled. Steps still work after the writer is dropped, on what it had queued.
pub struct Stepper {
    started: Receiver<Work>,
    /// Absent before the journal is started, and after it has failed or was closed.
    work: Option<Work>,
}

pub(crate) struct Work {
    journal: Journal,
    queue: Receiver<Command>,
    on_flushed: Box<dyn FnMut(Result<u64, Error>) + Send>,
    number: u64,
    checkpoints: VecDeque<Job>,
    is_stopping: bool,
}

struct Job {
    checkpoint: Checkpoint,
    chunks: Chunks,
    mode: CheckpointMode,
    running: Running,
}

impl Stepper {
    pub(crate) fn new(started: Receiver<Work>) -> Self {
        Self { started, work: None }
    }

    /// Writes, syncs and reports one batch of what is queued.
    pub fn step_log(&mut self) {
        self.step(Work::step_log);
    }

    /// Writes the oldest checkpoint that has begun, and gives its mode if there was one and it is durable.
    pub fn step_checkpoint(&mut self) -> Option<CheckpointMode> {
        self.step(Work::step_checkpoint).flatten()
    }

    fn step<T>(&mut self, step: impl FnOnce(&mut Work) -> Result<T, Error>) -> Option<T> {
        let mut work = self.work.take().or_else(|| self.started.try_recv().ok())?;
        let result = match step(&mut work) {
            Ok(value) if work.is_stopping && work.checkpoints.is_empty() => {
                work.journal.close().map(|()| value)
            }
            Ok(value) => {
                self.work = Some(work);
                return Some(value);
            }
            Err(error) => Err(error),
        };
        result.map_err(|error| (work.on_flushed)(Err(error))).ok()
    }
}

impl fmt::Debug for Stepper {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stepper").finish_non_exhaustive()
    }
}

impl Work {
    pub(super) fn new(
        journal: Journal,
        queue: Receiver<Command>,
        on_flushed: Box<dyn FnMut(Result<u64, Error>) + Send>,
    ) -> Self {
        Self { journal, queue, on_flushed, number: 0, checkpoints: VecDeque::new(), is_stopping: false }
    }

    fn step_log(&mut self) -> Result<(), Error> {
        if self.checkpoints.back().is_some_and(|job| job.mode == CheckpointMode::Barrier) {
            return Ok(());
        }
        let Ok(first) = self.queue.try_recv() else { return Ok(()) };
        let report = |number| (self.on_flushed)(Ok(number));
        match write_batch(&mut self.journal, first, &self.queue, &mut self.number, report)? {
            Some(Command::Checkpoint(chunks, mode, running)) => {
                let checkpoint = self.journal.begin_checkpoint()?;
                self.checkpoints.push_back(Job { checkpoint, chunks, mode, running });
                if mode == CheckpointMode::Background {
                    self.report_next();
                }
            }
            Some(Command::Stop) => self.is_stopping = true,
            Some(Command::Append(_)) | None => {}
        }
        Ok(())
    }

    fn step_checkpoint(&mut self) -> Result<Option<CheckpointMode>, Error> {
        let Some(Job { checkpoint, mut chunks, mode, running }) = self.checkpoints.pop_front() else {
            return Ok(None);
        };
        chunks.try_fold(checkpoint, |checkpoint, chunk| checkpoint.push(&chunk))?.commit()?;
        drop(running);
        if mode == CheckpointMode::Barrier {
            self.report_next();
        }
        Ok(Some(mode))
    }

    fn report_next(&mut self) {
        self.number += 1;
        (self.on_flushed)(Ok(self.number));
    }
}
