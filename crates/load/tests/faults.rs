//! Runs loads against a store in memory that has one fault, to show what the check finds and what it lets pass.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use dadtkv_client::Key;
use dadtkv_load::{Checked, Error, Failure, Load, Plan, Store, Workload};
use tokio::task::yield_now;

const FAULTY_CALL: u64 = 50;
const CALLS: u64 = 400;
const WRITING: [Workload; 4] = [Workload::Local, Workload::Hot, Workload::Uniform, Workload::Latency];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    None,
    Lost,
    HalfApplied,
    AppliedTwice,
    RefusedButApplied,
    UnknownAndApplied,
    UnknownAndLost,
}

#[derive(Default)]
struct State {
    values: BTreeMap<Key, i64>,
    call_count: u64,
}

#[derive(Clone)]
struct Memory(Fault, Arc<Mutex<State>>);

impl Store for Memory {
    const BATCH_KEYS: usize = 3;

    async fn transact(&mut self, keys: [&Key; 2], value: Option<i64>) -> Result<[Option<i64>; 2], Failure> {
        yield_now().await;
        let mut state = self.1.lock().unwrap();
        state.call_count += 1;
        let fault = if state.call_count == FAULTY_CALL { self.0 } else { Fault::None };
        let reads = keys.map(|key| state.values.get(key).copied());
        let applied = match fault {
            Fault::Lost | Fault::UnknownAndLost => &[],
            Fault::HalfApplied => &keys[..1],
            _ => &keys[..],
        };
        state.values.extend(applied.iter().filter_map(|key| Some(((*key).clone(), value?))));
        match fault {
            Fault::AppliedTwice => Ok([value; 2]),
            Fault::RefusedButApplied => Err(Failure::Refused("refused".to_owned())),
            Fault::UnknownAndApplied | Fault::UnknownAndLost => Err(Failure::Unknown("silent".to_owned())),
            _ => Ok(reads),
        }
    }

    async fn put_all(&mut self, keys: &[Key], value: Option<i64>) -> Result<(), Failure> {
        let values = &mut self.1.lock().unwrap().values;
        for key in keys {
            match value {
                Some(value) => values.insert(key.clone(), value),
                None => values.remove(key),
            };
        }
        Ok(())
    }

    async fn get_all(&mut self, keys: &[Key]) -> Result<Vec<Option<i64>>, Failure> {
        Ok(keys.iter().map(|key| self.1.lock().unwrap().values.get(key).copied()).collect())
    }
}

async fn run(workload: Workload, fault: Fault) -> (Plan, Memory, Load) {
    let (plan, store) = (Plan::new(workload, "k/", 5, 40).unwrap(), Memory(fault, Arc::default()));
    let load = Load::start(&plan, &[store.clone(), store.clone()]).await.unwrap();
    while load.commits() < CALLS && !load.has_failed() {
        yield_now().await;
    }
    (plan, store, load)
}

#[tokio::test]
async fn a_sound_store_passes_and_is_left_empty() {
    for workload in Workload::ALL {
        let (plan, store, mut load) = run(workload, Fault::None).await;
        assert_eq!(load.take_figures().commits, store.1.lock().unwrap().call_count);
        load.move_to(std::slice::from_ref(&store)).await;
        while load.commits() < CALLS && !load.has_failed() {
            yield_now().await;
        }
        let checked = Checked { checked_keys: plan.keys().len(), unchecked_keys: 0 };
        assert_eq!(load.finish(&store).await, Ok(checked), "{workload}");
        plan.delete(&store).await.unwrap();
        assert!(store.1.lock().unwrap().values.is_empty());
    }
}

#[tokio::test]
async fn one_wrong_write_is_found() {
    for workload in WRITING {
        for fault in [Fault::Lost, Fault::HalfApplied, Fault::AppliedTwice, Fault::RefusedButApplied] {
            let (_, store, load) = run(workload, fault).await;
            let result = load.finish(&store).await;
            assert!(matches!(result, Err(Error::Violation(_))), "{workload}, {fault:?}: {result:?}");
        }
    }
}

#[tokio::test]
async fn a_wrong_final_state_is_found() {
    for workload in Workload::ALL {
        for value in [None, Some(-1)] {
            let (plan, _, load) = run(workload, Fault::None).await;
            let mut other = Memory(Fault::None, Arc::default());
            other.put_all(plan.keys(), value).await.unwrap();
            assert!(matches!(load.finish(&other).await, Err(Error::Violation(_))), "{workload}");
        }
    }
}

#[tokio::test]
async fn an_unknown_outcome_is_no_commit_and_may_go_either_way() {
    for workload in WRITING {
        for fault in [Fault::UnknownAndApplied, Fault::UnknownAndLost] {
            let (_, store, load) = run(workload, fault).await;
            let figures = load.take_figures();
            assert_eq!((figures.unknown, figures.commits + 1), (1, store.1.lock().unwrap().call_count));
            let unchecked_keys = if matches!(workload, Workload::Hot | Workload::Uniform) { 2 } else { 0 };
            assert_eq!(load.finish(&store).await.unwrap().unchecked_keys, unchecked_keys, "{workload}");
        }
    }
}

#[test]
fn a_plan_past_a_limit_is_refused() {
    let message = |callers, keys| Plan::new(Workload::Uniform, "", callers, keys).unwrap_err().to_string();
    assert_eq!(message(0, 2), "there must be 1 to 10000 callers, and not 0");
    assert_eq!(message(1, 1), "there must be 2 to 10000000 keys, and not 1");
}
