//! The stored bytes of each kind of record. Disks hold such bytes, so they must never change.

use std::sync::Arc;

use dadtkv_core::tm::{
    Attempt, Chunk, ClaimChange, ClaimUpdate, Decision, DiskRecord, Entry, Executed, Intent, Name, Pact,
    Posting, Record, Ruling, Run, Settings, TransactionManager,
};
use dadtkv_core::{
    AbortCause, Access, Age, Condition, Frontier, Generation, Item, KeyRange, LogId, Outcome, PartitionId,
    Partitions, Position, Summary, Test, TmId, TransactionId, Value, Version,
};

use crate::generator::from_fields;

const ID: TransactionId = TransactionId { stamp_ns: 300, client: 7 };
const ID_BYTES: &[u8] = &[0xac, 0x02, 7];

#[track_caller]
fn assert_stored_as(record: DiskRecord, pieces: &[&[u8]]) {
    assert_eq!(postcard::to_stdvec(&record).unwrap(), pieces.concat());
    assert_eq!(postcard::from_bytes(&pieces.concat()), Ok(record));
}

fn position(generation: u64, length: u64, version: u64) -> Position {
    Position { generation: Generation(generation), length, version: Version(version) }
}

fn record(outcome: Outcome) -> (TransactionId, Record) {
    (ID, Record::new(ID, &Arc::new(outcome)))
}

fn frontier() -> Frontier {
    let mut frontier = Frontier::default();
    frontier.advance(TmId(1), position(2, 5, 7));
    frontier
}

#[test]
fn entries() {
    let read = Item { value: Value::Integer(-3), version: Version(8), writer: ID };
    let other = Item { writer: TransactionId { stamp_ns: 200, client: 9 }, ..read.clone() };
    let (reads, version) = (vec![None, Some(read), Some(other)], Version(11));
    let executed = Executed::new(
        ID,
        &Arc::new(Outcome::Committed { reads, version: Some(version), as_of: Version(10) }),
        vec![("k".into(), Some(vec![0xff, 0].into())), ("l".into(), None)],
    );
    let (transactions, claims) = (vec![executed], Vec::new());
    let entry = Entry {
        generation: Generation(3),
        after: frontier(),
        transactions,
        version,
        claims,
        postings: Vec::new(),
    };
    let run = Run { previous: position(2, 6, 9), entries: vec![Arc::new(entry)], decided: position(1, 4, 5) };
    assert_stored_as(
        DiskRecord::Entries(TmId(1), run),
        &[
            &[0, 1, 2, 6, 9],                // the kind, the TM and `previous`
            &[1, 3, 2, 0, 0, 0, 2, 5, 7],    // one entry, its generation and `after`
            &[1],                            // one transaction
            ID_BYTES,                        // its id
            &[1, 19, 11, 0],                 // a packed record of 19 bytes: its version, and an absent key
            &[1, 5, 3, 0],                   // -3, three versions back, by the same client
            &[2, 5, 3, 0xc8, 1],             // the same, 100 ns earlier,
            &[9, 0, 0, 0, 0, 0, 0, 0],       // by another client
            &[2, 1, b'k', 1, 1, 2, 0xff, 0], // two writes: one of two bytes
            &[1, b'l', 0],                   // and a deletion
            &[11, 0, 0],                     // the entry's version, no claims and no postings
            &[1, 4, 5],                      // `decided`
        ],
    );
}

#[test]
fn the_claims_of_an_entry() {
    let take = |access, range| ClaimChange::Take { access, keys: vec!["k".into()], range };
    let changes: [(_, &[u8]); 4] = [
        (take(Access::Read, Some(KeyRange::between("a", "b"))), &[0, 0, 1, 1, b'k', 1, 1, b'a', 1, 1, b'b']),
        (take(Access::Write, None), &[0, 1, 1, 1, b'k', 0]),
        (ClaimChange::Renew, &[1]),
        (ClaimChange::Drop, &[2]),
    ];
    for (change, bytes) in changes {
        let entry = Entry {
            generation: Generation(3),
            after: Frontier::default(),
            transactions: Vec::new(),
            version: Version(9),
            claims: vec![ClaimUpdate { age: Age(ID), attempt: 12, change }],
            postings: Vec::new(),
        };
        let (previous, decided) = (position(2, 6, 9), position(1, 4, 5));
        assert_stored_as(
            DiskRecord::Entries(TmId(1), Run { previous, entries: vec![Arc::new(entry)], decided }),
            &[&[0, 1, 2, 6, 9], &[1, 3, 0, 0, 9, 1], ID_BYTES, &[12], bytes, &[0], &[1, 4, 5]],
        );
    }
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
    let pieces: &[&[u8]] = &[&[2, 0], &[2, 0, 0, 0, 2, 5, 7], &[1], ID_BYTES];
    let record: DiskRecord = postcard::from_bytes(&pieces.concat()).unwrap();
    assert_stored_as(record.clone(), pieces);

    let limits = Default::default();
    let settings = Settings {
        me: TmId(0),
        placement: Partitions::single(2).placement().clone(),
        membership: dadtkv_core::membership::Membership::founding(&Partitions::single(2), 1).into(),
        nonce: Default::default(),
        limits,
    };
    let mut manager = TransactionManager::new(settings);
    manager.recover(record).unwrap();
    assert_eq!((manager.store().applied(), manager.store().floor()), (&frontier(), Some(ID)));
}

#[test]
fn the_items_of_a_store() {
    let item = Item { value: Value::Integer(64), version: Version(8), writer: ID };
    assert_stored_as(
        DiskRecord::Store(Chunk::Items(vec![("é".into(), from_fields((item, TmId(3), 5_u64)))])),
        &[&[2, 1, 1], &[2, 0xc3, 0xa9], &[0, 0x80, 1], &[8], ID_BYTES, &[3, 5]],
    );
}

#[test]
fn the_retry_records_of_a_store() {
    let as_of = Version(9);
    let aborted = Outcome::Aborted { cause: AbortCause::ResultTooLarge { size_bytes: 100 }, as_of };
    let reads = vec![Some(Item { value: vec![0xff].into(), version: Version(8), writer: ID })];
    let committed = Outcome::Committed { reads, version: Some(Version(10)), as_of };
    assert_stored_as(
        DiskRecord::Store(Chunk::Records([aborted, committed].map(record).into())),
        &[
            &[2, 2, 2],
            ID_BYTES,
            &[0, 1, 0, 100, 9],
            ID_BYTES,
            &[0, 0, 1, 1, 1, 1, 0xff, 8],
            ID_BYTES,
            &[1, 10, 9],
        ],
    );
}

#[test]
fn the_causes_of_an_abort() {
    let failed = |condition| AbortCause::ConditionFailed { index: 6, condition };
    let failed_test = |test| failed(Condition::Key("k".into(), test));
    let summary = Summary { count: 4, latest: Version(8) };
    let causes: [(_, &[u8]); 11] = [
        (failed_test(Test::Absent), &[1, 6, 0, 1, b'k', 0]),
        (failed_test(Test::Present), &[1, 6, 0, 1, b'k', 1]),
        (failed_test(Test::Equals(Value::Integer(4))), &[1, 6, 0, 1, b'k', 2, 0, 8]),
        (failed_test(Test::Version(Version(8))), &[1, 6, 0, 1, b'k', 3, 8]),
        (failed_test(Test::AtLeast(-4)), &[1, 6, 0, 1, b'k', 4, 7]),
        (failed_test(Test::AtMost(4)), &[1, 6, 0, 1, b'k', 5, 8]),
        (failed(Condition::Range(KeyRange::starting_at("k"), summary)), &[1, 6, 1, 1, b'k', 0, 4, 8]),
        (AbortCause::Overflow("k".into()), &[2, 1, b'k']),
        (AbortCause::NotAnInteger("k".into()), &[3, 1, b'k']),
        (AbortCause::Claimed("k".into()), &[4, 1, b'k']),
        (AbortCause::StoreFull { limit_bytes: 7 }, &[5, 7]),
    ];
    for (cause, bytes) in causes {
        let aborted = record(Outcome::Aborted { cause, as_of: Version(9) });
        assert_stored_as(
            DiskRecord::Store(Chunk::Records(vec![aborted])),
            &[&[2, 2, 1], ID_BYTES, &[0, 1], bytes, &[9]],
        );
    }
}

#[test]
fn the_ledger_of_a_store_and_its_postings() {
    let attempt = Attempt { id: ID, number: Version(6), home: PartitionId(2), digest: 9 };
    let attempt_bytes = &[ID_BYTES, &[6, 2, 9]].concat()[..];
    let intent = Intent {
        attempt,
        leases: vec!["k".into()],
        ranges: vec![KeyRange::all()],
        writes: vec![("k".into(), None)],
        veto: Some(AbortCause::Claimed("l".into())),
    };
    let outcome = Arc::new(Outcome::Committed { reads: Vec::new(), version: None, as_of: Version(9) });
    let decision =
        Decision { attempt, outcome, has_writes: false, parts: vec![(PartitionId(1), vec!["k".into()])] };
    let pacts: [(_, u8, &[u8]); 3] = [
        (Pact::Intent(intent.into()), 0, &[1, 1, b'k', 1, 0, 0, 1, 1, b'k', 0, 1, 4, 1, b'l']),
        (Pact::Pending(attempt), 1, &[]),
        (Pact::Decided(decision.into()), 2, &[0, 0, 0, 9, 0, 1, 1, 1, 1, b'k']),
    ];
    for (pact, kind, rest) in pacts {
        assert_stored_as(
            DiskRecord::Store(Chunk::Ledger(vec![(
                Name::Decision(ID),
                from_fields((pact, Version(8), TmId(3))),
            )])),
            &[&[2, 3, 1, 1], ID_BYTES, &[kind], attempt_bytes, rest, &[8, 3]],
        );
    }
    let commit = Some(Ruling { is_commit: true, as_of: Version(9) });
    let posting = Posting { place: 4, version: Version(11), name: Name::Intent(attempt), pact: None, commit };
    assert_eq!(postcard::to_stdvec(&posting).unwrap(), [&[4, 11, 0], attempt_bytes, &[0, 1, 1, 9]].concat());
}
