//! The state of the seal model, and how an action changes it.

use std::fmt;
use std::sync::atomic::AtomicUsize;

use super::node::{Input, LOG, Message, ModelTm, TM_COUNT, WRITER};
use crate::TmId;
use crate::lease::format::Command;
use crate::tm::format::{PeerCall, PeerMessage};
use crate::tm::model::cache::{Cache, Hashed};
use crate::tm::model::lms::Lms;

/// The most that happens in one schedule.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Size {
    pub(super) entries: u64,
    pub(super) reads: u64,
    /// The TMs that may begin a seal, once each and at any time.
    pub(super) sealers: &'static [u16],
    pub(super) crashes: u8,
    pub(super) timeouts: u8,
    /// Whether the TMs hear of the seal, and the writer goes on in its next log.
    pub(super) reopens: bool,
    /// Whether a TM may hear from others before its own flush is done, even with no crash to follow.
    pub(super) slow_disks: bool,
    /// Whether a replica's answer that it did not take a batch can arrive. If not, it is always lost.
    pub(super) refusals: bool,
}

#[derive(Clone, Hash, PartialEq)]
pub(super) struct State {
    pub(super) nodes: [Hashed<ModelTm>; TM_COUNT],
    pub(super) lms: Hashed<Lms>,
    pub(super) network: Vec<Hashed<Message>>,
    pub(super) crashes_left: u8,
    pub(super) timeouts_left: u8,
    /// How many reads were executed before the seal was decided.
    pub(super) timely_reads: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Action {
    Give(TmId, Hashed<Input>),
    /// Gives an input whose write is the first that the TM's crash will lose.
    GiveAndStall(TmId, Hashed<Input>),
    Decide(Hashed<Command>),
}

pub(super) struct SealModel {
    pub(super) size: Size,
    pub(super) nodes: Cache<ModelTm>,
    pub(super) lms: Cache<Lms>,
    pub(super) stall: Hashed<Input>,
    pub(super) expanded: AtomicUsize,
}

impl fmt::Debug for SealModel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.size.fmt(f)
    }
}

impl SealModel {
    /// The inputs other than messages that `node` may get now.
    pub(super) fn own_inputs(&self, state: &State, node: &ModelTm) -> impl Iterator<Item = Input> + use<> {
        let (size, history, me) = (self.size, &node.history, node.tm.members.me);
        let is_writing = node.tm.log() == Some(LOG);
        let is_fenced = node.in_memory().fenced() >= LOG.generation;
        let has_timers = node.tm.log().is_some() || node.tm.sealer.is_sealing(LOG);
        [
            (Input::Write, is_writing && !is_fenced && history.writes < size.entries),
            (Input::Read, is_writing && history.reads < size.reads),
            (Input::Reopen, me == WRITER && !history.has_reopened && node.next_base().is_some()),
            (Input::Seal, size.sealers.contains(&me.0) && !history.has_begun_seal),
            (Input::Timeout, has_timers && state.timeouts_left > 0),
            (Input::Crash, node.is_stalled || state.crashes_left > 0),
        ]
        .into_iter()
        .filter_map(|(input, is_possible)| is_possible.then_some(input))
    }

    pub(super) fn give(&self, state: &State, to: TmId, input: &Hashed<Input>, stalls: bool) -> Option<State> {
        let node = &state.nodes[to.index()];
        let step = if stalls {
            let stalled = self.nodes.step(node, &self.stall)?;
            self.nodes.step(&stalled.server, input).filter(|step| step.server.has_unflushed_writes)?
        } else {
            self.nodes.step(node, input)?
        };
        let sent = step.sent.iter().filter(|message| self.size.refusals || !message.is_refusal());
        let is_news = |message| !state.network.contains(message) && !self.is_spent(state, message);
        if step.server == *node && !sent.clone().any(is_news) {
            return None;
        }
        let mut next = state.clone();
        next.nodes[to.index()] = step.server.clone();
        next.crashes_left -= u8::from(stalls || (matches!(**input, Input::Crash) && !node.is_stalled));
        next.timeouts_left -= u8::from(matches!(**input, Input::Timeout));
        if next.seal().is_none() {
            next.timely_reads = next.writer().history.reads;
        }
        let mut network = std::mem::take(&mut next.network);
        sent.for_each(|message| message.add_to(&mut network));
        network.retain(|message| !self.is_spent(&next, message));
        Some(State { network, ..next })
    }

    /// Whether `message` has done all that it can, and no timeout is left to make it matter again. Losing
    /// such messages merges the states that differ only in what was said long ago.
    pub(super) fn is_spent(&self, state: &State, message: &Message) -> bool {
        let Message::ToTm(to, input) = message else { return false };
        let Input::Peer(_, message) = &**input else { return false };
        // A fence that is asked for again may report more entries.
        if state.timeouts_left > 0 || matches!(message, PeerMessage::Call(PeerCall::Fence { .. })) {
            return false;
        }
        let node = &state.nodes[to.index()];
        // A call is needed again after a crash that loses its write, or once the entries before it are in.
        if node.is_stalled && matches!(message, PeerMessage::Call(_)) {
            return false;
        }
        self.nodes.step(node, input).is_none_or(|step| {
            step.server == *node
                && step.sent.iter().all(|answer| !answer.reports_gap() && self.is_spent(state, answer))
        })
    }

    pub(super) fn decide(&self, state: &State, command: &Hashed<Command>) -> Option<State> {
        let step = self.lms.step(&state.lms, command)?;
        let mut next = State { lms: step.server.clone(), ..state.clone() };
        for (tm, view) in step.sent.iter().filter(|_| self.size.reopens).map(|sent| &**sent) {
            let input = Hashed::new(Input::View(view.clone()));
            Hashed::new(Message::ToTm(*tm, input)).add_to(&mut next.network);
        }
        Some(next)
    }
}
