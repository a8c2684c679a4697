//! What waits to be sent on one stream.
//!
//! Parcels leave in the order in which they came, so none that was admitted is starved. The queue holds
//! [`QUEUE_BYTES`], plus one parcel that did not fit. A large parcel is therefore admitted even when the
//! queue is never empty, and does not shut out the small ones that follow it.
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

use crate::impairment::{Fate, Impairment};
use crate::limits::{BATCH_BYTES, DELAY_RECHECK, PARCEL_OVERHEAD_BYTES, QUEUE_BYTES};
use crate::{CallError, lock};

pub(crate) struct Queue {
    state: Mutex<State>,
    changed: Notify,
    impairment: Impairment,
    sent: metrics::Counter,
}

/// A parcel's place in its queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(u64);

#[derive(Default)]
struct State {
    parcels: BTreeMap<Ticket, Waiting>,
    next: Ticket,
    /// The cost of all parcels but the overflow.
    bytes: usize,
    overflow: Option<Ticket>,
    closed: bool,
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

    pub(crate) fn push(&self, parcel: Parcel) -> Result<Ticket, CallError> {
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
        } else if state.bytes + cost(&parcel) <= QUEUE_BYTES {
            state.bytes += cost(&parcel);
        } else if state.overflow.is_none() {
            state.overflow = Some(ticket);
        } else {
            return Err(CallError::QueueFull);
        }
        state.parcels.insert(ticket, Waiting { parcel, late_since: (fate == Fate::Late).then(Instant::now) });
        drop(state);
        self.sent.increment(1);
        self.changed.notify_one();
        Ok(ticket)
    }

    /// Takes a parcel back, unless it has left.
    pub(crate) fn withdraw(&self, ticket: Ticket) {
        lock(&self.state).remove(ticket);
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
        let mut otherwise = if self.closed { Next::Closed } else { Next::Empty };
        let mut batch = Vec::new();
        let mut bytes = 0;
        while let Some((&ticket, Waiting { parcel, late_since })) = self.parcels.first_key_value() {
            let wait = late_since.map(|since| impairment.delay().saturating_sub(since.elapsed()));
            if let Some(wait) = wait.filter(|wait| !wait.is_zero()) {
                otherwise = Next::DueIn(wait);
                break;
            }
            bytes += cost(parcel);
            if bytes > BATCH_BYTES && !batch.is_empty() {
                break;
            }
            batch.extend(self.remove(ticket));
        }
        if batch.is_empty() { otherwise } else { Next::Batch(batch) }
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
    fn empty_parcels_are_bounded_too() {
        let queue = Queue::new(Impairment::none());
        let admitted = (0..QUEUE_BYTES).take_while(|_| queue.push(parcel(0)).is_ok()).count();
        assert_eq!(admitted, QUEUE_BYTES / PARCEL_OVERHEAD_BYTES + 1);
    }
}
