//! Three replicas, a writer, and rivals that seal its log.
//!
//! A disk flushes at once, or stalls and loses every later write in a crash. A flush that is only slow
//! needs no state of its own: all that waits for it is an answer, and the network delays those anyway.

mod node;
mod properties;

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering};

use stateright::{Model, Property};

use self::node::{Input, Message, ModelTm};
use super::cache::{Cache, Hashed};
use super::lms::Lms;
use crate::lease::format::Command;
use crate::tm::format::{PeerCall, PeerMessage};
use crate::{Generation, LogId, TmId};

const TM_COUNT: usize = 3;
const WRITER: TmId = TmId(0);
/// The log that is sealed.
const LOG: LogId = LogId { tm: WRITER, generation: Generation(1) };

/// The most that happens in one schedule.
#[derive(Clone, Copy, Debug, Default)]
struct Size {
    entries: u64,
    reads: u64,
    /// The TMs that may begin a seal, once each and at any time.
    sealers: &'static [u16],
    crashes: u8,
    timeouts: u8,
    /// Whether the TMs hear of the seal, and the writer goes on in its next log.
    reopens: bool,
    /// Whether a TM may hear from others before its own flush is done, even with no crash to follow.
    slow_disks: bool,
    /// Whether a replica's word that it did not take a batch can arrive. If not, it is always lost.
    refusals: bool,
}

#[derive(Clone, Hash, PartialEq)]
struct State {
    nodes: [Hashed<ModelTm>; TM_COUNT],
    lms: Hashed<Lms>,
    network: Vec<Hashed<Message>>,
    crashes_left: u8,
    timeouts_left: u8,
    /// How many reads were executed before the seal was decided.
    timely_reads: u64,
}

#[derive(Clone, Debug, PartialEq)]
enum Action {
    Give(TmId, Hashed<Input>),
    /// Gives an input whose write is the first that the TM's crash will lose.
    GiveAndStall(TmId, Hashed<Input>),
    Decide(Hashed<Command>),
}

struct SealModel {
    size: Size,
    nodes: Cache<ModelTm>,
    lms: Cache<Lms>,
    stall: Hashed<Input>,
    expanded: AtomicUsize,
}

impl fmt::Debug for SealModel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.size.fmt(f)
    }
}

impl SealModel {
    /// The inputs other than messages that `node` may get now.
    fn own_inputs(&self, state: &State, node: &ModelTm) -> impl Iterator<Item = Input> + use<> {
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

    fn give(&self, state: &State, to: TmId, input: &Hashed<Input>, stalls: bool) -> Option<State> {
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
    fn is_spent(&self, state: &State, message: &Message) -> bool {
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
                && step.sent.iter().all(|answer| !answer.is_complaint() && self.is_spent(state, answer))
        })
    }

    fn decide(&self, state: &State, command: &Hashed<Command>) -> Option<State> {
        let step = self.lms.step(&state.lms, command)?;
        let mut next = State { lms: step.server.clone(), ..state.clone() };
        for (tm, view) in step.sent.iter().filter(|_| self.size.reopens).map(|sent| &**sent) {
            let input = Hashed::new(Input::View(view.clone()));
            Hashed::new(Message::ToTm(*tm, input)).add_to(&mut next.network);
        }
        Some(next)
    }
}

impl Model for SealModel {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        vec![State {
            nodes: [0, 1, 2].map(|tm| Hashed::new(ModelTm::new(TmId(tm), self.size.slow_disks))),
            lms: Hashed::new(Lms::new(TM_COUNT)),
            network: Vec::new(),
            crashes_left: self.size.crashes,
            timeouts_left: self.size.timeouts,
            timely_reads: 0,
        }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        self.expanded.fetch_add(1, Ordering::Relaxed);
        let own_inputs = state.nodes.iter().flat_map(|node| {
            self.own_inputs(state, node).map(|input| Action::Give(node.tm.members.me, Hashed::new(input)))
        });
        let deliveries = state.network.iter().map(|message| match &**message {
            Message::ToTm(to, input) => Action::Give(*to, input.clone()),
            Message::ToLms(command) => Action::Decide(command.clone()),
        });
        for action in own_inputs.chain(deliveries) {
            if let Action::Give(to, input) = &action
                && state.crashes_left > 0
            {
                actions.push(Action::GiveAndStall(*to, input.clone()));
            }
            actions.push(action);
        }
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        match action {
            Action::Give(to, input) => self.give(state, to, &input, false),
            Action::GiveAndStall(to, input) => self.give(state, to, &input, true),
            Action::Decide(command) => self.decide(state, &command),
        }
    }

    fn properties(&self) -> Vec<Property<Self>> {
        properties::at(self.size)
    }
}

fn check(size: Size) {
    let model = SealModel {
        size,
        nodes: Cache::new(),
        lms: Cache::new(),
        stall: Hashed::new(Input::Stall),
        expanded: AtomicUsize::new(0),
    };
    super::check(model, |model| &model.expanded);
}

#[test]
fn two_rivals_and_a_crash() {
    check(Size { entries: 2, sealers: &[1, 2], crashes: 1, ..Size::default() });
}

#[test]
fn batches_that_are_refused_and_sent_again() {
    check(Size { entries: 2, sealers: &[1], refusals: true, ..Size::default() });
}

#[test]
fn the_writer_as_a_rival_on_slow_disks() {
    check(Size { entries: 1, sealers: &[0, 1], crashes: 1, slow_disks: true, ..Size::default() });
}

#[test]
fn a_timeout() {
    check(Size { entries: 1, sealers: &[1], timeouts: 1, refusals: true, ..Size::default() });
}

#[test]
fn the_next_log() {
    check(Size { entries: 1, sealers: &[1], crashes: 1, reopens: true, refusals: true, ..Size::default() });
}

#[test]
fn a_read() {
    check(Size { entries: 1, reads: 1, sealers: &[1], ..Size::default() });
}

#[test]
#[ignore = "takes minutes unless built for release"]
fn two_rivals_a_crash_and_the_next_log() {
    check(Size { entries: 2, sealers: &[1, 2], crashes: 1, reopens: true, ..Size::default() });
}
