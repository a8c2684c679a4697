//! Divides what a TM has among its clients, so that none of them can take it all.
//!
//! Every budget has the same rules:
//!
//! - A client may hold half of the budget, or three quarters of the transactions.
//! - The last eighth is reserved for *light* clients, which hold a 256th at most. So small work gets through while
//!   large work has used up the rest.
//! - A client is one connection, and a program may open many. So the clients of one host leave a sixteenth to others.
//! - Of the clients that wait, the one that holds least goes first, and among equals the one that came first.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use tokio::sync::oneshot;

use crate::{limits, lock};

/// What there is a budget for. [`limits`] gives the size and the purpose of each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Resource {
    CallBytes,
    Transactions,
    ResultBytes,
    ReplyBytes,
    Streams,
    Scans,
    PageBytes,
    StatusCallBytes,
    Statuses,
    LongStatuses,
    WatchBytes,
    ChangeBytes,
}

impl Resource {
    /// Every resource, in the order of its declaration.
    pub(crate) const ALL: [Resource; 12] = [
        Resource::CallBytes,
        Resource::Transactions,
        Resource::ResultBytes,
        Resource::ReplyBytes,
        Resource::Streams,
        Resource::Scans,
        Resource::PageBytes,
        Resource::StatusCallBytes,
        Resource::Statuses,
        Resource::LongStatuses,
        Resource::WatchBytes,
        Resource::ChangeBytes,
    ];

    pub(crate) fn capacity(self) -> usize {
        match self {
            Resource::CallBytes => limits::CALLS_BYTES,
            Resource::Transactions => limits::transactions(),
            Resource::ResultBytes => limits::RESULTS_BYTES,
            Resource::ReplyBytes => limits::REPLIES_BYTES,
            Resource::Streams => limits::STREAMS,
            Resource::Scans => limits::SCANS,
            Resource::PageBytes => limits::FETCHED_PAGES_BYTES,
            Resource::StatusCallBytes => limits::STATUS_CALLS_BYTES,
            Resource::Statuses => limits::STATUSES,
            Resource::LongStatuses => limits::LONG_STATUSES,
            Resource::WatchBytes => limits::WATCHES_BYTES,
            Resource::ChangeBytes => limits::CHANGES_BYTES,
        }
    }

    /// The most that one client may hold, of a budget of this capacity.
    fn share(self, capacity: usize) -> usize {
        match self {
            // One client with 10,000 callers is a load that a TM takes without a refusal.
            Resource::Transactions => capacity / 4 * 3,
            _ => capacity / 2,
        }
    }
}

/// How much a client or a host holds of each resource. An amount changes only under the lock of its budget.
#[derive(Default)]
pub(crate) struct Holdings([AtomicUsize; Resource::ALL.len()]);

/// All the budgets of one TM.
pub(crate) struct Budgets([Mutex<Budget>; Resource::ALL.len()]);

/// One client's part in the budgets.
pub(crate) struct Account {
    number: u64,
    budgets: Arc<Budgets>,
    own: Holdings,
    host: Arc<Holdings>,
}

/// An amount of a resource, which returns to its budget when this is dropped.
pub(crate) struct Room {
    account: Arc<Account>,
    resource: Resource,
    amount: usize,
}

struct Budget {
    resource: Resource,
    capacity: usize,
    used: usize,
    /// The clients that wait, by their numbers.
    queues: BTreeMap<u64, Queue>,
    last_place: u64,
    /// The most that was refused for lack of room, since the last look at the shortage.
    refused: usize,
}

/// What one client waits for, by place in the budget's order of arrival. It is never empty.
struct Queue {
    account: Arc<Account>,
    waiters: BTreeMap<u64, (usize, oneshot::Sender<Room>)>,
}

/// Takes a waiter out of its queue, if it is still there when it is dropped.
struct Waiting {
    account: Arc<Account>,
    resource: Resource,
    place: u64,
}

impl Budgets {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Budgets(Resource::ALL.map(|resource| {
            let (capacity, queues) = (resource.capacity(), BTreeMap::new());
            Mutex::new(Budget { resource, capacity, used: 0, queues, last_place: 0, refused: 0 })
        })))
    }

    /// How much clients within their shares have lacked since the last call, or wait for now.
    pub(crate) fn take_shortage(&self, resource: Resource) -> usize {
        let mut budget = lock(&self.0[resource as usize]);
        std::mem::take(&mut budget.refused).max(budget.candidates().map(|(.., amount)| amount).sum())
    }

    /// Changes a budget, and then gives the waiters whatever room there is.
    fn update<T>(&self, resource: Resource, change: impl FnOnce(&mut Budget) -> T) -> T {
        let mut budget = lock(&self.0[resource as usize]);
        let result = change(&mut budget);
        if !budget.queues.is_empty() {
            let grants = Vec::from_iter(std::iter::from_fn(|| budget.grant_next()));
            // A waiter may have just left. Its room is then dropped, which takes the lock.
            drop(budget);
            grants.into_iter().for_each(|(waiter, room)| drop(waiter.send(room)));
        }
        result
    }
}

impl Budget {
    /// A client that holds nothing may ask for more than a share, so that no single request is too large.
    fn is_within_share(&self, account: &Account, amount: usize) -> bool {
        let held = account.held(self.resource);
        held == 0 || held + amount <= self.resource.share(self.capacity)
    }

    fn is_light(&self, account: &Account, amount: usize) -> bool {
        account.held(self.resource) + amount <= self.capacity.div_ceil(256)
    }

    fn fits(&self, account: &Account, amount: usize) -> bool {
        if !self.is_light(account, amount) {
            return self.used + amount <= self.capacity - self.capacity / 8;
        }
        self.used + amount <= self.capacity
            && account.held_by_host(self.resource) + amount <= self.capacity - self.capacity / 16
    }

    /// Records that a room of `account` has gone from the amount `old` to `new`.
    fn record(&mut self, account: &Account, old: usize, new: usize) {
        self.used = self.used + new - old;
        for holdings in [&account.own, &account.host] {
            let held = &holdings.0[self.resource as usize];
            held.store(held.load(Relaxed) + new - old, Relaxed);
        }
    }

    fn grant(&mut self, account: &Arc<Account>, amount: usize) -> Room {
        self.record(account, 0, amount);
        Room { account: account.clone(), resource: self.resource, amount }
    }

    /// The account, the place and the amount of each client's first waiter, unless its own share holds it back.
    fn candidates(&self) -> impl Iterator<Item = (&Arc<Account>, u64, usize)> {
        self.queues.values().filter_map(|Queue { account, waiters }| {
            let (&place, &(amount, _)) = waiters.first_key_value()?;
            self.is_within_share(account, amount).then_some((account, place, amount))
        })
    }

    /// Only a light client passes a waiter that does not fit yet, or a large amount would never get its turn.
    fn grant_next(&mut self) -> Option<(oneshot::Sender<Room>, Room)> {
        let (account, place, amount) = self
            .candidates()
            .filter(|&(account, _, amount)| !self.is_light(account, amount) || self.fits(account, amount))
            .min_by_key(|&(account, place, amount)| {
                (!self.is_light(account, amount), account.held(self.resource), place)
            })?;
        let account = self.fits(account, amount).then(|| account.clone())?;
        Some((self.leave(&account, place)?, self.grant(&account, amount)))
    }

    fn leave(&mut self, account: &Account, place: u64) -> Option<oneshot::Sender<Room>> {
        let waiters = &mut self.queues.get_mut(&account.number)?.waiters;
        let (_, waiter) = waiters.remove(&place)?;
        if waiters.is_empty() {
            self.queues.remove(&account.number);
        }
        Some(waiter)
    }
}

impl Account {
    /// `number` must differ from that of every other account.
    pub(crate) fn new(number: u64, budgets: Arc<Budgets>, host: Arc<Holdings>) -> Arc<Self> {
        Arc::new(Account { number, budgets, own: Holdings::default(), host })
    }

    pub(crate) fn held(&self, resource: Resource) -> usize {
        self.own.0[resource as usize].load(Relaxed)
    }

    fn held_by_host(&self, resource: Resource) -> usize {
        self.host.0[resource as usize].load(Relaxed)
    }

    /// An empty room, which can [grow](Room::try_grow).
    pub(crate) fn room(self: &Arc<Self>, resource: Resource) -> Room {
        Room { account: self.clone(), resource, amount: 0 }
    }

    /// Room for `amount`, if the client may have that much now.
    pub(crate) fn try_take(self: &Arc<Self>, resource: Resource, amount: usize) -> Option<Room> {
        let mut room = self.room(resource);
        room.try_grow(amount).then_some(room)
    }

    /// Waits for room. The amount must not be over seven eighths of the budget.
    pub(crate) async fn take(self: Arc<Self>, resource: Resource, amount: usize) -> Room {
        let queued = self.budgets.update(resource, |budget| {
            let may_pass = budget.queues.is_empty() || budget.is_light(&self, amount);
            if may_pass && budget.is_within_share(&self, amount) && budget.fits(&self, amount) {
                return Ok(budget.grant(&self, amount));
            }
            let (waiter, granted) = oneshot::channel();
            budget.last_place += 1;
            let empty = || Queue { account: self.clone(), waiters: BTreeMap::new() };
            let queue = budget.queues.entry(self.number).or_insert_with(empty);
            queue.waiters.insert(budget.last_place, (amount, waiter));
            Err((budget.last_place, granted))
        });
        match queued {
            Ok(room) => room,
            Err((place, granted)) => {
                let _waiting = Waiting { account: self, resource, place };
                granted.await.expect("a waiter leaves its queue only with a grant, or by being dropped")
            }
        }
    }
}

impl Room {
    pub(crate) fn account(&self) -> &Arc<Account> {
        &self.account
    }

    /// Adds `amount`, if the client may have that much more now.
    #[must_use]
    pub(crate) fn try_grow(&mut self, amount: usize) -> bool {
        let mut budget = lock(&self.account.budgets.0[self.resource as usize]);
        if !budget.is_within_share(&self.account, amount) {
            return false;
        }
        if !budget.fits(&self.account, amount) {
            budget.refused = budget.refused.max(amount);
            return false;
        }
        budget.record(&self.account, 0, amount);
        self.amount += amount;
        true
    }

    pub(crate) fn release(&mut self, amount: usize) {
        self.resize(self.amount - amount);
    }

    /// Sets the amount to what is in use already, even if that is past the budget.
    pub(crate) fn resize(&mut self, amount: usize) {
        let (account, old) = (&self.account, std::mem::replace(&mut self.amount, amount));
        if old != amount {
            account.budgets.update(self.resource, |budget| budget.record(account, old, amount));
        }
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.resize(0);
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.account.budgets.update(self.resource, |budget| budget.leave(&self.account, self.place));
    }
}

#[cfg(test)]
mod tests;
