//! The callers of an application, the loading of its keys, and the reading of them at the end.

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use dadtkv_client::{KeyRange, Value};
use rand::RngExt;
use rand::rngs::SmallRng;
use rand_distr::Zipf;

use super::{Application, ApplicationPlan, ApplicationStore, Ledger};
use crate::check::FIRST_VALUE;
use crate::load::{Tally, draw_pair, lock};
use crate::store::{get_all, put_all};
use crate::{Checked, Error, Failure, Load, Violation, limits};

/// The skew of YCSB's workloads.
const ZIPF_EXPONENT: f64 = 0.99;
/// Scatters the popular keys over the key space. It is a prime, so no two ranks get one key.
const SCATTER: u64 = 7919;
const SCANNED_KEYS: u64 = 20;

/// One call of an application. Keys are named by their numbers.
#[derive(Clone, Copy)]
enum Call {
    Insert(u64),
    Write(u64),
    Read(u64),
    Scan(u64),
    Transfer([usize; 2], i64),
    Increment,
}

impl ApplicationPlan {
    fn draw(&self, random: &mut SmallRng, zipf: Zipf<f64>) -> Call {
        let key_count = self.keys.len() as u64;
        let popular = |random: &mut SmallRng| random.sample(zipf) as u64 * SCATTER % key_count;
        match self.application {
            Application::Insert => Call::Insert(random.random()),
            Application::Update if random.random() => Call::Read(popular(random)),
            Application::Scan if random.random_ratio(95, 100) => {
                Call::Scan(popular(random).min(key_count - SCANNED_KEYS))
            }
            Application::Update | Application::Scan => Call::Write(popular(random)),
            Application::Transfer => {
                Call::Transfer(draw_pair(random, self.keys.len()), random.random_range(1..100))
            }
            Application::Counter => Call::Increment,
        }
    }

    fn range_of(&self, indices: &Range<u64>) -> KeyRange {
        KeyRange::new(
            self.key(indices.start),
            self.keys.get(indices.end as usize).cloned().or(self.range().end().cloned()),
        )
    }

    /// The numbers of the keys, in batches of `length`.
    fn batches(&self, length: usize) -> impl Iterator<Item = Range<u64>> {
        (0..self.keys.len())
            .step_by(length)
            .map(move |first| first as u64..self.keys.len().min(first + length) as u64)
    }

    /// Checks that `values` belong to the keys `indices`, one to each.
    fn check_scan(&self, indices: Range<u64>, values: &[Value]) -> Result<(), Violation> {
        if values.len() > indices.clone().count() {
            return Err(Violation::BrokenChain(self.key(indices.start)));
        }
        indices.enumerate().try_for_each(|(place, index)| self.writer_of(index, values.get(place)).map(drop))
    }

    /// Makes `call`, whose write has this `number`.
    async fn make(
        &self,
        store: &mut impl ApplicationStore,
        call: Call,
        number: u64,
    ) -> Result<Result<(), Violation>, Failure> {
        match call {
            Call::Insert(index) | Call::Write(index) => {
                store.put([(self.key(index), self.value(index, number))].into_iter()).await.map(Ok)
            }
            Call::Read(index) => {
                Ok(self.writer_of(index, store.get(&self.key(index)).await?.as_ref()).map(drop))
            }
            Call::Scan(first) => {
                let indices = first..first + SCANNED_KEYS;
                let values = store.scan(self.range_of(&indices)).await?;
                Ok(self.check_scan(indices, &values))
            }
            Call::Transfer([from, to], amount) => {
                store.adjust(&[(&self.keys[from], -amount), (&self.keys[to], amount)]).await.map(Ok)
            }
            Call::Increment => store.adjust(&[(&self.keys[0], 1)]).await.map(Ok),
        }
    }
}

impl Ledger {
    /// Takes a call that was acknowledged, or else is in doubt.
    fn handle(&mut self, caller: usize, call: Call, number: u64, is_acknowledged: bool) {
        match call {
            Call::Insert(index) => self.handle_insert(caller, index, is_acknowledged),
            Call::Write(index) => self.handle_write(index, number, is_acknowledged),
            Call::Read(_) | Call::Scan(_) => {}
            Call::Transfer([from, to], amount) => {
                self.handle_adjustment(from, -amount, is_acknowledged);
                self.handle_adjustment(to, amount, is_acknowledged);
            }
            Call::Increment => self.handle_adjustment(0, 1, is_acknowledged),
        }
    }
}

impl Load<Ledger> {
    /// Loads the application's keys through the first of `stores`, and deals its callers out to all of them.
    pub async fn start_application<S: ApplicationStore>(
        plan: &ApplicationPlan,
        stores: &[S],
    ) -> Result<Self, Error> {
        let mut first = stores[0].clone();
        if matches!(plan.application, Application::Transfer | Application::Counter) {
            put_all(&first, &plan.keys, Some(FIRST_VALUE)).await.map_err(Error::Preload)?;
        } else {
            for batch in plan.batches(S::BATCH_KEYS) {
                first
                    .put(batch.map(|index| (plan.key(index), plan.value(index, 0))))
                    .await
                    .map_err(Error::Preload)?;
            }
        }
        let mut load = Load::idle(Ledger::new(plan));
        for (caller, store) in (0..plan.caller_count).zip(stores.iter().cycle()) {
            load.callers.spawn(call(caller, store.clone(), plan.clone(), load.tally.clone()));
        }
        Ok(load)
    }

    /// Lets the calls in flight end, and checks what `store` holds. Of the inserted keys, that is their number and the last one
    /// of each caller.
    pub async fn finish_application<S: ApplicationStore>(self, store: &S) -> Result<Checked, Error> {
        let (ledger, mut store) = (self.end().await?, store.clone());
        let plan = &ledger.plan;
        match plan.application {
            Application::Insert => {
                for &index in ledger.last_inserted.iter().flatten() {
                    plan.writer_of(
                        index,
                        store.get(&plan.key(index)).await.map_err(Error::ReadBack)?.as_ref(),
                    )?;
                }
                Ok(ledger.check_count(store.count(plan.range()).await.map_err(Error::ReadBack)?)?)
            }
            Application::Update | Application::Scan => {
                for batch in plan.batches(limits::BATCH_KEYS) {
                    let values = store.scan(plan.range_of(&batch)).await.map_err(Error::ReadBack)?;
                    batch
                        .enumerate()
                        .try_for_each(|(place, index)| ledger.check_value(index, values.get(place)))?;
                }
                Ok(Checked { checked_keys: plan.keys.len(), unchecked_keys: 0 })
            }
            Application::Transfer | Application::Counter => {
                Ok(ledger.check_balances(&get_all(&store, &plan.keys).await.map_err(Error::ReadBack)?)?)
            }
        }
    }
}

async fn call(
    caller: usize,
    mut store: impl ApplicationStore,
    plan: ApplicationPlan,
    tally: Arc<Mutex<Tally<Ledger>>>,
) {
    let next_number = |tally: &mut Tally<Ledger>| tally.goes_on().then(|| tally.checker.tick());
    let zipf = Zipf::new(plan.keys.len().max(1) as f64, ZIPF_EXPONENT).expect("the parameters are valid");
    let (mut random, mut next) = (rand::make_rng::<SmallRng>(), next_number(&mut lock(&tally)));
    let (mut called_at, mut failure_count) = (Instant::now(), 0);
    while let Some(number) = next {
        let call = plan.draw(&mut random, zipf);
        match plan.make(&mut store, call, number).await {
            Ok(verdict) => {
                let (now, mut tally) = (Instant::now(), lock(&tally));
                tally.handle_commit(called_at, now, verdict);
                tally.checker.handle(caller, call, number, true);
                (next, called_at) = (next_number(&mut tally), now);
            }
            Err(failure) => {
                failure_count += 1;
                if let Failure::Unknown(_) = failure {
                    lock(&tally).checker.handle(caller, call, number, false);
                }
                lock(&tally).handle_failure(failure, failure_count);
                tokio::time::sleep(limits::FAILURE_PAUSE).await;
                (next, called_at) = (next_number(&mut lock(&tally)), Instant::now());
            }
        }
    }
}
