//! Merging two stores gives what applying the entries of both would, deletions included.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::quality::FixedState;

use super::store::Store;
use crate::tm::format::{Entry, Executed};
use crate::{Frontier, Generation, Key, Outcome, TmId, TransactionId, Value, Version};

const SEEDS: u64 = 3000;
const TM_COUNT: usize = 3;
const KEY_COUNT: usize = 6;

/// An entry, and the smallest consistent frontier that includes it.
struct Logged {
    tm: TmId,
    entry: Arc<Entry>,
    frontier: Frontier,
}

/// Entries in an order in which they could have been written. A TM applies the last write of a key before
/// it writes the key, as a lease makes it, and hears of other entries only by chance.
fn history(below: &mut impl FnMut(usize) -> usize) -> Vec<Logged> {
    let mut history: Vec<Logged> = Vec::new();
    let mut applied = [(); TM_COUNT].map(|()| Frontier::default());
    let mut last_writes: BTreeMap<Key, usize> = BTreeMap::new();
    for index in 0..1 + below(24) {
        let tm = TmId(below(TM_COUNT) as u16);
        let frontier = &mut applied[tm.index()];
        if index > 0 && below(4) == 0 {
            frontier.merge(&history[below(index)].frontier);
        }
        let (mut transactions, mut version) = (Vec::new(), frontier.version());
        for number in 0..below(3) {
            let keys: BTreeSet<Key> = (0..=below(2)).map(|_| below(KEY_COUNT).to_string().into()).collect();
            for key in &keys {
                if let Some(last) = last_writes.insert(key.clone(), index).filter(|&last| last < index) {
                    frontier.merge(&history[last].frontier);
                }
            }
            let as_of = version.max(frontier.version());
            version = Version(as_of.0 + 1);
            let mut value = || (below(5) > 1).then(|| Value::from(vec![0; below(8)]));
            transactions.push(Executed::new(
                TransactionId { stamp_ns: index as u64, client: number as u64 },
                &Arc::new(Outcome::Committed { reads: Vec::new(), version: Some(version), as_of }.into()),
                keys.into_iter().map(|key| (key, value())).collect(),
            ));
        }
        let (generation, after) = (Generation(1), frontier.clone());
        let entry = Arc::new(Entry {
            generation,
            after,
            transactions,
            version,
            claims: Vec::new(),
            two_phase: Vec::new(),
            time_ns: None,
            seals: None,
        });
        frontier.advance(tm, entry.position(frontier.get(tm).length + 1));
        history.push(Logged { tm, entry, frontier: frontier.clone() });
    }
    history
}

fn store_at(history: &[Logged], frontier: &Frontier) -> Store {
    let mut store = Store::default();
    for logged in history.iter().filter(|logged| frontier.covers(&logged.frontier)) {
        store.apply(logged.tm, logged.frontier.get(logged.tm).length, &logged.entry);
    }
    assert_eq!(store.applied(), frontier);
    store
}

#[test]
fn a_merge_equals_applying_the_union_both_ways_round() {
    let (mut with_deleted, mut with_added, mut with_replaced) = (0, 0, 0);
    for seed in 0..SEEDS {
        let mut draws = 0_u64;
        let mut below = |bound: usize| {
            draws += 1;
            (FixedState::default().hash_one((seed, draws)) % bound as u64) as usize
        };
        let history = history(&mut below);
        // Entries that are close together are the likeliest to know nothing of each other.
        let nearby = &history[history.len().saturating_sub(1 + below(12))..];
        let [first, second] = [(); 2].map(|()| {
            let mut frontier = Frontier::default();
            (0..=below(2)).for_each(|_| frontier.merge(&nearby[below(nearby.len())].frontier));
            frontier
        });
        let mut union = first.clone();
        union.merge(&second);
        let [one, other, expected] = [&first, &second, &union].map(|it| store_at(&history, it));

        for (into, from) in [(&one, &other), (&other, &one)] {
            let mut merged = into.clone();
            merged.merge(from.clone());
            assert_eq!(merged, expected, "seed {seed}");

            // The hard cases are those in which neither store could simply take the other's place.
            if union != first && union != second {
                let kept = |key| (from.get(key).is_some(), expected.get(key).is_some());
                with_deleted += u64::from(into.items().any(|(key, _)| kept(key) == (false, false)));
                with_added += u64::from(into.items().any(|(key, _)| kept(key) == (false, true)));
                with_replaced +=
                    u64::from(into.items().any(|(key, old)| expected.get(key).is_some_and(|it| it != old)));
            }
        }
    }
    let reached = [with_deleted, with_added, with_replaced];
    assert!(reached.iter().all(|&count| count > SEEDS / 20), "{reached:?}");
}
