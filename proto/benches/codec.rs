//! Compares `wire` with the types that prost generates, on the four conversions that a call takes: the client writes a
//! request, the TM reads it, the TM writes a response, and the client reads it.

use std::hint::black_box;
use std::time::{Duration, Instant};

use dadtkv_core::{Item, Outcome, Transaction, TransactionId, Value, Version};
use dadtkv_proto::wire::{self, Request, Response};
use dadtkv_proto::{Reply, v1};
use prost::Message;

/// The binary's allocator, since most of the difference is in allocations.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const CALLS: u32 = 100_000;
const ROUNDS: usize = 11;
const ID: TransactionId = TransactionId { stamp_ns: 1_800_000_000_000_000_000, client: u64::MAX / 3 };

type Call = fn(&Transaction, &Outcome, &mut Vec<u8>) -> (Transaction, Reply);

fn through_wire(transaction: &Transaction, outcome: &Outcome, buffer: &mut Vec<u8>) -> (Transaction, Reply) {
    buffer.clear();
    Request::new(ID, transaction).write(buffer);
    let (_, transaction) = wire::read_request(buffer).expect("it was just written");
    buffer.clear();
    Response::from(outcome).write(buffer);
    (transaction, wire::read_response(buffer).expect("it was just written"))
}

fn through_prost(transaction: &Transaction, outcome: &Outcome, buffer: &mut Vec<u8>) -> (Transaction, Reply) {
    buffer.clear();
    v1::TransactRequest::new(ID, transaction).encode_raw(buffer);
    let request = v1::TransactRequest::decode(&buffer[..]).expect("it was just written");
    let (_, transaction) = request.into_parts().expect("it is whole");
    buffer.clear();
    v1::TransactResponse::from(Response::from(outcome)).encode_raw(buffer);
    let response = v1::TransactResponse::decode(&buffer[..]).expect("it was just written");
    (transaction, response.try_into().expect("it is whole"))
}

fn time(call: Call, transaction: &Transaction, outcome: &Outcome) -> Duration {
    let (mut buffer, began_at) = (Vec::new(), Instant::now());
    (0..CALLS).for_each(|_| drop(black_box(call(black_box(transaction), black_box(outcome), &mut buffer))));
    began_at.elapsed() / CALLS
}

fn main() {
    println!("{:28} {:>8} {:>8} {:>6}", "a call that reads and writes", "wire", "prost", "ratio");
    let cases = [
        ("1 integer", 1, Value::from(7)),
        ("2 integers", 2, 7.into()),
        ("1 value of 1 KiB", 1, vec![0; 1024].into()),
    ];
    for (name, key_count, value) in cases {
        let keys = (0..key_count).map(|index| format!("account/{index:06}"));
        let transaction = keys.fold(Transaction::new(), |it, key| it.read(&key).write(key, value.clone()));
        let reads = vec![Some(Item { value, version: Version(1 << 20), writer: ID }); key_count];
        let outcome =
            Outcome::Committed { reads, version: Some(Version(1 << 21)), as_of: Version((1 << 21) - 1) };
        let calls: [Call; 2] = [through_wire, through_prost];
        let [one, other] = calls.map(|call| call(&transaction, &outcome, &mut Vec::new()));
        assert_eq!(one, other, "the two codecs disagree");

        // The codecs take turns, so that a slow moment of the machine falls on both.
        let rounds =
            Vec::from_iter((0..ROUNDS).map(|_| calls.map(|call| time(call, &transaction, &outcome))));
        let [wire, prost] = [0, 1].map(|index| {
            let mut times = Vec::from_iter(rounds.iter().map(|round| round[index]));
            times.sort_unstable();
            times[ROUNDS / 2]
        });
        println!("{name:28} {wire:>8?} {prost:>8?} {:>6.1}", prost.div_duration_f64(wire));
    }
}
