//! What all the nodes of a world share: the time, the seeded generator, the queue of events and the network.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Arguments;
use std::time::Duration;

use dadtkv_core::lease::format::Batch;
use dadtkv_core::level::Level;
use dadtkv_core::tm::{Pin, Snapshot};
use dadtkv_core::watch::Reply;
use dadtkv_core::{Details, Event, LmId, Partitions, ServerId, TmId};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::auditor::Auditor;
use super::idempotency::KeyedRequests;
use super::lab::{Lab, Observation};
use super::lifetimes::Lifetimes;
use super::network::{CallId, Link, NetworkModel, Node, Packet, Routes};
use super::releases::Releases;
use super::store_checks::Clocks;
use crate::Coverage;

/// The most that a late message is late by. It is longer than every timeout.
const LATEST: Duration = Duration::from_secs(4);

/// Takes a line of text for every event.
pub type Trace = Box<dyn FnMut(Arguments<'_>)>;

#[derive(Debug)]
pub(crate) enum SimEvent {
    /// A packet arrives, which was sent at this format level.
    Arrival(Packet, Level),
    /// A message on this route has waited out the delay of a link fault.
    DelayEnds((Node, Node)),
    Tick(ServerId),
    /// Something for one start of a TM, which is void if that start has ended.
    TmTask {
        tm: TmId,
        start: u64,
        task: TmTask,
    },
    /// A TM notices that a connection has come up or broken.
    LinkHint {
        tm: TmId,
        about: ServerId,
        is_up: bool,
    },
    /// The leader's round of consensus on a batch is over.
    Decision {
        leader: LmId,
        batch: Batch,
    },
    /// An LM applies what is decided.
    Learn(LmId),
    Broken(CallId),
    Alarm(CallId),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum TmTask {
    Work,
    /// This many of the queued writes are flushed.
    Flush(usize),
    FinishCheckpoint,
    /// The oldest read of the journal is done.
    ReadJournal,
}

pub(crate) struct Env {
    pub(crate) now: Duration,
    pub(crate) rng: Xoshiro256PlusPlus,
    pub(crate) network: NetworkModel,
    pub(crate) routes: Routes,
    pub(crate) partitions: Partitions,
    pub(crate) releases: Releases,
    /// Every snapshot that a TM was told to keep.
    pub(crate) pins: BTreeMap<Pin, Snapshot>,
    /// The calls that a TM has refused as not run.
    pub(crate) not_run: BTreeSet<CallId>,
    /// The details of the answer that a client got last.
    pub(crate) details: Option<Details>,
    /// The reply that has come with the latest news, if that is for a watch.
    pub(crate) changes: Option<Reply>,
    /// How many requests watches have sent.
    pub(crate) watch_count: u64,
    /// How many bytes of changes each TM keeps, if not the usual amount.
    pub(crate) history_bytes: Option<usize>,
    /// The calls that the network has repeated.
    pub(crate) repeated: BTreeSet<CallId>,
    pub(crate) auditor: Auditor,
    pub(super) keyed_requests: KeyedRequests,
    pub(crate) clocks: Clocks,
    pub(crate) lifetimes: Lifetimes,
    pub(crate) coverage: Coverage,
    pub(crate) events: Vec<(ServerId, Event)>,
    pub(crate) trace: Option<Trace>,
    pub(crate) lab: Option<Lab>,
    /// The number breaks ties, in the order of scheduling.
    queue: BTreeMap<(Duration, u64), Box<SimEvent>>,
    scheduled: u64,
}

impl Env {
    pub(crate) fn new(seed: u64, partitions: Partitions) -> Self {
        Env {
            now: Duration::ZERO,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
            network: NetworkModel::default(),
            routes: Routes::new(),
            auditor: Auditor::new(partitions.clone()),
            keyed_requests: KeyedRequests::default(),
            partitions,
            releases: Releases::default(),
            pins: BTreeMap::new(),
            not_run: BTreeSet::new(),
            details: None,
            changes: None,
            watch_count: 0,
            history_bytes: None,
            lifetimes: Lifetimes::default(),
            repeated: BTreeSet::new(),
            clocks: Clocks::default(),
            coverage: Coverage::default(),
            events: Vec::new(),
            trace: None,
            lab: None,
            queue: BTreeMap::new(),
            scheduled: 0,
        }
    }

    pub(crate) fn note(&mut self, what: Arguments<'_>) {
        if let Some(trace) = &mut self.trace {
            trace(format_args!("{:10.6} {what}", self.now.as_secs_f64()));
        }
    }

    pub(crate) fn is_audited(&self) -> bool {
        self.lab.is_none()
    }

    pub(crate) fn report(&mut self, server: ServerId, event: Event) {
        match self.lab {
            Some(_) => self.observe(server, Observation::Event(event)),
            None => self.events.push((server, event)),
        }
    }

    /// Keeps `observation`, if a scenario is played.
    pub(crate) fn observe(&mut self, server: ServerId, observation: Observation) {
        if let Some(lab) = &mut self.lab {
            lab.observations.push((self.now, server, observation));
        }
    }

    pub(crate) fn chance(&mut self, probability: f64) -> bool {
        probability > 0.0 && self.rng.random_bool(probability)
    }

    pub(crate) fn between(&mut self, (shortest, longest): (Duration, Duration)) -> Duration {
        Duration::from_micros(self.rng.random_range(shortest.as_micros() as u64..=longest.as_micros() as u64))
    }

    pub(crate) fn latency(&mut self) -> Duration {
        self.between(self.network.latency)
    }

    pub(crate) fn flush_time(&mut self) -> Duration {
        self.between(self.network.flush_time)
    }

    pub(crate) fn schedule(&mut self, delay: Duration, event: SimEvent) {
        self.scheduled += 1;
        self.queue.insert((self.now + delay, self.scheduled), Box::new(event));
    }

    /// Moves the time on to the next event, or to `until` if that comes first.
    pub(crate) fn next(&mut self, until: Duration) -> Option<SimEvent> {
        let Some(first) = self.queue.first_entry().filter(|first| first.key().0 <= until) else {
            self.now = self.now.max(until);
            return None;
        };
        self.now = first.key().0;
        Some(*first.remove())
    }

    pub(crate) fn link(&self, from: ServerId, to: ServerId) -> Link {
        self.routes.get(&(Node::Server(from), Node::Server(to))).map_or(Link::Open, |route| route.link)
    }

    /// The chance that a link fault loses a message from `from` to `to`, and the delay of the rest.
    pub(crate) fn impairment(&self, from: ServerId, to: ServerId) -> (f64, Duration) {
        let route = self.routes.get(&(Node::Server(from), Node::Server(to)));
        route.map_or((0.0, Duration::ZERO), |route| (route.loss, route.delay))
    }

    pub(crate) fn send(&mut self, packet: Packet) {
        let ends = packet.ends();
        let route = self.routes.entry(ends).or_default();
        let (loss, delay) = match route.link {
            Link::Open => (route.loss, route.delay),
            Link::Cut => return,
            Link::Held => return route.held.push(packet),
        };
        if self.chance(loss) {
            return;
        }
        if delay.is_zero() {
            return self.transmit(packet);
        }
        self.routes.entry(ends).or_default().delayed.push_back((self.now + delay, packet));
        self.schedule(delay, SimEvent::DelayEnds(ends));
    }

    /// Sends the messages of a route whose delay ends by `until`.
    pub(crate) fn release_delayed(&mut self, ends: (Node, Node), until: Duration) {
        while let Some((_, packet)) =
            self.routes.entry(ends).or_default().delayed.pop_front_if(|it| it.0 <= until)
        {
            self.transmit(packet);
        }
    }

    fn transmit(&mut self, packet: Packet) {
        let ends = packet.ends();
        let level = match ends {
            (Node::Server(from), Node::Server(_)) => self.releases.levels(from).current,
            _ => Level::FIRST,
        };
        if self.chance(self.network.loss) {
            return;
        }
        if self.chance(self.network.repetition) {
            if let Packet::Request { from, .. } = packet {
                self.repeated.insert(from);
            }
            let longest = if self.chance(0.5) { LATEST } else { 10 * self.network.latency.1 };
            let delay = self.between((self.network.latency.0, longest));
            self.schedule(delay, SimEvent::Arrival(packet.clone(), level));
        }
        let mut delay = self.latency();
        if self.chance(self.network.lateness) {
            // Most late messages are only a little late, which is when races are closest.
            delay += LATEST / (1 << self.rng.random_range(0..10));
        } else if !self.network.reorders {
            let route = self.routes.entry(ends).or_default();
            route.busy_until = route.busy_until.max(self.now + delay);
            delay = route.busy_until - self.now;
        }
        self.schedule(delay, SimEvent::Arrival(packet, level));
    }
}
