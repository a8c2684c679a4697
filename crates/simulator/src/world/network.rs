//! What travels between the nodes, and what becomes of it on the way.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Debug;
use std::time::Duration;

use dadtkv_core::lease::format::{Call, Command, Report};
use dadtkv_core::level::{self, Level, Levels, Versioned};
use dadtkv_core::tm::format::{PeerAnswer, PeerCall, PeerMessage};
use dadtkv_core::tm::output::Answer;
use dadtkv_core::watch::{Reply, Request};
use dadtkv_core::{LmId, LogId, ServerId, TmId, Transaction, TransactionId};

/// Names one attempt of one client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CallId {
    /// The client.
    pub client: usize,
    /// Which of the client's attempts this is.
    pub attempt: u64,
}

#[derive(Clone, Debug)]
pub(crate) enum Packet {
    Peer { from: TmId, to: TmId, message: PeerMessage },
    Call { from: TmId, to: LmId, call: Call },
    Report { from: LmId, to: TmId, report: Report },
    Forward { from: LmId, to: LmId, commands: Vec<Command> },
    Announcement { from: ServerId, to: ServerId, levels: Levels },
    Request { from: CallId, to: TmId, id: TransactionId, transaction: Transaction },
    Reply { from: TmId, to: CallId, answer: Answer },
    Watch { from: CallId, to: TmId, request: Request },
    Changes { from: TmId, to: CallId, reply: Reply },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Node {
    Server(ServerId),
    Client(usize),
}

impl Packet {
    /// Checks that what the packet carries has a form at `level`, from which it reads back as it was.
    pub(crate) fn check_encoding(&self, level: Level) {
        fn check<T: Versioned + Debug + PartialEq>(payload: &T, level: Level) {
            let decoded = level::decode::<T>(&level::encode(payload, level));
            assert_eq!(decoded.as_ref().map(|(it, level)| (it, *level)), Ok((payload, level)));
        }
        match self {
            Packet::Peer { message, .. } => check(message, level),
            Packet::Call { call, .. } => check(call, level),
            Packet::Report { report, .. } => check(report, level),
            Packet::Forward { commands, .. } => check(commands, level),
            Packet::Announcement { .. } | Packet::Request { .. } | Packet::Reply { .. } => {}
            Packet::Watch { .. } | Packet::Changes { .. } => {}
        }
    }

    /// Whether the packet would tell the writer of `log` that this log is fenced.
    pub(crate) fn reveals_fence(&self, log: LogId) -> bool {
        match self {
            Packet::Peer { message: PeerMessage::Call(PeerCall::Fence { log: fenced, .. }), .. } => {
                *fenced == log
            }
            Packet::Peer {
                message:
                    PeerMessage::Answer(
                        PeerAnswer::Pong { fenced: generation, .. } | PeerAnswer::Refused { generation, .. },
                    ),
                ..
            } => *generation >= log.generation,
            Packet::Report { report, .. } => report.view.as_ref().is_some_and(|it| it.is_sealed(log)),
            _ => false,
        }
    }

    /// The packet's sender and its receiver.
    pub(crate) fn ends(&self) -> (Node, Node) {
        let (tm, lm) = (|tm| Node::Server(ServerId::Tm(tm)), |lm| Node::Server(ServerId::Lm(lm)));
        match *self {
            Packet::Peer { from, to, .. } => (tm(from), tm(to)),
            Packet::Call { from, to, .. } => (tm(from), lm(to)),
            Packet::Report { from, to, .. } => (lm(from), tm(to)),
            Packet::Forward { from, to, .. } => (lm(from), lm(to)),
            Packet::Announcement { from, to, .. } => (Node::Server(from), Node::Server(to)),
            Packet::Request { from, to, .. } | Packet::Watch { from, to, .. } => {
                (Node::Client(from.client), tm(to))
            }
            Packet::Reply { from, to, .. } | Packet::Changes { from, to, .. } => {
                (tm(from), Node::Client(to.client))
            }
        }
    }
}

/// The state of one direction between two servers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Link {
    /// Messages pass.
    #[default]
    Open,
    /// Messages are lost.
    Cut,
    /// Messages wait, and arrive once the link is open again.
    Held,
}

/// How all links and disks behave.
#[derive(Clone, Debug, PartialEq)]
pub struct NetworkModel {
    /// The shortest and the longest ordinary delay of a message.
    pub latency: (Duration, Duration),
    /// The shortest and the longest time of a flush.
    pub flush_time: (Duration, Duration),
    /// The chance that a message is lost.
    pub loss: f64,
    /// The chance that a message arrives twice.
    pub repetition: f64,
    /// The chance that a message, or its repeat, is up to several seconds late.
    pub lateness: f64,
    /// Whether messages overtake each other.
    pub reorders: bool,
    /// The chance that a message which would tell a writer of its fence is lost. Writers that carry on
    /// unaware are what fencing is for, and they would be rare otherwise.
    pub secrecy: f64,
}

impl Default for NetworkModel {
    /// Nothing is lost, and everything takes a millisecond.
    fn default() -> Self {
        let millisecond = (Duration::from_millis(1), Duration::from_millis(1));
        NetworkModel {
            latency: millisecond,
            flush_time: millisecond,
            loss: 0.0,
            repetition: 0.0,
            lateness: 0.0,
            reorders: false,
            secrecy: 0.0,
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Route {
    pub(crate) link: Link,
    pub(crate) held: Vec<Packet>,
    /// When the last message that keeps its place in line arrives.
    pub(crate) busy_until: Duration,
    /// The chance that a scenario's link fault loses a message.
    pub(crate) loss: f64,
    /// How long a scenario's link fault keeps a message at its sender.
    pub(crate) delay: Duration,
    /// The messages that wait out that delay, each with the time when it ends.
    pub(crate) delayed: VecDeque<(Duration, Packet)>,
}

pub(crate) type Routes = BTreeMap<(Node, Node), Route>;
