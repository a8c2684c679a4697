//! Runs the callers of a plan. Each is a task that makes its next call as soon as it has an answer.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;

use crate::check::Checker;
use crate::figures::Meter;
use crate::store::get_all;
use crate::{Checked, Failure, Figures, Plan, Store, Violation, Workload, limits};

/// Why a load has no figures that can be trusted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// A plan is past one of the [`limits`].
    #[error("there must be {least} to {most} {what}, and not {count}")]
    OutOfBounds {
        /// What was counted.
        what: &'static str,
        /// The count.
        count: usize,
        /// The smallest count allowed.
        least: usize,
        /// The largest count allowed.
        most: usize,
    },
    /// The keys did not get their first values.
    #[error("cannot load the keys: {0}")]
    Preload(Failure),
    /// A caller is past [`limits::CALLER_FAILURES`].
    #[error("too many calls failed, the last because {0}")]
    Failing(Failure),
    /// The final state could not be read.
    #[error("cannot read the keys back: {0}")]
    ReadBack(Failure),
    /// The store did something wrong.
    #[error("the check failed: {0}")]
    Violation(#[from] Violation),
}

/// Callers at work. Dropping it drops their calls, which may then still take effect.
pub struct Load<C = Checker> {
    pub(crate) tally: Arc<Mutex<Tally<C>>>,
    pub(crate) callers: JoinSet<()>,
}

pub(crate) struct Tally<C> {
    meter: Meter,
    pub(crate) checker: C,
    is_stopped: bool,
    error: Option<Error>,
}

pub(crate) fn lock<C>(tally: &Mutex<Tally<C>>) -> MutexGuard<'_, Tally<C>> {
    tally.lock().expect("no caller panics")
}

impl Load {
    /// Gives every key its first value, and starts the callers. They are dealt out to `stores`, of which
    /// there must be at least one.
    pub async fn start<S: Store>(plan: &Plan, stores: &[S]) -> Result<Load, Error> {
        plan.preload(stores).await.map_err(Error::Preload)?;
        let mut load = Load::idle(Checker::new(plan));
        load.spawn(stores);
        Ok(load)
    }

    fn spawn<S: Store>(&mut self, stores: &[S]) {
        let plan = lock(&self.tally).checker.plan.clone();
        for (caller, store) in (0..plan.caller_count).zip(stores.iter().cycle()) {
            self.callers.spawn(call(caller, store.clone(), plan.clone(), self.tally.clone()));
        }
    }

    /// Lets the calls in flight end, and deals the callers out to other stores.
    pub async fn move_to<S: Store>(&mut self, stores: &[S]) {
        self.stop().await;
        lock(&self.tally).is_stopped = false;
        self.spawn(stores);
    }

    /// Lets the calls in flight end, reads every key through `store`, and checks the whole load.
    pub async fn finish(self, store: &impl Store) -> Result<Checked, Error> {
        let mut checker = self.end().await?;
        let values = get_all(store, &checker.plan.keys).await.map_err(Error::ReadBack)?;
        Ok(checker.close(&values)?)
    }
}

impl<C> Load<C> {
    /// A load that has no callers yet.
    pub(crate) fn idle(checker: C) -> Self {
        let tally = Tally { meter: Meter::new(Instant::now()), checker, is_stopped: false, error: None };
        Load { tally: Arc::new(tally.into()), callers: JoinSet::new() }
    }

    async fn stop(&mut self) {
        lock(&self.tally).is_stopped = true;
        std::mem::take(&mut self.callers).join_all().await;
    }

    /// Lets the calls in flight end, and gives what they have come to.
    pub(crate) async fn end(mut self) -> Result<C, Error> {
        self.stop().await;
        let tally =
            Arc::into_inner(self.tally).and_then(|it| it.into_inner().ok()).expect("the callers have ended");
        tally.error.map_or(Ok(tally.checker), Err)
    }

    /// The figures since the start, or since they were last taken.
    pub fn take_figures(&self) -> Figures {
        lock(&self.tally).meter.take(Instant::now())
    }

    /// How many commits the next figures have so far.
    pub fn commits(&self) -> u64 {
        lock(&self.tally).meter.commits()
    }

    /// Whether the callers have stopped for an error, which [`finish`](Self::finish) will give.
    pub fn has_failed(&self) -> bool {
        lock(&self.tally).error.is_some()
    }
}

impl<C> Tally<C> {
    pub(crate) fn goes_on(&self) -> bool {
        !self.is_stopped && self.error.is_none()
    }

    /// Takes an acknowledged call, and what the check made of its answer.
    pub(crate) fn handle_commit(&mut self, called_at: Instant, now: Instant, verdict: Result<(), Violation>) {
        self.meter.handle_commit(called_at, now);
        if let Err(violation) = verdict {
            self.error.get_or_insert(violation.into());
        }
    }

    /// Takes a call that has failed, and how many of its caller's now have.
    pub(crate) fn handle_failure(&mut self, failure: Failure, failure_count: u32) {
        self.meter.handle_failure(&failure);
        if failure_count > limits::CALLER_FAILURES {
            self.error.get_or_insert(Error::Failing(failure));
        }
    }
}

impl Tally<Checker> {
    /// A value that no call has had, unless it is time to stop.
    fn next_value(&mut self) -> Option<i64> {
        self.checker.last_value += 1;
        self.goes_on().then_some(self.checker.last_value)
    }
}

/// Two different numbers below `count`, from one draw.
pub(crate) fn draw_pair(random: &mut SmallRng, count: usize) -> [usize; 2] {
    let (bits, count) = (random.random::<u64>(), count as u64);
    let (first, second) = (((bits >> 32) * count) >> 32, ((bits & 0xffff_ffff) * (count - 1)) >> 32);
    [first as usize, (second + u64::from(second >= first)) as usize]
}

async fn call(caller: usize, mut store: impl Store, plan: Plan, tally: Arc<Mutex<Tally<Checker>>>) {
    let mut next_value = lock(&tally).next_value();
    let mut random = SmallRng::seed_from_u64(next_value.unwrap_or_default().cast_unsigned());
    let (mut called_at, mut failure_count) = (Instant::now(), 0);
    while let Some(value) = next_value {
        let indices = match plan.workload.shares_keys() {
            true => draw_pair(&mut random, plan.keys.len()),
            false => [2 * caller, 2 * caller + 1],
        };
        let written = (plan.workload != Workload::Read).then_some(value);
        match store.transact(indices.map(|index| &plan.keys[index]), written).await {
            Ok(reads) => {
                let (now, mut tally) = (Instant::now(), lock(&tally));
                let verdict = tally.checker.handle_commit(indices, reads, written);
                tally.handle_commit(called_at, now, verdict);
                (next_value, called_at) = (tally.next_value(), now);
            }
            Err(failure) => {
                failure_count += 1;
                if let (Failure::Unknown(_), Some(written)) = (&failure, written) {
                    lock(&tally).checker.handle_unknown(indices, written);
                }
                lock(&tally).handle_failure(failure, failure_count);
                tokio::time::sleep(limits::FAILURE_PAUSE).await;
                (next_value, called_at) = (lock(&tally).next_value(), Instant::now());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_pair_of_different_keys_is_drawn() {
        let mut random = SmallRng::seed_from_u64(1);
        let pairs = BTreeSet::from_iter((0..1000).map(|_| draw_pair(&mut random, 3)));
        assert_eq!(Vec::from_iter(pairs), [[0, 1], [0, 2], [1, 0], [1, 2], [2, 0], [2, 1]]);
    }
}
