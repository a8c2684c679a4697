//! A world in which a user's scenario is played.
//!
//! Such a world checks no invariants, since a scenario is judged as a real run is: by its history and its replicas. It may
//! also go without a safeguard, which would break them at once.

use std::time::Duration;

use dadtkv_core::lease::LeaseTable;
use dadtkv_core::tm::CrashPoint;
use dadtkv_core::{Event, LmId, ServerId};
use rand::RngExt;

use super::env::SimEvent;
use super::network::Node;
use super::{Link, NetworkModel, Setup, World};

/// The most operations that a disk gets for its queued writes as its power fails. That is enough to tear a record.
const LAST_DISK_STEPS: u64 = 4;

/// Something that a server of a scenario did.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Observation {
    /// The server took a step of the protocol.
    Event(Event),
    /// The server died at its crash point.
    Died(CrashPoint),
}

/// What only the world of a scenario has.
#[derive(Default)]
pub(crate) struct Lab {
    pub(super) observations: Vec<(Duration, ServerId, Observation)>,
    pub(super) skips_syncs: bool,
    pub(super) ignores_fences: bool,
}

impl World {
    /// A founded cluster with the network and the disks of one fast site, whose servers are all traced.
    pub fn for_scenario(setup: Setup) -> Self {
        let mut world = Self::new(setup);
        world.env.lab = Some(Lab::default());
        world.set_network(NetworkModel {
            latency: (Duration::from_micros(200), Duration::from_millis(1)),
            flush_time: (Duration::from_millis(1), Duration::from_millis(3)),
            ..NetworkModel::default()
        });
        world.env.report(ServerId::Lm(world.lms.leader), Event::Elected);
        world
    }

    /// What the servers of a scenario have done since the last call, each with its time.
    pub fn take_observations(&mut self) -> Vec<(Duration, ServerId, Observation)> {
        self.env.lab.as_mut().map(|lab| std::mem::take(&mut lab.observations)).unwrap_or_default()
    }

    /// Cuts a server's power, which drops what it has not synced. Its peers see their connections break, as they do when
    /// a real run kills it.
    pub fn cut_power(&mut self, server: ServerId) {
        if !self.is_up(server) {
            return;
        }
        let mut callers = Vec::new();
        if let Some(process) = server.tm().and_then(|tm| self.tms[tm.index()].process.as_mut()) {
            process.disk.lose_cache(self.lms.table.frontier());
            callers.extend(process.callers());
        }
        let disk_steps = self.env.rng.random_range(0..=LAST_DISK_STEPS);
        self.kill(server, disk_steps, true);
        self.hint(server, false);
        for caller in callers {
            let delay = self.env.latency();
            self.env.schedule(delay, SimEvent::Broken(caller));
        }
    }

    /// Has one direction of a link lose each message with the chance `loss`, and delay the rest. Messages that still wait
    /// when the delay changes are sent at once.
    pub fn impair(&mut self, from: ServerId, to: ServerId, loss: f64, delay: Duration) {
        self.set_link(from, to, if loss >= 1.0 { Link::Cut } else { Link::Open });
        let ends = (Node::Server(from), Node::Server(to));
        let route = self.env.routes.entry(ends).or_default();
        route.loss = loss;
        if std::mem::replace(&mut route.delay, delay) != delay {
            self.env.release_delayed(ends, Duration::MAX);
        }
    }

    /// Has the TMs' disks of a scenario report a write as stored while it is only in their caches.
    pub fn skip_syncs(&mut self) {
        self.env.lab.iter_mut().for_each(|lab| lab.skips_syncs = true);
    }

    /// Has the network of a scenario keep each fence from the replicas and from the fenced writer, or stop doing so.
    pub fn ignore_fences(&mut self, ignores_fences: bool) {
        self.env.lab.iter_mut().for_each(|lab| lab.ignores_fences = ignores_fences);
    }

    /// Whether `server` is frozen.
    pub fn is_frozen(&self, server: ServerId) -> bool {
        self.frozen.contains_key(&server)
    }

    /// The leader that an LM knows, and the LM's own copy of the lease table.
    pub fn lm(&self, lm: LmId) -> (Option<LmId>, &LeaseTable) {
        let member = &self.lms.members[lm.index()];
        (member.leader(&self.env), &member.table)
    }
}
