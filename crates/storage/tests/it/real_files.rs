//! The journal on the operating system's files.

use std::fs;

use dadtkv_storage::limits::RECORD_BYTES;
use dadtkv_storage::{CheckpointMode, Directory, Error};

use crate::{Contents, new_journal, recover};

#[test]
fn a_checkpoint_and_later_records_survive_restarts() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("cluster/TM1");
    let mut writer = new_journal(&Directory::open(&path).unwrap()).start(drop);
    writer.append("covered".into());
    writer.checkpoint(["one".into(), "two".into()].into_iter(), CheckpointMode::Background);
    writer.append("later".into());
    writer.append(Vec::new());
    drop(writer);

    for _ in 0..3 {
        let (_, contents) = recover(&Directory::open(&path).unwrap()).unwrap();
        assert_eq!(contents, Contents::of(&["one", "two"], &["later", ""]));
        assert_eq!(fs::read_dir(&path).unwrap().count(), 3, "a checkpoint and two segments");
    }
}

#[test]
fn a_directory_is_locked_until_its_journal_is_dropped() {
    let folder = tempfile::tempdir().unwrap();
    let journal = new_journal(&Directory::open(folder.path()).unwrap());
    assert_eq!(
        Directory::open(folder.path()).unwrap_err().to_string(),
        format!("{} is in use by another process", folder.path().display())
    );
    drop(journal);
    Directory::open(folder.path()).unwrap();
}

#[test]
fn a_path_that_names_a_file_is_refused() {
    let file = tempfile::NamedTempFile::new().unwrap();
    assert!(matches!(Directory::open(file.path()), Err(Error::Io { action: "create the folder", .. })));
}

#[test]
fn the_largest_record_and_a_checkpoint_of_many_steps_come_back() {
    let folder = tempfile::tempdir().unwrap();
    let directory = Directory::open(folder.path()).unwrap();
    let expected = Contents {
        chunks: (1..=12).map(|byte| vec![byte; 1_000_000]).collect(),
        records: vec![vec![1; 200_000], vec![2; 200_000], vec![3; RECORD_BYTES], vec![4]],
    };
    let mut writer = new_journal(&directory).start(drop);
    writer.checkpoint(expected.chunks.clone().into_iter(), CheckpointMode::Barrier);
    for record in &expected.records {
        writer.append(record.clone());
    }
    drop(writer);
    assert!(recover(&directory).unwrap().1 == expected);
}

#[test]
fn a_cut_just_before_the_last_record_names_the_file() {
    let folder = tempfile::tempdir().unwrap();
    let directory = Directory::open(folder.path()).unwrap();
    let mut journal = new_journal(&directory);
    journal.append(b"first").unwrap();
    journal.append(b"last").unwrap();
    journal.flush().unwrap();
    drop(journal);

    let path = folder.path().join("segment-0000000001");
    fs::File::options().write(true).open(&path).unwrap().set_len(48 + 8 + 5).unwrap();
    assert_eq!(
        recover(&directory).unwrap_err().to_string(),
        format!("{} is damaged: it is 61 bytes long, and was written with 1048576", path.display())
    );
}
