//! The simulated disk really loses things, so the tests that rest on it can fail.

use std::collections::BTreeSet;

use dadtkv_storage::Directory;
use dadtkv_storage::simulation::{Fault, MemoryDisk};

use crate::journal_in_memory;

/// Which of the first three sectors survive a power loss, over many seeds, if a flush meets this fault.
fn surviving_sectors(fault: Fault) -> BTreeSet<[bool; 3]> {
    let survivors = |seed| {
        let (disk, mut journal) = journal_in_memory(seed);
        journal.append(&[7; 1400]).unwrap();
        disk.fail_after(1, fault);
        journal.flush().unwrap_err();
        let sectors = || [100, 600, 1100].map(|offset| disk.files()["segment-0000000001"][offset] == 7);
        assert_eq!(sectors(), [true; 3], "the cache shows every sector");
        disk.lose_power();
        sectors()
    };
    (0..100).map(survivors).collect()
}

#[test]
fn any_choice_of_unsynced_sectors_may_survive() {
    assert_eq!(surviving_sectors(Fault::Halt).len(), 8);
    assert_eq!(surviving_sectors(Fault::FailedSync).len(), 8);
}

#[test]
fn an_unsynced_name_may_survive_or_not() {
    let survivors = |seed| {
        let disk = MemoryDisk::new(seed);
        // All but the sync of the folder.
        disk.fail_after(5, Fault::Halt);
        Directory::in_memory(disk.clone()).write_file("file", b"bytes").unwrap_err();
        disk.lose_power();
        disk.files().into_keys().collect::<String>()
    };
    assert_eq!(
        (0..50).map(survivors).collect::<BTreeSet<_>>(),
        ["", "file", "file.draft"].map(String::from).into()
    );
}
