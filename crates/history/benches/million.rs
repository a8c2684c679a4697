//! Times the checker on a file of a million transactions, good and then bad, and on small histories in
//! memory.

use std::error::Error;
use std::fs;
use std::time::Instant;

use dadtkv_core::{Item, Transaction, TransactionId, Version};
use dadtkv_history::{Ending, History, Record, ViolationKind, Writer};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const TRANSACTIONS: u64 = 1_000_000;
const KEYS: usize = 10_000;
const CLIENTS: u64 = 16;
const SMALL_HISTORIES: u32 = 10_000;
const SMALL_TRANSACTIONS: u64 = 50;

/// A correct store under clients that overlap. Each transaction reads two keys and writes two.
fn records(transactions: u64, keys: usize) -> impl Iterator<Item = Record> {
    let mut random = StdRng::seed_from_u64(1);
    let mut state: Vec<Option<Item>> = vec![None; keys];
    (1..=transactions).flat_map(move |number| {
        let client = number % CLIENTS;
        let id = TransactionId { stamp_ns: (1 << 60) + number, client: u64::MAX - client };
        let [first, second, third] = [(); 3].map(|()| random.random_range(0..keys));
        let reads = vec![state[first].clone(), state[second].clone()];
        let mut transaction = Transaction::new().read(format!("key-{first}")).read(format!("key-{second}"));
        for key in [second, third] {
            let value: i64 = random.random_range(0..1000);
            transaction = transaction.write(format!("key-{key}"), value);
            state[key] = Some(Item { value: value.into(), version: Version(number), writer: id });
        }
        let ending = Ending::Committed {
            reads,
            version: Some(Version(number)),
            as_of: Version(number - 1),
            scanned: vec![],
        };
        [
            Record::Call { client: format!("c{client}"), id, at_ns: number * 1000, transaction },
            Record::End { id, at_ns: (number + CLIENTS) * 1000 - 1, ending },
        ]
    })
}

fn timed<T>(what: &str, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = work();
    let elapsed = start.elapsed();
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap_or("not known");
    println!("{what}: {elapsed:.2?}, peak memory so far {}", peak.trim());
    result
}

fn main() -> Result<(), Box<dyn Error>> {
    let file = tempfile::NamedTempFile::new()?;
    let mut writer = Writer::create(&file)?;
    records(TRANSACTIONS, KEYS).try_for_each(|record| writer.write(&record))?;
    writer.flush()?;
    println!("{TRANSACTIONS} transactions, {} MB", fs::metadata(&file)?.len() / 1_000_000);

    let mut history = timed("read", || History::read(&file))?;
    let verdict = timed("check", || history.check());
    assert!(verdict.is_strictly_serializable() && verdict.committed == TRANSACTIONS, "{verdict}");

    // A last read that misses an early write puts nearly every transaction on a cycle.
    let (id, at_ns) = (TransactionId::default(), u64::MAX);
    let transaction = Transaction::new().read("key-0");
    history.push(Record::Call { client: "late".into(), id, at_ns, transaction })?;
    history.push(Record::End {
        id,
        at_ns,
        ending: Ending::Committed { reads: vec![None], version: None, as_of: Version(0), scanned: vec![] },
    })?;
    let verdict = timed("check with a stale read", || history.check());
    assert_eq!(verdict.violations[0].kind, ViolationKind::StaleRead, "{verdict}");

    let small: Vec<_> = records(SMALL_TRANSACTIONS, 5).collect();
    timed(&format!("build and check {SMALL_HISTORIES} histories of {SMALL_TRANSACTIONS}"), || {
        for _ in 0..SMALL_HISTORIES {
            let mut history = History::default();
            small.iter().try_for_each(|record| history.push(record.clone()))?;
            assert!(history.check().is_strictly_serializable());
        }
        Ok(())
    })
}
