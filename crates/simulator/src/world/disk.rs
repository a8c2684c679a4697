//! A TM's disk: the shipping journal on simulated sectors, with the timing of the shipping writer.

use std::collections::VecDeque;
use std::time::Duration;

use dadtkv_core::Frontier;
use dadtkv_core::level::{self, Level, encode};
use dadtkv_core::tm::format::{DiskRecord, PeerMessage};
use dadtkv_core::tm::output::JournalRead;
use dadtkv_core::tm::state::Checkpoint;
use dadtkv_storage::simulation::{Fault, MemoryDisk};
use dadtkv_storage::{Directory, Error, Journal, Recovered};

/// How long a disk that skips syncs keeps a write in its cache, as a file system does between two commits.
const WRITE_BACK_AFTER: Duration = Duration::from_secs(5);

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
    /// The writes that a disk which skips syncs has reported as flushed and has not stored, each with the time of that.
    cache: VecDeque<(Duration, Write)>,
    /// A checkpoint that later writes do not wait for.
    unfinished: Option<(dadtkv_storage::Checkpoint, Box<Checkpoint>, Level)>,
}

pub(crate) fn format(seed: u64) -> MemoryDisk {
    let disk = MemoryDisk::new(seed);
    Journal::create(&Directory::in_memory(disk.clone())).expect("a new disk works");
    disk
}

impl OpenDisk {
    /// Visits each record with its level, and with whether it follows the checkpoint.
    pub(crate) fn recover(disk: &MemoryDisk, mut visit: impl FnMut(DiskRecord, Level, bool)) -> Self {
        let journal = Journal::recover(&Directory::in_memory(disk.clone()), |recovered| {
            let (Recovered::CheckpointChunk(bytes) | Recovered::Record(bytes)) = recovered;
            let (record, level) = level::decode(bytes)?;
            visit(record, level, matches!(recovered, Recovered::Record(_)));
            Ok(())
        });
        let journal =
            journal.unwrap_or_else(|error| panic!("a crash left a journal that does not open: {error}"));
        let (queue, cache) = Default::default();
        OpenDisk { journal, queue, cache, flushed: 0, is_flushing: false, unfinished: None }
    }

    /// Lets the records before `first` go, once a checkpoint stands for them.
    pub(crate) fn keep_from(&self, first: u64) {
        if self.journal.archive().keep_from(first) {
            self.journal.archive().remove_unwanted().expect("the disk has no fault");
        }
    }

    pub(crate) fn answer(&self, mut read: JournalRead) -> PeerMessage {
        let decode = |bytes: &[u8]| level::decode(bytes).expect("the TM wrote it").0;
        let kept =
            self.journal.archive().read(read.records(), |number, bytes| read.push(number, decode(bytes)));
        read.into_answer(kept.expect("the disk has no fault"))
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
        let writes = Vec::from_iter(self.queue.drain(..count));
        self.store(writes).inspect(|_| self.flushed += count as u64)
    }

    /// How many writes the TM has asked for.
    pub(crate) fn write_count(&self) -> u64 {
        self.flushed + self.queue.len() as u64
    }

    /// Counts the first `count` queued writes as flushed, though they are only in the cache.
    pub(crate) fn flush_to_cache(&mut self, now: Duration, count: usize) {
        self.cache.extend(self.queue.drain(..count).map(|write| (now, write)));
        self.flushed += count as u64;
        self.write_back(self.cache.partition_point(|(at, _)| *at + WRITE_BACK_AFTER <= now));
    }

    fn write_back(&mut self, count: usize) {
        if count > 0 {
            let writes = Vec::from_iter(self.cache.drain(..count).map(|(_, write)| write));
            self.store(writes).and_then(|_| self.finish_checkpoint()).expect("the disk has no fault");
        }
    }

    /// Loses the end of the cache, which may be any end. It is the one after the entries of `frontier`, which the lease
    /// table names: without those the cluster would only stand still, and show nothing.
    pub(crate) fn lose_cache(&mut self, frontier: &Frontier) {
        let is_named = |(_, write): &(_, Write)| match write {
            Write::Record(DiskRecord::Entries(tm, batch), _) => {
                batch.previous.length < frontier.get(*tm).length
            }
            Write::Record(..) => false,
            Write::Checkpoint(checkpoint, _) => checkpoint.is_barrier,
        };
        self.write_back(self.cache.iter().rposition(is_named).map_or(0, |last| last + 1));
        if !std::mem::take(&mut self.cache).is_empty() {
            self.queue.clear();
        }
    }

    fn store(&mut self, writes: Vec<Write>) -> Result<Vec<DiskRecord>, Error> {
        let mut records = Vec::new();
        for write in writes {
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
        Ok(records)
    }

    pub(crate) fn finish_checkpoint(&mut self) -> Result<(), Error> {
        let Some((file, mut checkpoint, level)) = self.unfinished.take() else { return Ok(()) };
        checkpoint.try_fold(file, |file, record| file.push(&encode(&record, level)))?.commit()
    }

    /// Goes on with the queued work for `operations` steps of the disk, and dies there. Returns whether
    /// that was in the middle of it.
    pub(crate) fn die_after(mut self, disk: &MemoryDisk, operations: u64) -> bool {
        self.write_back(self.cache.len());
        disk.fail_after(operations, Fault::Halt);
        let is_torn = self.flush(self.queue.len()).and_then(|_| self.finish_checkpoint()).is_err();
        drop(self);
        disk.heal();
        is_torn && operations > 0
    }
}
