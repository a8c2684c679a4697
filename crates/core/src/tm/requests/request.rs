//! A piece of work that waits for its answer, and who waits for it.

use std::time::Duration;

use crate::lease::Nonce;
use crate::tm::format::{CallNumber, Work};
use crate::tm::output::{Outbox, Ticket};
use crate::{Awaited, Event, TmId, Transaction};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Request {
    pub(crate) work: Work,
    pub(super) caller: Caller,
    pub(super) size_bytes: usize,
    /// Whether the router has yet to look at the request.
    pub(super) is_unrouted: bool,
    /// The room in the log that the request was promised when its turn came, if it is large and has had one.
    pub(super) room_bytes: Option<usize>,
    /// When the request first met an intent.
    pub(super) blocked_at: Option<Duration>,
    /// What a traced TM last said that the request waits for.
    pub(super) traced: Option<Awaited>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Caller {
    Client(Ticket),
    Tm(Sender, CallNumber),
}

/// One start of a TM that has sent calls, and how they came.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Sender {
    pub(crate) tm: TmId,
    pub(crate) nonce: Nonce,
    pub(crate) route: Route,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Route {
    /// A forward is meant for this very TM, as the holder of its keys.
    Forward,
    /// A remote call is meant for this partition, and comes to it as a client's call would.
    Remote,
}

impl Request {
    pub(crate) fn new(caller: Caller, work: Work) -> Self {
        Request {
            size_bytes: work.size_bytes(),
            work,
            caller,
            is_unrouted: true,
            room_bytes: None,
            blocked_at: None,
            traced: None,
        }
    }

    pub(crate) fn transaction(&self) -> &Transaction {
        &self.work.transaction
    }

    pub(crate) fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    pub(crate) fn has_had_turn(&self) -> bool {
        self.room_bytes.is_some()
    }

    /// The TM that forwarded the request, if one did.
    pub(crate) fn forwarded_by(&self) -> Option<TmId> {
        match self.caller {
            Caller::Tm(Sender { tm, route: Route::Forward, .. }, _) => Some(tm),
            _ => None,
        }
    }

    /// The TM at which the request came to the partition of `me`.
    pub(crate) fn source(&self, me: TmId) -> TmId {
        self.forwarded_by().unwrap_or(me)
    }

    /// How long ago the request first met an intent, if it has.
    pub(crate) fn blocked_for(&self, now: Duration) -> Option<Duration> {
        self.blocked_at.map(|at| now - at)
    }

    /// Reports that the request now waits `on` something else, if this TM is traced.
    pub(crate) fn trace(&mut self, outbox: &mut Outbox, on: Awaited) {
        if !outbox.is_traced {
            return;
        }
        // The coordinator speaks for a step, except while something holds the step up here.
        let on = match (on, &self.work.step, self.traced) {
            (_, None, _) | (Awaited::Lease | Awaited::Intent, ..) => on,
            (_, Some(_), Some(_)) => Awaited::Coordinator,
            (_, Some(_), None) => return,
        };
        if self.traced.replace(on) != Some(on) {
            outbox.emit(Event::Waiting { id: self.work.id, on });
        }
    }
}

impl AsRef<Work> for Request {
    fn as_ref(&self) -> &Work {
        &self.work
    }
}
