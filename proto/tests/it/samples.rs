//! Random transactions and replies.

use dadtkv_core::tm::Unavailable;
use dadtkv_core::{
    AbortCause, Age, Change, Claim, ClaimAction, Condition, Item, Key, KeyRange, Outcome, Summary, Test,
    Transaction, TransactionId, Value, Version,
};
use dadtkv_proto::{Reply, v1};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use prost::Message;

/// The seed is fixed, so a failure comes back on every run.
pub(crate) fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

const CAUSES: &[Unavailable] = &[
    Unavailable::NoTmMajority,
    Unavailable::NoLmMajority,
    Unavailable::CatchingUp,
    Unavailable::BackingOff,
    Unavailable::Busy,
    Unavailable::Claimed,
    Unavailable::NoPartition,
    Unavailable::Undecided,
    Unavailable::OutOfService,
    Unavailable::Restoring,
];

/// Protobuf leaves a zero off the wire, so zeros must be common.
pub(crate) fn number() -> impl Strategy<Value = u64> {
    prop_oneof![Just(0), Just(u64::MAX), any::<u64>(), (0..64).prop_map(|bits| u64::MAX >> bits)]
}

fn integer() -> impl Strategy<Value = i64> {
    prop_oneof![Just(i64::MIN), number().prop_map(|bits| bits as i64)]
}

pub(crate) fn text() -> impl Strategy<Value = String> {
    vec(any::<char>(), 0..4).prop_map(String::from_iter)
}

pub(crate) fn id() -> impl Strategy<Value = TransactionId> {
    (number(), number()).prop_map(|(stamp_ns, client)| TransactionId { stamp_ns, client })
}

fn value() -> impl Strategy<Value = Value> {
    prop_oneof![
        integer().prop_map(Value::Integer),
        vec(any::<u8>(), 0..4).prop_map(Value::from),
        (90..140_usize).prop_map(|size| Value::from(vec![7; size]))
    ]
}

pub(crate) fn key() -> impl Strategy<Value = Key> {
    text().prop_map(Key::from)
}

fn version() -> impl Strategy<Value = Version> {
    number().prop_map(Version)
}

pub(crate) fn range() -> impl Strategy<Value = KeyRange> {
    prop_oneof![
        key().prop_map(KeyRange::starting_at),
        (key(), key()).prop_map(|(start, end)| KeyRange::between(start, end)),
    ]
}

fn condition() -> impl Strategy<Value = Condition> {
    let test = prop_oneof![
        Just(Test::Absent),
        Just(Test::Present),
        value().prop_map(Test::Equals),
        version().prop_map(Test::Version),
        integer().prop_map(Test::AtLeast),
        integer().prop_map(Test::AtMost),
    ];
    prop_oneof![
        4 => (key(), test).prop_map(|(key, test)| Condition::Key(key, test)),
        1 => (range(), number(), version())
            .prop_map(|(range, count, latest)| Condition::Range(range, Summary { count, latest })),
    ]
}

fn claim() -> impl Strategy<Value = Claim> {
    let action = prop_oneof![
        Just(ClaimAction::Read),
        vec(key(), 0..3).prop_map(ClaimAction::Write),
        Just(ClaimAction::Renew),
        Just(ClaimAction::Commit),
        vec(key(), 0..3).prop_map(ClaimAction::Drop),
    ];
    (id(), any::<u32>(), action).prop_map(|(id, attempt, action)| Claim { age: Age(id), attempt, action })
}

pub(crate) fn transaction() -> impl Strategy<Value = Transaction> {
    let change =
        prop_oneof![value().prop_map(Change::Put), integer().prop_map(Change::Add), Just(Change::Delete)];
    (vec(condition(), 0..3), vec(key(), 0..4), vec((key(), change), 0..4), option::of(claim())).prop_map(
        |parts| {
            let mut transaction = Transaction::new();
            (transaction.conditions, transaction.reads, transaction.writes, transaction.claim) = parts;
            transaction
        },
    )
}

fn abort_cause() -> impl Strategy<Value = AbortCause> {
    prop_oneof![
        number().prop_map(|size_bytes| AbortCause::ResultTooLarge { size_bytes }),
        (number(), condition())
            .prop_map(|(index, condition)| AbortCause::ConditionFailed { index: index as u32, condition }),
        key().prop_map(AbortCause::Overflow),
        key().prop_map(AbortCause::NotAnInteger),
        key().prop_map(AbortCause::Claimed),
    ]
}

pub(crate) fn item() -> impl Strategy<Value = Item> {
    (value(), version(), id()).prop_map(|(value, version, writer)| Item { value, version, writer })
}

pub(crate) fn reply() -> impl Strategy<Value = Reply> {
    prop_oneof![
        3 => (vec(option::of(item()), 0..4), option::of(version()), version())
            .prop_map(|(reads, version, as_of)| Reply::Ended(Outcome::Committed { reads, version, as_of })),
        3 => (abort_cause(), version())
            .prop_map(|(cause, as_of)| Reply::Ended(Outcome::Aborted { cause, as_of })),
        1 => (option::of(select(CAUSES)), vec(text(), 0..3), option::of(text()))
            .prop_map(|(cause, unreachable, partition)| Reply::Unavailable { cause, unreachable, partition }),
        1 => (any::<bool>(), number())
            .prop_map(|(expired, good_stamp_ns)| Reply::BadStamp(v1::BadStamp { expired, good_stamp_ns, clock_ns: good_stamp_ns / 2 })),
    ]
}

/// A good message with a few bytes changed, which gets further than noise does, or else noise.
pub(crate) fn damaged(
    good: impl Strategy<Value = impl Message + std::fmt::Debug>,
) -> impl Strategy<Value = Vec<u8>> {
    let edited = (good, vec((any::<Index>(), any::<u8>()), 1..3)).prop_map(|(message, edits)| {
        let mut bytes = message.encode_to_vec();
        for (at, byte) in edits {
            *at.get_mut(&mut bytes) = byte;
        }
        bytes
    });
    prop_oneof![4 => edited, 1 => vec(any::<u8>(), 0..12)]
}
