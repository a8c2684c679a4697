//! The stored bytes of each kind of record. Disks hold such bytes, so they must never change.

use std::sync::Arc;

use dadtkv_core::tm::{Chunk, DiskRecord, Entry, Executed, Run, Settings, TransactionManager};
use dadtkv_core::{
    AbortCause, Frontier, Generation, Item, LogId, Outcome, Position, TmId, TransactionId, Value, Version,
};

const ID: TransactionId = TransactionId { stamp_ns: 300, client: 7 };
const ID_BYTES: &[u8] = &[0xac, 0x02, 7];

#[track_caller]
fn assert_stored_as(record: DiskRecord, pieces: &[&[u8]]) {
    assert_eq!(postcard::to_stdvec(&record).unwrap(), pieces.concat());
    assert_eq!(postcard::from_bytes(&pieces.concat()), Ok(record));
}

fn position(generation: u64, length: u64) -> Position {
    Position { generation: Generation(generation), length }
}

fn frontier() -> Frontier {
    let mut frontier = Frontier::default();
    frontier.advance(TmId(1), position(2, 5));
    frontier
}

#[test]
fn entries() {
    let read = Item { value: Value::Integer(-3), version: Version(8), writer: ID };
    let executed = Executed {
        id: ID,
        outcome: Arc::new(Outcome::Committed { reads: vec![None, Some(read)], version: Some(Version(9)) }),
        writes: vec![("k".into(), vec![0xff, 0].into())],
    };
    let entry = Entry { generation: Generation(3), after: frontier(), transactions: vec![executed] };
    let run = Run { previous: position(2, 6), entries: vec![Arc::new(entry)], decided: position(1, 4) };
    assert_stored_as(
        DiskRecord::Entries(TmId(1), run),
        &[
            &[0, 1, 2, 6],                // the kind, the TM and `previous`
            &[1, 3, 2, 0, 0, 2, 5],       // one entry, its generation and `after`
            &[1],                         // one transaction
            ID_BYTES,                     // its id
            &[0, 2, 0, 1, 0, 5, 8],       // committed, with an absent key and -3 at version 8
            ID_BYTES,                     // the writer of that
            &[1, 9],                      // its version
            &[1, 1, b'k', 1, 2, 0xff, 0], // one write, of two bytes
            &[1, 4],                      // `decided`
        ],
    );
}

#[test]
fn a_fence() {
    assert_stored_as(
        DiskRecord::Fence(LogId { tm: TmId(2), generation: Generation(128) }),
        &[&[1, 2, 0x80, 1]],
    );
}

#[test]
fn the_head_of_a_store() {
    let pieces: &[&[u8]] = &[&[2, 0], &[2, 0, 0, 2, 5], &[9], &[1], ID_BYTES];
    let record: DiskRecord = postcard::from_bytes(&pieces.concat()).unwrap();
    assert_stored_as(record.clone(), pieces);

    let limits = Default::default();
    let settings = Settings { me: TmId(0), tm_count: 2, lm_count: 1, nonce: Default::default(), limits };
    let mut manager = TransactionManager::new(settings);
    manager.recover(record).unwrap();
    assert_eq!((manager.store().applied(), manager.store().floor()), (&frontier(), Some(ID)));
}

#[test]
fn the_items_of_a_store() {
    let item = Item { value: Value::Integer(64), version: Version(8), writer: ID };
    assert_stored_as(
        DiskRecord::Store(Chunk::Items(vec![("é".into(), item)])),
        &[&[2, 1, 1], &[2, 0xc3, 0xa9], &[0, 0x80, 1], &[8], ID_BYTES],
    );
}

#[test]
fn the_retry_records_of_a_store() {
    let aborted = Outcome::Aborted(AbortCause::ResultTooLarge { size_bytes: 100 });
    let committed = Outcome::Committed { reads: Vec::new(), version: None };
    assert_stored_as(
        DiskRecord::Store(Chunk::Records(vec![(ID, Arc::new(aborted)), (ID, Arc::new(committed))])),
        &[&[2, 2, 2], ID_BYTES, &[1, 0, 100], ID_BYTES, &[0, 0, 0]],
    );
}
