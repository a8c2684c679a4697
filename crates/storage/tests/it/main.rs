//! Tests of storage through its public API.

mod archive;
mod crashes;
mod damage;
mod journal;
mod memory_disk;
mod real_files;
mod stepper;
mod writer;

use dadtkv_storage::simulation::MemoryDisk;
use dadtkv_storage::{Directory, Error, Journal, Recovered};

/// All that a recovery visited.
#[derive(Clone, Debug, Default, PartialEq)]
struct Contents {
    chunks: Vec<Vec<u8>>,
    records: Vec<Vec<u8>>,
}

impl Contents {
    fn of(chunks: &[&str], records: &[&str]) -> Self {
        let bytes = |texts: &[&str]| texts.iter().map(|text| text.as_bytes().to_vec()).collect();
        Self { chunks: bytes(chunks), records: bytes(records) }
    }
}

fn recover(directory: &Directory) -> Result<(Journal, Contents), Error> {
    let mut contents = Contents::default();
    let journal = Journal::recover(directory, |piece| {
        match piece {
            Recovered::CheckpointChunk(chunk) => {
                assert!(contents.records.is_empty(), "a chunk came after a record");
                contents.chunks.push(chunk.to_vec());
            }
            Recovered::Record(record) => contents.records.push(record.to_vec()),
        }
        Ok(())
    })?;
    Ok((journal, contents))
}

fn new_journal(directory: &Directory) -> Journal {
    Journal::create(directory).unwrap();
    recover(directory).unwrap().0
}

/// Recovers as a new process would.
fn restart(disk: &MemoryDisk) -> Result<(Journal, Contents), Error> {
    recover(&Directory::in_memory(disk.clone()))
}

fn journal_in_memory(seed: u64) -> (MemoryDisk, Journal) {
    let disk = MemoryDisk::new(seed);
    let journal = new_journal(&Directory::in_memory(disk.clone()));
    (disk, journal)
}
