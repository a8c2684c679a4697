//! Each fault at each operation of random workloads, with more faults during and after recovery.
//!
//! A checkpoint here is a copy of the history that it stands for, so the chunks and then the records of
//! any recovery must be a prefix of that history, and must include all that was acknowledged.

use dadtkv_storage::simulation::{Fault, MemoryDisk};
use dadtkv_storage::{Checkpoint, Directory, Error, Journal};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::{recover, restart};

const SEEDS: u64 = 40;
const STEPS_PER_LIFE: usize = 20;
const FAULTS: [Fault; 3] = [Fault::Halt, Fault::Full, Fault::FailedSync];

struct Run {
    label: String,
    disk: MemoryDisk,
    random: Xoshiro256PlusPlus,
    history: Vec<Vec<u8>>,
    acknowledged: usize,
    entries_made: u32,
    /// Stands for the identity file, which a server writes once its journal is created.
    is_created: bool,
}

impl Run {
    fn new(seed: u64, label: String) -> Self {
        Self {
            label,
            disk: MemoryDisk::new(seed),
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
            history: Vec::new(),
            acknowledged: 0,
            entries_made: 0,
            is_created: false,
        }
    }

    /// Entries are unique. They come in few sizes, so that a new frame often ends where a stale one starts.
    fn new_entry(&mut self) -> Vec<u8> {
        self.entries_made += 1;
        let words = [1, 1, 60, 60, 126, 126, 126, 1100][self.random.random_range(0..8)];
        let entry = self.entries_made.to_le_bytes().repeat(words);
        self.history.push(entry.clone());
        entry
    }

    fn start(&mut self) -> Result<Journal, Error> {
        let directory = Directory::in_memory(self.disk.clone());
        if !self.is_created {
            Journal::create(&directory)?;
            self.is_created = true;
        }
        let (journal, contents) = recover(&directory)?;
        let found = [contents.chunks, contents.records].concat();
        assert!(self.history.starts_with(&found), "{}: recovered what is not a prefix", self.label);
        assert!(found.len() >= self.acknowledged, "{}: lost an acknowledged entry", self.label);
        // A server acts on whatever it recovers.
        self.acknowledged = found.len();
        self.history = found;
        Ok(journal)
    }

    /// The life of one process.
    fn live(&mut self, steps: usize) -> Result<(), Error> {
        let mut journal = self.start()?;
        let mut background = None;
        for _ in 0..steps {
            match self.random.random_range(0..14) {
                0..8 => journal.append(&self.new_entry())?,
                8..11 => {
                    journal.flush()?;
                    self.acknowledged = self.history.len();
                }
                11..13 if background.is_some() => commit(background.take())?,
                11..13 => {
                    background = Some((journal.begin_checkpoint()?, self.history.clone()));
                    self.acknowledged = self.history.len();
                }
                _ => {
                    commit(background.take())?;
                    // A barrier brings an entry that no record holds.
                    self.new_entry();
                    commit(Some((journal.begin_checkpoint()?, self.history.clone())))?;
                    self.acknowledged = self.history.len();
                }
            }
        }
        Ok(())
    }

    fn live_with_fault(&mut self, steps: usize, operations: u64, fault: Fault) {
        self.disk.fail_after(operations, fault);
        if let Err(error) = self.live(steps) {
            assert!(matches!(error, Error::Io { .. }), "{}: {error}", self.label);
        }
        self.disk.heal();
    }
}

fn commit(checkpoint: Option<(Checkpoint, Vec<Vec<u8>>)>) -> Result<(), Error> {
    let Some((checkpoint, chunks)) = checkpoint else { return Ok(()) };
    chunks.iter().try_fold(checkpoint, |checkpoint, chunk| checkpoint.push(chunk))?.commit()
}

fn strike(seed: u64, operation: u64, fault: Fault) -> MemoryDisk {
    let mut run = Run::new(seed, format!("seed {seed}, {fault:?} at operation {operation}"));
    run.live_with_fault(STEPS_PER_LIFE, operation, fault);
    run.random = Xoshiro256PlusPlus::seed_from_u64(seed << 32 | operation);
    for _ in 0..3 {
        if run.random.random() {
            run.disk.lose_power();
        }
        // About half of these faults fall within the recovery.
        let (operations, fault) = (run.random.random_range(0..24), FAULTS[run.random.random_range(0..3)]);
        let steps = run.random.random_range(0..8);
        run.live_with_fault(steps, operations, fault);
    }
    for _ in 0..2 {
        run.disk.lose_power();
        run.start().unwrap_or_else(|error| panic!("{}: {error}", run.label));
    }
    run.disk
}

fn strike_every_operation(fault: Fault) {
    for seed in 0..SEEDS {
        let mut unharmed = Run::new(seed, format!("seed {seed}"));
        unharmed.live(STEPS_PER_LIFE).unwrap();
        for operation in 0..=unharmed.disk.operations() {
            strike(seed, operation, fault);
        }
    }
}

#[test]
fn a_crash_at_any_operation_loses_nothing_acknowledged() {
    strike_every_operation(Fault::Halt);
}

#[test]
fn a_full_disk_at_any_operation_loses_nothing_acknowledged() {
    strike_every_operation(Fault::Full);
}

#[test]
fn a_failed_sync_at_any_operation_loses_nothing_acknowledged() {
    strike_every_operation(Fault::FailedSync);
}

#[test]
fn one_seed_gives_the_same_bytes_twice() {
    assert_eq!(strike(1, 40, Fault::Halt).files(), strike(1, 40, Fault::Halt).files());
}

#[test]
fn a_record_beyond_a_torn_one_never_comes_back() {
    let mut stranded = 0;
    for seed in 0..64 {
        let (disk, mut journal) = crate::journal_in_memory(seed);
        journal.append(&[1; 600]).unwrap();
        journal.append(b"stale").unwrap();
        disk.fail_after(1, Fault::Halt);
        journal.flush().unwrap_err();
        disk.lose_power();
        disk.heal();
        let is_on_disk = disk.files().values().any(|file| file.windows(5).any(|bytes| bytes == b"stale"));

        let (mut journal, contents) = restart(&disk).unwrap();
        if is_on_disk && contents.records.is_empty() {
            stranded += 1;
            journal.append(&[2; 600]).unwrap();
            journal.flush().unwrap();
            assert_eq!(restart(&disk).unwrap().1.records, [[2; 600]], "seed {seed}");
        }
    }
    assert!(stranded > 0, "no seed kept the second record without the first");
}
