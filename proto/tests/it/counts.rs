//! A message with too many fields is refused before it is decoded, wherever they are, and the largest good one is not.

use dadtkv_core::limits::{TRANSACTION_OPERATIONS, TRANSACTION_RANGES};
use dadtkv_core::{Condition, KeyRange, Summary, Test, Transaction, TransactionId, Version};
use dadtkv_proto::v1;
use dadtkv_proto::wire::{self, TooMany};
use prost::Message;
use prost::encoding::{WireType, encode_key, encode_varint};

const MANY: usize = 1_000_000;

/// `contents` inside the fields of `path`, of which the first is the outermost.
fn nested(path: &[u32], contents: Vec<u8>) -> Vec<u8> {
    path.iter().rfold(contents, |contents, &field| {
        let mut message = Vec::new();
        encode_key(field, WireType::LengthDelimited, &mut message);
        encode_varint(contents.len() as u64, &mut message);
        [message, contents].concat()
    })
}

fn empty(field: u32, count: usize) -> Vec<u8> {
    nested(&[field], Vec::new()).repeat(count)
}

#[test]
fn the_largest_transaction_passes() {
    let mut largest = (0..TRANSACTION_OPERATIONS)
        .fold(Transaction::new(), |it, _| it.require("k", Test::Equals("value".into())));
    let range = Condition::Range(KeyRange::between("a", "b"), Summary { count: 1, latest: Version(1) });
    largest.conditions.extend(vec![range; TRANSACTION_RANGES]);
    largest.check_size().unwrap();
    let request = v1::TransactRequest::new(TransactionId { stamp_ns: 1, client: 1 }, &largest);
    assert_eq!(wire::check_request(&request.encode_to_vec()), Ok(()));
}

#[test]
fn every_list_of_a_transaction_counts_however_it_is_split() {
    let claimed = |action| nested(&[5, action], empty(1, MANY));
    let merged = nested(&[5, 3], empty(1, 100)).repeat(1000);
    for request in [empty(2, MANY), empty(3, MANY), empty(4, MANY), claimed(3), claimed(6), merged] {
        assert_eq!(wire::check_request(&request), Err(TooMany::Operations));
        assert_eq!(wire::check_scan_request(&nested(&[1], request)), Err(TooMany::Operations));
    }
    let merged = nested(&[1], empty(4, 100)).repeat(1000);
    assert_eq!(wire::check_scan_request(&merged), Err(TooMany::Operations));
}

#[test]
fn repeated_and_unknown_fields_count_at_any_depth() {
    let group = [vec![0x7b], empty(15, MANY), vec![0x7c]].concat();
    for request in [empty(1, MANY), empty(15, MANY), nested(&[4, 8, 1], empty(1, MANY)), group] {
        assert_eq!(wire::check_request(&request), Err(TooMany::Fields));
    }
}

#[test]
fn a_broken_message_in_an_unknown_group_hides_nothing_after_it() {
    let group = [vec![0x7b], nested(&[3], vec![0xff]), vec![0x7c]].concat();
    assert!(v1::TransactRequest::decode(&group[..]).is_ok());
    assert_eq!(wire::check_request(&[group, empty(4, MANY)].concat()), Err(TooMany::Operations));
}

#[test]
fn an_oversize_call_is_taken_alone() {
    let mut calls = nested(&[1], [vec![0x08, 7], nested(&[2], empty(4, 100_000))].concat());
    let good = Transaction::new().write("k", vec![0; 200_000]);
    wire::Request::new(TransactionId::default(), &good).write_call(8, &mut calls);
    let mut rest = &calls[..];
    assert_eq!(wire::take_oversize_call(&mut rest), Some((7, TooMany::Operations)));
    assert_eq!(wire::take_oversize_call(&mut rest), None);
    assert_eq!(wire::take_call(&mut rest).unwrap().unwrap().tag, 8);
}

#[test]
fn a_status_names_only_so_many_keys() {
    let read = |count| wire::read_status_request(&nested(&[2], b"key".into()).repeat(count));
    assert_eq!(read(TRANSACTION_OPERATIONS).unwrap().keys.len(), TRANSACTION_OPERATIONS);
    assert!(read(TRANSACTION_OPERATIONS + 1).unwrap_err().message().contains("the limit is 50000"));
}
