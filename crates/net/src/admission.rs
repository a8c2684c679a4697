//! Bounds the connections of one port.
//!
//! A port that refused new connections once it was full would belong to whoever filled it. So a full port takes the new
//! connection and closes others: those of the host that has the most, and among them those that were least recently used.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use slab::Slab;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::limits::CONNECTIONS_PER_EVICTION;
use crate::lock;

/// The open connections of a port. One task accepts them, and calls [`room`](Self::room) before each.
pub struct Admission(Arc<Shared>);

struct Shared {
    limit: usize,
    open: Mutex<Slab<Open>>,
    closed: Notify,
    clock: Arc<AtomicU64>,
}

struct Open {
    host: IpAddr,
    usage: Arc<Usage>,
    close: CancellationToken,
}

/// How one connection is used.
#[derive(Debug, Default)]
pub struct Usage {
    /// A logical clock, which counts the uses of all connections of the port.
    clock: Arc<AtomicU64>,
    used_at: AtomicU64,
    is_preferred: AtomicBool,
}

/// Counts a connection as open. Drop it together with the socket.
pub struct Admitted {
    shared: Arc<Shared>,
    key: usize,
    usage: Arc<Usage>,
}

impl Admission {
    /// The port has at most `limit` connections, and one more while it closes others.
    pub fn new(limit: usize) -> Self {
        let (open, closed, clock) = Default::default();
        Admission(Arc::new(Shared { limit: limit.max(1), open, closed, clock }))
    }

    /// Counts a new connection from `host`. Its owner must drop it promptly once `close` is cancelled.
    pub fn admit(&self, host: IpAddr, close: CancellationToken) -> Admitted {
        let usage = Arc::new(Usage { clock: self.0.clock.clone(), ..Usage::default() });
        usage.touch();
        let key = lock(&self.0.open).insert(Open { host, usage: usage.clone(), close });
        Admitted { shared: self.0.clone(), key, usage }
    }

    /// Closes connections if the port is past its limit, and waits until it is not. Returns the host of each.
    pub async fn room(&self) -> Vec<IpAddr> {
        let hosts = self.evict();
        while lock(&self.0.open).len() > self.0.limit {
            self.0.closed.notified().await;
        }
        hosts
    }

    fn evict(&self) -> Vec<IpAddr> {
        let open = lock(&self.0.open);
        if open.len() <= self.0.limit {
            return Vec::new();
        }
        let mut all = Vec::from_iter(open.iter().map(|(_, it)| it).filter(|it| !it.close.is_cancelled()));
        all.sort_by_cached_key(|it| Reverse(it.usage.used_at.load(Relaxed)));
        // A connection's rank is how many of its host's connections were used after it, so hosts even out.
        let mut counts = BTreeMap::<(IpAddr, bool), usize>::new();
        let mut ranked = Vec::from_iter(all.into_iter().map(|it| {
            let is_preferred = it.usage.is_preferred.load(Relaxed);
            let rank = counts.entry((it.host, is_preferred)).or_default();
            *rank += 1;
            ((!is_preferred, *rank), it)
        }));
        ranked.sort_by_key(|(order, _)| *order);
        let kept = self.0.limit - self.0.limit / CONNECTIONS_PER_EVICTION;
        ranked.iter().skip(kept).inspect(|(_, it)| it.close.cancel()).map(|(_, it)| it.host).collect()
    }
}

impl Usage {
    /// Records a use of the connection.
    pub fn touch(&self) {
        self.used_at.store(self.clock.fetch_add(1, Relaxed), Relaxed);
    }

    /// Has the connection closed only after all those that are not preferred.
    pub fn prefer(&self) {
        self.is_preferred.store(true, Relaxed);
    }
}

impl Admitted {
    /// The record of the connection's use.
    pub fn usage(&self) -> &Arc<Usage> {
        &self.usage
    }
}

impl Drop for Admitted {
    fn drop(&mut self) {
        lock(&self.shared.open).remove(self.key);
        self.shared.closed.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_full_port_closes_the_longest_unused_connection_of_the_host_that_has_most() {
        let admission = Admission::new(5);
        let admit = |host: u8| {
            let close = CancellationToken::new();
            (admission.admit([10, 0, 0, host].into(), close.clone()), close)
        };
        let [lone, peer, busy, idle, recent] = [1, 2, 2, 2, 2].map(admit);
        peer.0.usage().prefer();
        busy.0.usage().touch();
        assert_eq!(admission.room().now_or_never(), Some(Vec::new()));

        let newest = admit(2);
        let mut room = Box::pin(admission.room());
        assert_eq!(room.as_mut().now_or_never(), None);
        assert!(idle.1.is_cancelled());
        assert!([&lone, &peer, &busy, &recent, &newest].iter().all(|(_, close)| !close.is_cancelled()));
        drop(idle);
        assert_eq!(room.now_or_never(), Some(vec![[10, 0, 0, 2].into()]));
    }
}
