//! The released items of [`crate::tm`].
#![allow(missing_docs, reason = "the current type that each one names explains its variants and methods")]

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

pub use super::store::{Checkpoint, Store};
use crate::lease::format::level1::{Call, Report};
use crate::level::frozen::Frozen;
use crate::membership::Membership;
use crate::tm::RecoveryError;
pub use crate::tm::format::level1::{
    Chunk, ClaimChange, ClaimUpdate, Cursor, Decision, DiskRecord, Entry, Executed, Forward, Intent, Pact,
    PeerAnswer, PeerCall, PeerMessage, Posting, Progress, Row, Run, Step, Verdict, Vote, Work,
};
use crate::tm::format::{Attempt, Pin};
pub use crate::tm::format::{
    CallNumber as ForwardId, Decision as Ruling, Head, Receipt, RetryRecord as Record, Round, Stored,
    TransferId, TwoPhaseKey as Name,
};
use crate::tm::node::{Node, Settings, Time};
use crate::tm::output::{self, CrashPoint, Ticket, Unavailable};
use crate::tm::state::Snapshot;
use crate::{Event, Key, LmId, LogId, Outcome, ServerId, TmId, Transaction, TransactionId, Value};

/// An [`output::Answer`] without the details of its response.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Answer {
    Ended(Arc<Outcome>),
    Scanned(Arc<Outcome>, Snapshot),
    Pinned(Arc<Outcome>, Vec<Pin>),
    Unavailable { cause: Unavailable, unreachable: Vec<ServerId> },
    BadStamp { expired: bool, good_stamp_ns: u64, clock_ns: u64 },
}

impl From<output::Answer> for Answer {
    fn from(answer: output::Answer) -> Self {
        match answer {
            output::Answer::Ended(response) => Answer::Ended(Frozen::of_current(&response)),
            output::Answer::Scanned(response, snapshot) => {
                Answer::Scanned(Frozen::of_current(&response), snapshot)
            }
            output::Answer::Pinned(response, pins) => Answer::Pinned(Frozen::of_current(&response), pins),
            output::Answer::Unavailable { cause, unreachable } => Answer::Unavailable { cause, unreachable },
            output::Answer::BadStamp { expired, good_stamp_ns, clock_ns } => {
                Answer::BadStamp { expired, good_stamp_ns, clock_ns }
            }
        }
    }
}

/// An [`output::Output`] in the types of level 1.
#[derive(Clone, Debug)]
pub enum Output {
    ToTm(TmId, PeerMessage),
    ToLm(LmId, Call),
    Write(DiskRecord),
    Checkpoint(Box<Checkpoint>),
    Reply(Ticket, Answer),
    Pin(Pin, Snapshot),
    Membership(Arc<Membership>),
    Event(Event),
    Crash(CrashPoint),
}

/// A [`Node`] whose inputs and outputs have the types of level 1.
#[derive(Clone, Debug)]
pub struct TransactionManager {
    node: Node,
    /// What [`store`](Self::store) lends. It is dropped before the node changes, so that no write has to copy for it.
    store: OnceLock<Store>,
}

/// Defines each method as the node's of the same name.
macro_rules! inputs {
    ($($name:ident($($argument:ident: $type:ty),*);)*) => {$(
        pub fn $name(&mut self, $($argument: $type),*) {
            self.node_mut().$name($($argument),*);
        }
    )*};
}

impl From<Node> for TransactionManager {
    fn from(node: Node) -> Self {
        TransactionManager { node, store: OnceLock::new() }
    }
}

impl TransactionManager {
    pub fn new(settings: Settings) -> Self {
        Node::new(settings).into()
    }

    fn node_mut(&mut self) -> &mut Node {
        self.store.take();
        &mut self.node
    }

    inputs! {
        handle_time(time: Time);
        handle_transaction(ticket: Ticket, id: TransactionId, transaction: Transaction);
        handle_flushed(count: u64);
        handle_checkpoints_stored();
        handle_suspicions(suspected: BTreeSet<ServerId>);
        handle_crash_point(point: Option<CrashPoint>);
        handle_per_slot_epochs(has_per_slot_epochs: bool);
        handle_tracing(is_traced: bool);
        handle_link_up(server: ServerId);
        handle_link_down(server: ServerId);
        handle_membership(membership: &Arc<Membership>);
        handle_stop();
    }

    pub fn recover(&mut self, record: DiskRecord) -> Result<(), RecoveryError> {
        self.node_mut().recover(record.to_current())
    }

    pub fn handle_report(&mut self, from: LmId, report: Report) {
        self.node_mut().handle_report(from, report.to_current());
    }

    pub fn handle_peer(&mut self, from: TmId, message: PeerMessage) {
        self.node_mut().handle_peer(from, message.to_current());
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        // Tracing gave no event for the votes and the end of a two-phase commit.
        let is_later = |output: &output::Output| {
            matches!(
                output,
                output::Output::Event(Event::Voted { .. } | Event::Decided { .. } | Event::Abandoned { .. })
            )
        };
        let mut outputs = std::iter::from_fn(|| self.node_mut().poll_settled_output());
        Some(match outputs.find(|output| !is_later(output))? {
            output::Output::ToTm(to, message) => Output::ToTm(to, Frozen::of_current(&message)),
            output::Output::ToLm(to, call) => Output::ToLm(to, Frozen::of_current(&call)),
            output::Output::Write(record) => Output::Write(Frozen::of_current(&record)),
            output::Output::Checkpoint(checkpoint) => {
                Output::Checkpoint(Box::new(Checkpoint::of(*checkpoint)))
            }
            output::Output::Reply(ticket, answer) | output::Output::NotRun(ticket, answer) => {
                Output::Reply(ticket, answer.into())
            }
            output::Output::Pin(pin, snapshot) => Output::Pin(pin, snapshot),
            output::Output::Membership(membership) => Output::Membership(membership),
            output::Output::Event(event) => Output::Event(event),
            output::Output::Crash(point) => Output::Crash(point),
            output::Output::Changes(..) | output::Output::ReadJournal(_) => {
                unreachable!("this type keeps to level 1")
            }
        })
    }

    pub fn store(&self) -> &Store {
        self.store.get_or_init(|| Store::of(self.node.store()))
    }

    pub fn lag(&self) -> u64 {
        self.node.lag()
    }

    pub fn log(&self) -> Option<LogId> {
        self.node.log()
    }

    pub fn leases(&self) -> impl Iterator<Item = &Key> {
        self.node.leases()
    }

    pub fn is_ready(&self) -> bool {
        self.node.has_log_and_quorum()
    }

    pub fn has_stopped(&self) -> bool {
        self.node.has_stopped()
    }
}

impl Executed {
    /// The transaction `id`, which came to `outcome` and left `writes`.
    pub fn new(id: TransactionId, outcome: &Arc<Outcome>, writes: Vec<(Key, Option<Value>)>) -> Self {
        Executed { id, record: Record::new(id, outcome), writes }
    }

    pub fn outcome(&self) -> Arc<Outcome> {
        self.record.outcome(self.id)
    }
}

impl Run {
    pub fn end(&self) -> u64 {
        self.previous.length + self.entries.len() as u64
    }
}

impl Work {
    /// A whole transaction.
    pub fn whole(id: TransactionId, transaction: Transaction) -> Self {
        Work { id, transaction, step: None }
    }
}

impl Pact {
    pub fn attempt(&self) -> Attempt {
        self.to_current().attempt()
    }
}

impl Posting {
    /// The transaction that the change ends and its outcome, if the change makes a retry record.
    pub fn record(&self) -> Option<(TransactionId, &Arc<Outcome>)> {
        let Some(Pact::Decided(decided)) = &self.pact else { return None };
        decided.has_writes.then_some((decided.attempt.id, &decided.outcome))
    }
}
