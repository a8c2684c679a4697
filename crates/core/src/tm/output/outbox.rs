//! The queue of a TM's outputs.

use std::collections::VecDeque;
use std::sync::Arc;

use super::answer::{Answer, Ticket};
use super::crash_point::CrashPoint;
use super::journal_read::JournalRead;
use crate::lease::format::Call;
use crate::membership::Membership;
use crate::tm::cluster::Members;
use crate::tm::format::{DiskRecord, PeerAnswer, PeerCall, PeerMessage, Pin};
use crate::tm::state::{Checkpoint, Snapshot};
use crate::{Event, LmId, ServerId, TmId, watch};

/// Something for the driver to do.
///
/// `Write` and `Checkpoint` are numbered together from 1, in the order in which they come out. The driver reports how
/// many of them are on disk to the TM's `handle_flushed`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Output {
    /// Send this to another TM. It may be lost.
    ToTm(TmId, PeerMessage),
    /// Send this to an LM. It may be lost.
    ToLm(LmId, Call),
    /// Append this to the log on disk.
    Write(DiskRecord),
    /// Store this in place of all earlier writes.
    Checkpoint(Box<Checkpoint>),
    /// Read these records of the log on disk, and send the answer that they make. It may be lost. This comes from format
    /// level 2 on.
    ReadJournal(Box<JournalRead>),
    /// Answer a client. Each ticket gets exactly one answer.
    Reply(Ticket, Answer),
    /// Answer a client with this [`Answer::BadStamp`], and tell it that this call has run nowhere and never will. A
    /// client that has made no other call under the id may then take a new one. This comes from format level 2 on.
    NotRun(Ticket, Answer),
    /// Answer the request of a watch. Each such ticket gets exactly one reply.
    Changes(Ticket, Box<watch::Reply>),
    /// Keep this snapshot for a while, for the TM whose client is to get it.
    Pin(Pin, Snapshot),
    /// Talk to these members from now on.
    Membership(Arc<Membership>),
    /// Tell whoever watches the server.
    Event(Event),
    /// Die now, and do nothing that follows. This comes only after the TM was given this crash point.
    Crash(CrashPoint),
}

#[derive(Clone, Debug)]
pub(crate) struct Outbox {
    me: TmId,
    outputs: VecDeque<Output>,
    /// A TM is one of its own replicas, and talks to itself as to any other.
    to_self: VecDeque<PeerMessage>,
    /// The point at which a scenario makes this TM die.
    pub(crate) crash_point: Option<CrashPoint>,
    /// Whether there is an event for each release, and for each wait, vote and decision of a transaction.
    pub(crate) is_traced: bool,
}

impl Outbox {
    pub(crate) fn new(me: TmId) -> Self {
        Outbox { me, outputs: VecDeque::new(), to_self: VecDeque::new(), crash_point: None, is_traced: false }
    }

    pub(crate) fn push(&mut self, output: Output) {
        self.outputs.push_back(output);
    }

    /// Calls a TM, unless it is suspected.
    pub(crate) fn call(&mut self, members: &Members, to: TmId, call: PeerCall) {
        if !members.suspects(ServerId::Tm(to)) {
            self.send(to, PeerMessage::Call(call));
        }
    }

    /// Calls an LM, unless it is suspected.
    pub(crate) fn call_lm(&mut self, members: &Members, to: LmId, call: Call) {
        if !members.suspects(ServerId::Lm(to)) {
            self.push(Output::ToLm(to, call));
        }
    }

    /// Answers a TM, suspected or not.
    pub(crate) fn answer(&mut self, to: TmId, answer: PeerAnswer) {
        self.send(to, PeerMessage::Answer(answer));
    }

    fn send(&mut self, to: TmId, message: PeerMessage) {
        match to == self.me {
            true => self.to_self.push_back(message),
            false => self.push(Output::ToTm(to, message)),
        }
    }

    pub(crate) fn emit(&mut self, event: Event) {
        self.push(Output::Event(event));
    }

    /// Emits an event that only a traced TM has.
    pub(crate) fn trace(&mut self, event: impl FnOnce() -> Event) {
        if self.is_traced {
            self.emit(event());
        }
    }

    /// Has the driver die here, if `point` is this TM's crash point.
    pub(crate) fn reach(&mut self, point: CrashPoint) {
        if self.crash_point == Some(point) {
            self.push(Output::Crash(point));
        }
    }

    pub(crate) fn poll(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub(crate) fn has_message_to_self(&self) -> bool {
        !self.to_self.is_empty()
    }

    pub(crate) fn poll_message_to_self(&mut self) -> Option<PeerMessage> {
        self.to_self.pop_front()
    }
}
