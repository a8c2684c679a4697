//! The way back from the driver to whoever made a call.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Waker;

use dadtkv_core::tm::{Answer, Ticket};
use dadtkv_proto::{Reply, v1, wire};
use dadtkv_transport::Roster;
use slab::Slab;
use tokio::sync::oneshot;

use crate::gate::Room;

/// The low bits of a ticket are its caller's place. The gate lets in far fewer calls than they can count.
const PLACE_BITS: u32 = 24;

pub(crate) enum Caller {
    Single(oneshot::Sender<Answer>),
    Streamed(Arc<Outbox>, Label),
}

/// What goes with a call of a stream to the driver and back.
#[derive(Clone, Copy)]
pub(crate) struct Label {
    pub(crate) tag: u64,
    /// What the call counts for at the gate.
    pub(crate) size_bytes: usize,
}

/// The callers that wait for the state machine.
#[derive(Default)]
pub(crate) struct Callers {
    waiting: Slab<(Ticket, Caller)>,
    /// The high bits of a ticket, which tell it from those that had its place before.
    admitted: u64,
}

impl Callers {
    pub(crate) fn admit(&mut self, caller: Caller) -> Ticket {
        let place = self.waiting.vacant_key() as u64;
        assert!(place < 1 << PLACE_BITS, "the calls in flight are bounded");
        self.admitted += 1;
        let ticket = Ticket(self.admitted << PLACE_BITS | place);
        self.waiting.insert((ticket, caller));
        ticket
    }

    pub(crate) fn answer(&mut self, ticket: Ticket, answer: Answer) {
        let place = (ticket.0 % (1 << PLACE_BITS)) as usize;
        let waiting = self.waiting.try_remove(place).filter(|(admitted, _)| *admitted == ticket);
        match waiting.expect("a ticket is answered once").1 {
            // The client may have hung up.
            Caller::Single(caller) => drop(caller.send(answer)),
            Caller::Streamed(outbox, label) => outbox.push(label, answer),
        }
    }
}

/// The answers that a stream has yet to take, and the room of its calls. It outlasts the stream for as long as
/// any of those is with the driver.
#[derive(Default)]
pub(crate) struct Outbox(Mutex<Contents>);

#[derive(Default)]
struct Contents {
    answers: VecDeque<(Label, Answer)>,
    /// The first answer takes it, so the stream is woken once for all that a turn of the driver gives.
    stream: Option<Waker>,
    room: Option<Room>,
}

impl Outbox {
    fn lock(&self) -> MutexGuard<'_, Contents> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn push(&self, label: Label, answer: Answer) {
        let mut contents = self.lock();
        contents.answers.push_back((label, answer));
        if let Some(stream) = contents.stream.take() {
            drop(contents);
            stream.wake();
        }
    }

    /// Moves the answers to the end of `taken`, and has the next one wake `stream`.
    pub(crate) fn take(&self, taken: &mut VecDeque<(Label, Answer)>, stream: &Waker) {
        let mut contents = self.lock();
        taken.append(&mut contents.answers);
        if !contents.stream.as_ref().is_some_and(|known| known.will_wake(stream)) {
            contents.stream = Some(stream.clone());
        }
    }

    pub(crate) fn hold(&self, more: Room) {
        match &mut self.lock().room {
            Some(room) => room.merge(more),
            none => *none = Some(more),
        }
    }

    pub(crate) fn release(&self, size_bytes: usize) {
        drop(self.lock().room.as_mut().and_then(|room| room.split(size_bytes)));
    }
}

/// What a client is told of `answer`.
pub(crate) fn response_to<'a>(answer: &'a Answer, roster: &Roster) -> wire::Response<'a> {
    match *answer {
        Answer::Ended(ref outcome) | Answer::Scanned(ref outcome, _) => outcome.as_ref().into(),
        Answer::Unavailable { cause, ref unreachable } => {
            let unreachable = unreachable.iter().map(|&server| roster.name(server).to_owned()).collect();
            Reply::Unavailable { cause: Some(cause), unreachable }.into()
        }
        Answer::BadStamp { expired, good_stamp_ns, clock_ns } => {
            Reply::BadStamp(v1::BadStamp { expired, good_stamp_ns, clock_ns }).into()
        }
    }
}
