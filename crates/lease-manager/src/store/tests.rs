use std::pin::pin;
use std::time::Duration;

use dadtkv_core::lease::format::{Batch, Command as CurrentCommand};
use dadtkv_core::lease::{Command, LeaseTable, Nonce, Revision, Sequence, Slot, Step};
use dadtkv_core::level::{self, Level};
use dadtkv_core::{Frontier, Generation, KeyRange, LogId, Position, TmId, Version};
use dadtkv_storage::Journal;
use dadtkv_storage::simulation::{Fault, MemoryDisk};
use futures_util::{FutureExt, poll, stream};
use openraft::storage::{IOFlushed, RaftLogStorage, RaftLogStorageExt, RaftStateMachine};
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::type_config::TypeConfigExt;
use openraft::{RaftLogReader, RaftSnapshotBuilder, StorageError, StorageHelper};
use tempfile::TempDir;

use super::*;
use crate::proposal::Proposal;
use crate::raft::{Types, Vote};

struct OnDisk;

impl StoreBuilder<Types, Store, StateMachine, (CloseOnDrop, TempDir)> for OnDisk {
    async fn build(&self) -> Result<((CloseOnDrop, TempDir), Store, StateMachine), StorageError<Types>> {
        let folder = TempDir::new().unwrap();
        let directory = Directory::open(folder.path()).unwrap();
        Journal::create(&directory).unwrap();
        let (store, close) = Store::open(&directory, &Options::default()).unwrap();
        Ok(((close, folder), store.clone(), StateMachine::new(store, LeaseTable::new(1)).unwrap()))
    }
}

#[tokio::test]
async fn passes_the_suite_of_openraft() {
    Suite::test_all(OnDisk).await.unwrap();
}

fn new_disk(seed: u64) -> MemoryDisk {
    let disk = MemoryDisk::new(seed);
    Journal::create(&Directory::in_memory(disk.clone())).unwrap();
    disk
}

fn open(disk: &MemoryDisk) -> (Store, StateMachine, CloseOnDrop) {
    let (store, close) = Store::open(&Directory::in_memory(disk.clone()), &Options::default()).unwrap();
    (store.clone(), StateMachine::new(store, LeaseTable::new(1)).unwrap(), close)
}

fn entry(term: u64, index: u64) -> Entry {
    let log_id = EntryId::new(LeaderId { term, node_id: 0 }, index);
    Entry { log_id, payload: EntryPayload::Normal(Proposal::default()) }
}

async fn apply(machine: &mut StateMachine, entries: impl Iterator<Item = Entry> + Send) {
    machine.apply(stream::iter(entries.map(|entry| Ok((entry, None))))).await.unwrap();
}

/// Makes syncs block until it is dropped, so that a failed test does not hang.
struct Stall(MemoryDisk);

impl Stall {
    fn new(disk: &MemoryDisk) -> Self {
        disk.stall_syncs();
        Stall(disk.clone())
    }

    fn wait_for_sync(&self) {
        let stalled = (0..30_000).any(|_| {
            std::thread::sleep(Duration::from_millis(1));
            self.0.stalled_syncs() > 0
        });
        assert!(stalled, "nothing was synced");
    }
}

impl Drop for Stall {
    fn drop(&mut self) {
        self.0.heal();
    }
}

#[tokio::test]
async fn a_vote_is_saved_only_after_its_fsync() {
    let disk = new_disk(0);
    let (mut store, _, _close) = open(&disk);
    let stall = Stall::new(&disk);
    let vote = Vote::new(3, 1);
    let mut saved = pin!(store.save_vote(&vote));
    assert!(poll!(&mut saved).is_pending());
    stall.wait_for_sync();
    assert!(poll!(&mut saved).is_pending());
    drop(stall);
    saved.await.unwrap();
    disk.lose_power();
    assert_eq!(open(&disk).0.read_vote().await.unwrap(), Some(vote));
}

#[tokio::test]
async fn entries_are_readable_at_once_and_flushed_only_after_their_fsync() {
    let disk = new_disk(0);
    let (mut store, _, _close) = open(&disk);
    let stall = Stall::new(&disk);
    let (signal, mut flushed) = Types::oneshot();
    store.append([entry(1, 0)], IOFlushed::signal(signal)).await.unwrap();
    assert_eq!(store.try_get_log_entries(..).await.unwrap(), [entry(1, 0)]);
    stall.wait_for_sync();
    assert!(poll!(&mut flushed).is_pending());
    drop(stall);
    flushed.await.unwrap().unwrap();
    disk.lose_power();
    assert_eq!(open(&disk).0.try_get_log_entries(..).await.unwrap(), [entry(1, 0)]);
}

#[tokio::test]
async fn a_disk_that_is_far_behind_holds_up_further_entries() {
    let disk = new_disk(0);
    let (mut store, _, _close) = open(&disk);
    store.options.disk_patience = Duration::ZERO;
    let stall = Stall::new(&disk);
    store.append([entry(1, 0)], IOFlushed::noop()).await.unwrap();
    stall.wait_for_sync();
    let mut second = pin!(store.append([entry(1, 1)], IOFlushed::noop()));
    assert!(poll!(&mut second).is_pending());
    drop(stall);
    second.await.unwrap();
}

#[tokio::test]
async fn a_failed_fsync_fails_every_write_from_then_on() {
    let disk = new_disk(0);
    let (mut store, _, _close) = open(&disk);
    assert!(store.failure().now_or_never().is_none());
    disk.fail_after(0, Fault::FailedSync);
    store.blocking_append([entry(1, 0)]).await.unwrap_err();
    store.save_vote(&Vote::new(1, 0)).await.unwrap_err();
    assert!(matches!(store.failure().await, Error::Storage(_)));
}

/// Takes a snapshot of its own, loses a tail to a new leader, and installs that leader's snapshot.
/// `acknowledged` follows the last entry that openraft was told is on disk.
async fn live(
    store: &mut Store,
    machine: &mut StateMachine,
    acknowledged: &mut Option<EntryId>,
) -> io::Result<()> {
    let mut append = async |store: &mut Store, entries: Vec<Entry>| {
        let last = entries.last().map(|entry| entry.log_id);
        store.blocking_append(entries).await.map_err(io::Error::other)?;
        *acknowledged = last;
        io::Result::Ok(())
    };
    store.save_vote(&Vote::new_committed(2, 0)).await?;
    append(store, (0..6).map(|index| entry(1, index)).collect()).await?;
    store.save_committed(Some(entry(1, 3).log_id)).await?;
    apply(machine, (0..4).map(|index| entry(1, index))).await;
    machine.get_snapshot_builder().await.build_snapshot().await?;
    store.purge(entry(1, 3).log_id).await?;
    store.write_entries([entry(1, 6), entry(1, 7)])?;
    store.truncate_after(Some(entry(1, 5).log_id)).await?;
    append(store, vec![entry(2, 6)]).await?;

    let (_, mut leader, _close) = open(&new_disk(0));
    apply(&mut leader, (0..20).map(|index| entry(2, index))).await;
    let snapshot = leader.get_snapshot_builder().await.build_snapshot().await?;
    machine.install_snapshot(&snapshot.meta, snapshot.snapshot).await?;
    store.purge(entry(2, 19).log_id).await?;
    store.save_committed(Some(entry(2, 19).log_id)).await?;
    append(store, vec![entry(2, 20)]).await
}

#[tokio::test]
async fn a_power_loss_at_any_point_keeps_what_was_acknowledged() {
    let mut finished_lives = 0;
    for operations in 0..150 {
        let disk = new_disk(operations);
        let (mut store, mut machine, close) = open(&disk);
        disk.fail_after(operations, Fault::Halt);
        let mut acknowledged = None;
        finished_lives += usize::from(live(&mut store, &mut machine, &mut acknowledged).await.is_ok());
        disk.lose_power();
        drop(close);
        disk.heal();

        let (mut store, mut machine, _close) = open(&disk);
        StorageHelper::new(&mut store, &mut machine).with_id(0).get_initial_state().await.unwrap();
        assert!(store.last_entry() >= acknowledged, "after {operations} operations");
        let entries = store.try_get_log_entries(..).await.unwrap();
        assert!(entries.is_sorted_by_key(|entry| entry.log_id));
        if acknowledged.is_some() {
            assert_eq!(store.read_vote().await.unwrap(), Some(Vote::new_committed(2, 0)));
        }
        let applied = machine.applied_state().await.unwrap().0;
        assert_eq!(machine.read(LeaseTable::revision), Revision(applied.next_index()));
    }
    assert!((1..150).contains(&finished_lives), "the faults must cover a whole life");
}

#[test]
fn a_record_of_another_format_or_a_gap_in_the_log_is_refused() {
    let gap = Record::Entry { entry: (&entry(1, 1)).into(), committed: None }.encode();
    for (record, cause) in
        [(vec![9, 0], "format 9"), (vec![1, 99], "cannot be read"), (gap, "entry 0 is missing")]
    {
        let directory = Directory::in_memory(new_disk(0));
        let mut journal = Journal::recover(&directory, |_| Ok(())).unwrap();
        journal.append(&record).unwrap();
        journal.close().unwrap();
        let error = Store::open(&directory, &Options::default()).err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[tokio::test]
async fn a_snapshot_keeps_the_level_through_a_restart_and_a_transfer() {
    let (mut store, mut machine, _close) = open(&new_disk(0));
    let rise = Batch::new(None, vec![CurrentCommand::raise_level(0, Level::LATEST)]);
    let entry = Entry { payload: EntryPayload::Normal(Proposal::new(rise, Level::LATEST)), ..entry(1, 0) };
    store.blocking_append([entry.clone()]).await.unwrap();
    apply(&mut machine, [entry].into_iter()).await;
    let snapshot = machine.get_snapshot_builder().await.build_snapshot().await.unwrap();
    assert_eq!(level::decode::<LeaseTable>(&snapshot.snapshot).unwrap().1, Level::LATEST);

    let other_disk = new_disk(1);
    let (_, mut follower, close) = open(&other_disk);
    follower.install_snapshot(&snapshot.meta, snapshot.snapshot).await.unwrap();
    assert_eq!(follower.read(LeaseTable::level), Level::LATEST);
    drop((follower, close));
    assert_eq!(open(&other_disk).1.read(LeaseTable::level), Level::LATEST);
}

/// If this fails, directories that exist can no longer be read. The lease table's types count too.
#[tokio::test]
async fn the_stored_format_stays_the_same() {
    let (mut store, mut machine, _close) = open(&new_disk(0));
    store.found(2).await.unwrap();
    store.save_vote(&Vote::new_committed(5, 1)).await.unwrap();
    let log = LogId { tm: TmId(0), generation: Generation(1) };
    let commands = [
        Command::Open { tm: log.tm, previous: Generation(0), nonce: Nonce(7) },
        Command::Step { log, sequence: Sequence(1), step: Step::Request(vec!["k".into()]) },
    ];
    let batch =
        |slot| EntryPayload::Normal(Proposal::new(Batch::new(slot, current(&commands)), Level::FIRST));
    let entries = [
        Entry { payload: batch(None), ..entry(5, 1) },
        Entry { payload: batch(Some(Slot(9))), ..entry(5, 2) },
    ];
    store.blocking_append(entries).await.unwrap();
    apply(&mut machine, store.try_get_log_entries(..2).await.unwrap().into_iter()).await;
    let snapshot = machine.get_snapshot_builder().await.build_snapshot().await.unwrap();

    let pieces = store.state().contents.checkpoint(&snapshot).chain([Record::Truncate { from: 2 }.encode()]);
    let hex: Vec<String> = pieces.map(|piece| hex(&piece)).collect();
    let snapshot = "0103010500010100000001020001001c";
    let table = "01041c01010000010107000100000001000001000000010101016b01000000";
    let (vote, entry, truncate) = ("0100050101", "01010500020101090200000007010001010001016b00", "010202");
    assert_eq!(hex, [snapshot, table, vote, entry, truncate]);
}

/// Log entries hold commands with ranges and positions, and checkpoints hold tables with them.
#[test]
fn the_stored_format_of_ranges_and_positions_stays_the_same() {
    let log = |tm| LogId { tm: TmId(tm), generation: Generation(1) };
    let open = |tm| Command::Open { tm: TmId(tm), previous: Generation(0), nonce: Nonce(7) };
    let operate = |tm, sequence, step| Command::Step { log: log(tm), sequence: Sequence(sequence), step };
    let granted = operate(0, 1, Step::RequestWithRanges(Vec::new(), vec![KeyRange::all()]));
    let queued = operate(1, 1, Step::RequestWithRanges(vec!["k".into()], vec![KeyRange::between("a", "c")]));
    let mut table = LeaseTable::new(2);
    table.apply_batch(Batch::new(None, current(&[open(0), open(1), granted, queued.clone()])));
    let release = operate(0, 2, Step::Release { keys: Vec::new(), frontier: Frontier::default() });
    let undecided = operate(0, 3, Step::RequestWithRanges(vec!["l".into()], vec![KeyRange::all()]));
    table.apply_batch(Batch::new(Some(Slot(0)), current(&[release, undecided])));
    let pieces = [
        "02010000",                     // the revision, epoch, slot and frontier
        "0201070003020107000100",       // the logs
        "01000301016c010000",           // the undecided request
        "0002000000000100", // the members' number, each TM's partition and role, and each LM's role
        "0000",             // no newcomer, and no change under way
        "01020000",         // in the one partition, no TM holds a key
        "01016b010101",     // the queue of `k`
        "0101010101016b",   // the request in that queue
        "0200010100000101010161010163", // the ranges
    ];
    assert_eq!(hex(&level::encode(&table, Level::FIRST)), pieces.concat());

    let position = Position { generation: Generation(1), length: 2, version: Version(3) };
    let mut frontier = Frontier::default();
    frontier.advance(TmId(0), position);
    for (command, bytes) in [
        (queued, "010101010301016b010161010163"),
        (operate(0, 2, Step::ReleaseRanges { grant: Sequence(1), frontier }), "01000102040101010203"),
        (Command::Seal { log: log(0), end: Some(position) }, "02000101010203"),
    ] {
        assert_eq!(hex(&level::encode(&current(&[command]), Level::FIRST)), format!("01{bytes}"));
    }
}

/// Today's form of commands that release 0.1.0 wrote.
fn current(released: &[Command]) -> Vec<CurrentCommand> {
    level::decode(&postcard::to_stdvec(released).unwrap()).unwrap().0
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
