//! Messages and records at each format level.

use std::fmt::Debug;

use dadtkv_core::lease::LeaseTable;
use dadtkv_core::lease::format::{Batch, Call, Command, Report};
use dadtkv_core::level::{DecodeError, Level, Versioned, decode, encode};
use dadtkv_core::tm::format::{DiskRecord, PeerMessage};
use dadtkv_core::{Generation, LogId, Position, TmId};
use minicbor::{Decode, Encode};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::generator::Generator;

const SECOND: Level = Level::new(2);
/// What comes before a value at level 2.
const PREFIX: &[u8] = &[0xff, 0, 2];

/// What release 0.1.0 wrote reads as a current value, which is written again as the same bytes at level 1, and
/// reads back at level 2, where release 0.1.0 cannot read it. Bytes that are cut never read, and bytes that are
/// damaged cause no panic.
fn check<Old: Serialize + DeserializeOwned, New: Versioned + PartialEq + Debug>(
    make: fn(&mut Generator) -> Old,
) {
    for seed in 0..2000 {
        let mut generator = Generator::new(seed);
        let released = postcard::to_stdvec(&make(&mut generator)).unwrap();
        let (value, level) = decode::<New>(&released).unwrap();
        assert_eq!((level, encode(&value, level)), (Level::FIRST, released), "seed {seed}");

        let bytes = encode(&value, SECOND);
        assert_eq!(decode(&bytes), Ok((value, SECOND)), "seed {seed}");
        assert!(postcard::from_bytes::<Old>(&bytes).is_err(), "seed {seed}: release 0.1.0 misreads level 2");
        let at = generator.below(bytes.len());
        assert!(decode::<New>(&bytes[..at]).is_err(), "seed {seed}");
        // Where a length belongs, it must not be trusted with an allocation.
        let huge_array = [&[0x9b][..], &(u64::MAX >> generator.below(32)).to_be_bytes()].concat();
        for middle in [vec![bytes[at] ^ (1 << generator.below(8))], huge_array] {
            if let Ok((value, level)) = decode::<New>(&[&bytes[..at], &middle, &bytes[at + 1..]].concat()) {
                assert_eq!(decode(&encode(&value, level)), Ok((value, level)), "seed {seed}");
            }
        }
    }
}

#[test]
fn peer_messages_have_a_form_at_both_levels() {
    check::<_, PeerMessage>(Generator::peer_message);
}

#[test]
fn disk_records_have_a_form_at_both_levels() {
    check::<_, DiskRecord>(Generator::disk_record);
}

#[test]
fn lease_calls_and_reports_have_a_form_at_both_levels() {
    check::<_, Call>(Generator::lease_call);
    check::<_, Report>(Generator::report);
    check::<_, Vec<Command>>(|generator| generator.list(Generator::command));
}

#[test]
fn a_later_level_is_refused_by_its_number() {
    let mut bytes = encode(&Report::of_leader(None), SECOND);
    bytes[2] = 3;
    let error = decode::<Report>(&bytes).unwrap_err();
    assert!(matches!(error, DecodeError::Unsupported(it) if it.found == Level::new(3)));
    assert!(error.to_string().starts_with("format level 3 needs a later release"), "{error}");
}

#[test]
fn a_record_of_level_2_is_its_prefix_and_its_numbered_fields() {
    let fence = encode(&DiskRecord::Fence(LogId { tm: TmId(1), generation: Generation(7) }), SECOND);
    assert_eq!(fence, [PREFIX, &[0x82, 1, 0x82, 1, 7]].concat());
}

/// A later [`Command`], in which `Seal` and the position in it have each gained a field.
#[derive(Debug, PartialEq, Encode, Decode)]
#[cbor(flat)]
#[rustfmt::skip]
enum LaterCommand {
    #[n(2)] Seal { #[n(0)] log: LogId, #[n(1)] end: Option<LaterPosition>, #[n(2)] added: Option<u64> },
}

#[derive(Debug, PartialEq, Encode, Decode)]
#[rustfmt::skip]
struct LaterPosition {
    #[n(0)] generation: u64,
    #[n(1)] length: u64,
    #[n(2)] version: u64,
    #[n(3)] added: Option<u64>,
}

#[test]
fn a_struct_and_a_variant_can_gain_a_field_at_level_2() {
    let log = LogId { tm: TmId(1), generation: Generation(7) };
    let later = |added| {
        let end = Some(LaterPosition { generation: 0, length: 9, version: 0, added });
        vec![LaterCommand::Seal { log, end, added }]
    };
    let bytes_of = |added| [PREFIX, &minicbor::to_vec(later(added)).unwrap()].concat();

    // A field that is not set leaves today's bytes, and today's bytes read with the field not set.
    let (today, _) = decode::<Vec<Command>>(&bytes_of(None)).unwrap();
    assert!(matches!(today[..], [Command::Seal { end: Some(Position { length: 9, .. }), .. }]));
    assert_eq!(encode(&today, SECOND), bytes_of(None));
    assert_eq!(minicbor::decode::<Vec<LaterCommand>>(&bytes_of(None)[PREFIX.len()..]).unwrap(), later(None));
    assert_eq!(
        minicbor::decode::<Vec<LaterCommand>>(&bytes_of(Some(5))[PREFIX.len()..]).unwrap(),
        later(Some(5))
    );
}

#[test]
fn a_table_rises_only_under_the_membership_named_never_falls_and_keeps_its_level() {
    let mut table = LeaseTable::new(3);
    assert_eq!(encode(&table, Level::FIRST), postcard::to_stdvec(&table).unwrap());
    let mut level_after = |membership, level| {
        table.apply_batch(Batch::new(None, vec![Command::raise_level(membership, level)]));
        table.level()
    };
    assert_eq!(level_after(1, SECOND), Level::FIRST);
    assert_eq!(level_after(0, SECOND), SECOND);
    assert_eq!(level_after(0, Level::FIRST), SECOND);
    assert_eq!(decode(&encode(&table, SECOND)), Ok((table, SECOND)));
}
