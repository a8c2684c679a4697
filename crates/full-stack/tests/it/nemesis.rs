//! Brings faults on at random, and ends each after a random time.
//!
//! Faults overlap freely, so one may take a quorum away, and the cure of one may end another early.

use std::rc::Rc;
use std::time::Duration;

use dadtkv_storage::simulation;
use dadtkv_transport::LinkFault;
use rand::RngExt;

use crate::cluster::{Cluster, Crash, TICK};
use crate::node::Node;
use crate::operator::Operator;
use crate::plan::{Plan, milliseconds, pick};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Fault {
    Crash(Crash),
    /// Every server loses power.
    Blackout,
    /// A server is cut off from some hosts.
    Partition,
    /// The packets between a server and some hosts are lost in one direction.
    OneWayPartition,
    /// The packets between a server and some hosts wait, and then arrive all at once.
    HeldLinks,
    SlowLinks,
    /// The transport's own loss and delay, which leave the connection whole.
    LinkFaults,
    Suspicion,
    StalledDisk,
    /// A full disk or a failed sync.
    FailingDisk,
}

impl Fault {
    pub(crate) const ALL: [Fault; 11] = [
        Fault::Crash(Crash::Kill),
        Fault::Crash(Crash::PowerLoss),
        Fault::Blackout,
        Fault::Partition,
        Fault::OneWayPartition,
        Fault::HeldLinks,
        Fault::SlowLinks,
        Fault::LinkFaults,
        Fault::Suspicion,
        Fault::StalledDisk,
        Fault::FailingDisk,
    ];
}

struct Trouble {
    fault: Fault,
    victim: Rc<Node>,
    /// The other ends of the links that it concerns.
    others: Vec<String>,
    until: Duration,
}

/// Runs the cluster through the plan's storm, and then ends every fault.
pub(crate) fn storm(cluster: &mut Cluster, plan: &Plan, clients: &str, operator: &mut Operator) {
    let mut troubles = Vec::new();
    while cluster.sim.elapsed() < plan.storm {
        let now = cluster.sim.elapsed();
        if cluster.rng.random_bool(TICK.div_duration_f64(plan.fault_interval)) {
            let trouble = Trouble::draw(cluster, plan, clients);
            trouble.begin(cluster);
            troubles.push(trouble);
        }
        troubles.extract_if(.., |trouble| trouble.until <= now).for_each(|trouble| trouble.end(cluster));
        operator.advance(cluster);
        cluster.tick();
    }
    troubles.into_iter().for_each(|trouble| trouble.end(cluster));
}

impl Trouble {
    fn draw(cluster: &mut Cluster, plan: &Plan, clients: &str) -> Self {
        let nodes = &cluster.members();
        let Cluster { rng, sim, .. } = cluster;
        let (fault, victim, share) = (pick(rng, &plan.faults), pick(rng, nodes), pick(rng, &[0.3, 0.6, 1.0]));
        let hosts = nodes.iter().map(|node| node.name()).chain([clients]);
        let others = hosts.filter(|host| *host != victim.name() && rng.random_bool(share));
        let others = others.map(str::to_owned).collect();
        let longest = if matches!(fault, Fault::Blackout) { 300 } else { pick(rng, &[300, 1500, 4000]) };
        let until = sim.elapsed() + Duration::from_millis(rng.random_range(0..longest));
        Trouble { fault, victim, others, until }
    }

    fn begin(&self, cluster: &mut Cluster) {
        let Trouble { fault, victim, others, until } = self;
        let name = victim.name();
        tracing::info!("{:.3?} to {until:.3?}: {fault:?} at {name}, {others:?}", cluster.sim.elapsed());
        let Cluster { rng, sim, .. } = cluster;
        let others = others.iter().map(String::as_str);
        match fault {
            Fault::Crash(crash) => cluster.crash(victim, *crash),
            Fault::Blackout => {
                cluster.nodes.clone().iter().for_each(|it| cluster.crash(it, Crash::PowerLoss))
            }
            Fault::Partition => others.for_each(|other| sim.partition(name, other)),
            Fault::OneWayPartition if rng.random() => others.for_each(|to| sim.partition_oneway(name, to)),
            Fault::OneWayPartition => others.for_each(|from| sim.partition_oneway(from, name)),
            Fault::HeldLinks => others.for_each(|other| sim.hold(name, other)),
            Fault::SlowLinks => {
                let latency = milliseconds(rng, &[200, 1000]);
                others.for_each(|other| cluster.set_latency(name, other, latency));
            }
            Fault::LinkFaults => {
                let (loss_percent, delay) = (pick(rng, &[0, 30, 100]), milliseconds(rng, &[0, 50, 400]));
                let faults = others.map(|to| LinkFault { to: to.to_owned(), loss_percent, delay });
                victim.conditions.send_modify(|conditions| conditions.link_faults.extend(faults));
            }
            Fault::Suspicion => victim.conditions.send_modify(|conditions| {
                // An LM stands against a suspected leader only once in a slot.
                conditions.slot.0 += 1;
                conditions.suspected = self.others.clone();
            }),
            Fault::StalledDisk => victim.is_disk_stalled.set(true),
            Fault::FailingDisk => {
                victim.is_disk_failing.set(true);
                let fault = pick(rng, &[simulation::Fault::Full, simulation::Fault::FailedSync]);
                victim.disk.borrow().fail_after(rng.random_range(0..10), fault);
            }
        }
    }

    fn end(self, cluster: &mut Cluster) {
        let Trouble { fault, victim, others, .. } = self;
        let (name, others) = (victim.name(), others.iter().map(String::as_str));
        match fault {
            Fault::Crash(_) => cluster.start(&victim),
            Fault::Blackout => cluster.nodes.clone().iter().for_each(|node| cluster.start(node)),
            // Unlike `repair`, this also lets go of what an overlapping fault holds.
            Fault::Partition | Fault::OneWayPartition | Fault::HeldLinks => {
                others.for_each(|other| cluster.sim.release(name, other));
            }
            Fault::SlowLinks => {
                others.for_each(|other| cluster.set_latency(name, other, cluster.setup.latency));
            }
            Fault::LinkFaults => victim.conditions.send_modify(|conditions| conditions.link_faults.clear()),
            Fault::Suspicion => victim.conditions.send_modify(|conditions| conditions.suspected.clear()),
            Fault::StalledDisk => victim.is_disk_stalled.set(false),
            Fault::FailingDisk => {
                let crash = pick(&mut cluster.rng, &[Crash::Kill, Crash::PowerLoss]);
                cluster.crash(&victim, crash);
                cluster.start(&victim);
            }
        }
    }
}
