//! The way back from the driver to whoever made a call.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::task::Waker;
use std::time::Duration;

use dadtkv_core::Outcome;
use dadtkv_core::tm::{Answer, Ticket, Unavailable};
use dadtkv_proto::{Reply, v1, wire};
use dadtkv_transport::Roster;
use slab::Slab;
use tokio::sync::{oneshot, watch};

use crate::gate::Room;
use crate::limits::{COPIES_BYTES, COPY_BYTES};
use crate::meters::Meters;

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
    /// Each caller, with its ticket and the time at which it came.
    waiting: Slab<(Ticket, Caller, Duration)>,
    /// The high bits of a ticket, which tell it from those that had its place before.
    admitted: u64,
}

/// The large outcomes that clients have yet to take. One that came from another partition is a copy of its own.
#[derive(Default)]
pub(crate) struct Copies(Vec<(Weak<Outcome>, usize)>);

impl Copies {
    /// Returns `answer` if there is room for it, and otherwise an answer that tells the client to retry.
    pub(crate) fn admit(&mut self, answer: Answer) -> Answer {
        let (Answer::Ended(outcome) | Answer::Pinned(outcome, _)) = &answer else { return answer };
        let Outcome::Committed { reads, .. } = &**outcome else { return answer };
        let size_bytes = reads.iter().flatten().map(|item| item.value.size_bytes()).sum();
        if size_bytes < COPY_BYTES {
            return answer;
        }
        self.0.retain(|(outcome, _)| outcome.strong_count() > 0);
        if self.0.iter().map(|(_, size_bytes)| size_bytes).sum::<usize>() >= COPIES_BYTES {
            return Answer::Unavailable { cause: Unavailable::Busy, unreachable: Vec::new() };
        }
        self.0.push((Arc::downgrade(outcome), size_bytes));
        answer
    }
}

impl Callers {
    pub(crate) fn admit(&mut self, caller: Caller, now: Duration) -> Ticket {
        let place = self.waiting.vacant_key() as u64;
        assert!(place < 1 << PLACE_BITS, "the calls in flight are bounded");
        self.admitted += 1;
        let ticket = Ticket(self.admitted << PLACE_BITS | place);
        self.waiting.insert((ticket, caller, now));
        ticket
    }

    pub(crate) fn answer(&mut self, ticket: Ticket, answer: Answer, now: Duration, meters: &mut Meters) {
        let place = (ticket.0 % (1 << PLACE_BITS)) as usize;
        let waiting = self.waiting.try_remove(place).filter(|(admitted, ..)| *admitted == ticket);
        let (_, caller, came_at) = waiting.expect("a ticket is answered once");
        meters.handle_answer(&answer, now - came_at);
        match caller {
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
    /// The stream's waker. The first answer takes it, so the stream is woken once for all that a turn of the driver
    /// gives.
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
pub(crate) fn response_to<'a>(answer: &'a Answer, rosters: &watch::Receiver<Roster>) -> wire::Response<'a> {
    match *answer {
        Answer::Ended(ref outcome) | Answer::Scanned(ref outcome, _) | Answer::Pinned(ref outcome, _) => {
            outcome.as_ref().into()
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
    }
}

#[cfg(test)]
mod tests {
    use dadtkv_core::{Item, Version};

    use super::*;

    #[test]
    fn copies_are_turned_away_until_earlier_ones_are_taken() {
        let item = Item {
            value: vec![0; COPIES_BYTES / 16].into(),
            version: Version(1),
            writer: Default::default(),
        };
        let outcome = Outcome::Committed { reads: vec![Some(item)], version: None, as_of: Version(1) };
        let mut copies = Copies::default();
        let mut admit = || {
            Some(copies.admit(Answer::Ended(outcome.clone().into())))
                .filter(|it| matches!(it, Answer::Ended(_)))
        };
        let mut untaken = Vec::from_iter(std::iter::from_fn(&mut admit).take(99));
        assert_eq!(untaken.len(), 16);
        untaken.pop();
        assert!(admit().is_some());
    }
}
