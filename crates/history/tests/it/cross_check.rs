//! Holds the checker against Porcupine, which tries every order. Strict serializability is
//! linearizability of the whole store as one object.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use dadtkv_core::{AbortCause, Transaction, TransactionId, Version};
use dadtkv_history::{Ending, ViolationKind};
use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::generate::{self, Attempt, Heard, Workload};
use crate::store::Store;

const SEEDS: u64 = 12_000;
/// Each unseen write multiplies the states by the number of versions.
const MOST_UNSEEN: usize = 2;

#[derive(Clone, Debug)]
struct Step {
    id: TransactionId,
    transaction: Transaction,
    claim: Claim,
}

/// What a history says of a transaction.
#[derive(Clone, Debug)]
enum Claim {
    Ended(Ending),
    /// Its outcome is unknown, and an item gives it this version.
    Seen(Version),
    /// Its outcome is unknown. It took effect with a version up to this, or not at all.
    Unseen(Version),
}

impl Step {
    /// The store after it commits, if it can. `answer` is what it must have found, if that was reported.
    fn commit(&self, before: &Store, version: Option<Version>, answer: Option<&Ending>) -> Option<Store> {
        let (transaction, mut run) = (&self.transaction, before.run());
        run.conditions(transaction).ok()?;
        let writes = run.writes(transaction).ok()?;
        let version = if writes.is_empty() { None } else { Some(version?) };
        let as_of = match answer {
            Some(Ending::Committed { reads, scanned, as_of, .. }) => {
                let is_found =
                    run.reads(transaction) == *reads && run.scan(transaction.scan.as_ref()) == *scanned;
                is_found.then_some(Some(*as_of).filter(|&as_of| as_of != Ending::UNPLACED))?
            }
            _ => Some(run.latest()),
        };
        let floor = run.promised(&writes).max(as_of.unwrap_or_default());
        if as_of.is_some_and(|as_of| as_of < run.latest()) || version.is_some_and(|version| version <= floor)
        {
            return None;
        }
        let mut after = before.clone();
        after.promise(&run.used, as_of.map_or(Version(0), |as_of| version.unwrap_or(as_of)));
        after.apply(self.id, version.unwrap_or_default(), writes);
        Some(after)
    }

    fn abort(&self, before: &Store, cause: &AbortCause, as_of: Version) -> Option<Store> {
        let mut run = before.run();
        let actual = run.conditions(&self.transaction).and_then(|()| match cause {
            AbortCause::Claimed(_) => Err(cause.clone()),
            _ => run.writes(&self.transaction),
        });
        let mut after = before.clone();
        after.promise(&run.used, as_of);
        (actual.as_ref() == Err(cause) && run.latest() <= as_of).then_some(after)
    }

    fn successors(&self, before: &Store) -> Vec<Store> {
        match &self.claim {
            Claim::Ended(ending @ Ending::Committed { version, .. }) => {
                Vec::from_iter(self.commit(before, *version, Some(ending)))
            }
            Claim::Ended(Ending::Aborted(Some((cause, as_of)))) => {
                Vec::from_iter(self.abort(before, cause, *as_of))
            }
            Claim::Ended(_) => vec![before.clone()],
            Claim::Seen(version) => Vec::from_iter(self.commit(before, Some(*version), None)),
            Claim::Unseen(greatest) => {
                let applied = (1..=greatest.0).filter_map(|it| self.commit(before, Some(Version(it)), None));
                applied.chain([before.clone()]).collect()
            }
        }
    }
}

/// The store with its witness. The state is every store that the steps so far may have left.
#[derive(Clone)]
struct Witnessed;

impl Model for Witnessed {
    type State = Vec<Store>;
    type Op = Step;
    type Metadata = ();

    fn init() -> Self::State {
        vec![Store::default()]
    }

    fn step(before: &Self::State, step: &Step) -> (bool, Self::State) {
        let after: Vec<_> = before.iter().flat_map(|store| step.successors(store)).collect();
        (!after.is_empty(), after)
    }
}

/// A call that was not answered never returns, so Porcupine may put it anywhere after it began.
fn operations(attempts: &[Attempt], is_settled: bool) -> Vec<Operation<Witnessed>> {
    let is_known = |attempt: &Attempt| is_settled || attempt.heard == Heard::Answer;
    let (mut seen, mut greatest) = (BTreeMap::new(), Version(0));
    for attempt in attempts.iter().filter(|attempt| is_known(attempt)) {
        if let Ending::Committed { reads, scanned, .. } = &attempt.ending {
            let items = reads.iter().flatten().chain(scanned.iter().map(|(_, item)| item));
            seen.extend(items.map(|item| (item.writer, item.version)));
        }
        // A write above every `as_of` makes no difference to any answer.
        if let Ending::Committed { as_of, .. } | Ending::Aborted(Some((_, as_of))) = attempt.ending
            && as_of != Ending::UNPLACED
        {
            greatest = greatest.max(as_of);
        }
    }
    let greatest = seen.values().copied().fold(greatest, Version::max);
    let operation = |attempt: &Attempt| {
        let claim = match seen.get(&attempt.id) {
            _ if is_known(attempt) => Claim::Ended(attempt.ending.clone()),
            _ if attempt.transaction.is_read_only() => Claim::Ended(Ending::Unknown),
            Some(&version) => Claim::Seen(version),
            None => Claim::Unseen(greatest),
        };
        Operation {
            client_id: None,
            call_time: attempt.call_ns as i64,
            return_time: if attempt.heard == Heard::Answer { attempt.end_ns as i64 } else { i64::MAX },
            op: Step { id: attempt.id, transaction: attempt.transaction.clone(), claim },
            metadata: None,
        }
    };
    attempts.iter().map(operation).collect()
}

fn porcupine_accepts(operations: &[Operation<Witnessed>]) -> bool {
    match check_operations_timeout(operations, Duration::from_secs(60)) {
        CheckResult::Ok => true,
        CheckResult::Illegal => false,
        CheckResult::Unknown => panic!("Porcupine gave up"),
    }
}

#[derive(Debug, Default)]
struct Tally {
    passed: u64,
    passed_after_change: u64,
    excused: u64,
    /// Excused, although no placement of the unseen writes explains them.
    excused_wrongly: u64,
    rejected: u64,
    /// Rejected, and held against every placement of some unseen writes.
    rejected_despite_unseen: u64,
    kinds: BTreeSet<ViolationKind>,
}

fn compare(workload: Workload, is_settled: bool) -> Tally {
    let mut tally = Tally::default();
    for seed in 0..SEEDS {
        let random = &mut StdRng::seed_from_u64(seed);
        let count = random.random_range(2..10);
        let (mut attempts, past) = generate::good(random, workload, count);
        let original = attempts.clone();
        for _ in 0..[0, 1, 3, 6][seed as usize % 4] {
            generate::corrupt(random, workload, &mut attempts, &past);
        }
        let changed = attempts != original;

        let check = || generate::record(&mut StdRng::seed_from_u64(seed), &attempts, is_settled).check();
        let verdict = check();
        assert_eq!(verdict, check(), "seed {seed}");
        let (passes, case) =
            (verdict.is_strictly_serializable(), || format!("seed {seed}: {verdict}\n{attempts:#?}"));
        assert!(passes || changed, "a good history fails: {}", case());

        let all = operations(&attempts, is_settled);
        let mut known = operations(&attempts, is_settled);
        known.retain(|operation| !matches!(operation.op.claim, Claim::Unseen(_)));
        assert_eq!(passes && verdict.unverified == 0, porcupine_accepts(&known), "{}", case());
        let unseen = all.len() - known.len();
        assert!(unseen > 0 || verdict.unverified == 0, "{}", case());
        if (1..=MOST_UNSEEN).contains(&unseen) && (!passes || verdict.unverified > 0) {
            let is_explained = porcupine_accepts(&all);
            assert!(passes || !is_explained, "a false alarm: {}", case());
            tally.excused_wrongly += u64::from(passes && !is_explained);
            tally.rejected_despite_unseen += u64::from(!passes);
        }

        tally.passed += u64::from(passes);
        tally.passed_after_change += u64::from(passes && changed);
        tally.excused += u64::from(passes && verdict.unverified > 0);
        tally.rejected += u64::from(!passes);
        tally.kinds.extend(verdict.violations.iter().map(|violation| violation.kind));
    }
    println!("{workload:?}, settled {is_settled}: {tally:?}");
    assert!(tally.passed > SEEDS / 4 && tally.rejected > SEEDS / 4, "{tally:?}");
    assert!(tally.passed_after_change > SEEDS / 10, "{tally:?}");
    tally
}

#[test]
fn agrees_with_porcupine_on_reads_and_puts_with_no_as_of() {
    let tally = compare(Workload::Plain, false);
    assert_eq!((tally.excused, tally.kinds.len()), (0, 13), "{tally:?}");
}

#[test]
fn agrees_with_porcupine_once_every_call_is_settled() {
    let tally = compare(Workload::Full, true);
    assert_eq!((tally.excused, tally.kinds.len()), (0, 18), "every kind occurs: {tally:?}");
}

#[test]
fn rejects_nothing_that_unknown_transactions_explain() {
    let tally = compare(Workload::Full, false);
    assert!(tally.excused > SEEDS / 50 && tally.rejected_despite_unseen > SEEDS / 20, "{tally:?}");
    assert!(tally.excused_wrongly < tally.excused / 4, "{tally:?}");
}

#[test]
fn long_good_histories_pass_with_many_unknown_transactions_to_a_key() {
    let mut unverified = 0;
    for seed in 0..500 {
        let random = &mut StdRng::seed_from_u64(seed);
        let (attempts, _) = generate::good(random, Workload::Full, 200);
        for is_settled in [false, true] {
            let verdict = generate::record(random, &attempts, is_settled).check();
            assert!(verdict.is_strictly_serializable(), "seed {seed}: {verdict}");
            assert!(!is_settled || (verdict.unknown, verdict.unverified) == (0, 0), "seed {seed}: {verdict}");
            unverified += verdict.unverified;
        }
    }
    assert!(unverified > 500, "{unverified}");
}
