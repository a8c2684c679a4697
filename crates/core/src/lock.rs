//! The client's side of a lock, which is first come, first served.
//!
//! ```text
//! NAME                 the lock's one key, attached to the holder's session; its version is the fencing token
//! NAME#queue           no value, but every arrival deletes it, so arrivals conflict and get increasing versions
//! NAME#queue/TICKET    one key for each waiter and for the holder, attached to its session
//! ```
//!
//! A waiter writes its ticket and lists the queue in one transaction, so it knows everyone who is ahead of it. Its *grant*
//! writes the lock's key, on the condition that the lock is free, that those tickets are gone, and that its own session is
//! present. A grant that is aborted names a key that is in the way, and the waiter watches just that key. So a release wakes
//! one waiter.
//!
//! Only the lock's key excludes other holders, and the queue adds fairness. Versions of different keys are not ordered, so
//! the token has to be the version of that one key.

use crate::watch::Cursor;
use crate::{
    AbortCause, Condition, Expiry, Key, KeyRange, Outcome, Page, Placement, Query, Response, Test,
    Transaction, Value, Version,
};

/// What follows a lock's name in the keys of its queue.
const QUEUE: &str = "#queue";

/// The most tickets that one grant names. A waiter further back waits for the nearest ones first.
const TICKETS_PER_GRANT: usize = 1024;

/// One attempt of one session to get a lock, and then to hold it. The caller runs each step until it has an outcome.
#[derive(Clone, Debug)]
pub struct Contender {
    name: Key,
    session: Key,
    value: Value,
    /// The key that orders the arrivals. The tickets start with it and a `/`.
    queue: Key,
    ticket: Key,
    /// The version of the ticket, once it is written.
    arrived: Option<Version>,
    /// The part of the queue that has yet to be listed.
    unlisted: Option<Query>,
    /// The tickets that came earlier and may still be there, oldest first.
    ahead: Vec<(Version, Key)>,
}

/// What a [`Contender`] does next.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LockStep {
    /// Run this transaction, and pass its response to [`Contender::handle_response`].
    Run(Transaction),
    /// Watch this key from this cursor until it changes or the watch fails, and then call [`Contender::handle_wake`].
    Wait(Key, Cursor),
    /// The session holds the lock, with this fencing token.
    Held(Version),
    /// The session will not get the lock, and should [withdraw](Contender::withdrawal).
    Failed(LockFailure),
}

/// Why a session does not get a lock.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LockFailure {
    /// The session has ended.
    #[error("its session has ended")]
    SessionEnded,
    /// Another client has deleted the waiter's ticket.
    #[error("its place in the queue was deleted")]
    TicketDeleted,
    /// The lock's key holds data that no session has written, and that would never go away.
    #[error("the key {0} holds a value that is not a lock; give the lock another name")]
    NotALock(Key),
    /// A step was aborted for this cause, such as a full store.
    #[error("{0}")]
    Aborted(AbortCause),
    /// The caller's time for the wait is over.
    #[error("it was not free in time")]
    TimedOut,
}

/// The key that orders the arrivals at the lock `name`. With the queue in the lock's own partition, listing it needs no other.
fn queue_of(placement: &Placement, name: &Key) -> String {
    let (plain, partition) = (format!("{}{QUEUE}", name.as_str()), placement.of_key(name));
    let is_placed = placement.ids().len() == 1 || placement.of_range(&KeyRange::prefix(&plain)).is_some();
    if is_placed { plain } else { format!("{}.{plain}", placement.name(partition)) }
}

/// The lock and all the keys of its queue, if `key` may be in a queue that has its partition's name before the lock's.
pub(crate) fn placed_queue(placement: &Placement, key: &Key) -> Option<(Key, [KeyRange; 2])> {
    let (before, _) = key.as_str().rsplit_once(QUEUE)?;
    let name = Key::from(before.split_once('.')?.1);
    let queue = Some(queue_of(placement, &name)).filter(|queue| queue.strip_suffix(QUEUE) == Some(before))?;
    Some((name, [KeyRange::prefix(format!("{queue}/")), KeyRange::only(queue)]))
}

impl Contender {
    /// A contender for the lock `name`, which will hold `value`. No other contender may ever have the same `ticket`.
    pub fn new(placement: &Placement, name: Key, session: Key, value: Value, ticket: &str) -> Self {
        let queue = queue_of(placement, &name);
        let ticket = format!("{queue}/{ticket}").into();
        Contender {
            name,
            session,
            value,
            queue: queue.into(),
            ticket,
            arrived: None,
            unlisted: None,
            ahead: Vec::new(),
        }
    }

    /// The lock's key.
    pub fn name(&self) -> &Key {
        &self.name
    }

    fn listing(&self) -> Query {
        Query::forward(KeyRange::prefix(format!("{}/", self.queue.as_str()))).keys_only()
    }

    fn attach(&self, transaction: Transaction, key: &Key, value: Value) -> Transaction {
        transaction.write(key, value).expiring(Expiry::WithSession(self.session.clone()))
    }

    /// A read whose page is empty if nobody holds the lock or waits for it. A contender that will not wait looks first, since its
    /// ticket would turn away the next one that will not wait either.
    pub fn look(&self) -> Transaction {
        Transaction::new().read_page(self.listing().limit(1))
    }

    /// The first step, which joins the queue.
    pub fn arrival(&self) -> Transaction {
        let arrival = Transaction::new().read_page(self.listing()).read_cursor().delete(&self.queue);
        self.attach(arrival, &self.ticket, 0.into())
    }

    /// The conditions are in the order in which they are waited for: the nearest ticket first, and the lock's key last.
    fn grant(&self) -> Transaction {
        let own =
            Transaction::new().require(&self.session, Test::Present).require(&self.ticket, Test::Present);
        let nearest = self.ahead.iter().rev().take(TICKETS_PER_GRANT);
        let check = nearest.fold(own, |it, (_, ticket)| it.require(ticket, Test::Absent)).read_cursor();
        if self.ahead.len() > TICKETS_PER_GRANT {
            return check;
        }
        let check =
            check.require(&self.name, Test::Absent).read(&self.name).reads_on_abort().read_lifetimes();
        self.attach(check, &self.name, self.value.clone())
    }

    /// The step that follows a [`LockStep::Wait`].
    pub fn handle_wake(&self) -> LockStep {
        LockStep::Run(self.grant())
    }

    /// Takes the response to the [arrival](Self::arrival), or to the latest [`LockStep::Run`].
    pub fn handle_response(&mut self, response: &Response) -> LockStep {
        match (&response.outcome, response.page()) {
            (Outcome::Committed { version, .. }, Some(page)) => {
                self.arrived = self.arrived.or(*version);
                self.handle_page(page, response.cursor())
            }
            (Outcome::Committed { version: Some(token), .. }, None) => LockStep::Held(*token),
            (Outcome::Committed { version: None, .. }, None) => {
                self.ahead.truncate(self.ahead.len().saturating_sub(TICKETS_PER_GRANT));
                self.handle_wake()
            }
            (Outcome::Aborted { cause, .. }, _) => self.handle_abort(cause, response),
        }
    }

    fn handle_page(&mut self, page: &Page, cursor: Option<&Cursor>) -> LockStep {
        let query = self.unlisted.take().unwrap_or_else(|| self.listing());
        let tickets = page.items.iter().map(|(key, item)| (item.version, key.clone()));
        self.ahead.extend(tickets.filter(|(version, _)| Some(*version) < self.arrived));
        if let Some((last, _)) = page.items.last().filter(|_| !page.completes(&query)) {
            let rest = self.unlisted.insert(query.after(last));
            return LockStep::Run(Transaction::new().read_page(rest.clone()));
        }
        self.ahead.sort_unstable();
        match self.ahead.last().zip(cursor) {
            Some(((_, nearest), cursor)) => LockStep::Wait(nearest.clone(), cursor.clone()),
            None => self.handle_wake(),
        }
    }

    fn handle_abort(&mut self, cause: &AbortCause, response: &Response) -> LockStep {
        let (AbortCause::ConditionFailed { condition: Condition::Key(key, _), .. }, Some(cursor)) =
            (cause, response.cursor())
        else {
            return LockStep::Failed(LockFailure::Aborted(cause.clone()));
        };
        let is_attached = || response.lifetime(key).is_some_and(|it| it.lifetime.session().is_some());
        LockStep::Failed(match key {
            _ if *key == self.session => LockFailure::SessionEnded,
            _ if *key == self.ticket => LockFailure::TicketDeleted,
            _ if *key == self.name && !is_attached() => LockFailure::NotALock(key.clone()),
            _ => {
                let gone_from =
                    self.ahead.iter().position(|(_, ticket)| ticket == key).map_or(0, |it| it + 1);
                self.ahead.truncate(gone_from);
                return LockStep::Wait(key.clone(), cursor.clone());
            }
        })
    }

    /// Adds to `transaction` the conditions that the lock is still held under `token`. The lock's key outlasts its session for
    /// a moment, so the session is checked too.
    pub fn guard(&self, token: Version, transaction: Transaction) -> Transaction {
        transaction.require(&self.name, Test::Version(token)).require(&self.session, Test::Present)
    }

    /// The transaction that releases the lock that is held under `token`. If it is aborted, the lock was lost, and the ticket
    /// still needs its [withdrawal](Self::withdrawal).
    pub fn release(&self, token: Version) -> Transaction {
        self.withdrawal().require(&self.name, Test::Version(token)).delete(&self.name)
    }

    /// The transaction that leaves the queue.
    pub fn withdrawal(&self) -> Transaction {
        Transaction::new().delete(&self.ticket)
    }
}
