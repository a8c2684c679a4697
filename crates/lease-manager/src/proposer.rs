//! Turns the commands that reach the leader into batches.
//!
//! Commands keep their order. No timer is involved: whatever waits goes into the next batch as soon as
//! there is room in flight. A command may be dropped at any point, since its TM sends it again until it
//! sees the effect. For the same reason a proposal is never timed out or repeated here.
//!
//! A copy of a command that is still waiting or in flight is dropped. Copies would otherwise feed on
//! themselves: they slow the decisions, and slow decisions make the TMs send more copies.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use dadtkv_core::LogId;
use dadtkv_core::lease::{Batch, Command, DecidedEpoch, Sequence, Slot};
use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use openraft::impls::ProgressResponder;
use openraft::raft::ClientWriteResult;
use openraft::type_config::alias::OneshotReceiverOf;

use crate::Error;
use crate::limits::{BACKLOG_BYTES, COMMAND_BYTES, PROPOSALS_IN_FLIGHT};
use crate::raft::{Proposal, Raft, Types};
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
    Step(LogId, Sequence),
    Whole(Command),
}

impl CommandId {
    fn of(command: &Command) -> Self {
        match command {
            Command::Step { log, sequence, .. } => CommandId::Step(*log, *sequence),
            Command::Open { .. } | Command::Seal { .. } | Command::Amend(_) => {
                CommandId::Whole(command.clone())
            }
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

    /// Proposes all that is ready. `slot` is as in [`Batch::slot`].
    pub(crate) async fn propose(
        &mut self,
        raft: &Raft,
        machine: &StateMachine,
        slot: Option<Slot>,
    ) -> Result<(), Error> {
        while self.in_flight.len() < PROPOSALS_IN_FLIGHT {
            let commands = self.backlog.take(self.batch_bytes);
            // A batch in flight may be the one that decides the epoch.
            let epoch_is_due = || self.in_flight.is_empty() && machine.read(|table| table.epoch_is_due(slot));
            if commands.is_empty() && !epoch_is_due() {
                break;
            }
            let ids = commands.iter().map(CommandId::of).collect();
            let (responder, outcome) = ProgressResponder::complete_only();
            raft.client_write_ff(Proposal(Arc::new(Batch { slot, commands })), Some(responder)).await?;
            self.in_flight.push_back(outcome);
            self.ids_in_flight.push_back(ids);
        }
        Ok(())
    }

    /// Waits for the oldest proposal to be applied or refused, and returns the epoch that it decided.
    pub(crate) async fn settled(&mut self) -> Option<DecidedEpoch> {
        let Some(outcome) = self.in_flight.next().await else { return std::future::pending().await };
        for id in self.ids_in_flight.pop_front().into_iter().flatten() {
            self.backlog.unsettled.remove(&id);
        }
        outcome.ok()?.ok()?.data.decided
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
            if bytes > COMMAND_BYTES {
                tracing::warn!("dropped a command of {bytes} bytes; the limit is {COMMAND_BYTES}");
            } else if self.bytes + bytes > BACKLOG_BYTES {
                // The table would refuse the steps after a dropped one anyway.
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
