//! One TM of the seal model, with its disk.
//!
//! Inputs go through the TM's own handlers, and are followed by those of its phases that are about replication.
//! The model says when to write and to seal, and no lease is asked for.

use std::hash::{Hash, Hasher};

use crate::lease::format::{Call, Command, LeaseView, Report};
use crate::tm::execution::RangeAccess;
use crate::tm::format::{PeerAnswer, PeerCall, PeerMessage, Receipt, Round, Work};
use crate::tm::model::cache::{Hashed, Server};
use crate::tm::model::search::new_tm;
use crate::tm::node::{Node, Phase};
use crate::tm::output::{Answer, Output, Ticket};
use crate::tm::replication::LogCopy;
use crate::tm::requests::{Caller, Request};
use crate::{FenceCause, Generation, LmId, LogId, Outcome, Position, TmId, Transaction, TransactionId};

pub(super) const TM_COUNT: usize = 3;
pub(super) const WRITER: TmId = TmId(0);
/// The log that is sealed.
pub(super) const LOG: LogId = LogId { tm: WRITER, generation: Generation(1) };

const KEY: &str = "key";

#[derive(Debug, Hash)]
pub(super) enum Input {
    Peer(TmId, PeerMessage),
    View(LeaseView),
    /// Execute a write, in an entry of its own.
    Write,
    Read,
    /// Open the next log, and write one entry to it.
    Reopen,
    Seal,
    /// Let enough time pass that calls are made again.
    Timeout,
    /// Flush nothing more until the crash.
    Stall,
    Crash,
}

#[derive(Hash)]
pub(super) enum Message {
    ToTm(TmId, Hashed<Input>),
    ToLms(Hashed<Command>),
}

impl Message {
    /// The sender and the content, if the message goes from a TM to a TM.
    pub(super) fn between_tms(&self) -> Option<(TmId, &PeerMessage)> {
        let Message::ToTm(_, input) = self else { return None };
        let Input::Peer(from, message) = &**input else { return None };
        Some((*from, message))
    }

    /// Whether the message says that a batch came before the entries that it follows.
    pub(super) fn reports_gap(&self) -> bool {
        use PeerAnswer::{Appended, Copied};
        let Some((_, PeerMessage::Answer(answer))) = self.between_tms() else { return false };
        matches!(
            answer,
            Appended { receipt: Receipt::Lacks(_), .. } | Copied { receipt: Receipt::Lacks(_), .. }
        )
    }

    /// Whether the message says that a batch was not taken, for any cause.
    pub(super) fn is_refusal(&self) -> bool {
        self.reports_gap()
            || matches!(self.between_tms(), Some((_, PeerMessage::Answer(PeerAnswer::Refused { .. }))))
    }
}

#[derive(Clone)]
pub(super) struct ModelTm {
    pub(super) tm: Node,
    /// The TM that a restart would give: it has recovered each record that was flushed.
    restarted: Node,
    /// Whether the answers that a flush lets go take the network even to this TM.
    is_slow: bool,
    pub(super) is_stalled: bool,
    pub(super) has_unflushed_writes: bool,
    pub(super) history: History,
}

/// What a TM has done over all its starts.
#[derive(Clone, Default, Hash)]
pub(super) struct History {
    pub(super) writes: u64,
    pub(super) reads: u64,
    pub(super) has_begun_seal: bool,
    pub(super) has_reopened: bool,
    /// The last entry of [`LOG`] that a client was told of, as its own write or through a read.
    pub(super) answered_length: u64,
    /// The number of the last read that was answered.
    pub(super) answered_read: u64,
}

/// Leaves out counts of bytes and writes, which only bounds look at, and what waits for a stalled disk.
impl Hash for ModelTm {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let ModelTm { tm, restarted, is_slow: _, is_stalled, has_unflushed_writes, history } = self;
        for replica in [&tm.replica, &restarted.replica] {
            (replica.copy(WRITER), replica.known(), replica.applied()).hash(hasher);
        }
        (tm.members.me, tm.clock.now(), &tm.sealer, &tm.detector, &tm.lms).hash(hasher);
        (tm.own.as_ref().map(|own| (&own.writer, &own.uncommitted)), &tm.requests).hash(hasher);
        (is_stalled, has_unflushed_writes, history).hash(hasher);
    }
}

impl ModelTm {
    pub(super) fn new(me: TmId, is_slow: bool) -> Self {
        let tm = new_tm(me, TM_COUNT);
        let (restarted, history) = (tm.clone(), History::default());
        let mut node =
            ModelTm { tm, restarted, is_slow, is_stalled: false, has_unflushed_writes: false, history };
        if me == WRITER {
            node.tm.open_log(LOG, Position::default());
        }
        node.settle();
        node
    }

    pub(super) fn in_memory(&self) -> &LogCopy {
        self.tm.replica.copy(WRITER)
    }

    pub(super) fn on_disk(&self) -> &LogCopy {
        self.restarted.replica.copy(WRITER)
    }

    /// Where the next log starts, once this TM knows of the seal and has applied it.
    pub(super) fn next_base(&self) -> Option<Position> {
        let base = self.tm.lms.view()?.frontier.get(WRITER);
        (self.tm.replica.applied().get(WRITER) == base).then_some(base)
    }

    fn execute(&mut self, number: u64, transaction: Transaction) {
        let log = self.tm.log().expect("only a writer executes");
        let id = TransactionId { stamp_ns: number, client: log.generation.0 };
        let request = Request::new(Caller::Client(Ticket(number)), Work::whole(id, transaction));
        let request = self.tm.requests.replies.admit(&mut self.tm.outbox, request).expect("there is room");
        self.tm.execute(request, None, RangeAccess::Held);
        // A TM drops its open entry when it is fenced, but this writer never notices a fence.
        self.tm.close_entry(1);
    }

    fn handle_peer(&mut self, from: TmId, message: PeerMessage) {
        match message {
            // A TM gives up its log when its own replica is fenced. With three replicas that hides some
            // faults, but with five a seal can pass the writer by. So here the writer does not notice.
            PeerMessage::Call(PeerCall::Fence { log }) => {
                self.tm.replica.handle_fence(&mut self.tm.outbox, self.tm.clock.now(), from, log);
            }
            message => self.tm.handle_peer(from, message),
        }
    }

    /// Runs the phases of a pass that the model is about. Rounds would only multiply the states while no read
    /// needs them.
    fn pass(&mut self) {
        let is_modelled = |phase: &Phase| match phase {
            Phase::Apply | Phase::Wake | Phase::Replicate | Phase::Seal | Phase::Send => true,
            Phase::Heartbeat => self.history.reads > 0 && self.tm.own.is_some(),
            _ => false,
        };
        for phase in Vec::from_iter(Phase::PASS.into_iter().filter(is_modelled)) {
            self.tm.run(phase);
        }
    }

    /// Runs until there is nothing left to do, and returns what was sent.
    fn settle(&mut self) -> Vec<Message> {
        let mut sent = Vec::new();
        loop {
            self.pass();
            if let Some(message) = self.tm.outbox.poll_message_to_self() {
                self.handle_peer(self.tm.members.me, message);
                continue;
            }
            self.handle_outputs(&mut sent);
            if !self.tm.outbox.has_message_to_self() {
                return sent;
            }
        }
    }

    fn handle_outputs(&mut self, sent: &mut Vec<Message>) {
        let me = self.tm.members.me;
        let to_tm = |to, message| Message::ToTm(to, Hashed::new(Input::Peer(me, message)));
        while let Some(output) = self.tm.outbox.poll() {
            match output {
                Output::ToTm(to, message) => sent.push(to_tm(to, message)),
                Output::ToLm(_, Call::Propose(commands)) => {
                    sent.extend(commands.into_iter().map(Hashed::new).map(Message::ToLms));
                }
                Output::Write(_) if self.is_stalled => self.has_unflushed_writes = true,
                Output::Write(record) => {
                    self.restarted.recover(record).expect("a replica can read what it wrote");
                    self.tm.handle_flushed(self.tm.replica.disk().flushed() + 1);
                }
                Output::Reply(ticket, Answer::Ended(it)) => self.note_answer(ticket, &it.outcome),
                Output::ToLm(_, Call::Poll { .. }) | Output::Event(_) => {}
                output => panic!("the model has no place for {output:?}"),
            }
        }
        if self.is_slow {
            sent.extend(
                std::iter::from_fn(|| self.tm.outbox.poll_message_to_self())
                    .map(|message| to_tm(me, message)),
            );
        }
    }

    fn note_answer(&mut self, Ticket(number): Ticket, outcome: &Outcome) {
        let Outcome::Committed { reads, .. } = outcome else { panic!("nothing here aborts") };
        let length = match reads.first() {
            _ if self.history.has_reopened => return,
            None => number,
            Some(item) => {
                self.history.answered_read = self.history.answered_read.max(number);
                item.as_ref().map_or(0, |item| item.writer.stamp_ns)
            }
        };
        self.history.answered_length = self.history.answered_length.max(length);
    }
}

impl Server for ModelTm {
    type Input = Input;
    type Message = Message;

    fn handle(&mut self, input: &Input) -> Vec<Message> {
        match input {
            Input::Peer(from, message) => self.handle_peer(*from, message.clone()),
            Input::View(view) => {
                self.tm.handle_report(LmId(0), Report { leader: None, view: Some(view.clone()) });
            }
            Input::Write => {
                self.history.writes += 1;
                self.execute(self.history.writes, Transaction::new().write(KEY, 0));
            }
            Input::Read => {
                self.history.reads += 1;
                self.execute(self.history.reads, Transaction::new().read(KEY));
            }
            Input::Reopen => {
                self.history.has_reopened = true;
                let base = self.next_base().expect("the seal is applied");
                self.tm.open_log(LogId { tm: WRITER, generation: LOG.generation.next() }, base);
                self.execute(1, Transaction::new().write(KEY, 0));
            }
            Input::Seal => {
                self.history.has_begun_seal = true;
                // The check that comes before a fence is only there for progress, so it passes at once.
                self.tm.sealer.begin(self.tm.clock.now(), LOG, FenceCause::Suspected, || Round(0));
            }
            Input::Timeout => self.tm.clock.advance(self.tm.limits.retry),
            Input::Stall => self.is_stalled = true,
            Input::Crash => {
                self.tm = self.restarted.clone();
                (self.is_stalled, self.has_unflushed_writes) = (false, false);
            }
        }
        self.settle()
    }
}
