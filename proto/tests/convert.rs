//! The public messages, from `core`'s types to the wire and back. The seed is fixed, so a failure comes back
//! on every run.

use dadtkv_core::tm::Unavailable;
use dadtkv_core::{AbortCause, Item, Key, Outcome, Transaction, TransactionId, Value, Version};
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
];

/// Protobuf leaves a zero off the wire, so zeros must be common.
fn number() -> impl Strategy<Value = u64> {
    prop_oneof![Just(0), Just(u64::MAX), any::<u64>()]
}

fn text() -> impl Strategy<Value = String> {
    vec(any::<char>(), 0..4).prop_map(String::from_iter)
}

fn id() -> impl Strategy<Value = TransactionId> {
    (number(), number()).prop_map(|(stamp_ns, client)| TransactionId { stamp_ns, client })
}

fn value() -> impl Strategy<Value = Value> {
    prop_oneof![
        number().prop_map(|bits| Value::Integer(bits as i64)),
        vec(any::<u8>(), 0..4).prop_map(Value::from),
    ]
}

fn transaction() -> impl Strategy<Value = Transaction> {
    let key = || text().prop_map(Key::from);
    (vec(key(), 0..4), vec((key(), value()), 0..4)).prop_map(|parts| {
        let mut transaction = Transaction::new();
        (transaction.reads, transaction.writes) = parts;
        transaction
    })
}

fn item() -> impl Strategy<Value = Item> {
    (value(), number().prop_map(Version), id()).prop_map(|(value, version, writer)| Item {
        value,
        version,
        writer,
    })
}

fn reply() -> impl Strategy<Value = Reply> {
    prop_oneof![
        3 => (vec(option::of(item()), 0..4), option::of(number().prop_map(Version)))
            .prop_map(|(reads, version)| Reply::Ended(Outcome::Committed { reads, version })),
        1 => number()
            .prop_map(|size_bytes| Reply::Ended(Outcome::Aborted(AbortCause::ResultTooLarge { size_bytes }))),
        1 => (option::of(select(CAUSES)), vec(text(), 0..3))
            .prop_map(|(cause, unreachable)| Reply::Unavailable { cause, unreachable }),
        1 => (any::<bool>(), number())
            .prop_map(|(expired, good_stamp_ns)| Reply::BadStamp(v1::BadStamp { expired, good_stamp_ns })),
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
    fn a_reply_reads_back(reply in reply()) {
        prop_assert_eq!(over_the_wire(v1::TransactResponse::from(reply.clone())).try_into(), Ok(reply));
    }

    #[test]
    fn any_request_is_taken_whole_unless_it_lacks_a_field(
        bytes in damaged((id(), transaction()).prop_map(|(id, it)| v1::TransactRequest::new(id, &it))),
    ) {
        let Ok(request) = v1::TransactRequest::decode(bytes.as_slice()) else { return Ok(()) };
        let has_value = |write: &v1::Write| write.value.as_ref().is_some_and(|value| value.kind.is_some());
        let is_whole = request.id.is_some() && request.writes.iter().all(has_value);
        let taken = request.clone().into_parts().map(|(id, it)| v1::TransactRequest::new(id, &it));
        prop_assert_eq!(taken.ok(), is_whole.then_some(request));
    }

    #[test]
    fn any_response_is_taken_whole_or_refused(bytes in damaged(reply().prop_map(v1::TransactResponse::from))) {
        let Ok(mut response) = v1::TransactResponse::decode(bytes.as_slice()) else { return Ok(()) };
        let Ok(reply) = Reply::try_from(response.clone()) else { return Ok(()) };
        // A cause that only a later version knows becomes the unspecified one.
        if let Some(Answer::Unavailable(unavailable)) = &mut response.answer {
            unavailable.set_cause(unavailable.cause());
        }
        prop_assert_eq!(v1::TransactResponse::from(reply), response);
    }
}
