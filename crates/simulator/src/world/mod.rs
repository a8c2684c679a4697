//! A cluster on a simulated network, clock and disks. Whoever drives it plays the clients and the faults.

mod auditor;
mod disk;
mod env;
mod faults;
mod idempotency;
mod lab;
mod lifetimes;
mod lms;
mod members;
mod network;
mod paths;
mod releases;
mod salvage;
mod store_checks;
mod tm;
mod unfenced;
mod upgrades;
mod watches;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use dadtkv_core::lease::LeaseTable;
use dadtkv_core::level::Level;
use dadtkv_core::limits::Limits;
use dadtkv_core::tm::Answer;
use dadtkv_core::tm::format::Fingerprint;
use dadtkv_core::tm::node::Node as TmNode;
use dadtkv_core::tm::output;
use dadtkv_core::{
    Details, Event, Frontier, LmId, Partitions, Response, ServerId, TmId, Transaction, TransactionId,
};
use dadtkv_history::Ending;

pub(crate) use self::env::Env;
use self::env::SimEvent;
pub use self::env::Trace;
pub use self::lab::Observation;
use self::lms::Lms;
pub use self::network::{CallId, Link, NetworkModel};
use self::network::{Node, Packet};
pub(crate) use self::store_checks::is_mark;
pub(crate) use self::tm::Clock;
use self::tm::Tm;
use crate::Coverage;

const LM_TICK: Duration = Duration::from_millis(100);

/// The servers of a world.
#[derive(Clone, Debug)]
pub struct Setup {
    /// Decides all that is left to chance.
    pub seed: u64,
    /// The limits of each TM.
    pub tms: Vec<Limits>,
    /// The partition of each TM.
    pub partitions: Partitions,
    /// How many LMs there are.
    pub lm_count: usize,
}

/// Something that a client notices.
#[derive(Clone, Debug)]
pub enum ClientNews {
    /// A TM has answered.
    Answer(CallId, Answer),
    /// The connection broke.
    Broken(CallId),
    /// An [alarm](World::set_alarm) rings, or a [watch](crate::Subscription) has news.
    Alarm(CallId),
}

impl ClientNews {
    /// The attempt that the news is about.
    pub fn call(&self) -> CallId {
        let (ClientNews::Answer(call, _) | ClientNews::Broken(call) | ClientNews::Alarm(call)) = self;
        *call
    }
}

/// A cluster. It panics as soon as an invariant is broken.
pub struct World {
    pub(crate) env: Env,
    pub(crate) tms: Vec<Tm>,
    lms: Lms,
    /// The frozen servers, each with what waits for it.
    frozen: BTreeMap<ServerId, Vec<SimEvent>>,
    wiped: BTreeSet<ServerId>,
    stopping: BTreeSet<TmId>,
    /// The newcomers that have had their first start.
    seated: BTreeSet<ServerId>,
    /// The number of the membership that a change was last proposed for.
    proposed_at: Option<u64>,
}

impl World {
    /// A founded cluster, whose servers have all just started.
    pub fn new(setup: Setup) -> Self {
        Self::found(setup, false)
    }

    /// Like [`new`](Self::new), but at the first format level and with servers of both releases if `is_upgraded`.
    pub(crate) fn found(Setup { seed, tms, partitions, lm_count }: Setup, is_upgraded: bool) -> Self {
        let lms = Lms::new(&partitions, lm_count, if is_upgraded { Level::FIRST } else { Level::LATEST });
        let mut env = Env::new(seed, partitions);
        let tm = |(id, limits)| Tm::new(&mut env, id, limits, lms.table.membership().clone());
        let tms = (0..).map(TmId).zip(tms).map(tm).collect();
        let (frozen, wiped, stopping, seated) = Default::default();
        let mut world = World { env, tms, lms, frozen, wiped, stopping, seated, proposed_at: None };
        if is_upgraded {
            world.begin_at_first_level();
        }
        for server in world.servers() {
            world.env.schedule(Duration::ZERO, SimEvent::Tick(server));
            world.start(server);
        }
        world
    }

    /// The true time.
    pub fn now(&self) -> Duration {
        self.env.now
    }

    /// The TMs, then the LMs.
    pub fn servers(&self) -> Vec<ServerId> {
        let lms = (0..).map(LmId).take(self.lms.members.len()).map(ServerId::Lm);
        self.tm_ids().map(ServerId::Tm).chain(lms).collect()
    }

    /// The TMs.
    pub fn tm_ids(&self) -> impl Iterator<Item = TmId> + use<> {
        (0..).map(TmId).take(self.tms.len())
    }

    /// A TM, if it runs.
    pub fn node(&self, tm: TmId) -> Option<&TmNode> {
        self.tms[tm.index()].process.as_ref().map(|process| &process.node)
    }

    /// The lease table after all that was decided.
    pub fn table(&self) -> &LeaseTable {
        &self.lms.table
    }

    /// The rare paths taken so far.
    pub fn coverage(&self) -> &Coverage {
        &self.env.coverage
    }

    /// The servers' events since the last call.
    pub fn take_events(&mut self) -> Vec<(ServerId, Event)> {
        std::mem::take(&mut self.env.events)
    }

    /// An id that a client with a true clock would make now.
    pub fn new_id(&self, client: u64) -> TransactionId {
        TransactionId { stamp_ns: Clock::default().read(self.now()).wall_ns, client }
    }

    /// Sends a transaction to a TM.
    pub fn call(&mut self, from: CallId, to: TmId, id: TransactionId, transaction: Transaction) {
        if self.env.is_audited() {
            self.env.lifetimes.see_call(self.env.now, id, &transaction);
            self.env.keyed_requests.see_call(id, &transaction);
        }
        self.env.send(Packet::Request { from, to, id, transaction });
    }

    /// Sends a transaction under an id that another has too. An id can have one such second request.
    pub fn call_under_used_id(
        &mut self,
        from: CallId,
        to: TmId,
        id: TransactionId,
        transaction: Transaction,
    ) {
        self.env.auditor.see_reuse(id, Fingerprint::of(&transaction));
        self.call(from, to, id, transaction);
    }

    /// Whether `call` was refused as not run, and is the only copy of itself. A connection repeats no call, so a repeat by
    /// the simulated network stands for an attempt that its client knows of.
    pub fn has_not_run(&self, call: CallId) -> bool {
        self.env.not_run.contains(&call) && !self.env.repeated.contains(&call)
    }

    /// Whether any member that runs has the mark of a restore.
    pub(crate) fn is_restoring(&self) -> bool {
        let mut nodes = self.members().into_iter().filter_map(|server| self.node(server.tm()?));
        nodes.any(|node| node.store().is_restoring())
    }

    /// Has [`ClientNews::Alarm`] come after `delay`.
    pub fn set_alarm(&mut self, call: CallId, delay: Duration) {
        self.env.schedule(delay, SimEvent::Alarm(call));
    }

    /// Runs until a client notices something, or else until the time is `until`.
    pub fn run(&mut self, until: Duration) -> Option<ClientNews> {
        self.env.changes = None;
        while let Some(event) = self.env.next(until) {
            if let Some(news) = self.handle(event) {
                return Some(news);
            }
        }
        None
    }

    /// The partitions of the TMs.
    pub fn partitions(&self) -> &Partitions {
        &self.env.partitions
    }

    /// The ending that `answer` tells of, if it is final.
    pub fn ending_of(&self, answer: Answer) -> Option<Ending> {
        let (outcome, snapshots) = match answer {
            Answer::Ended(outcome) => (outcome, Vec::new()),
            Answer::Scanned(outcome, snapshot) => (outcome, vec![snapshot]),
            Answer::Pinned(outcome, pins) => {
                (outcome, pins.iter().map(|pin| self.env.pins[pin].clone()).collect())
            }
            Answer::Unavailable { .. } | Answer::BadStamp { .. } => return None,
        };
        let mut ending = Ending::from(Arc::unwrap_or_clone(outcome));
        if let Ending::Committed { scanned, .. } = &mut ending {
            scanned.extend(snapshots.iter().flat_map(|it| it.items()).map(|(key, item)| (key.clone(), item)));
            scanned.sort_by(|(one, _), (other, _)| one.cmp(other));
        }
        Some(ending)
    }

    /// The details that came with the latest [`ClientNews::Answer`].
    pub fn take_details(&mut self) -> Option<Details> {
        self.env.details.take()
    }

    /// Whether some TM is at a format level that has extensions.
    pub(crate) fn takes_extensions(&self) -> bool {
        self.tm_ids().any(|tm| self.env.releases.levels(ServerId::Tm(tm)).current > Level::FIRST)
    }

    /// Whether all TMs that are members run, those of each partition have applied the same entries, and no intent,
    /// decision or change of members is left.
    pub fn replicas_agree(&self) -> bool {
        let store =
            |tm| self.node(tm).map(TmNode::store).filter(|it| it.two_phase_records().next().is_none());
        let applied = |tm| store(tm).map(|store| store.applied());
        let tms = Vec::from_iter(self.members().into_iter().filter_map(ServerId::tm));
        let of = |tm| self.partitions().of_tm(tm);
        let first_of = |tm| tms.iter().copied().find(|&other| of(other) == of(tm));
        self.table().membership().change().is_none()
            && tms.iter().all(|&tm| applied(tm).is_some() && applied(tm) == first_of(tm).and_then(applied))
    }

    fn applied(&self) -> Frontier {
        let mut applied = Frontier::default();
        self.tm_ids().filter_map(|tm| self.node(tm)).for_each(|node| applied.merge(node.store().applied()));
        applied
    }

    /// Checks that nothing acknowledged was lost or took effect twice. The replicas must agree, and have
    /// applied every acknowledged write.
    pub fn check_end(&self) {
        assert!(self.replicas_agree(), "the replicas have not caught up with each other");
        self.env.auditor.check_end(&self.applied());
        for tm in self.tm_ids() {
            self.node(tm).inspect(|node| self.env.auditor.check_records(tm, node.store()));
        }
    }

    /// The outcome that the logs have for `id`, once the replicas agree.
    pub(crate) fn final_outcome(&self, id: TransactionId) -> Option<Response> {
        self.env.auditor.final_outcomes(id, &self.applied()).next().map(Arc::unwrap_or_clone)
    }

    fn handle(&mut self, event: SimEvent) -> Option<ClientNews> {
        let receiver = match &event {
            SimEvent::Arrival(packet, _) => Some(packet.ends().1),
            SimEvent::TmTask { tm, .. } | SimEvent::LinkHint { tm, .. } => {
                Some(Node::Server(ServerId::Tm(*tm)))
            }
            _ => None,
        };
        if let Some(Node::Server(server)) = receiver
            && let Some(backlog) = self.frozen.get_mut(&server)
        {
            backlog.push(event);
            return None;
        }
        let env = &mut self.env;
        match event {
            SimEvent::Arrival(packet, level) => return self.deliver(packet, level),
            SimEvent::DelayEnds(ends) => env.release_delayed(ends, env.now),
            SimEvent::Broken(call) => return Some(ClientNews::Broken(call)),
            SimEvent::Alarm(call) => return Some(ClientNews::Alarm(call)),
            SimEvent::Tick(server) => self.tick(server),
            SimEvent::TmTask { tm, start, .. } if start != self.tms[tm.index()].start => {}
            SimEvent::TmTask { tm, task, .. } => match self.tms[tm.index()].handle_task(env, task) {
                Some(point) => {
                    env.note(format_args!("{tm:?} reaches {point}"));
                    env.observe(ServerId::Tm(tm), Observation::Died(point));
                    self.kill(ServerId::Tm(tm), 0, false);
                    if !self.tms[tm.index()].is_armed {
                        self.start(ServerId::Tm(tm));
                    }
                }
                None => self.check_leases(tm),
            },
            SimEvent::LinkHint { tm, about, is_up } => self.tms[tm.index()].input(env, |node| match is_up {
                true => node.handle_link_up(about),
                false => node.handle_link_down(about),
            }),
            SimEvent::Decision { leader, batch } => {
                env.note(format_args!("{leader:?} ends its round on {batch:?}"));
                let starts: Vec<_> =
                    self.tms.iter().map(|tm| tm.process.as_ref().map(|it| it.nonce)).collect();
                self.lms.handle_decision(env, leader, batch, &starts);
                self.follow_membership();
                self.tm_ids().for_each(|tm| self.check_leases(tm));
            }
            SimEvent::Learn(lm) => self.lms.learn(env, lm),
        }
        None
    }

    fn check_leases(&self, tm: TmId) {
        if let Some(node) = self.node(tm).filter(|_| self.env.is_audited()) {
            self.env.auditor.check_leases(node, &self.lms.table);
        }
    }

    fn tick(&mut self, server: ServerId) {
        let (env, is_frozen) = (&mut self.env, self.frozen.contains_key(&server));
        match server {
            ServerId::Tm(tm) => {
                env.schedule(self.tms[tm.index()].limits.tick, SimEvent::Tick(server));
                if !is_frozen {
                    self.tms[tm.index()].handle_tick(env);
                    self.gossip(tm);
                }
            }
            ServerId::Lm(lm) => {
                env.schedule(LM_TICK, SimEvent::Tick(server));
                self.lms.handle_tick(env, lm);
            }
        }
        if !is_frozen {
            self.poll_level(server);
        }
    }

    fn deliver(&mut self, mut packet: Packet, level: Level) -> Option<ClientNews> {
        if self.env.lab.as_ref().is_some_and(|lab| lab.ignores_fences) {
            packet = self.without_fences(packet)?;
        }
        if !self.admit_level(&packet, level) {
            return None;
        }
        if let Node::Server(ServerId::Tm(to)) = packet.ends().1
            && self.node(to).and_then(TmNode::log).is_some_and(|log| packet.reveals_fence(log))
            && self.env.chance(self.env.network.secrecy)
        {
            return None;
        }
        let env = &mut self.env;
        env.note(format_args!("{packet:?}"));
        match packet {
            Packet::Reply { to, answer, .. } => {
                use output::Answer::{Ended, Pinned, Scanned};
                env.details = match &answer {
                    Ended(response) | Scanned(response, _) | Pinned(response, _) => {
                        response.details.as_deref().cloned()
                    }
                    _ => None,
                };
                return Some(ClientNews::Answer(to, answer.into()));
            }
            Packet::Changes { to, reply, .. } => {
                env.changes = Some(reply);
                return Some(ClientNews::Alarm(to));
            }
            Packet::Watch { from, to, request } => self.tms[to.index()].handle_watch(env, from, request),
            Packet::Announcement { from, to, levels } => self.handle_announcement(from, to, levels),
            Packet::Request { from, to, id, transaction } => {
                self.tms[to.index()].handle_request(env, from, id, transaction)
            }
            Packet::Peer { from, to, message } => self.tms[to.index()].handle_peer(env, from, message),
            Packet::Report { from, to, report } => {
                self.tms[to.index()].input(env, |it| it.handle_report(from, report))
            }
            Packet::Call { to, .. } | Packet::Forward { to, .. }
                if !self.lms.members[to.index()].is_running => {}
            Packet::Call { from, to, call } => self.lms.handle_call(env, from, to, call),
            Packet::Forward { to, commands, .. } => self.lms.handle_forward(env, to, commands),
        }
        None
    }
}
