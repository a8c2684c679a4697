//! One TM of the seal model, with its disk.
//!
//! Inputs go through the TM's own handlers. Of what it does afterwards, only the parts of the replica,
//! the writer and the sealer run: the model says when to write and to seal, and no lease is asked for.

use std::hash::{Hash, Hasher};

use super::{LOG, TM_COUNT, WRITER};
use crate::lease::{Call, Command, Report, Standing};
use crate::tm::holder::Holder;
use crate::tm::job::{Caller, Job, Work};
use crate::tm::manager::OwnLog;
use crate::tm::model::cache::{Hashed, Server};
use crate::tm::model::{NONCE, new_tm};
use crate::tm::peers::Peers;
use crate::tm::replica::LogCopy;
use crate::tm::takeover::Waits;
use crate::tm::writer::Writer;
use crate::tm::{
    Answer, Output, PeerAnswer, PeerCall, PeerMessage, Receipt, Round, Ticket, TransactionManager,
};
use crate::{FenceCause, LmId, LogId, Outcome, Position, TmId, Transaction, TransactionId, Version};

const KEY: &str = "key";

#[derive(Debug, Hash)]
pub(super) enum Input {
    Peer(TmId, PeerMessage),
    Standing(Standing),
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
    /// The sender and the content, if it goes from a TM to a TM.
    pub(super) fn between_tms(&self) -> Option<(TmId, &PeerMessage)> {
        let Message::ToTm(_, input) = self else { return None };
        let Input::Peer(from, message) = &**input else { return None };
        Some((*from, message))
    }

    /// Whether it says that a run came before the entries that it follows.
    pub(super) fn is_complaint(&self) -> bool {
        use PeerAnswer::{Appended, Copied};
        let Some((_, PeerMessage::Answer(answer))) = self.between_tms() else { return false };
        matches!(
            answer,
            Appended { receipt: Receipt::Lacks(_), .. } | Copied { receipt: Receipt::Lacks(_), .. }
        )
    }

    /// Whether it says that a run was not taken, for any cause.
    pub(super) fn is_refusal(&self) -> bool {
        self.is_complaint()
            || matches!(self.between_tms(), Some((_, PeerMessage::Answer(PeerAnswer::Refused { .. }))))
    }
}

#[derive(Clone)]
pub(super) struct Node {
    pub(super) tm: TransactionManager,
    /// The TM that a restart would give: it has recovered each record that was flushed.
    restarted: TransactionManager,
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
impl Hash for Node {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let Node { tm, restarted, is_slow: _, is_stalled, has_unflushed_writes, history } = self;
        for replica in [&tm.replica, &restarted.replica] {
            (replica.copy(WRITER), replica.known(), replica.applied()).hash(hasher);
        }
        (tm.context.me, tm.context.now, &tm.sealer, &tm.peers, &tm.lms).hash(hasher);
        (tm.own.as_ref().map(|own| &own.writer), is_stalled, has_unflushed_writes, history).hash(hasher);
    }
}

impl Node {
    pub(super) fn new(me: TmId, is_slow: bool) -> Self {
        let tm = new_tm(me, TM_COUNT);
        let (restarted, history) = (tm.clone(), History::default());
        let mut node =
            Node { tm, restarted, is_slow, is_stalled: false, has_unflushed_writes: false, history };
        if me == WRITER {
            node.open(LOG, Position::default());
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
        let base = self.tm.lms.standing()?.frontier.get(WRITER);
        (self.tm.replica.applied().get(WRITER) == base).then_some(base)
    }

    fn open(&mut self, log: LogId, base: Position) {
        let writer = Writer::new(&self.tm.context, log, base);
        self.tm.own = Some(OwnLog { writer, holder: Holder::new(log), waits: Waits::default() });
    }

    fn execute(&mut self, number: u64, transaction: Transaction) {
        let TransactionManager { context, replica, peers, own, .. } = &mut self.tm;
        let writer = &mut own.as_mut().expect("only a writer executes").writer;
        let id = TransactionId { stamp_ns: number, client: writer.log().generation.0 };
        let job = context
            .admit(Job::new(Caller::Client(Ticket(number)), Work::whole(id, transaction)))
            .expect("there is room");
        writer.execute(context, replica, peers, Version(0), job);
    }

    fn handle_peer(&mut self, from: TmId, message: PeerMessage) {
        match message {
            // A TM gives up its log when its own replica is fenced. With three replicas that hides some
            // faults, but with five a seal can pass the writer by. So here the writer does not notice.
            PeerMessage::Call(PeerCall::Fence { log }) => {
                self.tm.replica.handle_fence(&mut self.tm.context, from, log);
            }
            message => self.tm.handle_peer(from, message),
        }
    }

    fn advance(&mut self) {
        let TransactionManager { context, replica, peers, sealer, lms, own, .. } = &mut self.tm;
        replica.apply(context, context.limits.retained_bytes);
        if let Some(OwnLog { writer, .. }) = own {
            writer.replicate(context, replica);
            writer.answer(context, replica, peers.confirmed());
            if self.history.reads > 0 {
                peers.advance(context, replica.known());
            }
        }
        // The check that comes before a fence is only there for progress, so it passes at once.
        let mut all_answered = Peers::new(TM_COUNT);
        context.tms().for_each(|tm| all_answered.handle_pong(context, tm, NONCE, Round(1)));
        sealer.advance(context, replica, &all_answered, lms);
        lms.advance(context);
    }

    /// Runs until there is nothing left to do, and returns what was sent.
    fn settle(&mut self) -> Vec<Message> {
        let mut sent = Vec::new();
        loop {
            self.advance();
            if let Some(message) = self.tm.context.to_self.pop_front() {
                self.handle_peer(self.tm.context.me, message);
                continue;
            }
            self.handle_outputs(&mut sent);
            if self.tm.context.to_self.is_empty() {
                return sent;
            }
        }
    }

    fn handle_outputs(&mut self, sent: &mut Vec<Message>) {
        let me = self.tm.context.me;
        let to_tm = |to, message| Message::ToTm(to, Hashed::new(Input::Peer(me, message)));
        while let Some(output) = self.tm.context.outputs.pop_front() {
            match output {
                Output::ToTm(to, message) => sent.push(to_tm(to, message)),
                Output::ToLm(_, Call::Propose(commands)) => {
                    sent.extend(commands.into_iter().map(Hashed::new).map(Message::ToLms));
                }
                Output::Write(_) if self.is_stalled => self.has_unflushed_writes = true,
                Output::Write(record) => {
                    self.restarted.recover(record).expect("a replica can read what it wrote");
                    self.tm.handle_flushed(self.tm.context.flushed() + 1);
                }
                Output::Reply(ticket, Answer::Ended(outcome)) => self.note_answer(ticket, &outcome),
                Output::ToLm(_, Call::Poll { .. }) | Output::Event(_) => {}
                output => panic!("the model has no place for {output:?}"),
            }
        }
        if self.is_slow {
            sent.extend(self.tm.context.to_self.drain(..).map(|message| to_tm(me, message)));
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

impl Server for Node {
    type Input = Input;
    type Message = Message;

    fn handle(&mut self, input: &Input) -> Vec<Message> {
        match input {
            Input::Peer(from, message) => self.handle_peer(*from, message.clone()),
            Input::Standing(standing) => {
                self.tm.handle_report(LmId(0), Report { leader: None, standing: Some(standing.clone()) });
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
                self.open(LogId { tm: WRITER, generation: LOG.generation.next() }, base);
                self.execute(1, Transaction::new().write(KEY, 0));
            }
            Input::Seal => {
                self.history.has_begun_seal = true;
                self.tm.sealer.begin(&self.tm.context, &mut Peers::new(TM_COUNT), LOG, FenceCause::Suspected);
            }
            Input::Timeout => self.tm.context.now += self.tm.context.limits.retry,
            Input::Stall => self.is_stalled = true,
            Input::Crash => {
                self.tm = self.restarted.clone();
                (self.is_stalled, self.has_unflushed_writes) = (false, false);
            }
        }
        self.settle()
    }
}
