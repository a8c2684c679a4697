//! Starts an LM, and runs the one loop that ties its parts together.
//!
//! The loop never waits for the disk or for a peer, so polls are answered even while consensus is stuck.

use std::convert::Infallible;
use std::sync::Arc;

use dadtkv_core::lease::format::{Call, Command};
use dadtkv_core::lease::{DecidedEpoch, LeaseTable, Revision, Slot};
use dadtkv_core::level::{self, Level, Versioned};
use dadtkv_core::membership::Amendment;
use dadtkv_core::{Event, LmId, ServerId};
use dadtkv_transport::{FaultInjection, Inbox, Incoming, Network, Reply, Server};
use openraft::async_runtime::WatchReceiver;
use openraft::type_config::alias::WatchReceiverOf;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, MissedTickBehavior, interval};
use tonic::service::Routes;

use crate::admin::{self, AdminCall};
use crate::answers::Answers;
use crate::compaction::Compaction;
use crate::elections::{Elections, Role};
use crate::limits::{FIRST_RISE_PATIENCE, INPUTS_PER_TURN};
use crate::monitor::{Monitor, Shown};
use crate::peers::Peers;
use crate::proposer::Proposer;
use crate::raft::{Applied, Metrics, Raft, Types, has_applied_own_term, node_id};
use crate::reports::Reports;
use crate::store::{StateMachine, Store};
use crate::voter_reconciler::VoterReconciler;
use crate::wire::{Request, encode};
use crate::{Error, Options};

/// Runs a lease manager until something fails that it cannot work without. Dropping the future stops it.
pub async fn serve(server: Server, injection: FaultInjection, options: Options) -> Result<Infallible, Error> {
    let server = server.supporting(Level::LATEST);
    let roster = server.roster().clone();
    let ServerId::Lm(id) = server.id() else {
        return Err(Error::NotLeaseManager(roster.name(server.id()).to_owned()));
    };
    metrics::gauge!("dadtkv_leader").set(0);
    metrics::counter!("dadtkv_epochs_total").increment(0);
    metrics::gauge!("dadtkv_ready").set(0);
    let config = Arc::new(options.raft_config()?);
    let (store, _close) = Store::open(server.directory(), &options)?;
    let machine =
        StateMachine::new(store.clone(), LeaseTable::founding(&roster.founding(), roster.lm_count()))?;

    let shown = watch::Sender::default();
    let monitor = Monitor {
        id,
        rosters: server.rosters(),
        levels: server.levels(),
        machine: machine.clone(),
        shown: shown.subscribe(),
        conditions: injection.conditions.clone(),
    };
    let (admin, admin_calls) = admin::service();
    let routes = Routes::new(monitor.into_service()).add_service(admin);
    let (network, inbox) = server.start(&injection, routes).await?;

    let run = async {
        store.found(network.roster().lm_count()).await?;
        let (peers, _end_calls) = Peers::new(network.clone(), injection.conditions.clone(), &options);
        let raft = Raft::new(node_id(id), config, peers.clone(), store.clone(), machine.clone()).await?;
        let elections = Elections::new(id, raft.clone(), peers.clone(), store.clone(), &options);
        let metrics = raft.metrics();
        let role = elections.role(&metrics.borrow_watched());
        let manager = LeaseManager {
            id,
            // The role starts blank, so that the first turn sees a change if this LM has won already.
            role: Role { is_elected: false, leader: None, ..role },
            answers: Answers::new(raft.clone()),
            compaction: Compaction::new(store.clone(), machine.clone(), &options),
            proposer: Proposer::new(options.message_bytes),
            reports: Reports::new(network.clone(), machine.clone()),
            voter_reconciler: VoterReconciler::new(raft.clone()),
            network,
            elections,
            machine,
            metrics,
            options,
            peers,
            raft,
            shown,
            first_led_at: None,
            injection,
        };
        manager.run(inbox, admin_calls).await
    };
    // A failed disk stops openraft too, whose account of it says less.
    tokio::select! {
        biased;
        error = store.failure() => Err(error),
        result = run => result,
    }
}

struct LeaseManager {
    id: LmId,
    role: Role,
    answers: Answers,
    compaction: Compaction,
    elections: Elections,
    machine: StateMachine,
    metrics: WatchReceiverOf<Types, Metrics>,
    network: Network,
    options: Options,
    peers: Peers,
    proposer: Proposer,
    raft: Raft,
    reports: Reports,
    shown: watch::Sender<Shown>,
    /// When this LM first knew a leader.
    first_led_at: Option<Instant>,
    injection: FaultInjection,
    voter_reconciler: VoterReconciler,
}

impl LeaseManager {
    async fn run(
        mut self,
        mut inbox: Inbox,
        mut admin_calls: mpsc::Receiver<AdminCall>,
    ) -> Result<Infallible, Error> {
        // A leader's lease runs out with no input to say so.
        let mut ticks = interval(self.options.heartbeat_interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            self.advance().await?;
            // The order is fixed so that runs can be replayed. The inbox is last, since it can flood.
            tokio::select! {
                biased;
                applied = self.proposer.settled() => self.handle_settled(applied),
                () = self.machine.changed() => {}
                () = self.network.levels_changed() => {}
                Ok(()) = self.injection.conditions.changed() => self.peers.all().for_each(|lm| self.peers.retry(lm)),
                _ = ticks.tick() => self.answers.drop_stalled_transfer(self.options.call_timeout * 2),
                changed = self.metrics.changed() => if changed.is_err() {
                    self.metrics.borrow_watched().running_state.clone()?;
                    return Err(Error::Consensus("openraft's task panicked".into()));
                },
                Some(admin_call) = admin_calls.recv() => self.handle_admin_call(admin_call),
                incoming = inbox.recv() => self.handle(incoming.ok_or_else(|| inbox.failure())?),
            }
            for incoming in std::iter::from_fn(|| inbox.try_recv()).take(INPUTS_PER_TURN) {
                self.handle(incoming);
            }
        }
    }

    /// Does whatever the inputs so far call for.
    async fn advance(&mut self) -> Result<(), Error> {
        let (role, snapshot) = {
            let metrics = self.metrics.borrow_watched();
            metrics.running_state.clone()?;
            self.elections.handle_metrics(&metrics);
            (self.elections.role(&metrics), metrics.snapshot)
        };
        self.take_role(role);
        let (membership, level, revision) =
            self.machine.read(|table| (table.membership().clone(), table.level(), table.revision()));
        // The level goes before the members, so that no newcomer is shown its seat at a level older than the seat.
        if !self.network.adopt_level(level) {
            // The write has failed and stopped the transport, which the inbox reports next.
            return Ok(());
        }
        self.network.adopt(&membership);
        let awaits_first_rise = self.awaits_first_rise(revision);
        self.show(Shown { leader: role.leader, is_ready: role.leader.is_some() && !awaits_first_rise });
        if role.leader == Some(self.id) {
            let amendment = self.voter_reconciler.advance(&self.machine, &self.metrics.borrow_watched());
            self.proposer.accept(Vec::from_iter(amendment.map(Command::Amend)));
        }
        self.reports.advance(role.leader);
        let (slot, per_slot_epochs) = {
            let conditions = self.injection.conditions.borrow();
            self.machine.set_traced(conditions.traced);
            (conditions.slot, conditions.per_slot_epochs)
        };
        if role.leader == Some(self.id) {
            let slot = per_slot_epochs.then_some(slot);
            self.propose_rise(slot).await?;
            if !awaits_first_rise {
                self.proposer.propose(&self.raft, &self.machine, slot, self.network.level()).await?;
            }
        }
        self.elections.advance(role, slot).await?;
        self.compaction.advance(&self.raft, snapshot).await
    }

    /// Whether the cluster is new, and its first batch is still expected to be the rise of its format level.
    fn awaits_first_rise(&self, revision: Revision) -> bool {
        revision == Revision(0)
            && self.first_led_at.is_none_or(|at| at.elapsed() < FIRST_RISE_PATIENCE)
            && self.network.delays_first_batch()
    }

    /// Proposes a rise of the format level, if every member's directory is marked for one.
    async fn propose_rise(&mut self, slot: Option<Slot>) -> Result<(), Error> {
        // An older table may lack a member that cannot read the proposal. So the table is read after this check.
        if !has_applied_own_term(&self.metrics.borrow_watched()) {
            return Ok(());
        }
        let (membership, level) = self.machine.read(|table| (table.membership().clone(), table.level()));
        match self.network.poll_raise(&membership, level) {
            Some(level) => self.proposer.propose_rise(&self.raft, slot, level, membership.number()).await,
            None => Ok(()),
        }
    }

    fn show(&self, shown: Shown) {
        if *self.shown.borrow() != shown {
            self.shown.send_replace(shown);
            self.network.set_serving(shown.is_ready);
            metrics::gauge!("dadtkv_leader").set(u8::from(shown.leader == Some(self.id)));
            metrics::gauge!("dadtkv_ready").set(u8::from(shown.is_ready));
        }
    }

    fn take_role(&mut self, role: Role) {
        let before = std::mem::replace(&mut self.role, role);
        if (before.vote, before.is_elected) != (role.vote, role.is_elected) {
            self.proposer = Proposer::new(self.options.message_bytes);
            if role.is_elected {
                tracing::info!(term = role.vote.leader_id.term, "elected");
                (self.injection.events)(Event::Elected);
            }
        }
        if before.leader != role.leader {
            tracing::info!(leader = ?role.leader, term = role.vote.leader_id.term, "the known leader changed");
            self.first_led_at.get_or_insert_with(Instant::now);
        }
    }

    fn handle_settled(&self, applied: Option<Applied>) {
        if let Some(Applied { decided: Some(DecidedEpoch { epoch, requests }), orders }) = applied {
            metrics::counter!("dadtkv_epochs_total").increment(1);
            tracing::debug!(epoch = epoch.0, requests, "decided an epoch");
            (self.injection.events)(Event::EpochDecided { epoch, requests });
            orders.into_iter().for_each(&*self.injection.events);
        }
    }

    fn handle(&mut self, incoming: Incoming) {
        match incoming {
            Incoming::Message { from: from @ ServerId::Tm(tm), payload } => match self.decode(from, &payload)
            {
                Some(Call::Poll { known, watch, .. }) => self.reports.handle_poll(tm, known, watch),
                Some(Call::Propose(commands)) => self.handle_commands(commands),
                _ => {}
            },
            // Commands that were passed on once are never passed on again.
            Incoming::Message { from: from @ ServerId::Lm(_), payload } => {
                if let Some(commands) = self.decode(from, &payload).filter(|_| self.role.is_elected) {
                    self.proposer.accept(commands);
                }
            }
            Incoming::Call { from: from @ ServerId::Lm(lm), payload, reply } => {
                match postcard::from_bytes(&payload) {
                    Ok(request) => self.handle_request(lm, request, reply),
                    Err(error) => tracing::warn!(?from, %error, "dropped an unreadable message"),
                }
            }
            Incoming::Call { from, .. } => tracing::warn!(?from, "dropped a call that only an LM may make"),
            Incoming::LinkUp(ServerId::Lm(lm)) => {
                self.elections.handle_link_up(lm);
                self.peers.retry(lm);
            }
            Incoming::LinkDown(ServerId::Lm(lm)) => self.elections.handle_link_down(lm),
            Incoming::Applicant { server, directory } => {
                self.handle_commands(vec![Command::Amend(Amendment::Claim { server, directory })]);
            }
            Incoming::LinkUp(ServerId::Tm(_)) | Incoming::LinkDown(ServerId::Tm(_)) => {}
        }
    }

    fn handle_admin_call(&mut self, admin_call: AdminCall) {
        if let Some(amendment) = admin_call.answer(&self.network, self.role.leader == Some(self.id)) {
            self.handle_commands(vec![Command::Amend(amendment)]);
        }
    }

    fn handle_commands(&mut self, commands: Vec<Command>) {
        if self.role.is_elected {
            self.proposer.accept(commands);
        } else if let Some(leader) = self.role.leader {
            self.peers.forward(leader, commands);
        }
    }

    fn handle_request(&mut self, from: LmId, request: Request, reply: Reply) {
        match request {
            Request::Append(request) => {
                self.elections.handle_leader_call(from, request.vote);
                self.answers.append(request, reply);
            }
            Request::Vote(request) => self.answers.vote(request, reply),
            Request::PreVote(request) => self.answers.pre_vote(request, reply),
            Request::Chunk(chunk) => self.answers.chunk(chunk, reply),
            Request::EarlyPreVote(pre_vote) => {
                reply.send(encode(&self.elections.supports(self.role, pre_vote)))
            }
        }
    }

    /// Reads a one-way message. Its level proves that the cluster has risen that far, so this LM adopts the level first.
    fn decode<T: Versioned>(&self, from: ServerId, payload: &[u8]) -> Option<T> {
        let (message, level) = level::decode(payload)
            .inspect_err(|error| tracing::warn!(?from, %error, "dropped an unreadable message"))
            .ok()?;
        self.network.adopt_level(level).then_some(message)
    }
}
