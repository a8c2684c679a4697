//! A piece of work that waits for its answer, and who waits for it.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use crate::lease::Nonce;
use crate::level::Level;
use crate::tm::cluster::{Clock, Members};
use crate::tm::execution::Arrival;
use crate::tm::format::{CallNumber, Fingerprint, Work};
use crate::tm::output::{Outbox, Ticket};
use crate::{Awaited, Event, Item, Key, KeyRange, Query, TmId, Transaction};

/// A request is boxed, because it is large and moves through several queues.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Request(Box<RequestFields>);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct RequestFields {
    pub(crate) work: Work,
    pub(super) caller: Caller,
    pub(super) size_bytes: usize,
    /// The fingerprint of a whole transaction with writes.
    pub(crate) fingerprint: Option<Fingerprint>,
    /// Quorum time when the request came. A wait at this TM must not be taken for an error of the client's clock.
    pub(super) arrived_ns: Option<u64>,
    /// Whether the request has been neither executed nor passed on, and its client may be told so.
    pub(super) has_not_run: bool,
    /// Whether the router has yet to look at the request.
    pub(super) is_unrouted: bool,
    /// The room in the log that the request was promised when its turn came, if it is large and has had one.
    pub(super) room_bytes: Option<usize>,
    /// When the request first met an intent.
    pub(crate) blocked_at: Option<Duration>,
    /// When the request first waited in line, if it is a turn.
    pub(super) in_line_at: Option<Duration>,
    /// A range lease that its holder has told this TM to take over for the request.
    pub(crate) moved: Option<Box<KeyRange>>,
    /// Whether a grant has not been enough for the request, which therefore asks for every lease that it might need.
    pub(crate) asks_for_all: bool,
    /// Whether a pause has failed the request, which therefore recalls the leases in its ranges.
    pub(crate) avoids_pause: bool,
    /// How often the request has had to wait for the time of a pause.
    pub(super) pause_waits: u8,
    /// The items that the forward of this request names as known.
    pub(super) own_items: Vec<(Key, Item)>,
    /// What a traced TM last said that the request waits for.
    pub(super) traced: Option<Awaited>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Caller {
    Client(Ticket),
    Tm(Sender, CallNumber),
    /// This TM itself, which expires keys.
    Expirer,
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
        Request(Box::new(RequestFields {
            size_bytes: work.size_bytes(),
            fingerprint: (work.step.is_none() && !work.transaction.is_read_only())
                .then(|| Fingerprint::of(&work.transaction)),
            arrived_ns: None,
            has_not_run: false,
            work,
            caller,
            is_unrouted: true,
            room_bytes: None,
            blocked_at: None,
            in_line_at: None,
            moved: None,
            asks_for_all: false,
            avoids_pause: false,
            pause_waits: 0,
            own_items: Vec::new(),
            traced: None,
        }))
    }

    /// A request that has just come from `caller`.
    pub(crate) fn arrived(members: &Members, clock: &Clock, caller: Caller, work: Work) -> Self {
        let mut request = Request::new(caller, work);
        request.arrived_ns = clock.quorum.current_ns();
        request.has_not_run = members.level >= Level::SECOND;
        request
    }

    /// How the client's clock stood to quorum time when the request came, or else how it stands now.
    pub(crate) fn arrival(&self, clock: &Clock) -> Option<Arrival> {
        let quorum_ns = self.arrived_ns.or(clock.quorum.current_ns())?;
        Some(Arrival { client_ns: self.work.id.stamp_ns, quorum_ns })
    }

    pub(crate) fn transaction(&self) -> &Transaction {
        &self.work.transaction
    }

    pub(crate) fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    /// What the request counts for while it waits, which includes room for its page.
    pub(super) fn waiting_bytes(&self) -> usize {
        self.size_bytes + self.transaction().extensions().page.as_ref().map_or(0, Query::page_overhead_bytes)
    }

    /// This request, after a pause has failed it.
    pub(crate) fn without_pause(mut self) -> Self {
        self.avoids_pause = true;
        self
    }

    /// This request, for the router to look at again.
    pub(super) fn unrouted(mut self) -> Self {
        self.is_unrouted = true;
        self
    }

    pub(crate) fn is_of_open_group(&self) -> bool {
        self.work.step.as_ref().is_some_and(|step| step.is_of_open_group())
    }

    /// How long ago the request first waited in line, if it has.
    pub(crate) fn in_line_for(&self, now: Duration) -> Option<Duration> {
        self.in_line_at.map(|at| now - at)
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
        if !outbox.is_traced || self.caller == Caller::Expirer {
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

impl Deref for Request {
    type Target = RequestFields;

    fn deref(&self) -> &RequestFields {
        &self.0
    }
}

impl DerefMut for Request {
    fn deref_mut(&mut self) -> &mut RequestFields {
        &mut self.0
    }
}

impl AsRef<Work> for Request {
    fn as_ref(&self) -> &Work {
        &self.work
    }
}
