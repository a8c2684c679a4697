//! The direct encoding agrees with the generated types, on good bytes, unusual ones and bad ones.

use dadtkv_core::{Change, Transaction, TransactionId, Value};
use dadtkv_proto::wire::{self, Unreadable};
use dadtkv_proto::{Reply, v1};
use proptest::collection::vec;
use proptest::prelude::*;
use prost::Message;
use prost::encoding::{DecodeContext, WireType, decode_key, encode_key, encode_varint, skip_field};

use crate::samples::{config, damaged, id, number, reply, text, transaction};

/// A field of each wire type, with a number that no message has.
const UNKNOWN: [&[u8]; 5] = [b"\x78\x01", b"\x7912345678", b"\x7a\x01a", b"\x7b\x08\x01\x7c", b"\x7d1234"];

/// The fields of `message`, if it is one.
fn fields(mut message: &[u8]) -> Option<Vec<(u32, WireType, &[u8])>> {
    let mut fields = Vec::new();
    while !message.is_empty() {
        let (field, wire_type) = decode_key(&mut message).ok()?;
        let start = message;
        skip_field(wire_type, field, &mut message, DecodeContext::default()).ok()?;
        fields.push((field, wire_type, &start[..start.len() - message.len()]));
    }
    Some(fields)
}

/// At any depth, drops, repeats and reorders fields, and adds unknown ones.
fn rearrange(message: &[u8], choices: &mut impl Iterator<Item = u8>) -> Vec<u8> {
    let Some(fields) = fields(message) else { return message.to_vec() };
    let mut pieces = Vec::new();
    for (field, wire_type, mut contents) in fields {
        let mut piece = Vec::new();
        encode_key(field, wire_type, &mut piece);
        if wire_type == WireType::LengthDelimited {
            prost::decode_length_delimiter(&mut contents).unwrap();
            let contents = rearrange(contents, choices);
            encode_varint(contents.len() as u64, &mut piece);
            piece.extend(contents);
        } else {
            piece.extend(contents);
        }
        match usize::from(choices.next().unwrap_or(u8::MAX)) {
            kind @ 0..5 => pieces.extend([piece, UNKNOWN[kind].to_vec()]),
            5..8 => pieces.extend([piece.clone(), piece]),
            8..11 => pieces.insert(0, piece),
            11..13 => {}
            _ => pieces.push(piece),
        }
    }
    pieces.concat()
}

fn odd<S: Strategy<Value: Message>>(good: fn() -> S) -> impl Strategy<Value = Vec<u8>> {
    let rearranged = (good(), vec(any::<u8>(), 80))
        .prop_map(|(message, choices)| rearrange(&message.encode_to_vec(), &mut choices.into_iter()));
    prop_oneof![rearranged, damaged(good())]
}

fn request() -> impl Strategy<Value = v1::TransactRequest> {
    (id(), transaction()).prop_map(|(id, it)| v1::TransactRequest::new(id, &it)).boxed()
}

fn calls() -> impl Strategy<Value = v1::Calls> {
    let call = (number(), request()).prop_map(|(tag, request)| v1::Call { tag, request: Some(request) });
    vec(call, 1..3).prop_map(|calls| v1::Calls { calls })
}

fn response() -> impl Strategy<Value = v1::TransactResponse> {
    // Unboxed, its tree of values overflows the stack of a debug build.
    reply().prop_map(Into::into).boxed()
}

fn answers() -> impl Strategy<Value = v1::Answers> {
    let result = prop_oneof![
        5 => response().prop_map(v1::answer::Result::Response),
        1 => text().prop_map(v1::answer::Result::Refusal),
    ];
    let answer = (number(), result).prop_map(|(tag, result)| v1::Answer { tag, result: Some(result) });
    vec(answer, 1..3).prop_map(|answers| v1::Answers { answers })
}

fn take_all<T>(
    mut message: &[u8],
    take: fn(&mut &[u8]) -> Result<Option<T>, Unreadable>,
) -> Result<Vec<T>, Unreadable> {
    std::iter::from_fn(|| take(&mut message).transpose()).collect()
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_request_is_written_as_prost_writes_it(tag in number(), id in id(), transaction in transaction()) {
        let (direct, generated) = (wire::Request::new(id, &transaction), v1::TransactRequest::new(id, &transaction));
        let (mut alone, mut calls) = (Vec::new(), Vec::new());
        direct.write(&mut alone);
        direct.write_call(tag, &mut calls);
        prop_assert_eq!(&alone, &generated.encode_to_vec());
        prop_assert_eq!(&calls, &v1::Calls { calls: vec![v1::Call { tag, request: Some(generated) }] }.encode_to_vec());
        prop_assert!(alone.len() == direct.size_bytes() && calls.len() <= direct.call_bytes());
        prop_assert_eq!(take_all(&calls, wire::take_call), Ok(vec![wire::Call { tag, request: Ok((id, transaction)) }]));
    }

    #[test]
    fn a_response_is_written_as_prost_writes_it(tag in number(), reply in reply(), cause in text()) {
        let direct: wire::Response = match &reply {
            Reply::Ended(outcome) => outcome.into(),
            other => other.clone().into(),
        };
        let (generated, mut alone, mut answers) = (v1::TransactResponse::from(reply.clone()), Vec::new(), Vec::new());
        direct.write(&mut alone);
        direct.write_answer(tag, &mut answers);
        prop_assert_eq!(&alone, &generated.encode_to_vec());
        prop_assert_eq!((alone.len(), answers.len()), (direct.size_bytes(), direct.answer_bytes(tag)));
        prop_assert_eq!(&v1::TransactResponse::from(direct), &generated);

        wire::write_refusal(tag, &cause, &mut answers);
        let results = [v1::answer::Result::Response(generated), v1::answer::Result::Refusal(cause.clone())];
        let expected = results.map(|result| v1::Answer { tag, result: Some(result) });
        prop_assert_eq!(&answers, &v1::Answers { answers: expected.into() }.encode_to_vec());
        let expected = [Ok(reply), Err(cause)].map(|reply| wire::Answer { tag, reply });
        prop_assert_eq!(take_all(&answers, wire::take_answer), Ok(expected.into()));
    }

    #[test]
    fn any_request_is_read_as_prost_reads_it(bytes in odd(request)) {
        let generated = v1::TransactRequest::decode(&bytes[..]).ok().and_then(|it| it.into_parts().ok());
        prop_assert_eq!(wire::read_request(&bytes).ok(), generated);
    }

    #[test]
    fn any_response_is_read_as_prost_reads_it(bytes in odd(response)) {
        let generated = v1::TransactResponse::decode(&bytes[..]).ok().and_then(|it| it.try_into().ok());
        prop_assert_eq!(wire::read_response(&bytes).ok(), generated);
    }

    #[test]
    fn any_calls_are_read_as_prost_reads_them_but_fail_one_by_one(bytes in odd(calls)) {
        let direct = take_all(&bytes, wire::take_call);
        let Ok(v1::Calls { calls }) = v1::Calls::decode(&bytes[..]) else {
            prop_assert!(direct.is_err() || direct.unwrap().iter().any(|call| call.request.is_err()));
            return Ok(());
        };
        let generated = calls.into_iter().map(|it| (it.tag, it.request.and_then(|it| it.into_parts().ok())));
        let direct = direct.unwrap().into_iter().map(|call| (call.tag, call.request.ok()));
        prop_assert_eq!(Vec::from_iter(direct), Vec::from_iter(generated));
    }

    #[test]
    fn any_answers_are_read_as_prost_reads_them(bytes in odd(answers)) {
        let reply = |result| match result {
            Some(v1::answer::Result::Response(response)) => Reply::try_from(response).ok(),
            _ => None,
        };
        let generated = v1::Answers::decode(&bytes[..]).ok();
        let generated = generated.map(|all| Vec::from_iter(all.answers.into_iter().map(|it| (it.tag, reply(it.result)))));
        let direct = take_all(&bytes, wire::take_answer).ok();
        prop_assert_eq!(direct.map(|all| Vec::from_iter(all.into_iter().map(|it| (it.tag, it.reply.ok())))), generated);
    }
}

#[test]
fn a_call_that_breaks_the_rules_of_protobuf_fails_alone() {
    let (id, transaction) = (TransactionId::default(), Transaction::new().read("k"));
    let mut calls = Vec::new();
    wire::Request::new(id, &transaction).write_call(1, &mut calls);
    *calls.last_mut().unwrap() = 0xff;
    wire::Request::new(id, &transaction).write_call(2, &mut calls);
    let [bad, good] = take_all(&calls, wire::take_call).unwrap().try_into().unwrap();
    assert!(bad.tag == 1 && bad.request.unwrap_err().to_string().contains("UTF-8"));
    assert_eq!(good, wire::Call { tag: 2, request: Ok((id, transaction)) });
}

#[test]
fn a_value_that_is_read_does_not_keep_its_message() {
    let request = v1::TransactRequest::new(TransactionId::default(), &Transaction::new().write("k", "text"));
    let message = bytes::Bytes::from(request.encode_to_vec());
    let (_, transaction) = wire::read_request(&message).unwrap();
    let Change::Put(Value::Bytes(value)) = &transaction.writes[0].1 else { panic!("{transaction:?}") };
    assert!(value == "text" && message.is_unique());
}
