//! A TM's disk: the shipping journal on simulated sectors, with the timing of the shipping writer.

use std::collections::VecDeque;

use dadtkv_core::level::{self, Level, encode};
use dadtkv_core::tm::format::DiskRecord;
use dadtkv_core::tm::state::Checkpoint;
use dadtkv_storage::simulation::{Fault, MemoryDisk};
use dadtkv_storage::{Directory, Error, Journal, Recovered};

/// A write, and the level that its server was at when the TM asked for it.
pub(crate) enum Write {
    Record(DiskRecord, Level),
    Checkpoint(Box<Checkpoint>, Level),
}

/// The journal of one start of a TM.
pub(crate) struct OpenDisk {
    journal: Journal,
    pub(crate) queue: VecDeque<Write>,
    pub(crate) flushed: u64,
    pub(crate) is_flushing: bool,
    /// A checkpoint that later writes do not wait for.
    unfinished: Option<(dadtkv_storage::Checkpoint, Box<Checkpoint>, Level)>,
}

pub(crate) fn format(seed: u64) -> MemoryDisk {
    let disk = MemoryDisk::new(seed);
    Journal::create(&Directory::in_memory(disk.clone())).expect("a new disk works");
    disk
}

impl OpenDisk {
    pub(crate) fn recover(disk: &MemoryDisk, mut visit: impl FnMut(DiskRecord, Level)) -> Self {
        let journal = Journal::recover(&Directory::in_memory(disk.clone()), |recovered| {
            let (Recovered::CheckpointChunk(bytes) | Recovered::Record(bytes)) = recovered;
            let (record, level) = level::decode(bytes)?;
            visit(record, level);
            Ok(())
        });
        let journal =
            journal.unwrap_or_else(|error| panic!("a crash left a journal that does not open: {error}"));
        OpenDisk { journal, queue: VecDeque::new(), flushed: 0, is_flushing: false, unfinished: None }
    }

    pub(crate) fn has_unfinished_checkpoint(&self) -> bool {
        self.unfinished.is_some()
    }

    pub(crate) fn is_checkpointing(&self) -> bool {
        self.unfinished.is_some() || self.queue.iter().any(|write| matches!(write, Write::Checkpoint(..)))
    }

    /// Makes the first `count` queued writes durable, and returns the records among them, with the head of each
    /// checkpoint that came from a peer.
    pub(crate) fn flush(&mut self, count: usize) -> Result<Vec<DiskRecord>, Error> {
        let mut records = Vec::new();
        for write in self.queue.drain(..count).collect::<Vec<_>>() {
            match write {
                Write::Record(record, level) => {
                    self.journal.append(&encode(&record, level))?;
                    records.push(record);
                }
                Write::Checkpoint(checkpoint, level) => {
                    self.finish_checkpoint()?;
                    let is_barrier = checkpoint.is_barrier;
                    records.extend(checkpoint.clone().next().filter(|_| is_barrier));
                    self.unfinished = Some((self.journal.begin_checkpoint()?, checkpoint, level));
                    if is_barrier {
                        self.finish_checkpoint()?;
                    }
                }
            }
        }
        self.journal.flush()?;
        self.flushed += count as u64;
        Ok(records)
    }

    pub(crate) fn finish_checkpoint(&mut self) -> Result<(), Error> {
        let Some((file, mut checkpoint, level)) = self.unfinished.take() else { return Ok(()) };
        checkpoint.try_fold(file, |file, record| file.push(&encode(&record, level)))?.commit()
    }

    /// Goes on with the queued work for `operations` steps of the disk, and dies there. Returns whether
    /// that was in the middle of it.
    pub(crate) fn die_after(mut self, disk: &MemoryDisk, operations: u64) -> bool {
        disk.fail_after(operations, Fault::Halt);
        let is_torn = self.flush(self.queue.len()).and_then(|_| self.finish_checkpoint()).is_err();
        drop(self);
        disk.heal();
        is_torn && operations > 0
    }
}
