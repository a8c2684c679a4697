//! What waits to be sent on one stream.
//!
//! Parcels leave in the order in which they came, so none that was admitted is starved. The queue holds
//! [`QUEUE_BYTES`], plus one parcel that did not fit. A large parcel is therefore admitted even when the
//! queue is never empty, and does not shut out the small ones that follow it.
//!
//! Urgent parcels have a small queue of their own, which goes first. A large parcel leaves in fragments, so that an
//! urgent one need not wait for all of it.
//!
//! Link faults act here, since all that a server sends passes a queue. A late parcel waits in its place,
//! and so counts against the same bound.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use dadtkv_core::limits::MESSAGE_BYTES;
use dadtkv_proto::peer::{Frame, Parcel};
use futures_util::{Stream, stream};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use crate::fragments::Fragments;
use crate::impairment::{Fate, Impairment};
use crate::limits::{
    BATCH_BYTES, DELAY_RECHECK, FRAGMENT_BYTES, PARCEL_OVERHEAD_BYTES, QUEUE_BYTES, URGENT_BYTES,
};
use crate::{CallError, lock};

pub(crate) struct Queue {
    state: Mutex<State>,
    changed: Notify,
    impairment: Impairment,
    sent: metrics::Counter,
}

/// Whether a parcel may overtake others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Priority {
    Urgent,
    Ordinary,
}

/// A parcel's place in its queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(u64);

#[derive(Default)]
struct State {
    urgent: Lane,
    ordinary: Lane,
    /// The rest of the ordinary parcel that has begun to leave.
    leaving: Option<Fragments>,
    may_fragment: bool,
    /// Whether the next frame is kept for a large parcel that cannot go in fragments.
    is_turn_of_ordinary: bool,
    next: Ticket,
    closed: bool,
}

/// The parcels of one priority.
#[derive(Default)]
struct Lane {
    parcels: BTreeMap<Ticket, Waiting>,
    /// The cost of all parcels but the overflow.
    bytes: usize,
    overflow: Option<Ticket>,
}

struct Waiting {
    parcel: Parcel,
    /// When the parcel was queued, if a link fault delays it.
    late_since: Option<Instant>,
}

/// What a queue has for its connection.
enum Next {
    Batch(Vec<Parcel>),
    DueIn(Duration),
    Empty,
    Closed,
}

/// The bytes that a parcel counts for against a bound.
pub(crate) fn cost(parcel: &Parcel) -> usize {
    parcel.payload.len() + PARCEL_OVERHEAD_BYTES
}

impl Queue {
    pub(crate) fn new(impairment: Impairment) -> Self {
        let sent = metrics::counter!("dadtkv_peer_messages_total");
        Self { state: Mutex::default(), changed: Notify::new(), impairment, sent }
    }

    /// Declares that the peer can join fragments. Release 0.1.0 would take each for a message.
    pub(crate) fn allow_fragments(&self) {
        lock(&self.state).may_fragment = true;
    }

    pub(crate) fn push(&self, parcel: Parcel) -> Result<Ticket, CallError> {
        self.push_as(Priority::Ordinary, parcel)
    }

    pub(crate) fn push_as(&self, priority: Priority, parcel: Parcel) -> Result<Ticket, CallError> {
        if parcel.payload.len() > MESSAGE_BYTES {
            return Err(CallError::TooLarge);
        }
        let fate = self.impairment.draw_fate();
        let mut state = lock(&self.state);
        let ticket = state.next;
        state.next.0 += 1;
        if state.closed {
            return Err(CallError::LinkDown);
        } else if fate == Fate::Lost {
            return Ok(ticket);
        }
        let is_urgent = priority == Priority::Urgent && state.urgent.bytes + cost(&parcel) <= URGENT_BYTES;
        let lane = if is_urgent { &mut state.urgent } else { &mut state.ordinary };
        lane.insert(ticket, Waiting { parcel, late_since: (fate == Fate::Late).then(Instant::now) })?;
        drop(state);
        self.sent.increment(1);
        self.changed.notify_one();
        Ok(ticket)
    }

    /// Takes a parcel back, unless it has left.
    pub(crate) fn withdraw(&self, ticket: Ticket) {
        let mut state = lock(&self.state);
        state.urgent.remove(ticket);
        state.ordinary.remove(ticket);
    }

    /// Drops what waits, refuses what comes later, and ends the stream of frames.
    pub(crate) fn close(&self) {
        *lock(&self.state) = State { closed: true, ..State::default() };
        self.changed.notify_one();
    }

    /// Yields whatever is ready whenever the connection can take more. A queue has one such stream.
    pub(crate) fn frames(self: Arc<Self>) -> impl Stream<Item = Frame> {
        stream::unfold(self, |queue| async {
            loop {
                let next = lock(&queue.state).take_batch(&queue.impairment);
                match next {
                    Next::Batch(parcels) => return Some((Frame { parcels }, queue)),
                    Next::DueIn(wait) => sleep(wait.min(DELAY_RECHECK)).await,
                    Next::Empty => queue.changed.notified().await,
                    Next::Closed => return None,
                }
            }
        })
    }
}

impl State {
    fn take_batch(&mut self, impairment: &Impairment) -> Next {
        let mut batch = Vec::new();
        let takes_urgent = !std::mem::take(&mut self.is_turn_of_ordinary);
        while takes_urgent && self.urgent.due_in(impairment) == Some(Duration::ZERO) {
            batch.extend(self.urgent.pop_first());
        }
        let mut bytes = 0;
        while self.leaving.is_none() && self.ordinary.due_in(impairment) == Some(Duration::ZERO) {
            let (_, first) = self.ordinary.parcels.first_key_value().expect("a parcel is due");
            let (is_large, is_first) = (first.parcel.payload.len() > FRAGMENT_BYTES, bytes == 0);
            bytes += cost(&first.parcel);
            if is_large && self.may_fragment {
                self.leaving = self.ordinary.pop_first().map(Fragments::of);
            } else if bytes <= BATCH_BYTES || batch.is_empty() {
                batch.extend(self.ordinary.pop_first());
            } else {
                // Urgent parcels would otherwise keep a parcel that must travel alone waiting for ever.
                self.is_turn_of_ordinary = is_first;
                break;
            }
        }
        if let Some(fragments) = self.leaving.take() {
            let fragment;
            (fragment, self.leaving) = fragments.split_first();
            batch.push(fragment);
        }
        if !batch.is_empty() {
            return Next::Batch(batch);
        }
        match [&self.urgent, &self.ordinary].into_iter().filter_map(|lane| lane.due_in(impairment)).min() {
            Some(wait) => Next::DueIn(wait),
            None if self.closed => Next::Closed,
            None => Next::Empty,
        }
    }
}

impl Lane {
    fn insert(&mut self, ticket: Ticket, waiting: Waiting) -> Result<(), CallError> {
        if self.bytes + cost(&waiting.parcel) <= QUEUE_BYTES {
            self.bytes += cost(&waiting.parcel);
        } else if self.overflow.is_none() {
            self.overflow = Some(ticket);
        } else {
            return Err(CallError::QueueFull);
        }
        self.parcels.insert(ticket, waiting);
        Ok(())
    }

    /// How long the first parcel has yet to wait, if there is one.
    fn due_in(&self, impairment: &Impairment) -> Option<Duration> {
        let (_, Waiting { late_since, .. }) = self.parcels.first_key_value()?;
        Some(late_since.map_or(Duration::ZERO, |since| impairment.delay().saturating_sub(since.elapsed())))
    }

    fn pop_first(&mut self) -> Option<Parcel> {
        self.remove(*self.parcels.first_key_value()?.0)
    }

    fn remove(&mut self, ticket: Ticket) -> Option<Parcel> {
        let parcel = self.parcels.remove(&ticket)?.parcel;
        if self.overflow.take_if(|overflow| *overflow == ticket).is_none() {
            self.bytes -= cost(&parcel);
        }
        Some(parcel)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parcel(bytes: usize) -> Parcel {
        Parcel { payload: vec![0; bytes].into(), ..Parcel::default() }
    }

    fn take_sizes(queue: &Queue) -> Vec<usize> {
        let Next::Batch(batch) = lock(&queue.state).take_batch(&queue.impairment) else { return Vec::new() };
        batch.iter().map(|parcel| parcel.payload.len()).collect()
    }

    #[test]
    fn a_large_parcel_keeps_its_place_among_small_ones_and_travels_alone() {
        let queue = Queue::new(Impairment::none());
        for bytes in [1, 2, MESSAGE_BYTES, 3, 4] {
            queue.push(parcel(bytes)).unwrap();
        }
        assert_eq!(queue.push(parcel(MESSAGE_BYTES)), Err(CallError::QueueFull));
        assert_eq!(take_sizes(&queue), [1, 2]);
        assert_eq!(take_sizes(&queue), [MESSAGE_BYTES]);
        assert_eq!(take_sizes(&queue), [3, 4]);
        assert!(queue.push(parcel(MESSAGE_BYTES)).is_ok());
    }

    #[test]
    fn urgent_parcels_go_between_the_fragments_of_a_large_one() {
        let queue = Queue::new(Impairment::none());
        queue.allow_fragments();
        for bytes in [1, 2 * FRAGMENT_BYTES + 2, 3] {
            queue.push(parcel(bytes)).unwrap();
        }
        assert_eq!(take_sizes(&queue), [1, FRAGMENT_BYTES]);
        queue.push_as(Priority::Urgent, parcel(4)).unwrap();
        assert_eq!(take_sizes(&queue), [4, FRAGMENT_BYTES]);
        assert_eq!(take_sizes(&queue), [2]);
        assert_eq!(take_sizes(&queue), [3]);
    }

    #[test]
    fn urgent_parcels_pass_a_full_queue_and_do_not_starve_it() {
        let queue = Queue::new(Impairment::none());
        for bytes in [QUEUE_BYTES - PARCEL_OVERHEAD_BYTES, 1] {
            queue.push(parcel(bytes)).unwrap();
        }
        for sizes in [vec![2], vec![QUEUE_BYTES - PARCEL_OVERHEAD_BYTES], vec![2, 2, 1]] {
            queue.push_as(Priority::Urgent, parcel(2)).unwrap();
            assert_eq!(take_sizes(&queue), sizes);
        }
    }

    #[test]
    fn empty_parcels_are_bounded_too() {
        let queue = Queue::new(Impairment::none());
        let admitted = (0..QUEUE_BYTES).take_while(|_| queue.push(parcel(0)).is_ok()).count();
        assert_eq!(admitted, QUEUE_BYTES / PARCEL_OVERHEAD_BYTES + 1);
    }
}
