//! Turns the commands that reach the leader into batches.
//!
//! Commands keep their order. No timer is involved: whatever waits goes into the next batch as soon as
//! there is room in flight. A command may be dropped at any point, since its TM sends it again until it
//! sees the effect. For the same reason a proposal is never timed out or repeated here.
//!
//! A copy of a command that is still waiting or in flight is dropped. Copies would otherwise feed on
//! themselves: they slow the decisions, and slow decisions make the TMs send more copies.

use std::collections::{HashSet, VecDeque};

use dadtkv_core::LogId;
use dadtkv_core::lease::format::{Batch, Command};
use dadtkv_core::lease::{Sequence, Slot};
use dadtkv_core::level::Level;
use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use openraft::impls::ProgressResponder;
use openraft::raft::ClientWriteResult;
use openraft::type_config::alias::OneshotReceiverOf;

use crate::Error;
use crate::limits::{BACKLOG_BYTES, COMMAND_BYTES, PROPOSALS_IN_FLIGHT};
use crate::proposal::Proposal;
use crate::raft::{Applied, Raft, Types};
use crate::store::StateMachine;

/// The proposals of one term as leader.
pub(crate) struct Proposer {
    backlog: Backlog,
    batch_bytes: usize,
    in_flight: FuturesOrdered<OneshotReceiverOf<Types, ClientWriteResult<Types>>>,
    /// The commands of each proposal in flight.
    ids_in_flight: VecDeque<Vec<CommandId>>,
}

/// What all copies of a command have in common, less its keys, which may be many.
#[derive(PartialEq, Eq, Hash)]
enum CommandId {
    Operation(LogId, Sequence),
    /// All rises count as one command, so only one is in flight.
    Rise,
    Whole(Command),
}

impl CommandId {
    fn of(command: &Command) -> Self {
        match command {
            Command::Operate { log, sequence, .. } => CommandId::Operation(*log, *sequence),
            Command::RaiseLevel { .. } => CommandId::Rise,
            _ => CommandId::Whole(command.clone()),
        }
    }
}

impl Proposer {
    pub(crate) fn new(batch_bytes: usize) -> Self {
        let (backlog, in_flight, ids_in_flight) = Default::default();
        Proposer { backlog, batch_bytes, in_flight, ids_in_flight }
    }

    pub(crate) fn accept(&mut self, commands: Vec<Command>) {
        self.backlog.extend(commands);
    }

    /// Proposes that the format level rise to `level`, unless that proposal is in flight. `membership` is the number of
    /// the membership whose marks were counted.
    ///
    /// The rise passes the backlog, and has a batch of its own: the old level has no form for it.
    pub(crate) async fn propose_rise(
        &mut self,
        raft: &Raft,
        slot: Option<Slot>,
        level: Level,
        membership: u64,
    ) -> Result<(), Error> {
        if self.backlog.unsettled.insert(CommandId::Rise) {
            let batch = Batch::new(slot, vec![Command::raise_level(membership, level)]);
            self.submit(raft, Proposal::new(batch, level)).await?;
        }
        Ok(())
    }

    /// Proposes all that is ready, at the cluster's `level`. A new leader may have heard of a rise, and have commands of the new
    /// level, before its table has applied that rise. `slot` is as in [`Batch::slot`].
    pub(crate) async fn propose(
        &mut self,
        raft: &Raft,
        machine: &StateMachine,
        slot: Option<Slot>,
        level: Level,
    ) -> Result<(), Error> {
        while self.in_flight.len() < PROPOSALS_IN_FLIGHT {
            let commands = self.backlog.take(self.batch_bytes);
            // A batch in flight may be the one that decides the epoch.
            let epoch_is_due = || self.in_flight.is_empty() && machine.read(|table| table.epoch_is_due(slot));
            if commands.is_empty() && !epoch_is_due() {
                break;
            }
            let level = machine.read(|table| table.level()).max(level);
            self.submit(raft, Proposal::new(Batch::new(slot, commands), level)).await?;
        }
        Ok(())
    }

    async fn submit(&mut self, raft: &Raft, proposal: Proposal) -> Result<(), Error> {
        let ids = proposal.batch.commands.iter().map(CommandId::of).collect();
        let (responder, outcome) = ProgressResponder::complete_only();
        raft.client_write_ff(proposal, Some(responder)).await?;
        self.in_flight.push_back(outcome);
        self.ids_in_flight.push_back(ids);
        Ok(())
    }

    /// Waits for the oldest proposal to be applied or refused, and returns what it decided.
    pub(crate) async fn settled(&mut self) -> Option<Applied> {
        let Some(outcome) = self.in_flight.next().await else { return std::future::pending().await };
        for id in self.ids_in_flight.pop_front().into_iter().flatten() {
            self.backlog.unsettled.remove(&id);
        }
        Some(outcome.ok()?.ok()?.data)
    }
}

#[derive(Default)]
struct Backlog {
    commands: VecDeque<Command>,
    bytes: usize,
    /// Every command that is in the backlog or in flight.
    unsettled: HashSet<CommandId>,
}

impl Backlog {
    fn extend(&mut self, commands: Vec<Command>) {
        for command in commands {
            let bytes = command.size_bytes();
            if matches!(command, Command::RaiseLevel { .. }) {
                tracing::warn!(
                    "dropped a rise of the format level, which only the leader itself may propose"
                );
            } else if bytes > COMMAND_BYTES {
                tracing::warn!("dropped a command of {bytes} bytes; the limit is {COMMAND_BYTES}");
            } else if self.bytes + bytes > BACKLOG_BYTES {
                // The table would refuse the operations after a dropped one anyway.
                return tracing::debug!("dropped commands, since the backlog is full");
            } else if self.unsettled.insert(CommandId::of(&command)) {
                self.bytes += bytes;
                self.commands.push_back(command);
            }
        }
    }

    /// The oldest commands that fit in `most_bytes`, and at least one if there is any.
    fn take(&mut self, most_bytes: usize) -> Vec<Command> {
        let mut taken = Vec::new();
        let mut bytes = 0;
        while let Some(command) =
            self.commands.pop_front_if(|next| bytes == 0 || bytes + next.size_bytes() <= most_bytes)
        {
            bytes += command.size_bytes();
            taken.push(command);
        }
        self.bytes -= bytes;
        taken
    }
}
