//! The contests of watches and locks, which run the same checked load on either store.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use dadtkv_client::{Client, KeyRange, Lock, Outcome, Session, Transaction};
use dadtkv_load::{Checked, Figures};
use futures_util::future::{try_join, try_join_all};
use futures_util::{Stream, StreamExt, TryStreamExt};
use tokio::sync::{Notify, Semaphore};
use tokio::time::timeout;

use crate::rig::harness::PATIENCE;
use crate::rig::processes::Process;
use crate::rig::{self, PREFIX, Sample};

const WATCHERS: usize = 100;
const WRITERS: usize = 256;
/// How many changes the writers may be ahead of the slowest watcher. A store gains nothing by writes that it does not deliver.
const LEAD: usize = 16_384;
pub(crate) const CONTENDERS: usize = 16;
const LOCK: &str = "lock";
pub(crate) const SESSION_TTL: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Coordination {
    /// Changes delivered a second to many watchers of one prefix.
    Watch,
    /// The time from a write's call to its event.
    Notify,
    /// Handovers a second of one lock.
    Lock,
}

/// One client of a store.
pub(crate) trait Coordinator {
    type Session;
    type Lock;

    async fn put(&self, key: &str, value: i64) -> Result<()>;
    /// Establishes a watch, each of whose items has the values of some changes.
    async fn watch(
        &self,
        prefix: &str,
    ) -> Result<impl Stream<Item = Result<impl Iterator<Item = i64>>> + Unpin>;
    async fn start_session(&self) -> Result<Self::Session>;
    async fn lock(&self, session: &Self::Session, name: &str) -> Result<Self::Lock>;
    async fn unlock(&self, lock: Self::Lock) -> Result<()>;
}

impl Coordinator for Client {
    type Session = Session;
    type Lock = Lock;

    async fn put(&self, key: &str, value: i64) -> Result<()> {
        let outcome = self.transact(&Transaction::new().write(key, value)).await?;
        ensure!(matches!(outcome, Outcome::Committed { .. }), "a put was aborted");
        Ok(())
    }

    async fn watch(
        &self,
        prefix: &str,
    ) -> Result<impl Stream<Item = Result<impl Iterator<Item = i64>>> + Unpin> {
        let events = Client::watch(self, KeyRange::prefix(prefix)).await?.err_into();
        Ok(events.map_ok(|event| event.changes.into_iter().filter_map(|change| change.value?.as_integer())))
    }

    async fn start_session(&self) -> Result<Session> {
        Ok(self.session(SESSION_TTL).await?)
    }

    async fn lock(&self, session: &Session, name: &str) -> Result<Lock> {
        Ok(session.lock(name).await?)
    }

    async fn unlock(&self, lock: Lock) -> Result<()> {
        Ok(lock.release().await?)
    }
}

/// Counts what happens after the warm-up, until the end.
struct Meter {
    from: Instant,
    until: Instant,
    count: Cell<u64>,
    /// When each timed operation ended, and how long it took.
    times: RefCell<Vec<(Instant, Duration)>>,
}

impl Meter {
    fn is_over(&self) -> bool {
        Instant::now() >= self.until
    }

    /// Counts `count` operations, of which the last began at `began_at`.
    fn add(&self, count: u64, began_at: Instant) {
        let now = Instant::now();
        if (self.from..self.until).contains(&now) {
            self.count.set(self.count.get() + count);
            self.times.borrow_mut().push((now, now - began_at));
        }
    }

    fn figures(&self) -> Figures {
        let since_start = |(ended_at, time)| (ended_at - self.from, time);
        figures_of(
            self.times.take().into_iter().map(since_start).collect(),
            self.count.get(),
            self.until - self.from,
        )
    }
}

/// The figures of a `stretch`. `times` has, in order, when each timed operation ended and how long it took.
pub(crate) fn figures_of(mut times: Vec<(Duration, Duration)>, commits: u64, stretch: Duration) -> Figures {
    let seconds = stretch.as_secs_f64();
    let longest_gap = times.windows(2).map(|pair| pair[1].0 - pair[0].0).max().unwrap_or_default();
    times.sort_unstable_by_key(|(_, time)| *time);
    let ms = |share: f64| {
        times.get((share * (times.len() as f64 - 1.0)) as usize).map_or(0.0, |it| it.1.as_secs_f64() * 1e3)
    };
    Figures {
        seconds,
        commits,
        commits_per_second: commits as f64 / seconds,
        unknown: 0,
        refused: 0,
        p50_ms: ms(0.5),
        p99_ms: ms(0.99),
        p999_ms: ms(0.999),
        max_ms: ms(1.0),
        longest_gap_ms: longest_gap.as_secs_f64() * 1e3,
    }
}

impl Coordination {
    pub(crate) const ALL: [Coordination; 3] = [Self::Watch, Self::Notify, Self::Lock];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Watch => "watch",
            Self::Notify => "notify",
            Self::Lock => "lock",
        }
    }

    pub(crate) async fn measure(self, stores: &[impl Coordinator], time: Duration) -> Result<Sample> {
        let from = Instant::now() + time.min(rig::WARM_UP);
        let meter = Meter { from, until: from + time, count: Cell::new(0), times: RefCell::default() };
        let load = async {
            match self {
                Self::Watch => fan_out(stores, &meter).await.map(|()| WRITERS),
                Self::Notify => notify(&stores[0], &meter).await.map(|()| 1),
                Self::Lock => hand_over(stores, &meter).await.map(|()| 1),
            }
        };
        let (checked_keys, usage) = try_join(async { timeout(time + PATIENCE, load).await? }, async {
            Ok(rig::usage_between(from, from + time, Process::own()).await)
        })
        .await?;
        Ok(Sample { figures: meter.figures(), usage, checked: Checked { checked_keys, unchecked_keys: 0 } })
    }
}

/// Each writer counts in a key of its own, and each watcher must get every count of every writer in order.
async fn fan_out<C: Coordinator>(stores: &[C], meter: &Meter) -> Result<()> {
    let watches = try_join_all(stores.iter().cycle().take(WATCHERS).map(|store| store.watch(PREFIX))).await?;
    let (room, progress) = (Semaphore::new(LEAD), Notify::new());
    // For each number of changes, when the write with that number was called, and how many watchers have had that many.
    let tallies = RefCell::new(Vec::<(Instant, usize)>::new());
    let write = async |(writer, store): (usize, &C)| {
        let key = format!("{PREFIX}{writer:07}");
        for count in (0..).take_while(|_| !meter.is_over()) {
            room.acquire().await?.forget();
            tallies.borrow_mut().push((Instant::now(), 0));
            store.put(&key, (count * WRITERS + writer) as i64).await?;
        }
        anyhow::Ok(())
    };
    let read = watches.into_iter().map(async |mut watch| {
        let (mut expected, mut total) = (Vec::from_iter(0..WRITERS), 0);
        while let Some(values) = watch.next().await {
            for value in values?.map(|value| value as usize) {
                ensure!(expected[value % WRITERS] == value, "a watcher got a change twice, or missed one");
                expected[value % WRITERS] += WRITERS;
                let (called_at, watchers) = &mut tallies.borrow_mut()[total];
                (*watchers, total) = (*watchers + 1, total + 1);
                if *watchers == WATCHERS {
                    meter.add(WATCHERS as u64, *called_at);
                    room.add_permits(1);
                    progress.notify_one();
                }
            }
        }
        anyhow::bail!("a watch has ended")
    });
    let finish = async {
        try_join_all(stores.iter().cycle().take(WRITERS).enumerate().map(write)).await?;
        while room.available_permits() < LEAD {
            progress.notified().await;
        }
        Ok(())
    };
    tokio::select! {
        result = try_join_all(read) => result.map(|_: Vec<()>| ()),
        result = finish => result,
    }
}

async fn notify(store: &impl Coordinator, meter: &Meter) -> Result<()> {
    let (mut watch, key) = (store.watch(PREFIX).await?, format!("{PREFIX}{:07}", 0));
    for count in (0..).take_while(|_| !meter.is_over()) {
        let called_at = Instant::now();
        let hear = async {
            while let Some(mut values) = watch.try_next().await? {
                if let Some(value) = values.next() {
                    meter.add(1, called_at);
                    ensure!(value == count, "the watcher got {value} in place of {count}");
                    return Ok(());
                }
            }
            anyhow::bail!("the watch has ended")
        };
        try_join(store.put(&key, count), hear).await?;
    }
    Ok(())
}

/// Each contender has a client and a session of its own, and releases the lock as soon as it has it.
async fn hand_over<C: Coordinator>(stores: &[C], meter: &Meter) -> Result<()> {
    let (is_held, last_holder) = (Cell::new(false), Cell::new(usize::MAX));
    let contend = async |(index, store): (usize, &C)| {
        let session = store.start_session().await?;
        while !meter.is_over() {
            let asked_at = Instant::now();
            let lock = store.lock(&session, LOCK).await?;
            ensure!(!is_held.replace(true), "two clients hold the lock");
            meter.add(u64::from(last_holder.replace(index) != index), asked_at);
            tokio::task::yield_now().await;
            is_held.set(false);
            store.unlock(lock).await?;
        }
        Ok(())
    };
    try_join_all(stores.iter().enumerate().map(contend)).await.map(drop)
}
