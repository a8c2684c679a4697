//! Recovery of a journal that was written, stopped, and then damaged in any way, or replaced by any bytes.
//!
//! Without damage, recovery succeeds. With damage that leaves the checksums alone, it names a file and
//! changes nothing, or gives a prefix of what was written, with all that is known to be flushed. A forged
//! header can make a journal say anything, but whatever is recovered once is recovered again.

#![no_main]

use dadtkv_storage::simulation::MemoryDisk;
use dadtkv_storage::{Directory, Error, Journal, Recovered};
use libfuzzer_sys::arbitrary::{self, Arbitrary};

/// Keeps one input quick, and still fills several segments.
const STEPS: usize = 24;
const PAYLOAD_BYTES: u16 = 2048;

/// The fields of a header that follow its version, and then their checksum. See `docs/storage.md`.
const HEADER_FIELDS: std::ops::Range<usize> = 16..44;

#[derive(Arbitrary, Debug)]
struct Input {
    disk_seed: u8,
    stop: Stop,
    steps: Vec<Step>,
    /// Each with the place of its file among those of the journal.
    damage: Vec<(u8, Damage)>,
}

#[derive(Arbitrary, Debug)]
enum Step {
    Append { size_bytes: u16 },
    Flush,
    Checkpoint { chunk_sizes_bytes: [Option<u16>; 2], is_committed: bool },
}

#[derive(Arbitrary, Debug, PartialEq)]
enum Stop {
    Close,
    Kill,
    PowerLoss,
}

#[derive(Arbitrary, Debug)]
enum Damage {
    Flip { offset: u16, bits: u8 },
    Overwrite { offset: u16, bytes: Vec<u8> },
    Resize { size_bytes: u16 },
    Remove,
    Replace(Vec<u8>),
    CopyTo { segment: Option<u8> },
    ForgeHeader { field: u8, value: u64 },
}

#[derive(Debug, Default, PartialEq)]
struct Contents {
    chunks: Vec<Vec<u8>>,
    records: Vec<Vec<u8>>,
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let disk = MemoryDisk::new(input.disk_seed.into());
    let (written, flushed_count) = write(&disk, &input).expect("a sound disk takes every write");
    let intact = disk.files();
    input.damage.iter().for_each(|(place, damage)| damage.inflict(&disk, *place));
    let damaged = disk.files();

    let (mut journal, mut found) = match recover(&disk) {
        Ok(recovered) => recovered,
        Err(error) => {
            assert!(damaged != intact, "{error}");
            let is_damage = matches!(error, Error::Damaged { .. } | Error::UnknownVersion { .. });
            assert!(is_damage || matches!(error, Error::NoJournal(_)), "{error}");
            return assert!(disk.files() == damaged, "a recovery that failed changed the files");
        }
    };
    if !input.damage.iter().any(|(_, damage)| matches!(damage, Damage::ForgeHeader { .. })) {
        assert_eq!(found.chunks, written.chunks);
        assert!(written.records.starts_with(&found.records));
        // A power loss may take the note of the last flush, and damage to that batch then looks like a tear.
        if damaged == intact || input.stop != Stop::PowerLoss {
            assert!(found.records.len() >= flushed_count, "a flushed record is gone");
        }
    }

    found.records.push(b"later".to_vec());
    journal.append(b"later").and_then(|()| journal.flush()).expect("a recovered journal takes writes");
    disk.lose_power();
    assert_eq!(recover(&disk).expect("it recovered before").1, found);
});

/// Gives what was written, and how many of its records were flushed.
fn write(disk: &MemoryDisk, input: &Input) -> Result<(Contents, usize), Error> {
    Journal::create(&Directory::in_memory(disk.clone()))?;
    let (mut journal, mut written) = recover(disk)?;
    let mut flushed_count = 0;
    for (number, step) in (0..).zip(input.steps.iter().take(STEPS)) {
        let payload = |size_bytes: &u16| vec![number; (size_bytes % PAYLOAD_BYTES).into()];
        match step {
            Step::Append { size_bytes } => {
                journal.append(&payload(size_bytes))?;
                written.records.push(payload(size_bytes));
                continue;
            }
            Step::Flush => journal.flush()?,
            Step::Checkpoint { chunk_sizes_bytes, is_committed } => {
                let chunks: Vec<_> = chunk_sizes_bytes.iter().flatten().map(payload).collect();
                let checkpoint =
                    chunks.iter().try_fold(journal.begin_checkpoint()?, |it, chunk| it.push(chunk))?;
                if *is_committed {
                    checkpoint.commit()?;
                    written = Contents { chunks, records: Vec::new() };
                }
            }
        }
        flushed_count = written.records.len();
    }
    if input.stop == Stop::Close {
        journal.close()?;
        flushed_count = written.records.len();
    }
    if input.stop != Stop::Kill {
        disk.lose_power();
    }
    Ok((written, flushed_count))
}

fn recover(disk: &MemoryDisk) -> Result<(Journal, Contents), Error> {
    let mut contents = Contents::default();
    let journal = Journal::recover(&Directory::in_memory(disk.clone()), |piece| {
        match piece {
            Recovered::CheckpointChunk(chunk) => contents.chunks.push(chunk.to_vec()),
            Recovered::Record(record) => contents.records.push(record.to_vec()),
        }
        Ok(())
    })?;
    Ok((journal, contents))
}

impl Damage {
    fn inflict(&self, disk: &MemoryDisk, place: u8) {
        let files = disk.files();
        let place = usize::from(place) % files.len().max(1);
        let Some((mut name, mut file)) = files.into_iter().nth(place) else { return };
        let within = |offset: &u16, file: &[u8]| usize::from(*offset) % file.len().max(1);
        match self {
            Damage::Flip { offset, bits } => {
                let offset = within(offset, &file);
                file.iter_mut().skip(offset).take(1).for_each(|byte| *byte ^= bits);
            }
            Damage::Overwrite { offset, bytes } => overwrite(within(offset, &file), bytes, &mut file),
            Damage::Resize { size_bytes } => file.resize((size_bytes % (4 * PAYLOAD_BYTES)).into(), 0),
            Damage::Remove => return disk.replace_file(&name, None),
            Damage::Replace(bytes) => file.clone_from(bytes),
            Damage::CopyTo { segment } => {
                name = segment.map_or("checkpoint".into(), |number| format!("segment-{number:010}"));
            }
            Damage::ForgeHeader { field, value } => {
                overwrite(HEADER_FIELDS.start + 8 * usize::from(field % 4), &value.to_le_bytes(), &mut file);
                let checksum = crc32fast::hash(file.get(HEADER_FIELDS).unwrap_or_default());
                overwrite(HEADER_FIELDS.end, &checksum.to_le_bytes(), &mut file);
            }
        }
        disk.replace_file(&name, Some(&file));
    }
}

fn overwrite(offset: usize, bytes: &[u8], file: &mut [u8]) {
    file.iter_mut().skip(offset).zip(bytes).for_each(|(old, new)| *old = *new);
}
