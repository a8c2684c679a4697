//! Small random histories of a correct store, and ways to corrupt them.

use dadtkv_core::{
    AbortCause, Condition, Item, Key, KeyRange, Test, Transaction, TransactionId, Value, Version,
};
use dadtkv_history::{Ending, History, Record};
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};

use crate::store::{KEYS, Store, slot};
use crate::story::id;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Attempt {
    pub(crate) id: TransactionId,
    pub(crate) transaction: Transaction,
    pub(crate) call_ns: u64,
    pub(crate) end_ns: u64,
    /// What the store did, whatever the client heard.
    pub(crate) ending: Ending,
    pub(crate) heard: Heard,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Heard {
    Answer,
    Unknown,
    /// The client died.
    Nothing,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Workload {
    /// Reads and puts, with no `as_of`.
    Plain,
    Full,
}

fn key(random: &mut StdRng) -> Key {
    (*KEYS.choose(random).unwrap()).into()
}

/// So few that values repeat, and adds sometimes fail.
fn value(random: &mut StdRng) -> Value {
    match random.random_range(0..6) {
        0 => "text".into(),
        1 => i64::MAX.into(),
        _ => random.random_range(0..3).into(),
    }
}

fn range(random: &mut StdRng) -> KeyRange {
    match random.random() {
        true => KeyRange::starting_at(key(random)),
        false => KeyRange::between(*["", "y"].choose(random).unwrap(), key(random)),
    }
}

/// A condition that was made from one of the `past` states, and most often from the last.
fn condition(random: &mut StdRng, past: &[Store]) -> Condition {
    let mut run = if random.random() { past.last() } else { past.choose(random) }.unwrap().run();
    let key = key(random);
    let test = match random.random_range(0..10) {
        0 => Test::Present,
        1 => Test::Equals(run.get(&key).map_or_else(|| value(random), |item| item.value)),
        2 => Test::AtLeast(random.random_range(0..3)),
        3 => Test::AtMost(random.random_range(0..3)),
        4..7 => Test::unchanged(run.get(&key).as_ref()),
        _ => {
            let range = range(random);
            return Condition::Range(range.clone(), run.summary(&range));
        }
    };
    Condition::Key(key, test)
}

fn transaction(random: &mut StdRng, workload: Workload, past: &[Store]) -> Transaction {
    let mut transaction = Transaction::new();
    for _ in 0..random.random_range(1..5) {
        match random.random_range(if workload == Workload::Plain { 0..6 } else { 0..13 }) {
            0..3 => transaction = transaction.read(key(random)),
            3..6 => transaction = transaction.write(key(random), value(random)),
            6..9 => transaction = transaction.add(key(random), random.random_range(-1..3)),
            9 => transaction = transaction.delete(key(random)),
            _ => transaction.conditions.push(condition(random, past)),
        }
    }
    if workload == Workload::Full && random.random_ratio(1, 6) {
        transaction.writes.clear();
        transaction.scan = Some(range(random));
    }
    transaction
}

/// Versions are as low as the witness allows, or a little more, so those of different keys say nothing.
fn execute(random: &mut StdRng, store: &mut Store, id: TransactionId, transaction: &Transaction) -> Ending {
    let mut run = store.run();
    let (reads, scanned) = (run.reads(transaction), run.scan(transaction.scan.as_ref()));
    let is_claimed = !transaction.conditions.is_empty() && random.random_ratio(1, 10);
    let result = run.conditions(transaction).and_then(|()| match is_claimed {
        true => Err(AbortCause::Claimed(key(random))),
        false => run.writes(transaction),
    });
    // An `as_of` holds for the keys that it was to write, even if it never got to them.
    run.used.extend(transaction.writes.iter().map(|(key, _)| slot(key)));
    let as_of = Version(run.latest().0 + random.random_range(0..2));
    let version =
        result.as_ref().ok().filter(|writes| !writes.is_empty()).map(|writes| {
            Version(as_of.max(run.promised(writes)).0 + 1 + u64::from(random.random_ratio(1, 4)))
        });
    let used = run.used;
    store.promise(&used, version.unwrap_or(as_of));
    match result {
        Ok(writes) => {
            store.apply(id, version.unwrap_or_default(), writes);
            Ending::Committed { reads, version, as_of, scanned }
        }
        Err(cause) => Ending::Aborted(Some((cause, as_of))),
    }
}

/// Runs transactions one at a time. Returns them with every state that the store was in.
pub(crate) fn good(random: &mut StdRng, workload: Workload, count: u64) -> (Vec<Attempt>, Vec<Store>) {
    let (mut attempts, mut past) = (Vec::new(), vec![Store::default()]);
    for number in 0..count {
        let transaction = transaction(random, workload, &past);
        let (heard, runs) = match random.random_range(0..12) {
            0 => (Heard::Answer, false),
            1 => (Heard::Unknown, random.random_ratio(3, 4)),
            2 => (Heard::Nothing, random.random_ratio(3, 4)),
            _ => (Heard::Answer, true),
        };
        let mut store = past.last().unwrap().clone();
        let mut ending =
            if runs { execute(random, &mut store, id(number), &transaction) } else { Ending::Aborted(None) };
        past.push(store);
        if let (Workload::Plain, Ending::Committed { as_of, .. }) = (workload, &mut ending) {
            *as_of = Ending::UNPLACED;
        }
        let effect_ns = 10 + 2 * number;
        let call_ns = effect_ns - random.random_range(0..6);
        let end_ns = if heard == Heard::Unknown { call_ns } else { effect_ns } + random.random_range(0..6);
        attempts.push(Attempt { id: id(number), transaction, call_ns, end_ns, ending, heard });
    }
    (attempts, past)
}

/// Changes one thing. The history may well stay good.
pub(crate) fn corrupt(random: &mut StdRng, workload: Workload, attempts: &mut [Attempt], past: &[Store]) {
    let count = attempts.len() as u64;
    let Attempt { id, transaction, call_ns, end_ns, ending, heard } =
        &mut attempts[random.random_range(0..count) as usize];
    let mut other = past.choose(random).unwrap().clone();
    let is_full = workload == Workload::Full;
    match (random.random_range(0..24), ending) {
        (0..4, _) => {
            *call_ns = random.random_range(0..30);
            *end_ns = *call_ns + random.random_range(0..4);
        }
        (4, ending) => *ending = Ending::Aborted(None),
        (5, _) => *heard = Heard::Unknown,
        (6..8, Ending::Committed { version, .. }) => {
            *version = Some(Version(random.random_range(0..10))).filter(|version| version.0 > 0);
        }
        (8..10, Ending::Committed { as_of, .. } | Ending::Aborted(Some((_, as_of)))) if is_full => {
            *as_of = Version(random.random_range(0..as_of.0 + 3));
        }
        (10..14, ending) if is_full => *ending = execute(random, &mut other, *id, transaction),
        (14 | 15, _) if is_full => {
            let at = random.random_range(0..=transaction.conditions.len());
            transaction.conditions.insert(at, condition(random, past));
        }
        (16, ending) if is_full => {
            let cause = [AbortCause::Overflow, AbortCause::NotAnInteger].choose(random).unwrap()(key(random));
            *ending = Ending::Aborted(Some((cause, Version(random.random_range(0..10)))));
        }
        (_, Ending::Committed { scanned, .. }) if transaction.scan.is_some() => {
            match random.random_range(0..4) {
                0 => scanned.reverse(),
                1 => *scanned = other.run().scan(Some(&range(random))),
                _ => *scanned = other.run().scan(transaction.scan.as_ref()),
            }
        }
        (_, Ending::Committed { reads, .. }) if !reads.is_empty() => {
            let index = random.random_range(0..reads.len().min(transaction.reads.len()));
            match (random.random_range(0..12), &mut reads[index]) {
                (0, _) => drop(reads.pop()),
                (1..3, Some(Item { value: held, .. })) => *held = value(random),
                (3..5, Some(item)) => item.version = Version(random.random_range(1..10)),
                (5, Some(item)) => item.writer = self::id(random.random_range(0..=count)),
                (_, read) => *read = other.0[slot(&transaction.reads[index])].item.take(),
            }
        }
        _ => {}
    }
}

/// Records the attempts in a random order that keeps each call before its end.
pub(crate) fn record(random: &mut StdRng, attempts: &[Attempt], is_settled: bool) -> History {
    let mut turns: Vec<_> = (0..attempts.len()).flat_map(|index| [index, index]).collect();
    turns.shuffle(random);
    let mut called = vec![false; attempts.len()];
    let mut history = History::default();
    for index in turns {
        let Attempt { id, transaction, call_ns, end_ns, ending, heard } = attempts[index].clone();
        let record = match (std::mem::replace(&mut called[index], true), heard) {
            (false, _) => Record::Call { client: "c".into(), id, at_ns: call_ns, transaction },
            (true, Heard::Answer) => Record::End { id, at_ns: end_ns, ending },
            (true, Heard::Unknown) => Record::End { id, at_ns: end_ns, ending: Ending::Unknown },
            (true, Heard::Nothing) => continue,
        };
        history.push(record).unwrap();
    }
    for attempt in attempts.iter().filter(|attempt| is_settled && attempt.heard != Heard::Answer) {
        history.settle(attempt.id, attempt.ending.clone()).unwrap();
    }
    history
}
