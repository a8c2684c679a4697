//! The calls that are out on one TM's stream, as plain data.
//!
//! A call's tag is its place in a table. The place is kept until its caller has left and the TM has answered
//! or the stream has closed, so a late answer can never reach another call.

use std::mem::{replace, take};
use std::task::{Poll, Waker};
use std::time::Duration;

use dadtkv_proto::wire::{self, CALLS_MESSAGE_BYTES};
use slab::Slab;
use tokio::time::Instant;

use crate::Trouble;
use crate::heard::{Heard, Tagged};
use crate::span::Span;

#[derive(Debug, Default)]
pub(crate) struct Calls {
    places: Slab<Place>,
    /// The calls that the connection has yet to take, as one message.
    outbox: Vec<u8>,
    /// The size of the message before, which the next is likely to have too.
    taken_bytes: usize,
}

#[derive(Debug)]
struct Place {
    is_answer_due: bool,
    caller: Caller,
}

#[derive(Debug)]
enum Caller {
    Waiting { waker: Waker, span: Span },
    Told(Result<Heard, Trouble>),
    Gone,
}

impl Caller {
    /// Tells a caller that still waits, and gives what wakes it.
    fn tell(&mut self, result: Result<Heard, Trouble>) -> Option<Waker> {
        match replace(self, Caller::Gone) {
            Caller::Waiting { waker, .. } => {
                *self = Caller::Told(result);
                Some(waker)
            }
            other => {
                *self = other;
                None
            }
        }
    }
}

impl Calls {
    /// Puts a call in the outbox and gives its tag, unless the outbox is full.
    pub(crate) fn add(&mut self, request: &wire::Request<'_>, span: Span, waker: &Waker) -> Option<usize> {
        if self.outbox.len() + request.call_bytes() > CALLS_MESSAGE_BYTES {
            return None;
        }
        if self.outbox.is_empty() {
            self.outbox.reserve(self.taken_bytes.max(request.call_bytes()));
        }
        let caller = Caller::Waiting { waker: waker.clone(), span };
        let tag = self.places.insert(Place { is_answer_due: true, caller });
        request.write_call(tag as u64, &mut self.outbox);
        Some(tag)
    }

    pub(crate) fn take_message(&mut self) -> Option<Vec<u8>> {
        (!self.outbox.is_empty()).then(|| {
            self.taken_bytes = self.outbox.len();
            take(&mut self.outbox)
        })
    }

    /// Polls for the answer to a call. Once the result is ready, the caller has given up its place.
    pub(crate) fn poll(&mut self, tag: usize, latest: &Waker) -> Poll<Result<Heard, Trouble>> {
        if let Caller::Waiting { waker, .. } = &mut self.places[tag].caller {
            waker.clone_from(latest);
            return Poll::Pending;
        }
        Poll::Ready(self.leave(tag).expect("a caller leaves once"))
    }

    /// Lets a caller go, with what it has been told.
    pub(crate) fn leave(&mut self, tag: usize) -> Option<Result<Heard, Trouble>> {
        let caller = match &mut self.places[tag] {
            Place { is_answer_due: true, caller } => replace(caller, Caller::Gone),
            _ => self.places.remove(tag).caller,
        };
        if let Caller::Told(result) = caller { Some(result) } else { None }
    }

    /// Takes the TM's answer. One that is not due shows that the stream cannot be trusted.
    pub(crate) fn answer(&mut self, (tag, heard): Tagged, woken: &mut Vec<Waker>) -> Result<(), Trouble> {
        let tag = usize::try_from(tag).unwrap_or(usize::MAX);
        let place = self.places.get_mut(tag).filter(|place| place.is_answer_due);
        let place =
            place.ok_or_else(|| Trouble::Broken("it answered a call that was not made".to_owned()))?;
        place.is_answer_due = false;
        match place.caller {
            Caller::Gone => drop(self.places.remove(tag)),
            _ => woken.extend(place.caller.tell(heard)),
        }
        Ok(())
    }

    /// Gives the calls that wait this much more time.
    pub(crate) fn postpone(&mut self, by: Duration) {
        for (_, place) in &mut self.places {
            if let Caller::Waiting { span, .. } = &mut place.caller {
                *span = span.postponed(by);
            }
        }
    }

    /// Fails the calls whose time is up, and gives the earliest deadline of those that wait on.
    pub(crate) fn expire(&mut self, now: Instant, woken: &mut Vec<Waker>) -> Option<Instant> {
        let deadlines = self.places.iter_mut().filter_map(|(_, Place { caller, .. })| match *caller {
            Caller::Waiting { span, .. } if span.deadline > now => Some(span.deadline),
            _ => {
                woken.extend(caller.tell(Err(Trouble::Silent)));
                None
            }
        });
        deadlines.min()
    }

    /// Fails every call, and forgets those that have not left: no answer will come any more.
    pub(crate) fn fail(&mut self, trouble: &Trouble, woken: &mut Vec<Waker>) {
        (self.outbox, self.taken_bytes) = (Vec::new(), 0);
        self.places.retain(|_, place| {
            place.is_answer_due = false;
            woken.extend(place.caller.tell(Err(trouble.clone())));
            !matches!(place.caller, Caller::Gone)
        });
        self.places.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Transaction, TransactionId};

    fn add(calls: &mut Calls, deadline: Instant) -> Option<usize> {
        let transaction = Transaction::new().write("k", vec![0; 1000]);
        let span = Span { start: deadline, deadline, limit: deadline };
        calls.add(&wire::Request::new(TransactionId::default(), &transaction), span, Waker::noop())
    }

    fn refuse(calls: &mut Calls, tag: usize) -> Result<(), Trouble> {
        calls.answer((tag as u64, Err(Trouble::Broken(tag.to_string()))), &mut Vec::new())
    }

    #[test]
    fn a_late_answer_frees_its_place_and_reaches_no_other_call() {
        let (mut calls, now) = (Calls::default(), Instant::now());
        let later = now + Duration::from_secs(1);
        let [late, dropped] = [now, later].map(|deadline| add(&mut calls, deadline).unwrap());
        assert_eq!(calls.expire(now, &mut Vec::new()), Some(later));
        assert_eq!(calls.poll(late, Waker::noop()), Poll::Ready(Err(Trouble::Silent)));
        assert_eq!(calls.leave(dropped), None);

        let next = add(&mut calls, later).unwrap();
        assert_eq!([late, dropped].map(|tag| refuse(&mut calls, tag)), [Ok(()), Ok(())]);
        assert_eq!(calls.poll(next, Waker::noop()), Poll::Pending);
        assert_eq!(refuse(&mut calls, next), Ok(()));
        assert!(refuse(&mut calls, next).is_err());
        assert_eq!(calls.poll(next, Waker::noop()), Poll::Ready(Err(Trouble::Broken(next.to_string()))));
        assert!(calls.places.is_empty());
    }

    #[test]
    fn the_outbox_is_one_message_and_a_failure_leaves_nothing_behind() {
        let mut calls = Calls::default();
        let tags = Vec::from_iter(std::iter::from_fn(|| add(&mut calls, Instant::now())));
        assert!((CALLS_MESSAGE_BYTES - 2000..=CALLS_MESSAGE_BYTES).contains(&calls.outbox.len()));
        calls.leave(tags[0]);
        let mut woken = Vec::new();
        calls.fail(&Trouble::Silent, &mut woken);
        assert_eq!(woken.len(), tags.len() - 1);
        assert!(tags[1..].iter().all(|&tag| calls.leave(tag) == Some(Err(Trouble::Silent))));
        assert!(calls.places.is_empty() && calls.take_message().is_none());
    }
}
