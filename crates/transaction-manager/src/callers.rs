//! The way back from the driver to whoever made a call.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::time::Duration;

use dadtkv_core::TransactionId;
use dadtkv_core::tm::output::Answer;
use dadtkv_core::tm::{Ticket, Unavailable};
use dadtkv_proto::{Reply, v1, wire};
use dadtkv_transport::Roster;
use slab::Slab;
use tokio::sync::{oneshot, watch};

use crate::budget::{Account, Resource, Room};
use crate::lock;
use crate::results::Delivery;

/// The low bits of a ticket are its caller's place. The gate lets in far fewer calls than they can count.
const PLACE_BITS: u32 = 24;

pub(crate) enum Caller {
    /// The larger variant is boxed, since every waiting call of a stream takes a place of this size.
    Single(Box<SingleCaller>),
    Streamed(Arc<Outbox>, Label),
}

/// A single call. Its rooms go with it, because a transaction stays in the state machine when its client hangs up.
pub(crate) struct SingleCaller {
    pub(crate) answer: oneshot::Sender<(Delivery, Room)>,
    /// The call's bytes, which go back with the answer.
    pub(crate) call: Room,
    /// The transaction's place in the state machine.
    pub(crate) _place: Room,
}

/// What goes with a call of a stream to the driver and back.
#[derive(Clone, Copy)]
pub(crate) struct Label {
    pub(crate) tag: u64,
    /// What the call counts for at the gate.
    pub(crate) size_bytes: usize,
    pub(crate) form: Form,
}

/// Which message answers a call.
#[derive(Clone, Copy)]
pub(crate) enum Form {
    Transact,
    Execute,
    /// An `ExecuteResponse` if the transaction has ended, and a `TransactResponse` otherwise.
    ExecuteIfEnded,
}

/// The callers that wait for the state machine.
#[derive(Default)]
pub(crate) struct Callers {
    waiting: Slab<(Ticket, Waiting)>,
    /// The high bits of a ticket, which tell it from those that had its place before.
    admitted: u64,
}

pub(crate) struct Waiting {
    pub(crate) caller: Caller,
    pub(crate) id: TransactionId,
    pub(crate) came_at: Duration,
}

impl Caller {
    pub(crate) fn answer(self, deliver: impl FnOnce(&Arc<Account>) -> Delivery) {
        match self {
            Caller::Single(caller) => {
                let delivery = deliver(caller.call.account());
                // The client may have hung up.
                drop(caller.answer.send((delivery, caller.call)));
            }
            Caller::Streamed(outbox, label) => outbox.push(label, deliver(&outbox.account)),
        }
    }
}

impl Callers {
    pub(crate) fn admit(&mut self, caller: Caller, id: TransactionId, came_at: Duration) -> Ticket {
        let place = self.waiting.vacant_key() as u64;
        assert!(place < 1 << PLACE_BITS, "the calls in flight are bounded");
        self.admitted += 1;
        let ticket = Ticket(self.admitted << PLACE_BITS | place);
        self.waiting.insert((ticket, Waiting { caller, id, came_at }));
        ticket
    }

    /// Takes the caller that is to get the answer for `ticket`.
    pub(crate) fn take(&mut self, ticket: Ticket) -> Waiting {
        let place = (ticket.0 % (1 << PLACE_BITS)) as usize;
        let waiting = self.waiting.try_remove(place).filter(|(admitted, ..)| *admitted == ticket);
        waiting.expect("a ticket is answered once").1
    }
}

/// The answers that a stream has yet to take, and the room of its calls. It outlasts the stream for as long as
/// any of those is with the driver.
pub(crate) struct Outbox {
    account: Arc<Account>,
    contents: Mutex<Contents>,
}

struct Contents {
    answers: VecDeque<(Label, Delivery)>,
    /// The stream's waker. The first answer takes it, so the stream is woken once for all that a turn of the driver
    /// gives.
    stream: Option<Waker>,
    /// The bytes of the calls whose answers are not yet encoded.
    calls: Room,
    /// The calls that the driver has yet to answer.
    transactions: Room,
}

impl Outbox {
    pub(crate) fn new(account: Arc<Account>) -> Self {
        let (calls, transactions) = (account.room(Resource::CallBytes), account.room(Resource::Transactions));
        let contents = Mutex::new(Contents { answers: VecDeque::new(), stream: None, calls, transactions });
        Outbox { account, contents }
    }

    fn push(&self, label: Label, delivery: Delivery) {
        let mut contents = lock(&self.contents);
        contents.transactions.release(1);
        contents.answers.push_back((label, delivery));
        if let Some(stream) = contents.stream.take() {
            drop(contents);
            stream.wake();
        }
    }

    /// Moves the answers to the end of `taken`, and has the next one wake `stream`.
    pub(crate) fn take(&self, taken: &mut VecDeque<(Label, Delivery)>, stream: &Waker) {
        let mut contents = lock(&self.contents);
        taken.append(&mut contents.answers);
        if !contents.stream.as_ref().is_some_and(|known| known.will_wake(stream)) {
            contents.stream = Some(stream.clone());
        }
    }

    /// Takes room for `count` calls of `size_bytes` in all, if the client may have that much.
    pub(crate) fn try_admit(&self, count: usize, size_bytes: usize) -> bool {
        let mut contents = lock(&self.contents);
        if !contents.calls.try_grow(size_bytes) {
            return false;
        }
        let is_admitted = contents.transactions.try_grow(count);
        if !is_admitted {
            contents.calls.release(size_bytes);
        }
        is_admitted
    }

    pub(crate) fn release(&self, size_bytes: usize) {
        lock(&self.contents).calls.release(size_bytes);
    }
}

impl Delivery {
    /// Lends what the client is told.
    pub(crate) fn respond<T>(
        &self,
        rosters: &watch::Receiver<Roster>,
        form: Form,
        take: impl FnOnce(wire::Response<'_>) -> T,
    ) -> T {
        self.read(|answer| {
            let response = match self {
                Delivery::BadStamp(refused) => refused.1.clone().into(),
                _ => response_to(answer, rosters),
            };
            take(match (form, answer) {
                (Form::Execute | Form::ExecuteIfEnded, Answer::Ended(ended)) => {
                    response.executed(Some(ended))
                }
                (Form::Execute, _) => response.executed(None),
                _ => response,
            })
        })
    }
}

fn response_to<'a>(answer: &'a Answer, rosters: &watch::Receiver<Roster>) -> wire::Response<'a> {
    match *answer {
        Answer::Ended(ref outcome) | Answer::Scanned(ref outcome, _) | Answer::Pinned(ref outcome, _) => {
            (&outcome.outcome).into()
        }
        Answer::Unavailable { cause, ref unreachable } => {
            let roster = rosters.borrow();
            let is_elsewhere = matches!(cause, Unavailable::NoPartition | Unavailable::Undecided);
            let partition = unreachable.first().and_then(|&tm| roster.get(tm)?.partition.clone());
            let partition = partition.filter(|_| is_elsewhere);
            let unreachable = unreachable.iter().map(|&server| roster.name(server).to_owned()).collect();
            Reply::Unavailable { cause: Some(cause), unreachable, partition }.into()
        }
        Answer::BadStamp { expired, good_stamp_ns, clock_ns } => {
            Reply::BadStamp(v1::BadStamp { expired, good_stamp_ns, clock_ns }).into()
        }
        ref answer => unreachable!("the server cannot tell a client {answer:?}"),
    }
}
