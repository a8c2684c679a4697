//! Tests of storage through its public API.

mod real_files;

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
