//! A cluster under turmoil, moved on one tick at a time. A tick fails if anything has panicked, or if a
//! server has stopped with no good reason.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use dadtkv_storage::CheckpointMode;
use dadtkv_storage::simulation::{Fault, MemoryDisk};
use dadtkv_transport::{Member, Tier};
use rand::{RngExt, SeedableRng};
use turmoil::Sim;

use crate::machine;
use crate::node::Node;
use crate::plan::{SeededRng, Setup};

/// The least that a packet or a flush takes. A run's cost goes with its number of ticks.
pub(crate) const TICK: Duration = Duration::from_millis(5);
/// How long a cluster has, in simulated time, to do what it must.
const PATIENCE: Duration = Duration::from_secs(60);
/// A checkpoint is slow, so that records and crashes come while it is under way.
const CHECKPOINT_CHANCE: f64 = 0.2;

/// Something that a sweep should reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Mark {
    Commit,
    UnknownEnding,
    TmCheckpointTaken,
    TmCheckpointReceived,
    LmSnapshotTaken,
    LmSnapshotReceived,
    LeaderReplaced,
    LogSealed,
    CrashInMidWrite,
    StopForDisk,
}

pub(crate) type Tally = BTreeMap<Mark, usize>;

/// What is left of a host whose server is crashed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Crash {
    /// The host closes its connections and refuses new ones, and its cache still has what was written.
    Kill,
    /// The host is silent, and has lost or torn what was not synced.
    PowerLoss,
}

pub(crate) struct Cluster {
    pub(crate) sim: Sim<'static>,
    /// The servers' hosts, TMs first.
    pub(crate) nodes: Vec<Rc<Node>>,
    pub(crate) rng: SeededRng,
    pub(crate) tally: Tally,
    pub(crate) setup: Setup,
    client_hosts: usize,
}

/// The result of work on a client's host, once there is one.
pub(crate) type Pending<T> = Rc<RefCell<Option<T>>>;

impl Cluster {
    pub(crate) fn new(setup: Setup) -> Self {
        let mut rng = SeededRng::seed_from_u64(setup.seed);
        machine::enter(SeededRng::seed_from_u64(rng.random()));
        let mut sim = turmoil::Builder::new()
            .rng_seed(rng.random())
            .epoch(SystemTime::UNIX_EPOCH + Duration::from_secs(1 << 30))
            .simulation_duration(Duration::MAX)
            .tick_duration(TICK)
            .max_message_latency(setup.latency)
            .tcp_capacity(4096)
            .enable_random_order()
            .build();
        let tms = (1..=setup.tm_count).map(|number| (format!("TM{number}"), Tier::Tm));
        let lms = (1..=setup.lm_count).map(|number| (format!("LM{number}"), Tier::Lm));
        let members: Vec<_> =
            tms.chain(lms).map(|(name, tier)| Member::new(&name, tier, machine::address(&name))).collect();
        let node = |member: &Member| Rc::new(Node::new(member.clone(), MemoryDisk::new(rng.random())));
        let nodes: Vec<_> = members.iter().map(node).collect();
        for node in &nodes {
            let (host, members, setup) = (node.clone(), members.clone(), setup.clone());
            sim.host(node.name(), move || host.clone().boot(members.clone(), setup.clone()));
        }
        Cluster { sim, nodes, rng, tally: Tally::new(), setup, client_hosts: 0 }
    }

    pub(crate) fn names(&self, tier: Tier) -> Vec<String> {
        let nodes = self.nodes.iter().filter(|node| node.member.tier == tier);
        nodes.map(|node| node.name().to_owned()).collect()
    }

    pub(crate) fn mark(&mut self, mark: Mark, times: usize) {
        *self.tally.entry(mark).or_default() += times;
    }

    pub(crate) fn tick(&mut self) {
        self.sim.step().unwrap();
        for node in self.nodes.clone() {
            if let Some(cause) = node.failure.take() {
                assert!(node.is_disk_failing.get(), "{} stopped unasked: {cause}", node.name());
                let names_the_disk =
                    ["no storage space", "simulated input/output"].map(|it| cause.contains(it));
                assert!(names_the_disk.contains(&true), "{} hid its failed disk: {cause}", node.name());
                self.mark(Mark::StopForDisk, 1);
            }
            if !node.is_disk_stalled.get() {
                self.step_disk(&node);
            }
        }
        if let Some(panic) = machine::take_panic() {
            panic!("a task {panic}");
        }
    }

    fn step_disk(&mut self, node: &Node) {
        let Some(stepper) = &mut *node.stepper.borrow_mut() else { return };
        if self.rng.random_bool(self.setup.flush_chance) {
            stepper.step_log();
        }
        if self.rng.random_bool(CHECKPOINT_CHANCE)
            && let Some(mode) = stepper.step_checkpoint()
        {
            // Only state that came from a peer is written as a barrier.
            let mark = match (node.member.tier, mode) {
                (Tier::Tm, CheckpointMode::Background) => Mark::TmCheckpointTaken,
                (Tier::Tm, CheckpointMode::Barrier) => Mark::TmCheckpointReceived,
                (Tier::Lm, CheckpointMode::Background) => Mark::LmSnapshotTaken,
                (Tier::Lm, CheckpointMode::Barrier) => Mark::LmSnapshotReceived,
            };
            self.mark(mark, 1);
        }
    }

    pub(crate) fn crash(&mut self, node: &Node, crash: Crash) {
        node.is_up.set(false);
        let orphans = machine::orphans_of(|| self.sim.crash(node.name()));
        match crash {
            Crash::Kill => {
                node.orphans.borrow_mut().extend(orphans);
                self.sim.bounce(node.name());
            }
            // Outside any host, this sends nothing.
            Crash::PowerLoss => drop(orphans),
        }
        // A step is whole, so this is how a process comes to die between a write and its sync.
        if let Some(mut stepper) = node.stepper.take() {
            let (before, allowed) = (node.disk.operations(), self.rng.random_range(0..8));
            node.disk.fail_after(allowed, Fault::Halt);
            stepper.step_checkpoint();
            stepper.step_log();
            let is_cut_short = allowed > 0 && node.disk.operations() == before + allowed;
            self.mark(Mark::CrashInMidWrite, is_cut_short.into());
        }
        if crash == Crash::PowerLoss {
            node.disk.lose_power();
        }
        node.disk.heal();
        node.is_disk_failing.set(false);
    }

    pub(crate) fn start(&mut self, node: &Node) {
        if !node.is_up.replace(true) {
            self.sim.bounce(node.name());
        }
    }

    /// Starts `work` on a new host, and gives that host's name.
    pub(crate) fn spawn<T: 'static>(
        &mut self,
        work: impl Future<Output = T> + 'static,
    ) -> (String, Pending<T>) {
        self.client_hosts += 1;
        let (host, result) = (format!("client{}", self.client_hosts), Pending::default());
        let slot = result.clone();
        self.sim.client(host.as_str(), async move {
            slot.replace(Some(work.await));
            Ok(())
        });
        (host, result)
    }

    /// Runs the cluster until `look` finds something.
    pub(crate) fn until<T>(&mut self, what: &str, mut look: impl FnMut(&Self) -> Option<T>) -> T {
        let deadline = self.sim.elapsed() + PATIENCE;
        loop {
            if let Some(found) = look(self) {
                return found;
            }
            assert!(self.sim.elapsed() < deadline, "it never happened that {what}");
            self.tick();
        }
    }

    /// Runs the cluster until `work` has ended on a new host.
    pub(crate) fn finish<T: 'static>(&mut self, what: &str, work: impl Future<Output = T> + 'static) -> T {
        let (_, result) = self.spawn(work);
        self.until(what, |_| result.take())
    }
}
