//! The public messages, from `core`'s types to the wire and back. The seed is fixed, so a failure comes back
//! on every run.

use dadtkv_core::tm::Unavailable;
use dadtkv_core::{
    AbortCause, Age, Change, Claim, ClaimAction, Condition, Item, Key, KeyRange, Outcome, Summary, Test,
    Transaction, TransactionId, Value, Version,
};
use dadtkv_proto::v1::aborted::Cause;
use dadtkv_proto::v1::transact_response::Answer;
use dadtkv_proto::{Reply, v1};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use prost::Message;

const CAUSES: &[Unavailable] = &[
    Unavailable::NoTmMajority,
    Unavailable::NoLmMajority,
    Unavailable::CatchingUp,
    Unavailable::BackingOff,
    Unavailable::Busy,
    Unavailable::Claimed,
];

/// Protobuf leaves a zero off the wire, so zeros must be common.
fn number() -> impl Strategy<Value = u64> {
    prop_oneof![Just(0), Just(u64::MAX), any::<u64>()]
}

fn integer() -> impl Strategy<Value = i64> {
    prop_oneof![Just(i64::MIN), number().prop_map(|bits| bits as i64)]
}

fn text() -> impl Strategy<Value = String> {
    vec(any::<char>(), 0..4).prop_map(String::from_iter)
}

fn id() -> impl Strategy<Value = TransactionId> {
    (number(), number()).prop_map(|(stamp_ns, client)| TransactionId { stamp_ns, client })
}

fn value() -> impl Strategy<Value = Value> {
    prop_oneof![integer().prop_map(Value::Integer), vec(any::<u8>(), 0..4).prop_map(Value::from),]
}

fn key() -> impl Strategy<Value = Key> {
    text().prop_map(Key::from)
}

fn version() -> impl Strategy<Value = Version> {
    number().prop_map(Version)
}

fn range() -> impl Strategy<Value = KeyRange> {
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

fn transaction() -> impl Strategy<Value = Transaction> {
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

/// A condition on a range has no use for a key, so that is the one field which a reader leaves out.
fn clear_unused_key(condition: &mut v1::Condition) {
    if matches!(condition.test, Some(v1::condition::Test::Unchanged(_))) {
        condition.key.clear();
    }
}

fn is_whole(request: &v1::TransactRequest) -> bool {
    let has_change = |write: &v1::Write| match &write.change {
        Some(v1::write::Change::Value(value)) => value.kind.is_some(),
        change => change.is_some(),
    };
    let has_test = |condition: &v1::Condition| match &condition.test {
        Some(v1::condition::Test::Equals(value)) => value.kind.is_some(),
        Some(v1::condition::Test::Unchanged(it)) => it.range.is_some() && it.summary.is_some(),
        test => test.is_some(),
    };
    request.id.is_some()
        && request.writes.iter().all(has_change)
        && request.conditions.iter().all(has_test)
        && request.claim.as_ref().is_none_or(|claim| claim.age.is_some() && claim.action.is_some())
}

fn item() -> impl Strategy<Value = Item> {
    (value(), version(), id()).prop_map(|(value, version, writer)| Item { value, version, writer })
}

fn reply() -> impl Strategy<Value = Reply> {
    prop_oneof![
        3 => (vec(option::of(item()), 0..4), option::of(version()), version())
            .prop_map(|(reads, version, as_of)| Reply::Ended(Outcome::Committed { reads, version, as_of })),
        3 => (abort_cause(), version())
            .prop_map(|(cause, as_of)| Reply::Ended(Outcome::Aborted { cause, as_of })),
        1 => (option::of(select(CAUSES)), vec(text(), 0..3))
            .prop_map(|(cause, unreachable)| Reply::Unavailable { cause, unreachable }),
        1 => (any::<bool>(), number())
            .prop_map(|(expired, good_stamp_ns)| Reply::BadStamp(v1::BadStamp { expired, good_stamp_ns, clock_ns: good_stamp_ns / 2 })),
    ]
}

/// A good message with a few bytes changed, which gets further than noise does, or else noise.
fn damaged(good: impl Strategy<Value = impl Message + std::fmt::Debug>) -> impl Strategy<Value = Vec<u8>> {
    let edited = (good, vec((any::<Index>(), any::<u8>()), 1..3)).prop_map(|(message, edits)| {
        let mut bytes = message.encode_to_vec();
        for (at, byte) in edits {
            *at.get_mut(&mut bytes) = byte;
        }
        bytes
    });
    prop_oneof![4 => edited, 1 => vec(any::<u8>(), 0..12)]
}

fn over_the_wire<M: Message + Default>(message: M) -> M {
    M::decode(message.encode_to_vec().as_slice()).unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_request_reads_back(id in id(), transaction in transaction()) {
        let request = over_the_wire(v1::TransactRequest::new(id, &transaction));
        prop_assert_eq!(request.into_parts(), Ok((id, transaction)));
    }

    #[test]
    fn a_scan_reads_back_unless_it_has_writes(id in id(), mut transaction in transaction(), range in range()) {
        prop_assert_eq!(v1::ScanRequest::new(id, &transaction), None);
        transaction.scan = Some(range);
        let taken = v1::ScanRequest::new(id, &transaction).map(|request| over_the_wire(request).into_parts());
        prop_assert_eq!(taken, transaction.is_read_only().then_some(Ok((id, transaction))));
    }

    #[test]
    fn a_scanned_item_reads_back(key in key(), item in item()) {
        prop_assert_eq!(over_the_wire(v1::ScannedItem::new(&key, &item)).into_parts(), Ok((key, item)));
    }

    #[test]
    fn a_reply_reads_back(reply in reply()) {
        prop_assert_eq!(over_the_wire(v1::TransactResponse::from(reply.clone())).try_into(), Ok(reply));
    }

    #[test]
    fn any_request_is_taken_whole_unless_it_lacks_a_field(
        bytes in damaged((id(), transaction()).prop_map(|(id, it)| v1::TransactRequest::new(id, &it))),
    ) {
        let Ok(mut request) = v1::TransactRequest::decode(bytes.as_slice()) else { return Ok(()) };
        let taken = request.clone().into_parts().map(|(id, it)| v1::TransactRequest::new(id, &it));
        request.conditions.iter_mut().for_each(clear_unused_key);
        prop_assert_eq!(taken.ok(), is_whole(&request).then_some(request));
    }

    #[test]
    fn any_response_is_taken_whole_or_refused(bytes in damaged(reply().prop_map(v1::TransactResponse::from))) {
        let Ok(mut response) = v1::TransactResponse::decode(bytes.as_slice()) else { return Ok(()) };
        let Ok(reply) = Reply::try_from(response.clone()) else { return Ok(()) };
        // A cause that only a later version knows becomes the unspecified one.
        if let Some(Answer::Unavailable(unavailable)) = &mut response.answer {
            unavailable.set_cause(unavailable.cause());
        }
        if let Some(Answer::Aborted(v1::Aborted { cause: Some(Cause::ConditionFailed(failed)), .. })) =
            &mut response.answer
        {
            failed.condition.iter_mut().for_each(clear_unused_key);
        }
        prop_assert_eq!(v1::TransactResponse::from(reply), response);
    }
}
