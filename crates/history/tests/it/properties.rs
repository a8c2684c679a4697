//! What holds for any history file. The seeds are fixed, so a failure comes back on every run.

use std::fs;

use dadtkv_core::{
    AbortCause, Change, Condition, Item, KeyRange, Summary, Test, Transaction, TransactionId, Value, Version,
};
use dadtkv_history::{Ending, History, ReadError, Record, Writer};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tempfile::NamedTempFile;

const SEEDS: u64 = 1000;

/// Text that JSON must escape, or that could be taken for something else.
const PIECES: &[&str] = &[
    "x", "7", "\"", "\\", "\n", "\r", "\0", "\u{1b}", "\u{85}", "\u{feff}", "🔑", "}", ",", "null", "base64",
];

fn list<T>(random: &mut StdRng, make: impl Fn(&mut StdRng) -> T) -> Vec<T> {
    (0..random.random_range(0..4)).map(|_| make(random)).collect()
}

fn text(random: &mut StdRng) -> String {
    list(random, |random| *PIECES.choose(random).unwrap()).concat()
}

fn number(random: &mut StdRng) -> u64 {
    *[0, 1 << 63, u64::MAX, random.random()].choose(random).unwrap()
}

fn value(random: &mut StdRng) -> Value {
    match random.random_range(0..3) {
        0 => Value::Integer(number(random) as i64),
        1 => text(random).into_bytes().into(),
        _ => list(random, |random| random.random::<u8>()).into(),
    }
}

fn range(random: &mut StdRng) -> KeyRange {
    if random.random() {
        KeyRange::starting_at(text(random))
    } else {
        KeyRange::between(text(random), text(random))
    }
}

fn condition(random: &mut StdRng) -> Condition {
    let (version, bound) = (Version(number(random)), number(random) as i64);
    let tests = [
        Test::Absent,
        Test::Present,
        Test::Equals(value(random)),
        Test::Version(version),
        Test::AtLeast(bound),
        Test::AtMost(bound),
    ];
    match random.random_ratio(1, 4) {
        true => Condition::Range(range(random), Summary { count: number(random), latest: version }),
        false => Condition::Key(text(random).into(), tests.choose(random).unwrap().clone()),
    }
}

fn change(random: &mut StdRng) -> Change {
    [Change::Put(value(random)), Change::Add(number(random) as i64), Change::Delete]
        .choose(random)
        .unwrap()
        .clone()
}

fn cause(random: &mut StdRng) -> AbortCause {
    match random.random_range(0..3) {
        0 => AbortCause::ConditionFailed { index: random.random_range(0..3), condition: condition(random) },
        1 => AbortCause::Overflow(text(random).into()),
        _ => AbortCause::ResultTooLarge { size_bytes: number(random) },
    }
}

/// Each call is followed by its end, but the answers are arbitrary.
fn records(random: &mut StdRng) -> Vec<Record> {
    let ids = list(random, |random| TransactionId { stamp_ns: number(random), client: random.random() });
    let mut records = Vec::new();
    for &id in &ids {
        let mut transaction = Transaction::new();
        transaction.reads = list(random, |random| text(random).into());
        transaction.writes = list(random, |random| (text(random).into(), change(random)));
        transaction.conditions = list(random, condition);
        transaction.scan = random.random_bool(0.5).then(|| range(random));
        let item = |random: &mut StdRng| Item {
            value: value(random),
            version: Version(number(random)),
            writer: *ids.choose(random).unwrap(),
        };
        let reads = transaction.reads.iter().map(|_| random.random_bool(0.5).then(|| item(random))).collect();
        let version = (!transaction.is_read_only()).then(|| Version(number(random)));
        let scanned = Vec::from_iter(random.random_bool(0.2).then(|| (text(random).into(), item(random))));
        let as_of = Version(number(random));
        let endings = [
            Ending::Committed { reads, version, as_of, scanned },
            Ending::Aborted(Some((cause(random), as_of))),
            Ending::Aborted(None),
            Ending::Unknown,
        ];
        let (ending, at_ns) = (endings.choose(random).unwrap().clone(), number(random));
        records.push(Record::Call { client: text(random), id, at_ns, transaction });
        records.push(Record::End { id, at_ns: at_ns.max(number(random)), ending });
    }
    records
}

fn write(records: &[Record]) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    let mut writer = Writer::create(&file).unwrap();
    records.iter().for_each(|record| writer.write(record).unwrap());
    writer.flush().unwrap();
    file
}

#[test]
fn any_records_read_back_and_get_the_verdict_that_they_get_in_memory() {
    for seed in 0..SEEDS {
        let records = records(&mut StdRng::seed_from_u64(seed));
        let file = write(&records);
        let text = fs::read_to_string(&file).unwrap();
        let read: Vec<Record> =
            text.lines().skip(1).map(|line| serde_json::from_str(line).unwrap()).collect();
        assert_eq!(read, records, "seed {seed}");

        let mut history = History::default();
        records.into_iter().for_each(|record| history.push(record).unwrap());
        assert_eq!(History::read(&file).unwrap().check(), history.check(), "seed {seed}");
    }
}

#[test]
fn a_damaged_file_gets_a_verdict_or_a_refusal_that_blames_no_earlier_line() {
    let mut judged = 0;
    for seed in 0..SEEDS {
        let random = &mut StdRng::seed_from_u64(seed);
        let file = write(&records(random));
        let mut bytes = fs::read(&file).unwrap();
        let at = random.random_range(0..bytes.len());
        let damaged_line = bytes[..at].split(|&byte| byte == b'\n').count() as u64;
        let piece = if random.random() { text(random).into_bytes() } else { vec![random.random()] };
        bytes.splice(at..bytes.len().min(at + random.random_range(0..3)), piece);
        fs::write(&file, bytes).unwrap();

        let shown = match History::read(&file) {
            Ok(history) => {
                judged += 1;
                history.check().to_string()
            }
            Err(error) => {
                let is_placed = matches!(error, ReadError::Line { line, .. } if line >= damaged_line);
                assert!(is_placed, "seed {seed}: {error}");
                error.to_string()
            }
        };
        assert!(shown.chars().all(|c| c == '\n' || !c.is_control()), "seed {seed}: {shown:?}");
    }
    assert!((SEEDS / 50..SEEDS / 2).contains(&judged), "{judged} files were judged");
}
