//! The lease managers: the shipping table and request handler, with an ordered log in place of openraft.
//!
//! The stand-in promises no more than openraft does. It decides only while its leader talks both ways with
//! a quorum. A batch in flight when that ends is lost, or decided later. An LM that is cut off or has
//! restarted goes on answering from an old table, and a deposed leader still claims to lead for a while.

use std::collections::BTreeSet;
use std::time::Duration;

use dadtkv_core::identity::MemberId;
use dadtkv_core::lease::format::{Batch, Call, Command, Operation, Report};
use dadtkv_core::lease::{DecidedEpoch, LeaseTable, Nonce, RequestHandler, Slot};
use dadtkv_core::level::{self, Level};
use dadtkv_core::membership::{Amendment, Group};
use dadtkv_core::{Event, LmId, Partitions, ServerId, TmId, majority};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::env::{Env, SimEvent};
use super::lab::Observation;
use super::network::{Link, Packet};
use crate::RarePath;

/// How long an LM believes in a leader that it no longer hears.
const LEADER_LEASE: Duration = Duration::from_millis(400);
/// The chance at each tick that a group with no working leader elects one.
const ELECTION_CHANCE: f64 = 0.3;
/// How long a leader waits before it repeats a call that a link fault has lost.
const REPEAT_AFTER: Duration = Duration::from_millis(100);

pub(crate) struct Lms {
    founding: LeaseTable,
    log: Vec<Batch>,
    /// Whether no change of members may begin any more, however long ago it was proposed.
    pub(crate) are_members_settled: bool,
    /// The table after the whole log.
    pub(crate) table: LeaseTable,
    pub(crate) members: Vec<Lm>,
    /// With per-slot epochs, the slot.
    pub(crate) slot: Option<Slot>,
    pub(super) leader: LmId,
    waiting: Vec<Command>,
    is_deciding: bool,
    /// Batches that a deposed leader left on some disk.
    undecided: Vec<Batch>,
}

pub(crate) struct Lm {
    pub(crate) is_running: bool,
    pub(crate) suspected: BTreeSet<ServerId>,
    pub(super) table: LeaseTable,
    handler: RequestHandler,
    /// The leader that this LM last heard, and when.
    heard: Option<(LmId, Duration)>,
}

impl Lm {
    fn new(founding: &LeaseTable) -> Self {
        let (table, handler) = (founding.clone(), RequestHandler::default());
        Lm { is_running: true, suspected: BTreeSet::new(), table, handler, heard: None }
    }

    pub(super) fn leader(&self, env: &Env) -> Option<LmId> {
        self.heard.filter(|(_, at)| env.now - *at < LEADER_LEASE).map(|(leader, _)| leader)
    }

    /// As in the server, no report leaves an LM that cannot take the level of its own table. Only a retired one is like that.
    fn send(&self, env: &mut Env, (from, to): (LmId, TmId), report: Report) {
        if self.table.level() <= env.releases.levels(ServerId::Lm(from)).supported {
            env.send(Packet::Report { from, to, report });
        }
    }
}

impl Lms {
    /// As in a real cluster, the first batch is the rise to `level`, unless that is the first.
    pub(crate) fn new(partitions: &Partitions, lm_count: usize, level: Level) -> Self {
        let founding = LeaseTable::founding(partitions, lm_count);
        let rise = Batch::new(None, vec![Command::raise_level(founding.membership().number(), level)]);
        let (log, mut table) = (Vec::from_iter((level > Level::FIRST).then_some(rise)), founding.clone());
        log.iter().for_each(|batch| _ = table.apply_batch(batch.clone()));
        Lms {
            log,
            are_members_settled: false,
            members: (0..lm_count).map(|_| Lm::new(&table)).collect(),
            table,
            founding,
            slot: None,
            leader: LmId(0),
            waiting: Vec::new(),
            is_deciding: false,
            undecided: Vec::new(),
        }
    }

    fn ids(&self) -> impl Iterator<Item = LmId> + use<> {
        (0..).map(LmId).take(self.members.len())
    }

    /// The table comes back from some earlier point, as if from a snapshot.
    pub(crate) fn restart(&mut self, env: &mut Env, lm: LmId) {
        let member = &mut self.members[lm.index()];
        let kept = env.rng.random_range(0..=member.table.revision().0) as usize;
        *member = Lm { suspected: std::mem::take(&mut member.suspected), ..Lm::new(&self.founding) };
        self.log[..kept].iter().for_each(|batch| _ = member.table.apply_batch(batch.clone()));
        let snapshot = level::encode(&member.table, member.table.level());
        assert_eq!(level::decode(&snapshot), Ok((member.table.clone(), member.table.level())));
    }

    fn can_call(&self, env: &Env, from: LmId, to: LmId) -> bool {
        let (caller, called) = (ServerId::Lm(from), ServerId::Lm(to));
        let is_open = env.link(caller, called) == Link::Open && env.link(called, caller) == Link::Open;
        let [from, to] = [from, to].map(|lm| &self.members[lm.index()]);
        from.is_running
            && to.is_running
            && (caller == called || (is_open && !from.suspected.contains(&called)))
    }

    fn has_quorum(&self, env: &Env, leader: LmId) -> bool {
        let membership = self.table.membership();
        let is_reached = |set: Vec<ServerId>| {
            let reached = set.iter().filter_map(|it| it.lm()).filter(|&lm| self.can_call(env, leader, lm));
            reached.count() >= majority(set.len())
        };
        let (voters, change) =
            (Vec::from_iter(membership.voters(Group::Lms)), membership.change_of(Group::Lms));
        let is_joint = change.is_some_and(|change| change.is_closing);
        voters.contains(&ServerId::Lm(leader))
            && is_reached(voters)
            && (!is_joint || is_reached(membership.next_voters(Group::Lms)))
    }

    /// Gives the leader a step of a change of members, which is lost if that has no quorum.
    pub(crate) fn amend(&mut self, env: &mut Env, amendment: Amendment) {
        self.handle_forward(env, self.leader, vec![Command::Amend(amendment)]);
    }

    /// Takes the steps that a newcomer's transport, or the leader's openraft, would.
    fn poll_members(&mut self, env: &mut Env) {
        let membership = self.table.membership().clone();
        let amendment = match (membership.vacancy(), membership.change_of(Group::Lms)) {
            (Some((server, _)), _) if !env.releases.admits(ServerId::Lm(self.leader), server) => return,
            (Some((server, _)), _) => Amendment::Claim { server, directory: MemberId(env.rng.random()) },
            (None, Some(change)) => match change.adds.and_then(ServerId::lm).filter(|_| !change.is_closing) {
                Some(lm) if self.members[lm.index()].heard.is_some() => Amendment::Ready(ServerId::Lm(lm)),
                Some(_) => return,
                None => Amendment::Switched { began: change.began },
            },
            (None, None) => return,
        };
        self.amend(env, amendment);
    }

    /// Proposes a rise of the format level, as the leader's server would from its own copy of the table.
    fn poll_level(&mut self, env: &mut Env) {
        let table = &self.members[self.leader.index()].table;
        if let Some(level) = env.releases.poll_raise(ServerId::Lm(self.leader), table) {
            let membership = table.membership().number();
            self.handle_forward(env, self.leader, vec![Command::raise_level(membership, level)]);
        }
    }

    pub(crate) fn handle_tick(&mut self, env: &mut Env, lm: LmId) {
        if !self.has_quorum(env, self.leader) && self.has_quorum(env, lm) && env.chance(ELECTION_CHANCE) {
            self.leader = lm;
            self.waiting.clear();
            env.report(ServerId::Lm(lm), Event::Elected);
        }
        self.learn(env, lm);
        if lm == self.leader {
            self.poll_members(env);
            self.poll_level(env);
        }
        self.propose(env);
    }

    pub(crate) fn handle_call(&mut self, env: &mut Env, from: TmId, lm: LmId, call: Call) {
        let member = &mut self.members[lm.index()];
        match (call, member.leader(env)) {
            (Call::Poll { known, watch, .. }, leader) => {
                let report = member.handler.handle_poll(&member.table, leader, from, known, watch);
                member.send(env, (lm, from), report);
            }
            (Call::Propose(commands), _) if lm == self.leader => self.handle_forward(env, lm, commands),
            (Call::Propose(commands), Some(to)) if !member.suspected.contains(&ServerId::Lm(to)) => {
                env.send(Packet::Forward { from: lm, to, commands });
            }
            (Call::Propose(_), _) => {}
            (call, _) => panic!("the simulator cannot handle {call:?}"),
        }
    }

    pub(crate) fn handle_forward(&mut self, env: &mut Env, lm: LmId, commands: Vec<Command>) {
        if lm == self.leader && self.has_quorum(env, lm) {
            self.waiting.extend(commands);
            self.propose(env);
        }
    }

    pub(super) fn propose(&mut self, env: &mut Env) {
        let has_work = !self.waiting.is_empty() || self.table.epoch_is_due(self.slot);
        if has_work && !self.is_deciding && self.has_quorum(env, self.leader) {
            self.is_deciding = true;
            let batch = Batch::new(self.slot, std::mem::take(&mut self.waiting));
            let round = env.latency() + env.flush_time() + env.latency() + self.delay_of_quorum(env);
            env.schedule(round, SimEvent::Decision { leader: self.leader, batch });
        }
    }

    /// How much longer link faults make the leader wait for a quorum.
    fn delay_of_quorum(&self, env: &mut Env) -> Duration {
        let reached = Vec::from_iter(self.ids().filter(|&lm| self.can_call(env, self.leader, lm)));
        let mut delays = Vec::from_iter(reached.into_iter().map(|lm| {
            let (leader, follower) = (ServerId::Lm(self.leader), ServerId::Lm(lm));
            let (call, answer) = (env.impairment(leader, follower), env.impairment(follower, leader));
            let repeats = (0..).take_while(|_| env.chance(call.0) || env.chance(answer.0)).count();
            call.1 + answer.1 + REPEAT_AFTER * repeats as u32
        }));
        delays.sort_unstable();
        delays.into_iter().take(majority(self.members.len())).next_back().unwrap_or_default()
    }

    /// `starts` has the nonce of each TM that runs.
    pub(crate) fn handle_decision(
        &mut self,
        env: &mut Env,
        leader: LmId,
        batch: Batch,
        starts: &[Option<Nonce>],
    ) {
        self.is_deciding = false;
        if leader != self.leader || !self.has_quorum(env, leader) {
            return self.undecided.push(batch);
        }
        if let Some(late) = std::mem::take(&mut self.undecided).choose(&mut env.rng).cloned()
            && env.chance(0.5)
        {
            env.coverage.hit(RarePath::LateDecision);
            self.decide(env, late, starts);
        }
        self.decide(env, batch, starts);
        for lm in self.ids() {
            let delay = if lm == leader { Duration::ZERO } else { env.latency() };
            env.schedule(delay, SimEvent::Learn(lm));
        }
        self.propose(env);
    }

    fn decide(&mut self, env: &mut Env, mut batch: Batch, starts: &[Option<Nonce>]) {
        let is_barred =
            |it: &Command| self.are_members_settled && matches!(it, Command::Amend(Amendment::Begin { .. }));
        batch.commands.retain(|command| !is_barred(command));
        let before = self.table.view(TmId(0));
        let crosses_grant = |command: &Command| match command {
            Command::Operate { log, operation: Operation::Release { keys, .. }, .. }
                if !before.settles(command) =>
            {
                keys.iter().any(|(key, grant)| {
                    self.table.grant(key).is_some_and(|it| it.0 == log.tm && it.1 > *grant)
                })
            }
            _ => false,
        };
        if batch.commands.iter().any(crosses_grant) {
            env.coverage.hit(RarePath::ReleaseCrossesGrant);
        }
        self.apply(env, batch.clone());
        let after = self.table.view(TmId(0));
        for command in &batch.commands {
            if let Command::Open { tm, nonce, .. } = *command
                && before.log(tm).generation < after.log(tm).generation
                && after.log(tm).nonce == nonce
                && starts[tm.index()] != Some(nonce)
            {
                env.coverage.hit(RarePath::LateOpen);
            }
            if let Command::Seal { log, end: Some(end), .. } = *command
                && after.log(log.tm).generation == log.generation
                && self.table.frontier().get(log.tm) != end
            {
                env.coverage.hit(RarePath::RivalSeals);
            }
        }
        let lm_count = after.membership.servers().filter_map(ServerId::lm).count();
        self.members.resize_with(lm_count, || Lm { is_running: false, ..Lm::new(&self.founding) });
        env.releases.check_marks(&self.table, &mut env.coverage);
        if env.is_audited() {
            env.auditor.see_decision(&self.table, &mut env.coverage);
        }
        self.log.push(batch);
    }

    fn apply(&mut self, env: &mut Env, batch: Batch) {
        let mut orders = Vec::new();
        if let Some(DecidedEpoch { epoch, requests }) = self.table.apply_batch_traced(batch, &mut orders) {
            for event in [Event::EpochDecided { epoch, requests }].into_iter().chain(orders) {
                env.observe(ServerId::Lm(self.leader), Observation::Event(event));
            }
        }
    }

    pub(crate) fn learn(&mut self, env: &mut Env, lm: LmId) {
        if !self.can_call(env, self.leader, lm) || !self.has_quorum(env, self.leader) {
            return;
        }
        let member = &mut self.members[lm.index()];
        member.heard = Some((self.leader, env.now));
        self.log[member.table.revision().0 as usize..]
            .iter()
            .for_each(|batch| _ = member.table.apply_batch(batch.clone()));
        env.releases.handle_level(ServerId::Lm(lm), &member.table);
        for (to, report) in member.handler.poll_reports(&member.table, Some(self.leader)) {
            member.send(env, (lm, to), report);
        }
    }
}
