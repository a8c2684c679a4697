//! The run of one seed, in three stages.
//!
//! 1. Clients work through random faults.
//! 2. A bare quorum of the LMs and of each partition is healed, and every other fault stays for good. Wrong clocks
//!    stay wrong too. Every client must get a read and a write through while the others go on, as the guarantee of
//!    progress says.
//! 3. The rest is healed. Every client must get through again, and the replicas must come to agree, with no
//!    intent or decision left. In a run with an upgrade, every server gets the later release, and the level
//!    must rise. Every locker must get the lock, every key that is due must expire, and every watch must catch up.
//!
//! Invariants are checked all along, and the history at the end.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use dadtkv_core::lease::Slot;
use dadtkv_core::{ServerId, TmId};
use dadtkv_history::{Ending, History};

use crate::client::{Client, Pace};
use crate::follower::Follower;
use crate::locker::Locker;
use crate::nemesis::{self, Fault, Nemesis};
use crate::plan::Plan;
use crate::restorer::Restorer;
use crate::workload::Workload;
use crate::world::Clock;
use crate::{Coverage, NetworkModel, Trace, World};

/// How long a healed cluster has, in simulated time, to do what it must.
const PATIENCE: Duration = Duration::from_secs(120);
/// How often a healed cluster is checked for having done what it must.
const LOOK: Duration = Duration::from_millis(20);

/// A seed whose run broke an invariant, stopped making progress, or left a bad history.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    /// The seed.
    pub seed: u64,
    /// What went wrong.
    pub cause: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "seed {} failed: {}", self.seed, self.cause)?;
        write!(
            f,
            "replay it with: cargo run --release -p dadtkv-simulator --bin simulate -- --seed {} --trace",
            self.seed
        )
    }
}

/// Runs the cluster, workload and faults that `seed` stands for. `trace` gets a line for every event.
pub fn run_seed(seed: u64, trace: Option<Trace>) -> Result<Coverage, Failure> {
    // The protocol's own assertions count as much as the auditor's.
    catch_unwind(AssertUnwindSafe(|| Trial::new(Plan::draw(seed), trace).run())).map_err(|panic| {
        let text = panic.downcast_ref::<&str>().map(|text| (*text).to_owned());
        Failure { seed, cause: text.or_else(|| panic.downcast_ref::<String>().cloned()).unwrap_or_default() }
    })
}

struct Trial {
    plan: Plan,
    world: World,
    clients: Vec<Client>,
    followers: Vec<Follower>,
    lockers: Vec<Locker>,
    restorer: Option<Restorer>,
    history: History,
}

impl Trial {
    fn new(plan: Plan, trace: Option<Trace>) -> Self {
        let mut world = World::found(plan.setup.clone(), plan.is_upgraded);
        world.env.trace = trace;
        world.env.note(format_args!("{plan:?}"));
        world.set_network(plan.network.clone());
        plan.history_bytes.inspect(|limit_bytes| world.limit_history(*limit_bytes));
        let Workload { client_count, follower_count, locker_count, key_count, .. } = plan.workload;
        let mut indexes = 0..;
        let clients =
            indexes.by_ref().take(client_count).map(|it| Client::new(&mut world, it, &plan)).collect();
        let followers = indexes
            .by_ref()
            .take(follower_count)
            .map(|it| Follower::new(&mut world, it, &plan.workload))
            .collect();
        let lockers = (0..locker_count)
            .map(|it| Locker::new(&mut world, indexes.start + 2 * it, &plan.workload))
            .collect();
        let last = indexes.start + 2 * locker_count;
        let restorer = plan.restore.map(|it| Restorer::new(&mut world, last, key_count, it.longest_pause));
        Trial { clients, followers, lockers, restorer, plan, world, history: History::default() }
    }

    fn run(mut self) -> Coverage {
        self.storm();
        self.world.check_salvage(self.plan.is_upgraded);
        self.lockers.iter_mut().for_each(Locker::stop);
        self.restorer.iter_mut().for_each(Restorer::become_patient);

        let NetworkModel { latency, flush_time, .. } = self.plan.network;
        self.world.set_network(NetworkModel { latency, flush_time, ..NetworkModel::default() });
        if self.plan.is_upgraded {
            // Progress at the first format level needs right clocks. What the wrong ones have done stays.
            self.clients.iter_mut().for_each(Client::correct_clock);
            self.world.tm_ids().for_each(|tm| self.world.set_clock(tm, Clock::default()));
        }
        self.world.settle_members();
        self.world.end_upgrade_faults();
        let healed = self.world.bare_quorums();
        self.recover(&healed);
        if !self.plan.is_upgraded && self.world.env.chance(0.2) {
            self.await_watches(&format!("a watch does not get through, though {healed:?} are healthy"));
        }
        self.world.upgrade_all();
        self.recover(&self.world.members());

        self.clients.iter_mut().for_each(|client| client.pace = Pace::Stopped);
        self.await_that("a client does not finish its last transaction", |trial| {
            trial.clients.iter().all(Client::has_stopped) && trial.lockers.iter().all(Locker::has_stopped)
        });
        self.await_that("the format level does not rise", |trial| trial.world.has_risen());
        self.await_that("the restore does not end", |it| {
            it.restorer.iter().all(|restorer| restorer.is_done(&it.world))
        });
        self.await_locks();
        self.await_rest();
        self.world.check_end();
        self.world.check_idempotency_keys();
        self.world.record_expiries(&mut self.history);
        self.check_history();
        self.world.coverage().clone()
    }

    /// Has each locker get the lock once more, past whatever dead holders and waiters have left behind.
    fn await_locks(&mut self) {
        let is_postponed = self.world.has_postponed_deadline(self.world.now() + PATIENCE / 4);
        if self.can_expire()
            && !is_postponed
            && !self.plan.may_fill_store()
            && !self.plan.progress_rules().is_cramped
        {
            self.lockers.iter_mut().for_each(|locker| locker.give_final_task(&mut self.world));
            self.await_that("a client does not get the lock", |it| {
                it.lockers.iter().all(Locker::has_stopped)
            });
        }
        let mut grants = Vec::from_iter(self.lockers.iter().flat_map(|locker| &locker.grants));
        grants.sort_unstable();
        assert!(grants.is_sorted_by_key(|(_, arrived)| arrived), "a waiter was passed over: {grants:?}");
    }

    fn can_expire(&self) -> bool {
        self.world.is_at_latest_level() && self.world.env.clocks.expiry_slack().is_some()
    }

    fn await_watches(&mut self, complaint: &str) {
        self.followers.iter_mut().for_each(|follower| follower.whim_share = 0.0);
        let goals = Vec::from_iter(self.followers.iter().map(|follower| follower.goal(&self.world)));
        self.await_that(complaint, |trial| goals.iter().zip(&trial.followers).all(|(is_met, it)| is_met(it)));
    }

    /// Waits until all is quiet, and nothing that is due is left.
    fn await_rest(&mut self) {
        let due_by = self.can_expire().then(|| self.world.now());
        if !self.world.is_at_latest_level() {
            self.followers.iter_mut().for_each(|follower| follower.stop(&mut self.history, false));
        }
        let deadline = self.world.now() + PATIENCE;
        loop {
            assert!(self.world.now() < deadline, "the cluster does not come to rest");
            self.await_that("a key does not expire", |it| {
                due_by.is_none_or(|time| it.world.has_expired_all(time))
            });
            self.await_that("the replicas do not come to agree", Self::agrees);
            let change_count = self.world.env.auditor.change_count;
            self.await_watches("a watch does not catch up");
            // Agreement is awaited last, because a delayed `Prepare` can end it for a while with a new intent.
            self.await_that("the replicas do not come to agree", Self::agrees);
            if change_count == self.world.env.auditor.change_count {
                return self.followers.iter_mut().for_each(|follower| follower.stop(&mut self.history, true));
            }
        }
    }

    fn agrees(&self) -> bool {
        self.world.replicas_agree() && self.restorer.iter().all(|it| it.is_done(&self.world))
    }

    /// Checks the history, first as the clients saw it, and then with what the logs say of the calls that they
    /// gave up on.
    fn check_history(&mut self) {
        let verdict = self.history.check();
        assert!(verdict.is_strictly_serializable(), "{verdict}");
        let callers =
            self.clients.iter().map(|it| &it.caller).chain(self.restorer.iter().map(|it| &it.caller));
        let callers = callers.chain(self.lockers.iter().flat_map(|it| [&it.worker, &it.renewer]));
        for (id, step) in callers.flat_map(|caller| &caller.unknown) {
            let response = self.world.final_outcome(*id);
            if let Some(details) = response.as_ref().and_then(|it| it.details.as_deref()) {
                self.history.push_details(*id, details.clone()).expect("the client has heard nothing");
            }
            let ending = response.map_or(Ending::Aborted(None), |response| response.outcome.into());
            self.history.settle(*id, step.translate(ending)).expect("the call ended as unknown");
        }
        let verdict = self.history.check();
        assert!(verdict.is_strictly_serializable() && verdict.unverified == 0, "{verdict}");
    }

    fn storm(&mut self) {
        let mut nemesis = Nemesis::new(&self.plan);
        for client in self.clients.iter_mut().filter(|_| self.plan.faults.contains(&Fault::ClockJump)) {
            if self.world.env.chance(0.3) {
                client.caller.clock = nemesis::jumped_clock(&mut self.world);
            }
        }
        for (client, &wall_us) in self.clients.iter_mut().zip(&self.plan.clock_errors_us) {
            client.caller.clock.wall_us = wall_us;
        }
        self.world.set_clock_error(TmId(0), self.plan.tm_clock_error_s);
        while self.world.now() < self.plan.storm {
            self.run_until(nemesis.wakes_at(&self.world).min(self.world.now() + LOOK));
            nemesis.act(&mut self.world);
        }
    }

    fn recover(&mut self, healed: &[ServerId]) {
        self.world.env.note(format_args!("healing {healed:?}"));
        self.world.heal(healed);
        let pace = if self.plan.progress_rules().stops_rivals { Pace::Stopped } else { Pace::Rival };
        self.clients.iter_mut().for_each(|client| client.pace = pace);
        let complaint = format!("a client does not get through, though {healed:?} are healthy");
        if self.plan.workload.has_readers {
            // The readers' own tasks would leave gaps between their claims.
            self.await_final_tasks(1, &complaint);
        }
        self.await_final_tasks(self.clients.len(), &complaint);
    }

    /// Has each of the first `client_count` clients get one transaction of each kind through.
    fn await_final_tasks(&mut self, client_count: usize, complaint: &str) {
        for client in &mut self.clients[..client_count] {
            client.give_final_tasks(&mut self.world, self.plan.may_fill_store());
        }
        let count = |trial: &Self| trial.clients.iter().map(Client::final_task_count).sum::<usize>();
        while let before @ 1.. = count(self) {
            let goal = if self.plan.progress_rules().is_cramped { before - 1 } else { 0 };
            self.await_that(complaint, |trial| count(trial) <= goal);
        }
    }

    fn await_that(&mut self, complaint: &str, holds: impl Fn(&Self) -> bool) {
        let deadline = self.world.now() + PATIENCE;
        while !holds(self) {
            assert!(self.world.now() < deadline, "{complaint}");
            self.run_until(self.world.now() + LOOK);
        }
    }

    fn run_until(&mut self, until: Duration) {
        let slot = |length: Duration| Slot(self.world.now().div_duration_f64(length) as u32 + 1);
        self.world.set_slot(self.plan.slot_length.map(slot));
        while let Some(news) = self.world.run(until) {
            let Self { clients, followers, lockers, restorer, world, history, .. } = self;
            let (index, first_locker) = (news.call().client, clients.len() + followers.len());
            if let Some(client) = clients.get_mut(index) {
                client.handle(world, history, news)
            } else if let Some(follower) = followers.get_mut(index - clients.len()) {
                follower.handle(world, history, news)
            } else if let Some(locker) = lockers.get_mut((index - first_locker) / 2) {
                locker.handle(world, history, news)
            } else {
                restorer.as_mut().expect("the last caller is the restorer").handle(world, history, news)
            }
        }
    }
}
