use std::ops::Range;

use dadtkv_storage::simulation::MemoryDisk;
use dadtkv_storage::{Directory, Journal};

fn open(disk: &MemoryDisk) -> (Journal, Directory) {
    let directory = Directory::in_memory(disk.clone());
    if !Journal::exists(&directory).unwrap() {
        Journal::create(&directory).unwrap();
    }
    (Journal::recover(&directory, |_| Ok(())).unwrap(), directory)
}

fn append(journal: &mut Journal, fillings: Range<u8>) {
    fillings.for_each(|filling| journal.append(&[filling; 300]).unwrap());
}

fn read(journal: &Journal, records: Range<u64>) -> Option<Vec<(u64, u8)>> {
    let mut found = Vec::new();
    journal
        .archive()
        .read(records, |number, record| found.push((number, record[0])))
        .unwrap()
        .then_some(found)
}

fn checkpoint(journal: &mut Journal) {
    journal.begin_checkpoint().unwrap().push(b"all").unwrap().commit().unwrap();
}

#[test]
fn records_outlast_their_checkpoint_until_they_are_let_go() {
    let disk = MemoryDisk::new(1);
    let (mut journal, _) = open(&disk);
    journal.archive().keep_from(0);
    append(&mut journal, 0..60);
    checkpoint(&mut journal);
    append(&mut journal, 60..62);
    assert_eq!(read(&journal, 0..99), Some(Vec::from_iter((0..).zip(0..60))), "only what is flushed is read");
    journal.flush().unwrap();
    assert_eq!(read(&journal, 59..61), Some(vec![(59, 59), (60, 60)]));

    let file_count = disk.files().len();
    assert!(journal.archive().keep_from(50));
    journal.archive().remove_unwanted().unwrap();
    assert!(disk.files().len() < file_count && !journal.archive().keep_from(50));
    assert_eq!((read(&journal, 0..99), read(&journal, 50..51)), (None, Some(vec![(50, 50)])));

    let (journal, _) = open(&disk);
    assert_eq!(read(&journal, 0..99), Some(vec![(0, 60), (1, 61)]), "a recovery counts from the checkpoint");
    assert_eq!(disk.files().len(), 3);
}

#[test]
fn only_records_and_checkpoints_move_the_position() {
    let disk = MemoryDisk::new(1);
    let (mut journal, directory) = open(&disk);
    append(&mut journal, 0..1);
    let empty = directory.position();
    journal.flush().unwrap();
    let flushed = directory.position();
    assert!(flushed > empty);
    for _ in 0..2 {
        disk.lose_power();
        assert_eq!(open(&disk).1.position(), flushed);
    }
    checkpoint(&mut open(&disk).0);
    assert!(open(&disk).1.position() > flushed);
}
