//! What waits to be sent on one stream.
//!
//! Parcels leave in the order in which they came, so none that was admitted is starved. The queue holds
//! [`QUEUE_BYTES`], plus one parcel that did not fit. A large parcel is therefore admitted even when the
//! queue is never empty, and does not shut out the small ones that follow it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use dadtkv_core::limits::MESSAGE_BYTES;
use dadtkv_proto::peer::{Frame, Parcel};
use futures_util::{Stream, stream};
use tokio::sync::Notify;

use crate::limits::{BATCH_BYTES, PARCEL_OVERHEAD_BYTES, QUEUE_BYTES};
use crate::{CallError, lock};

#[derive(Default)]
pub(crate) struct Queue {
    state: Mutex<State>,
    changed: Notify,
}

/// A parcel's place in its queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(u64);

#[derive(Default)]
struct State {
    parcels: BTreeMap<Ticket, Parcel>,
    next: Ticket,
    /// The cost of all parcels but the overflow.
    bytes: usize,
    overflow: Option<Ticket>,
    closed: bool,
}

/// The bytes that a parcel counts for against a bound.
pub(crate) fn cost(parcel: &Parcel) -> usize {
    parcel.payload.len() + PARCEL_OVERHEAD_BYTES
}

impl Queue {
    pub(crate) fn push(&self, parcel: Parcel) -> Result<Ticket, CallError> {
        if parcel.payload.len() > MESSAGE_BYTES {
            return Err(CallError::TooLarge);
        }
        let mut state = lock(&self.state);
        let ticket = state.next;
        if state.closed {
            return Err(CallError::LinkDown);
        } else if state.bytes + cost(&parcel) <= QUEUE_BYTES {
            state.bytes += cost(&parcel);
        } else if state.overflow.is_none() {
            state.overflow = Some(ticket);
        } else {
            return Err(CallError::QueueFull);
        }
        state.next.0 += 1;
        state.parcels.insert(ticket, parcel);
        drop(state);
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
                let parcels = lock(&queue.state).take_batch()?;
                if !parcels.is_empty() {
                    return Some((Frame { parcels }, queue));
                }
                queue.changed.notified().await;
            }
        })
    }
}

impl State {
    /// `None` once closed.
    fn take_batch(&mut self) -> Option<Vec<Parcel>> {
        let mut batch = Vec::new();
        let mut bytes = 0;
        while let Some((&ticket, parcel)) = self.parcels.first_key_value() {
            bytes += cost(parcel);
            if bytes > BATCH_BYTES && !batch.is_empty() {
                break;
            }
            batch.extend(self.remove(ticket));
        }
        (!self.closed).then_some(batch)
    }

    fn remove(&mut self, ticket: Ticket) -> Option<Parcel> {
        let parcel = self.parcels.remove(&ticket)?;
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
        lock(&queue.state).take_batch().unwrap().iter().map(|parcel| parcel.payload.len()).collect()
    }

    #[test]
    fn a_large_parcel_keeps_its_place_among_small_ones_and_travels_alone() {
        let queue = Queue::default();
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
        let queue = Queue::default();
        let admitted = (0..QUEUE_BYTES).take_while(|_| queue.push(parcel(0)).is_ok()).count();
        assert_eq!(admitted, QUEUE_BYTES / PARCEL_OVERHEAD_BYTES + 1);
    }
}
