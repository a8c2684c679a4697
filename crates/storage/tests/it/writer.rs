//! What the writer reports, and when.

use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use dadtkv_storage::simulation::{Fault, MemoryDisk};
use dadtkv_storage::{CheckpointMode, Error, Journal, Writer};

use crate::{Contents, journal_in_memory, restart};

const PATIENCE: Duration = Duration::from_secs(60);

type Reports = Receiver<Result<u64, Error>>;

fn start(journal: Journal) -> (Writer, Reports) {
    let (sender, reports) = mpsc::channel();
    (journal.start(move |report| drop(sender.send(report))), reports)
}

fn started(seed: u64) -> (MemoryDisk, Writer, Reports) {
    let (disk, journal) = journal_in_memory(seed);
    let (writer, reports) = start(journal);
    (disk, writer, reports)
}

fn wait_for_flush(reports: &Reports, number: u64) {
    while reports.recv_timeout(PATIENCE).unwrap().unwrap() < number {}
}

fn wait_for_error(reports: &Reports) -> Error {
    std::iter::repeat_with(|| reports.recv_timeout(PATIENCE).unwrap()).find_map(Result::err).unwrap()
}

fn wait_until(condition: impl Fn() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "the condition never held");
        std::thread::yield_now();
    }
}

/// Queues a checkpoint of one chunk, which stays unfinished until the result is dropped.
fn hold_checkpoint(writer: &mut Writer, mode: CheckpointMode) -> Sender<()> {
    let (release, released) = mpsc::channel();
    let (enter, entered) = mpsc::channel();
    let chunk = std::iter::once_with(move || {
        enter.send(()).unwrap();
        released.recv().unwrap_err();
        "chunk".into()
    });
    writer.checkpoint(chunk, mode);
    entered.recv_timeout(PATIENCE).unwrap();
    release
}

#[test]
fn nothing_is_reported_during_a_sync_and_what_queues_meanwhile_shares_the_next() {
    let (disk, mut writer, reports) = started(0);
    let operations = disk.operations();
    disk.stall_syncs();
    assert_eq!(writer.append("first".into()), 1);
    wait_until(|| disk.stalled_syncs() == 1);
    for number in 2..=50 {
        assert_eq!(writer.append("next".into()), number);
    }
    let early = reports.try_recv();
    disk.heal();
    assert!(early.is_err());
    assert_eq!([(); 2].map(|()| reports.recv_timeout(PATIENCE).unwrap().unwrap()), [1, 50]);
    assert_eq!(disk.operations() - operations, 2 * 3, "each batch is a write, a sync and a header");
}

#[test]
fn appends_pass_a_background_checkpoint_and_survive_a_crash_within_it() {
    let (disk, mut writer, reports) = started(0);
    writer.append("before".into());
    let held = hold_checkpoint(&mut writer, CheckpointMode::Background);
    wait_for_flush(&reports, writer.append("after".into()));
    assert!(writer.checkpoint_running());
    disk.lose_power();
    drop(held);
    assert_eq!(restart(&disk).unwrap().1, Contents::of(&[], &["before", "after"]));
}

#[test]
fn nothing_passes_a_barrier() {
    let (disk, mut writer, reports) = started(0);
    writer.append("before".into());
    let held = hold_checkpoint(&mut writer, CheckpointMode::Barrier);
    writer.append("after".into());
    disk.lose_power();
    drop(held);
    drop(writer);
    assert!(matches!(reports.iter().collect::<Vec<_>>()[..], [Ok(1), Err(Error::Io { .. })]));
    assert_eq!(restart(&disk).unwrap().1, Contents::of(&[], &["before"]));
}

#[test]
fn a_barrier_replaces_a_background_checkpoint_that_is_still_running() {
    let (disk, mut writer, reports) = started(0);
    let held = hold_checkpoint(&mut writer, CheckpointMode::Background);
    writer.append("between".into());
    writer.checkpoint(["barrier".into()].into_iter(), CheckpointMode::Barrier);
    let last = writer.append("after".into());
    drop(held);
    wait_for_flush(&reports, last);
    assert!(!writer.checkpoint_running());
    disk.lose_power();
    assert_eq!(restart(&disk).unwrap().1, Contents::of(&["barrier"], &["after"]));
}

#[test]
fn a_full_disk_or_a_failed_sync_is_the_last_report_and_gives_its_cause() {
    for (fault, message) in [
        (Fault::Full, "cannot write memory/segment-0000000001: no storage space"),
        (Fault::FailedSync, "cannot sync memory/segment-0000000001: simulated input/output error"),
    ] {
        let (disk, mut writer, reports) = started(0);
        wait_for_flush(&reports, writer.append("kept".into()));
        disk.fail_after(0, fault);
        writer.append("refused".into());
        assert_eq!(reports.recv_timeout(PATIENCE).unwrap().unwrap_err().to_string(), message);

        disk.heal();
        let operations = disk.operations();
        writer.append("ignored".into());
        drop(writer);
        assert_eq!((reports.iter().count(), disk.operations()), (0, operations));
        assert_eq!(restart(&disk).unwrap().1.records[0], b"kept");
    }
}

#[test]
fn an_idle_writer_reports_the_failure_of_a_background_checkpoint() {
    let (disk, mut writer, reports) = started(0);
    let held = hold_checkpoint(&mut writer, CheckpointMode::Background);
    disk.fail_after(0, Fault::Full);
    drop(held);
    assert_eq!(
        wait_for_error(&reports).to_string(),
        "cannot create memory/checkpoint.draft: no storage space"
    );
}

#[test]
fn a_panic_among_the_chunks_is_reported_and_commits_nothing() {
    let (disk, mut writer, reports) = started(0);
    writer.append("kept".into());
    let chunks = ["whole", ""].into_iter().inspect(|chunk| assert!(!chunk.is_empty())).map(Vec::from);
    writer.checkpoint(chunks, CheckpointMode::Background);
    assert!(matches!(wait_for_error(&reports), Error::CheckpointPanicked));
    assert_eq!(restart(&disk).unwrap().1, Contents::of(&[], &["kept"]));
}

#[test]
fn the_bytes_since_a_checkpoint_carry_over_a_restart() {
    let (disk, mut writer, _) = started(0);
    writer.append(vec![1; 100]);
    writer.checkpoint(std::iter::empty(), CheckpointMode::Background);
    writer.append(vec![2; 1000]);
    writer.append(vec![3; 1000]);
    assert_eq!(writer.bytes_since_checkpoint(), 2016);
    drop(writer);
    assert_eq!(start(restart(&disk).unwrap().0).0.bytes_since_checkpoint(), 2016);
}

#[test]
fn whatever_was_reported_survives_a_power_loss_at_any_operation() {
    let history: Vec<_> = (1..=24).map(|byte| vec![byte; 250]).collect();
    for operations in 0..150 {
        let (disk, mut writer, reports) = started(operations);
        disk.fail_after(operations, Fault::Halt);
        // For each write's number, how much of the history it vouches for.
        let mut lengths = vec![0];
        for length in 1..=history.len() {
            let chunks = Vec::from(&history[..length]).into_iter();
            if length % 10 == 0 {
                writer.checkpoint(chunks, CheckpointMode::Barrier);
            } else {
                writer.append(history[length - 1].clone());
                if length % 8 == 0 {
                    writer.checkpoint(chunks, CheckpointMode::Background);
                    lengths.push(length);
                }
            }
            lengths.push(length);
        }
        drop(writer);
        disk.lose_power();
        disk.heal();

        let reported = reports.iter().filter_map(Result::ok).last().unwrap_or(0);
        let contents = restart(&disk).unwrap().1;
        let found = [contents.chunks, contents.records].concat();
        assert!(history.starts_with(&found), "not a prefix after {operations} operations");
        assert!(found.len() >= lengths[reported as usize], "lost a write after {operations} operations");
    }
}
