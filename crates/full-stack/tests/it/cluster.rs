//! A cluster under turmoil, moved on one tick at a time. A tick fails if anything has panicked, or if a
//! server has stopped with no good reason.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use dadtkv_core::Event;
use dadtkv_storage::CheckpointMode;
use dadtkv_storage::simulation::{Fault, MemoryDisk};
use dadtkv_transport::{Member, Tier};
use rand::{RngExt, SeedableRng};
use turmoil::Sim;

use crate::machine;
use crate::node::{Duty, Node};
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
    CommitAcrossPartitions,
    TmsChanged,
    LmsChanged,
    LeaderKilledOnSlowLinks,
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
    /// The servers' hosts: the founders, TMs first, and then a spare for each tier.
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
        machine::enter(SeededRng::seed_from_u64(rng.random()), setup.bandwidth);
        let mut sim = turmoil::Builder::new()
            .rng_seed(rng.random())
            .epoch(SystemTime::UNIX_EPOCH + Duration::from_secs(1 << 30))
            .simulation_duration(Duration::MAX)
            .tick_duration(TICK)
            .max_message_latency(setup.latency)
            .tcp_capacity(4096)
            .enable_random_order()
            .build();
        let member = |tier: Tier, number: usize| {
            let name = format!("{}{number}", if tier == Tier::Tm { "TM" } else { "LM" });
            let is_named = tier == Tier::Tm && setup.partition_count > 1;
            let partition = is_named.then(|| format!("P{}", number % setup.partition_count));
            Member { partition, ..Member::new(&name, tier, machine::address(&name)) }
        };
        let counts = [(Tier::Tm, setup.partition_count * setup.tm_count), (Tier::Lm, setup.lm_count)];
        let founders = counts.iter().flat_map(|&(tier, count)| (1..=count).map(move |number| (tier, number)));
        let founders = Vec::from_iter(founders.map(|(tier, number)| member(tier, number)));
        let spares = counts.map(|(tier, count)| (member(tier, count + 1), Duty::Spare));
        let mut nodes = Vec::new();
        for (member, duty) in founders.iter().map(|it| (it.clone(), Duty::Member)).chain(spares) {
            // Only a newcomer's own configuration lists it. The others learn of it from the cluster.
            let newcomer = (duty == Duty::Spare).then(|| member.clone());
            let members = Vec::from_iter(founders.iter().cloned().chain(newcomer));
            let node = Rc::new(Node::new(member, duty, MemoryDisk::new(rng.random())));
            let (host, setup) = (node.clone(), setup.clone());
            sim.host(node.name(), move || host.clone().boot(members.clone(), setup.clone()));
            nodes.push(node);
        }
        let cluster = Cluster { sim, nodes, rng, tally: Tally::new(), setup, client_hosts: 0 };
        for (index, one) in cluster.nodes.iter().enumerate() {
            for other in &cluster.nodes[..index] {
                cluster.set_latency(one.name(), other.name(), cluster.setup.latency);
            }
        }
        cluster
    }

    /// The hosts that have a seat, or are about to get one.
    pub(crate) fn members(&self) -> Vec<Rc<Node>> {
        self.nodes.iter().filter(|node| node.duty.get() != Duty::Spare).cloned().collect()
    }

    pub(crate) fn names(&self, tier: Tier) -> Vec<String> {
        let members = self.members().into_iter().filter(|node| node.member.tier == tier);
        members.map(|node| node.name().to_owned()).collect()
    }

    /// The names of the members of each partition, and then of the LMs.
    pub(crate) fn groups(&self) -> Vec<Vec<String>> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for node in self.members() {
            let Member { name, tier, partition, .. } = node.member.clone();
            groups.entry((tier == Tier::Lm, partition)).or_default().push(name);
        }
        groups.into_values().collect()
    }

    /// How many such events there have been, on all hosts.
    pub(crate) fn count(&self, matches: fn(&Event) -> bool) -> usize {
        self.nodes.iter().map(|node| node.count(matches)).sum()
    }

    /// Lets a packet between two hosts take up to `latency`, beyond the delay that their link always has.
    pub(crate) fn set_latency(&self, one: &str, other: &str, latency: Duration) {
        let member = |name| self.nodes.iter().find(|node| node.name() == name).map(|node| &node.member);
        let delay = match (self.setup.slow_links, member(one), member(other)) {
            (Some((links, round_trip)), Some(one), Some(other)) if links.includes(one, other) => {
                round_trip / 2
            }
            _ => Duration::ZERO,
        };
        self.sim.set_link_latency(one, other, delay);
        self.sim.set_link_max_message_latency(one, other, delay + latency);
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
        let disk = node.disk.borrow();
        // A step is whole, so this is how a process comes to die between a write and its sync.
        if let Some(mut stepper) = node.stepper.take() {
            let (before, allowed) = (disk.operations(), self.rng.random_range(0..8));
            disk.fail_after(allowed, Fault::Halt);
            stepper.step_checkpoint();
            stepper.step_log();
            let is_cut_short = allowed > 0 && disk.operations() == before + allowed;
            self.mark(Mark::CrashInMidWrite, is_cut_short.into());
        }
        if crash == Crash::PowerLoss {
            disk.lose_power();
        }
        disk.heal();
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

    pub(crate) fn run_for(&mut self, time: Duration) {
        let end = self.sim.elapsed() + time;
        while self.sim.elapsed() < end {
            self.tick();
        }
    }

    /// Runs the cluster until `look` finds something.
    pub(crate) fn until<T>(&mut self, what: &str, mut look: impl FnMut(&mut Self) -> Option<T>) -> T {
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
