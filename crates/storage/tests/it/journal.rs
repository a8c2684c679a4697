//! What a journal and its directory refuse, and what they tidy away.

use dadtkv_storage::limits::RECORD_BYTES;
use dadtkv_storage::simulation::{Fault, MemoryDisk};
use dadtkv_storage::{Directory, Error, Journal};

use crate::{Contents, journal_in_memory, new_journal, recover, restart};

#[test]
fn a_missing_journal_is_an_error() {
    let directory = Directory::in_memory(MemoryDisk::new(0));
    assert!(!Journal::exists(&directory).unwrap());
    assert!(matches!(recover(&directory), Err(Error::NoJournal(_))));
}

#[test]
fn creation_repeats_only_until_there_is_data() {
    let add_record = |mut journal: Journal| journal.append(b"record").and_then(|()| journal.flush());
    let add_checkpoint = |mut journal: Journal| journal.begin_checkpoint()?.push(b"chunk")?.commit();
    for add_data in [add_record, add_checkpoint] {
        let directory = Directory::in_memory(MemoryDisk::new(0));
        drop(new_journal(&directory));
        assert!(Journal::exists(&directory).unwrap());
        add_data(new_journal(&directory)).unwrap();
        assert!(matches!(Journal::create(&directory), Err(Error::NotEmpty(_))));
        assert_ne!(recover(&directory).unwrap().1, Contents::default());
    }
}

#[test]
fn a_journal_is_open_only_once() {
    let directory = Directory::in_memory(MemoryDisk::new(0));
    let _journal = new_journal(&directory);
    assert!(matches!(recover(&directory.clone()), Err(Error::AlreadyOpen(_))));
}

#[test]
fn a_failed_sync_is_never_tried_again() {
    let (disk, mut journal) = journal_in_memory(0);
    journal.append(b"record").unwrap();
    disk.fail_after(0, Fault::FailedSync);
    assert!(matches!(journal.flush(), Err(Error::Io { action: "sync", .. })));
    assert!(matches!(journal.flush(), Err(Error::Stopped(_))));
}

#[test]
fn an_oversized_record_or_chunk_is_refused() {
    let (_, mut journal) = journal_in_memory(0);
    let oversized = vec![0; RECORD_BYTES + 1];
    assert!(matches!(journal.begin_checkpoint().unwrap().push(&oversized), Err(Error::TooLarge(_))));
    assert!(matches!(journal.append(&oversized), Err(Error::TooLarge(_))));
}

#[test]
fn a_visitor_s_error_names_the_place() {
    let (disk, mut journal) = journal_in_memory(0);
    journal.append(b"record").unwrap();
    journal.flush().unwrap();
    let error = Journal::recover(&Directory::in_memory(disk), |_| Err("unknown entry".into())).unwrap_err();
    assert_eq!(
        error.to_string(),
        "cannot use the data at byte 48 of memory/segment-0000000001: unknown entry"
    );
}

#[test]
fn recovery_frees_the_room_of_an_unfinished_checkpoint_even_on_a_full_disk() {
    let (disk, mut journal) = journal_in_memory(0);
    let checkpoint = journal.begin_checkpoint().unwrap().push(&[1; 500]).unwrap();
    disk.fail_after(2, Fault::Full);
    checkpoint.commit().unwrap_err();
    assert!(disk.files().contains_key("checkpoint.draft"));
    restart(&disk).unwrap_err();
    assert!(!disk.files().contains_key("checkpoint.draft"));
}

#[test]
fn a_small_file_is_replaced_whole_or_not_at_all() {
    let (old, new) = (vec![1; 1500], vec![2; 2000]);
    for seed in 0..200 {
        let disk = MemoryDisk::new(seed);
        let directory = Directory::in_memory(disk.clone());
        assert_eq!(directory.read_file("identity").unwrap(), None);
        directory.write_file("identity", &old).unwrap();
        disk.fail_after(seed % (disk.operations() + 1), Fault::Halt);
        let is_written = directory.write_file("identity", &new).is_ok();
        disk.lose_power();
        disk.heal();
        let found = Directory::in_memory(disk).read_file("identity").unwrap().unwrap();
        assert!(found == new || (found == old && !is_written), "seed {seed}");
    }
}
