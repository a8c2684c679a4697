//! Small random histories of a correct store, and ways to corrupt them.

use std::collections::BTreeMap;

use dadtkv_core::{Item, Key, Transaction, TransactionId, Version};
use dadtkv_history::{Ending, History, Record};
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};

use crate::story::id;

/// So few that transactions collide and values repeat.
const KEYS: [&str; 3] = ["x", "y", "z"];
const VALUES: i64 = 3;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Attempt {
    pub(crate) id: TransactionId,
    pub(crate) transaction: Transaction,
    pub(crate) call_ns: u64,
    pub(crate) end_ns: u64,
    /// `None` if the client died.
    pub(crate) ending: Option<Ending>,
}

/// Runs transactions one at a time. Returns them with every item that a key ever held.
pub(crate) fn good(random: &mut StdRng) -> (Vec<Attempt>, Vec<(Key, Item)>) {
    let mut state = BTreeMap::<Key, Item>::new();
    let (mut attempts, mut held) = (Vec::new(), Vec::new());
    for number in 0..random.random_range(2..10) {
        let mut transaction = Transaction::new();
        for _ in 0..random.random_range(1..5) {
            let key = *KEYS.choose(random).unwrap();
            transaction = match random.random() {
                true => transaction.read(key),
                false => transaction.write(key, random.random_range(0..VALUES)),
            };
        }
        let reads = transaction.reads.iter().map(|key| state.get(key).cloned()).collect();
        let written = transaction.writes.iter().filter_map(|(key, _)| state.get(key));
        let version =
            Version(written.map(|item| item.version.0).max().unwrap_or(0) + random.random_range(1..4));
        let committed =
            Ending::Committed { reads, version: (!transaction.is_read_only()).then_some(version) };
        let (ending, applied) = match random.random_range(0..10) {
            0 => (Some(Ending::Aborted), false),
            1 => (Some(Ending::Unknown), random.random()),
            2 => (None, random.random()),
            _ => (Some(committed), true),
        };
        if applied {
            for (key, value) in &transaction.writes {
                let item = Item { value: value.clone(), version, writer: id(number) };
                held.push((key.clone(), item.clone()));
                state.insert(key.clone(), item);
            }
        }
        let effect_ns = 10 + 2 * number;
        let call_ns = effect_ns - random.random_range(0..6);
        let earliest_end_ns = if ending == Some(Ending::Unknown) { call_ns } else { effect_ns };
        let end_ns = earliest_end_ns + random.random_range(0..6);
        attempts.push(Attempt { id: id(number), transaction, call_ns, end_ns, ending });
    }
    (attempts, held)
}

/// Changes one thing. The history may well stay good.
pub(crate) fn corrupt(random: &mut StdRng, attempts: &mut [Attempt], held: &[(Key, Item)]) {
    let count = attempts.len() as u64;
    let attempt = &mut attempts[random.random_range(0..count) as usize];
    let choice = random.random_range(0..24);
    match (choice, &mut attempt.ending) {
        (0..4, _) => {
            attempt.call_ns = random.random_range(0..30);
            attempt.end_ns = attempt.call_ns + random.random_range(0..4);
        }
        (4, ending) => *ending = Some(Ending::Aborted),
        (5, ending) => *ending = Some(Ending::Unknown),
        (6..9, Some(Ending::Committed { version, .. })) => {
            *version = Some(Version(random.random_range(0..10))).filter(|version| version.0 > 0);
        }
        (_, Some(Ending::Committed { reads, .. })) if !reads.is_empty() => {
            let index = random.random_range(0..reads.len());
            match (choice, &mut reads[index]) {
                (9, _) => drop(reads.pop()),
                (10, Some(item)) => item.value = random.random_range(0..VALUES).into(),
                (11 | 12, Some(item)) => item.version = Version(random.random_range(1..10)),
                (13, Some(item)) => item.writer = id(random.random_range(0..=count)),
                (14 | 15, read) => *read = None,
                (_, read) => {
                    let same_key = held.iter().filter(|(key, _)| *key == attempt.transaction.reads[index]);
                    *read = same_key.collect::<Vec<_>>().choose(random).map(|(_, item)| item.clone());
                }
            }
        }
        _ => {}
    }
}

/// Records the attempts in a random order that keeps each call before its end.
pub(crate) fn record(random: &mut StdRng, attempts: &[Attempt]) -> History {
    let mut turns: Vec<_> = (0..attempts.len()).flat_map(|index| [index, index]).collect();
    turns.shuffle(random);
    let mut called = vec![false; attempts.len()];
    let mut history = History::default();
    for index in turns {
        let Attempt { id, transaction, call_ns, end_ns, ending } = attempts[index].clone();
        let record = match std::mem::replace(&mut called[index], true) {
            false => Some(Record::Call { client: "c".into(), id, at_ns: call_ns, transaction }),
            true => ending.map(|ending| Record::End { id, at_ns: end_ns, ending }),
        };
        if let Some(record) = record {
            history.push(record).unwrap();
        }
    }
    history
}
