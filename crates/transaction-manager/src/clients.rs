//! Knows the TM's clients, and disconnects those that have stalled.
//!
//! A client is one connection. It is *stalled* while the TM waits for it to send the rest of a request or to take its
//! replies, and it hardly moves any of those bytes. Only closing its connection frees what HTTP/2 has buffered for it,
//! and that is as safe as any other broken connection. A stalled client gets plenty of time unless others lack what it
//! holds, which is also how the many connections of one frozen program are dealt with.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use dadtkv_transport::Caller;
use tokio::time::{MissedTickBehavior, interval};

use crate::budget::{Account, Budgets, Holdings, Resource};
use crate::limits::{
    SCAN_PATIENCE, STALL_CHECK_PERIOD, STALL_PATIENCE, STALL_PATIENCE_IN_SHORTAGE, STALL_RATIO,
    STALLED_HOLDINGS_RATIO, STALLED_STREAM_CLIENTS, STREAM_STALL_PATIENCE,
};
use crate::{lock, meters};

/// One connection that has calls in flight.
pub(crate) struct Client {
    pub(crate) account: Arc<Account>,
    /// The bytes of all the client's [transfers](Transfer).
    pending_bytes: AtomicUsize,
    /// The bytes of the transfers that have ended since the client last counted as making progress.
    moved_bytes: AtomicUsize,
}

/// Bytes that the TM waits for a client to send or to take. They count as moved when this is dropped.
pub(crate) struct Transfer {
    client: Arc<Client>,
    size_bytes: usize,
}

pub(crate) struct Clients {
    budgets: Arc<Budgets>,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    connections: BTreeMap<usize, Watched>,
    hosts: BTreeMap<IpAddr, Arc<Holdings>>,
    last_number: u64,
}

struct Watched {
    client: Arc<Client>,
    caller: Caller,
    number: u64,
    /// This counts checks and not the clock, so that no client is blamed for a pause of the TM itself.
    stalled_for: Duration,
    is_disconnected: bool,
}

impl Client {
    pub(crate) fn new(account: Arc<Account>) -> Arc<Self> {
        Arc::new(Client { account, pending_bytes: 0.into(), moved_bytes: 0.into() })
    }

    pub(crate) fn transfer(self: &Arc<Self>, size_bytes: usize) -> Transfer {
        self.pending_bytes.fetch_add(size_bytes, Relaxed);
        Transfer { client: self.clone(), size_bytes }
    }
}

impl Transfer {
    /// Ends the transfer, of which only so many bytes have moved.
    pub(crate) fn settle(mut self, moved_bytes: usize) {
        let unmoved = self.size_bytes.saturating_sub(moved_bytes);
        self.client.pending_bytes.fetch_sub(unmoved, Relaxed);
        self.size_bytes -= unmoved;
    }

    /// Makes some of the bytes a transfer of their own.
    pub(crate) fn split(&mut self, size_bytes: usize) -> Transfer {
        self.size_bytes -= size_bytes;
        Transfer { client: self.client.clone(), size_bytes }
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        self.client.pending_bytes.fetch_sub(self.size_bytes, Relaxed);
        self.client.moved_bytes.fetch_add(self.size_bytes, Relaxed);
    }
}

impl Clients {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Clients { budgets: Budgets::new(), known: Mutex::default() })
    }

    pub(crate) fn get(&self, caller: &Caller) -> Arc<Client> {
        let Known { connections, hosts, last_number } = &mut *lock(&self.known);
        let watched = connections.entry(caller.connection_id()).or_insert_with(|| {
            *last_number += 1;
            let (number, host) = (*last_number, hosts.entry(caller.address().ip()).or_default().clone());
            let client = Client::new(Account::new(number, self.budgets.clone(), host));
            Watched {
                client,
                caller: caller.clone(),
                number,
                stalled_for: Duration::ZERO,
                is_disconnected: false,
            }
        });
        watched.client.clone()
    }

    /// Checks the clients at regular times, and never returns.
    pub(crate) async fn watch(self: Arc<Self>) {
        let mut checks = interval(STALL_CHECK_PERIOD);
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            checks.tick().await;
            self.check();
        }
    }

    fn check(&self) {
        let Known { connections, hosts, .. } = &mut *lock(&self.known);
        connections
            .retain(|_, it| Arc::strong_count(&it.client) > 1 || Arc::strong_count(&it.client.account) > 1);
        hosts.retain(|_, host| Arc::strong_count(host) > 1);
        connections.values_mut().for_each(Watched::check_progress);

        let leaving =
            Vec::from_iter(connections.values().filter(|it| it.is_disconnected).map(|it| it.client.clone()));
        let is_stalled =
            |it: &&mut Watched| !it.is_disconnected && it.stalled_for >= STALL_PATIENCE_IN_SHORTAGE;
        let mut stalled = Vec::from_iter(connections.values_mut().filter(is_stalled));
        for resource in Resource::ALL {
            let returning = leaving.iter().map(|client| client.account.held(resource)).sum();
            relieve(resource, self.budgets.take_shortage(resource).saturating_sub(returning), &mut stalled);
        }
        stalled.retain(|it| {
            !it.is_disconnected && it.held(Resource::Streams) > 0 && it.stalled_for >= STREAM_STALL_PATIENCE
        });
        rank(Resource::Streams, &mut stalled);
        for holder in stalled.iter_mut().rev().skip(STALLED_STREAM_CLIENTS) {
            holder
                .disconnect(format_args!("over {STALLED_STREAM_CLIENTS} clients leave their streams unread"));
        }
    }
}

/// Disconnects stalled clients until `shortage` of `resource` is on its way back.
///
/// Stalled clients that together hold little are not the cause of a shortage, and are spared. So a scan whose reader
/// pauses outlasts a burst of large calls.
fn relieve(resource: Resource, mut shortage: usize, stalled: &mut [&mut Watched]) {
    if shortage == 0 {
        return;
    }
    rank(resource, stalled);
    let mut held_by_all: usize = stalled.iter().map(|it| it.held(resource)).sum();
    for holder in stalled.iter_mut().filter(|it| it.held(resource) > 0) {
        if shortage == 0 || held_by_all <= resource.capacity() / STALLED_HOLDINGS_RATIO {
            return;
        }
        let held = holder.held(resource);
        (shortage, held_by_all) = (shortage.saturating_sub(held), held_by_all.saturating_sub(held));
        holder.disconnect(format_args!("others wait for the {resource:?} that it holds"));
    }
}

/// Puts stalled clients in the order in which they are disconnected. The host at which they hold most comes first.
fn rank(resource: Resource, stalled: &mut [&mut Watched]) {
    let mut by_host = BTreeMap::<IpAddr, usize>::new();
    stalled.iter().for_each(|it| *by_host.entry(it.caller.address().ip()).or_default() += it.held(resource));
    stalled.sort_by_cached_key(|it| {
        (Reverse((by_host[&it.caller.address().ip()], it.held(resource), it.stalled_for)), it.number)
    });
}

impl Watched {
    fn held(&self, resource: Resource) -> usize {
        self.client.account.held(resource)
    }

    fn check_progress(&mut self) {
        let Client { pending_bytes, moved_bytes, .. } = &*self.client;
        if moved_bytes.load(Relaxed) >= pending_bytes.load(Relaxed).div_ceil(STALL_RATIO) {
            moved_bytes.store(0, Relaxed);
            self.stalled_for = Duration::ZERO;
            return;
        }
        self.stalled_for += STALL_CHECK_PERIOD;
        let patience = if self.held(Resource::Scans) > 0 { SCAN_PATIENCE } else { STALL_PATIENCE };
        if self.stalled_for >= patience {
            self.disconnect(format_args!("the limit is {patience:?}"));
        }
    }

    fn disconnect(&mut self, cause: std::fmt::Arguments<'_>) {
        if !std::mem::replace(&mut self.is_disconnected, true) {
            let (address, time) = (self.caller.address(), self.stalled_for);
            tracing::warn!(%address, "disconnected a client that has been stalled for {time:?}: {cause}");
            meters::handle_stalled_client();
            self.caller.disconnect();
        }
    }
}
