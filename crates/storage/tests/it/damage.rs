//! Every flip, cut and loss of flushed data is refused with the file's name, or changes nothing.

use std::collections::BTreeMap;
use std::path::Path;

use dadtkv_storage::simulation::MemoryDisk;
use dadtkv_storage::{Damage, Error};

use crate::{Contents, journal_in_memory, restart};

const HEADER_BYTES: usize = 48;
const LAST_SEGMENT: &str = "segment-0000000004";

/// The files of a process that was killed straight after a flush. No payload holds a zero.
struct Sample {
    files: BTreeMap<String, Vec<u8>>,
    contents: Contents,
}

impl Sample {
    fn new() -> Self {
        let (disk, mut journal) = journal_in_memory(0);
        let mut contents = Contents::of(&["first chunk", "second chunk"], &[]);
        journal.append(b"covered").unwrap();
        let checkpoint = journal.begin_checkpoint().unwrap();
        checkpoint.push(&contents.chunks[0]).unwrap().push(&contents.chunks[1]).unwrap().commit().unwrap();
        for byte in 1..=13 {
            contents.records.push(vec![byte; 300]);
            journal.append(&[byte; 300]).unwrap();
            journal.flush().unwrap();
        }
        let files = disk.files();
        let names = ["checkpoint", "segment-0000000002", "segment-0000000003", LAST_SEGMENT];
        assert!(files.keys().eq(names), "{:?}", files.keys());
        Self { files, contents }
    }

    fn disk_with(&self, name: &str, bytes: Option<&[u8]>) -> MemoryDisk {
        let disk = MemoryDisk::new(0);
        for (name, bytes) in &self.files {
            disk.replace_file(name, Some(bytes));
        }
        disk.replace_file(name, bytes);
        disk
    }

    /// The damage that recovery finds in this file. If it finds none, it must give back everything.
    fn damage_with(&self, name: &str, bytes: Option<&[u8]>) -> Option<Damage> {
        let disk = self.disk_with(name, bytes);
        match restart(&disk) {
            Ok((_, contents)) => {
                assert!(contents == self.contents, "damage to {name} changed the contents");
                None
            }
            Err(Error::Damaged { path, damage }) => {
                assert_eq!(path, Path::new("memory").join(name));
                assert_eq!(disk.operations(), 0, "a damaged journal is left as it was found");
                Some(damage)
            }
            Err(error) => panic!("{name}: {error}"),
        }
    }
}

fn used_bytes(file: &[u8]) -> usize {
    file.iter().rposition(|&byte| byte != 0).unwrap() + 1
}

#[test]
fn a_flipped_bit_is_detected_in_every_used_byte_and_harmless_in_the_rest() {
    let sample = Sample::new();
    for (name, file) in &sample.files {
        let used_bytes = used_bytes(file);
        for offset in 0..file.len() {
            let mut flipped = file.clone();
            flipped[offset] ^= 1 << (offset % 8);
            let damage = sample.damage_with(name, Some(&flipped));
            assert_eq!(damage.is_some(), offset < used_bytes, "byte {offset} of {name}");
        }
    }
}

#[test]
fn a_cut_at_any_length_is_detected() {
    let sample = Sample::new();
    for (name, file) in &sample.files {
        for length in 0..file.len() {
            assert!(sample.damage_with(name, Some(&file[..length])).is_some(), "{name} cut to {length}");
        }
    }
}

#[test]
fn zeros_from_any_flushed_byte_to_the_end_are_detected() {
    let sample = Sample::new();
    for (name, file) in &sample.files {
        for offset in 0..used_bytes(file) {
            let mut zeroed = file.clone();
            zeroed[offset..].fill(0);
            assert!(sample.damage_with(name, Some(&zeroed)).is_some(), "{name} zeroed from {offset}");
        }
    }
}

#[test]
fn any_missing_file_is_detected() {
    let sample = Sample::new();
    for name in sample.files.keys() {
        assert_eq!(sample.damage_with(name, None), Some(Damage::Missing));
    }
}

#[test]
fn a_file_under_the_name_of_another_is_detected() {
    let sample = Sample::new();
    for name in sample.files.keys() {
        for (_, other) in sample.files.iter().filter(|(other, _)| *other != name) {
            assert_eq!(sample.damage_with(name, Some(other)), Some(Damage::Misplaced));
        }
    }
}

#[test]
fn records_that_change_places_are_detected() {
    let sample = Sample::new();
    let name = "segment-0000000002";
    let mut file = sample.files[name].clone();
    file[HEADER_BYTES..][..2 * 308].rotate_left(308);
    assert_eq!(sample.damage_with(name, Some(&file)), Some(Damage::Frame { offset: HEADER_BYTES as u64 }));
}

#[test]
fn an_earlier_copy_of_a_closed_segment_is_detected() {
    let (disk, mut journal) = journal_in_memory(0);
    let name = "segment-0000000001";
    let earlier = disk.files()[name].clone();
    journal.append(&[1; 1000]).unwrap();
    journal.append(&[2; 1000]).unwrap();
    journal.flush().unwrap();
    disk.replace_file(name, Some(&earlier));
    let error = restart(&disk).unwrap_err();
    assert!(
        matches!(&error, Error::Damaged { path, damage: Damage::Stale } if path.ends_with(name)),
        "{error}"
    );
}

#[test]
fn damage_to_the_last_record_is_detected_after_a_clean_stop_and_a_power_loss() {
    for seed in 0..16 {
        let (disk, mut journal) = journal_in_memory(seed);
        journal.append(b"last").unwrap();
        journal.close().unwrap();
        disk.lose_power();
        let (name, mut file) = disk.files().pop_last().unwrap();
        file[HEADER_BYTES + 8] ^= 1;
        disk.replace_file(&name, Some(&file));
        assert!(matches!(restart(&disk), Err(Error::Damaged { .. })), "seed {seed}");
    }
}

#[test]
fn a_later_format_is_refused_by_its_number() {
    let sample = Sample::new();
    for (name, file) in &sample.files {
        let mut later = file[..8].to_vec();
        later.extend(2u32.to_le_bytes());
        later.extend(crc32fast::hash(&later).to_le_bytes());
        assert_eq!(
            restart(&sample.disk_with(name, Some(&later))).unwrap_err().to_string(),
            format!("memory/{name} has format version 2, and this build reads version 1")
        );
    }
}
