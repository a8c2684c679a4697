//! An application that follows a range with a watch, moves that watch from TM to TM, and records what it delivers.

use std::time::Duration;

use dadtkv_core::watch::{Batch, Cursor, WatchError};
use dadtkv_core::{KeyRange, Query, Transaction};
use dadtkv_history::{Ending, History, WatchRecord, WatchStart, WatchedCommit};
use rand::RngExt;

use crate::caller::{Caller, Progress};
use crate::workload::{Draw, Workload};
use crate::{ClientNews, RarePath, Subscription, World};

pub(crate) struct Follower {
    index: usize,
    workload: Workload,
    range: KeyRange,
    caller: Caller,
    subscription: Option<Subscription>,
    /// The record and the cursor, once the watch is established.
    watch: Option<(WatchRecord, Cursor)>,
    /// How often the follower moves for no reason, takes a pause, or drops a part of a batch.
    pub(crate) whim_share: f64,
    has_stopped: bool,
}

impl Follower {
    pub(crate) fn new(world: &mut World, index: usize, workload: &Workload) -> Self {
        let mut caller = Caller::new(world, index, Duration::from_secs(30), Duration::from_secs(3));
        let delay = world.env.between((Duration::ZERO, 4 * workload.longest_pause));
        caller.wait(world, delay);
        let (range, whim_share) = (KeyRange::all(), [0.0, 0.03, 0.3][world.env.rng.random_range(0..3)]);
        Follower {
            index,
            workload: workload.clone(),
            range,
            caller,
            subscription: None,
            watch: None,
            whim_share,
            has_stopped: false,
        }
    }

    /// Whether the watch is past all that any replica of its partitions had applied at `world`'s present.
    pub(crate) fn goal(&self, world: &World) -> impl Fn(&Follower) -> bool + use<> {
        let applied = Vec::from_iter(world.partitions().placement().ids().map(|it| world.applied_in(it)));
        move |Follower { subscription, watch, has_stopped, .. }| {
            *has_stopped
                || subscription.as_ref().zip(watch.as_ref()).is_some_and(|(subscription, (_, cursor))| {
                    subscription.partitions.iter().all(|it| cursor.covers(&applied[usize::from(it.0)]))
                })
        }
    }

    pub(crate) fn stop(&mut self, history: &mut History, is_caught_up: bool) {
        self.has_stopped = true;
        self.end(history, is_caught_up);
    }

    /// Puts the watch in the history.
    fn end(&mut self, history: &mut History, is_caught_up: bool) {
        self.subscription = None;
        if let Some((mut record, _)) = self.watch.take() {
            record.is_caught_up = is_caught_up;
            history.push_watch(record);
        }
    }

    pub(crate) fn handle(&mut self, world: &mut World, history: &mut History, news: ClientNews) {
        if self.has_stopped {
            return;
        }
        match self.subscription.as_mut().and_then(|it| it.handle(world, news.call())) {
            Some(Ok(batch)) => return self.take(world, history, batch),
            Some(Err(error)) => return self.handle_error(world, history, error),
            None => {}
        }
        match self.caller.handle(world, history, news) {
            None => {}
            Some(Progress::Awake) => match (&mut self.subscription, &self.watch) {
                (Some(subscription), _) => subscription.ask(world),
                (None, Some(_)) => self.subscribe(world),
                (None, None) => self.begin(world, history),
            },
            Some(Progress::Ended(_, ending)) => self.handle_scan(world, &ending),
        }
    }

    fn begin(&mut self, world: &mut World, history: &mut History) {
        if !world.takes_extensions() {
            return self.caller.wait(world, Duration::from_millis(100));
        }
        let rng = &mut world.env.rng;
        self.range = Draw { workload: &self.workload, client: self.index, may_extend: true, rng }.range();
        if world.env.chance(0.3) {
            return self.subscribe(world);
        }
        let scan = Transaction::new().read_page(Query::forward(self.range.clone())).read_cursor();
        self.caller.begin(world, history, scan.into());
    }

    fn handle_scan(&mut self, world: &mut World, ending: &Ending) {
        let Ending::Committed { .. } = ending else {
            return self.caller.wait(world, Duration::from_millis(20));
        };
        let cursor =
            self.caller.details.take().and_then(|it| it.cursor).expect("the scan asks for its cursor");
        self.watch = Some((self.record(world, WatchStart::Read(self.caller.last_id)), cursor));
        world.env.coverage.hit(RarePath::WatchJoinsScan);
        self.subscribe(world);
    }

    fn record(&self, world: &World, start: WatchStart) -> WatchRecord {
        let placement = world.partitions().placement().clone();
        WatchRecord::new(format!("c{}", self.index), placement, self.range.clone(), start)
    }

    fn subscribe(&mut self, world: &mut World) {
        let tm = world.any_tm();
        let after = self.watch.as_ref().map(|(_, cursor)| cursor.clone());
        self.subscription = Some(Subscription::new(world, self.index, tm, self.range.clone(), after));
    }

    fn take(&mut self, world: &mut World, history: &mut History, batch: Batch) {
        if self.watch.is_none() {
            let start = WatchStart::Now(world.now().as_nanos() as u64);
            self.watch = Some((self.record(world, start), batch.cursor.clone()));
        }
        let (record, cursor) = self.watch.as_mut().expect("the watch is established");
        for (place, (commit, changes)) in batch.changes.iter().enumerate() {
            if place > 0 && world.env.chance(self.whim_share) {
                world.env.coverage.hit(RarePath::WatchResumesMidBatch);
                return self.subscribe(world);
            }
            record.events.push(WatchedCommit {
                id: commit.id,
                version: commit.version,
                changes: changes.to_vec(),
            });
            cursor.advance(commit.tm, commit.place);
        }
        *cursor = batch.cursor;
        if !world.env.chance(self.whim_share) {
            return self.subscription.iter_mut().for_each(|it| it.ask(world));
        }
        match world.env.rng.random_range(0..10) {
            0 => self.end(history, false),
            1..6 => self.subscription = None,
            _ => {}
        }
        let pause = world.env.between((Duration::ZERO, self.workload.longest_pause / 4));
        self.caller.wait(world, pause);
    }

    fn handle_error(&mut self, world: &mut World, history: &mut History, error: WatchError) {
        match error {
            WatchError::Unavailable => world.env.coverage.hit(RarePath::WatchMoves),
            WatchError::TooOld => {
                assert!(
                    world.may_have_lost_changes(),
                    "a watch is told that it is too old, but no change was dropped"
                );
                world.env.coverage.hit(RarePath::WatchTooOld);
                self.end(history, false);
            }
            error => panic!("a watch is refused: {error}"),
        }
        self.subscription = None;
        self.caller.wait(world, Duration::from_millis(20));
    }
}
