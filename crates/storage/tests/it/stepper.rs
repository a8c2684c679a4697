//! The writer with no threads keeps the promises of the one that has them.

use std::sync::mpsc::{self, Receiver};

use dadtkv_storage::simulation::{Fault, MemoryDisk, Stepper};
use dadtkv_storage::{CheckpointMode, Directory, Writer};

use crate::{Contents, new_journal, restart};

/// A failure is reported as `None`.
fn stepped(disk: &MemoryDisk) -> (Writer, Stepper, Receiver<Option<u64>>) {
    let (directory, stepper) = Directory::stepped(disk.clone());
    let (sender, reports) = mpsc::channel();
    (new_journal(&directory).start(move |report| sender.send(report.ok()).unwrap()), stepper, reports)
}

#[test]
fn only_a_step_writes_and_what_it_reports_is_durable() {
    let disk = MemoryDisk::new(1);
    let (mut writer, mut stepper, reports) = stepped(&disk);
    writer.append(b"a".into());
    writer.append(b"b".into());
    assert!(reports.try_recv().is_err());
    stepper.step_log();
    writer.append(b"c".into());
    assert_eq!(Vec::from_iter(reports.try_iter()), [Some(2)]);
    disk.lose_power();
    assert_eq!(restart(&disk).unwrap().1, Contents::of(&[], &["a", "b"]));
}

#[test]
fn later_records_wait_for_a_barrier_and_for_no_other_checkpoint() {
    for (mode, early) in [(CheckpointMode::Background, 3), (CheckpointMode::Barrier, 1)] {
        let disk = MemoryDisk::new(1);
        let (mut writer, mut stepper, reports) = stepped(&disk);
        writer.append(b"before".into());
        writer.checkpoint([b"chunk".into()].into_iter(), mode);
        writer.append(b"after".into());
        (0..3).for_each(|_| stepper.step_log());
        assert_eq!(reports.try_iter().count(), early);
        assert!(writer.checkpoint_running());

        assert_eq!(stepper.step_checkpoint(), Some(mode));
        assert!(!writer.checkpoint_running());
        stepper.step_log();
        assert_eq!(Vec::from_iter(reports.try_iter()), [Some(1), Some(2), Some(3)][early..]);
        disk.lose_power();
        assert_eq!(restart(&disk).unwrap().1, Contents::of(&["chunk"], &["after"]));
    }
}

#[test]
fn nothing_is_reported_after_a_failure() {
    let disk = MemoryDisk::new(1);
    let (mut writer, mut stepper, reports) = stepped(&disk);
    disk.fail_after(0, Fault::FailedSync);
    for record in [b"a", b"b"] {
        writer.append(record.into());
        stepper.step_log();
    }
    assert_eq!(Vec::from_iter(reports.try_iter()), [None]);
}
