//! Holds the checker against Porcupine, which tries every order. Strict serializability is
//! linearizability of the whole store as one object.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use dadtkv_core::{Item, Key, Transaction, TransactionId, Value, Version};
use dadtkv_history::Ending;
use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::generate::{self, Attempt};

const SEEDS: u64 = 12_000;

#[derive(Clone, Debug)]
struct Step {
    id: TransactionId,
    transaction: Transaction,
    /// `None` if the outcome is unknown.
    results: Option<Vec<Option<Item>>>,
    version: Option<Version>,
}

impl Step {
    fn results_match(&self, matches: impl Fn(&Key, Option<&Item>) -> bool) -> bool {
        let keys = &self.transaction.reads;
        self.results.as_ref().is_none_or(|results| {
            keys.len() == results.len()
                && keys.iter().zip(results).all(|(key, item)| matches(key, item.as_ref()))
        })
    }
}

/// The store with its versions and writers.
#[derive(Clone)]
struct Witnessed;

impl Model for Witnessed {
    type State = BTreeMap<Key, Item>;
    type Op = Step;
    type Metadata = ();

    fn init() -> Self::State {
        BTreeMap::new()
    }

    fn step(before: &Self::State, step: &Step) -> (bool, Self::State) {
        let mut legal = step.results_match(|key, item| before.get(key) == item);
        let mut after = before.clone();
        for (key, value) in &step.transaction.writes {
            let old = before.get(key).map_or(Version(0), |item| item.version);
            // A version that nobody reported is free, and keeping the old one constrains nothing.
            legal &= step.version.map_or(step.results.is_none(), |version| version > old);
            let version = step.version.unwrap_or(old);
            after.insert(key.clone(), Item { value: value.clone(), version, writer: step.id });
        }
        (legal, after)
    }
}

/// The store as the definition has it, with no witness.
#[derive(Clone)]
struct ValuesOnly;

impl Model for ValuesOnly {
    type State = BTreeMap<Key, Value>;
    type Op = Step;
    type Metadata = ();

    fn init() -> Self::State {
        BTreeMap::new()
    }

    fn step(before: &Self::State, step: &Step) -> (bool, Self::State) {
        let mut after = before.clone();
        after.extend(step.transaction.writes.iter().cloned());
        (step.results_match(|key, item| before.get(key) == item.map(|item| &item.value)), after)
    }
}

/// An unknown transaction never returns, so Porcupine may put it last, which is as good as never. If
/// any order is legal, its version is the one that a reader gave it.
fn porcupine_accepts<M: Model<Op = Step>>(attempts: &[Attempt]) -> bool {
    let items = attempts.iter().flat_map(|attempt| match &attempt.ending {
        Some(Ending::Committed { reads, .. }) => &reads[..],
        _ => &[],
    });
    let seen: BTreeMap<_, _> = items.flatten().map(|item| (item.writer, item.version)).collect();
    let operations =
        attempts.iter().cloned().filter_map(|Attempt { id, transaction, call_ns, end_ns, ending }| {
            let (results, version, return_time) = match ending {
                Some(Ending::Aborted) => return None,
                Some(Ending::Committed { reads, version }) => (Some(reads), version, end_ns as i64),
                Some(Ending::Unknown) | None => (None, seen.get(&id).copied(), i64::MAX),
            };
            let op = Step { id, transaction, results, version };
            Some(Operation::<M> {
                client_id: None,
                call_time: call_ns as i64,
                return_time,
                op,
                metadata: None,
            })
        });
    match check_operations_timeout(&operations.collect::<Vec<_>>(), Duration::from_secs(60)) {
        CheckResult::Ok => true,
        CheckResult::Illegal => false,
        CheckResult::Unknown => panic!("Porcupine gave up on {attempts:#?}"),
    }
}

#[test]
fn agrees_with_porcupine() {
    let (mut accepted, mut accepted_after_change, mut bad_by_values) = (0, 0, 0);
    let mut kinds = BTreeSet::new();
    for seed in 0..SEEDS {
        let random = &mut StdRng::seed_from_u64(seed);
        let (mut attempts, held) = generate::good(random);
        let corruptions = [0, 1, 3, 6][seed as usize % 4];
        let original = attempts.clone();
        for _ in 0..corruptions {
            generate::corrupt(random, &mut attempts, &held);
        }
        let changed = attempts != original;

        let verdict = generate::record(&mut StdRng::seed_from_u64(seed), &attempts).check();
        let again = generate::record(&mut StdRng::seed_from_u64(seed), &attempts).check();
        assert_eq!(verdict, again, "seed {seed}");
        let ours = verdict.is_strictly_serializable();
        let by_values = porcupine_accepts::<ValuesOnly>(&attempts);
        assert!(ours || changed, "seed {seed}: a good history fails: {verdict}\n{attempts:#?}");
        assert!(by_values || !ours, "seed {seed}: a bad history passes: {attempts:#?}");
        assert_eq!(ours, porcupine_accepts::<Witnessed>(&attempts), "seed {seed}: {verdict}\n{attempts:#?}");

        accepted += u64::from(ours);
        accepted_after_change += u64::from(ours && changed);
        bad_by_values += u64::from(!by_values);
        kinds.extend(verdict.violations.iter().map(|violation| violation.kind));
    }
    let tally =
        format!("{accepted} pass, {accepted_after_change} of them changed; {bad_by_values} bad by values");
    println!("{tally}");
    assert!(accepted > SEEDS / 4 && SEEDS - accepted > SEEDS / 4, "{tally}");
    assert!(accepted_after_change > SEEDS / 10 && bad_by_values > SEEDS / 10, "{tally}");
    assert_eq!(kinds.len(), 13, "every kind occurs: {kinds:?}");
}
