//! Messages and records in postcard, which does not describe itself and so breaks on many serde attributes.

use std::fmt::Debug;

use dadtkv_core::Outcome;
use dadtkv_core::tm::Record;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::generator::{Generator, from_fields};

const SEEDS: u64 = 2000;

/// A value reads back, and its cut bytes never do. Other bytes are refused, or give a value that reads back.
fn check<T: Serialize + DeserializeOwned + PartialEq + Debug>(make: fn(&mut Generator) -> T) {
    let (mut taken, mut refused) = (0, 0);
    for seed in 0..SEEDS {
        let mut generator = Generator::new(seed);
        let reads_back = |value: &T| {
            let bytes = postcard::to_stdvec(value).unwrap();
            let (read, rest) = postcard::take_from_bytes::<T>(&bytes).unwrap();
            assert_eq!((&read, rest.len()), (value, 0), "seed {seed}");
            bytes
        };
        let bytes = reads_back(&make(&mut generator));
        let at = generator.below(bytes.len());
        let (before, after) = (&bytes[..at], &bytes[at + 1..]);
        assert!(postcard::from_bytes::<T>(before).is_err(), "seed {seed}");

        let flipped = vec![bytes[at] ^ (1 << generator.below(8))];
        // Where a length belongs, it must not be trusted with an allocation.
        let huge_number = postcard::to_stdvec(&(u64::MAX >> generator.below(32))).unwrap();
        let damaged =
            [flipped, huge_number, generator.bytes()].map(|middle| [before, &middle, after].concat());
        for bytes in damaged.into_iter().chain([generator.bytes()]) {
            match postcard::from_bytes(&bytes) {
                Ok(value) => {
                    reads_back(&value);
                    taken += 1;
                }
                Err(_) => refused += 1,
            }
        }
    }
    assert!(taken > SEEDS / 2 && refused > SEEDS / 2, "{taken} taken, {refused} refused");
}

#[test]
fn peer_messages_read_back_and_damage_is_survived() {
    check(Generator::peer_message);
}

#[test]
fn disk_records_read_back_and_damage_is_survived() {
    check(Generator::disk_record);
}

#[test]
fn lease_calls_read_back_and_damage_is_survived() {
    check(Generator::lease_call);
}

#[test]
fn lease_reports_read_back_and_damage_is_survived() {
    check(Generator::report);
}

#[test]
fn a_record_gives_its_outcome_back_and_any_bytes_give_some() {
    let mut packed = 0;
    for seed in 0..10 * SEEDS {
        let mut generator = Generator::new(seed);
        let (mut id, outcome) = (generator.id(), generator.outcome());
        if let Outcome::Committed { reads, .. } = &*outcome
            && let Some(item) = reads.iter().flatten().next().filter(|_| generator.flip())
        {
            id.client = item.writer.client;
        }
        let bytes = postcard::to_stdvec(&Record::new(id, &outcome)).unwrap();
        assert_eq!(postcard::from_bytes::<Record>(&bytes).unwrap().outcome(id), outcome, "seed {seed}");
        packed += u64::from(bytes[0] == 1 && bytes.len() > 16);

        let garbage: Record = from_fields((1_u8, generator.bytes().into_iter().take(46).collect::<Vec<_>>()));
        assert!(matches!(*garbage.outcome(id), Outcome::Committed { .. }));
    }
    assert!(packed > SEEDS / 10, "only {packed} records with reads were packed");
}
