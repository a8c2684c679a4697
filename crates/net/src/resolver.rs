//! Name lookups that outlive their callers.
//!
//! A lookup takes 5 s while the first name server is down, which is longer than a dial may take. So all callers share
//! one lookup of a name, and its result is kept for the next caller. A lookup runs on a thread of its own, because a
//! runtime that shuts down would wait for one on its blocking pool.

use std::collections::BTreeMap;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};
use std::{io, process, thread};

use tokio::sync::SetOnce;
use tokio::time::timeout;

use crate::limits::{ADDRESSES_FRESH, ADDRESSES_STALE, NAMES, REFRESH_WAIT};
use crate::lock;

/// The resolver of this process. The child of a fork makes its own, because no thread is left there to end the lookups of its
/// parent's, or to release that one's lock.
fn system() -> &'static Resolver {
    struct Generation {
        pid: u32,
        resolver: Resolver,
        child: OnceLock<Box<Generation>>,
    }
    static FIRST: OnceLock<Box<Generation>> = OnceLock::new();
    let (mut place, pid) = (&FIRST, process::id());
    loop {
        let resolver = Resolver::new(|address| Ok(address.to_socket_addrs()?.collect()));
        let generation = place.get_or_init(|| Box::new(Generation { pid, resolver, child: OnceLock::new() }));
        if generation.pid == pid {
            return &generation.resolver;
        }
        place = &generation.child;
    }
}

/// The socket addresses of `address`, which is `host:port`. It fails if the lookup takes longer than `limit`.
pub async fn resolve(address: &str, limit: Duration) -> io::Result<Vec<SocketAddr>> {
    system().resolve(address, limit).await
}

/// Starts to look `address` up, and does not wait.
pub fn prefetch(address: &str) {
    system().begin(address);
}

/// Whether a dial of `address` would now have to wait for a lookup that is under way.
pub fn is_resolving(address: &str) -> bool {
    let names = lock(&system().names);
    names.get(address).is_some_and(|name| name.lookup.is_some() && name.within(ADDRESSES_STALE).is_none())
}

struct Resolver {
    look_up: fn(&str) -> io::Result<Vec<SocketAddr>>,
    names: Mutex<BTreeMap<String, Name>>,
}

#[derive(Default)]
struct Name {
    /// The result of the latest lookup, if that succeeded, and when it ended.
    known: Option<(Vec<SocketAddr>, Instant)>,
    lookup: Option<Arc<Lookup>>,
}

struct Lookup {
    began_at: Instant,
    result: SetOnce<Result<Vec<SocketAddr>, String>>,
}

enum Begun {
    Known(Vec<SocketAddr>),
    Pending { lookup: Arc<Lookup>, stale: Option<Vec<SocketAddr>> },
}

impl Name {
    fn within(&self, age: Duration) -> Option<Vec<SocketAddr>> {
        self.known.as_ref().filter(|(_, at)| at.elapsed() < age).map(|(addresses, _)| addresses.clone())
    }
}

impl Resolver {
    const fn new(look_up: fn(&str) -> io::Result<Vec<SocketAddr>>) -> Self {
        Resolver { look_up, names: Mutex::new(BTreeMap::new()) }
    }

    async fn resolve(&'static self, address: &str, limit: Duration) -> io::Result<Vec<SocketAddr>> {
        let (lookup, stale) = match self.begin(address) {
            Begun::Known(addresses) => return Ok(addresses),
            Begun::Pending { lookup, stale } => (lookup, stale),
        };
        let wait =
            if stale.is_some() { REFRESH_WAIT.saturating_sub(lookup.began_at.elapsed()) } else { limit };
        let late = || io::Error::new(io::ErrorKind::TimedOut, "the lookup of its name timed out");
        match timeout(wait, lookup.result.wait()).await {
            Ok(result) => result.clone().map_err(io::Error::other),
            Err(_) => stale.ok_or_else(late),
        }
    }

    fn begin(&'static self, address: &str) -> Begun {
        if let Ok(literal) = address.parse() {
            return Begun::Known(vec![literal]);
        }
        let mut names = lock(&self.names);
        if names.len() >= NAMES {
            names.retain(|_, name| name.lookup.is_some());
        }
        let name = names.entry(address.to_owned()).or_default();
        if let Some(fresh) = name.within(ADDRESSES_FRESH) {
            return Begun::Known(fresh);
        }
        let stale = name.within(ADDRESSES_STALE);
        if let Some(lookup) = name.lookup.clone() {
            return Begun::Pending { lookup, stale };
        }
        let lookup = Arc::new(Lookup { began_at: Instant::now(), result: SetOnce::new() });
        let (address, shared) = (address.to_owned(), lookup.clone());
        match thread::Builder::new().name("lookup".into()).spawn(move || self.run(address, &shared)) {
            Ok(_) => name.lookup = Some(lookup.clone()),
            Err(error) => drop(lookup.result.set(Err(format!("cannot start a lookup: {error}")))),
        }
        Begun::Pending { lookup, stale }
    }

    fn run(&self, address: String, lookup: &Lookup) {
        let result = (self.look_up)(&address).map_err(|error| error.to_string());
        let known = result.clone().ok().map(|addresses| (addresses, Instant::now()));
        lock(&self.names).insert(address, Name { known, lookup: None });
        lookup.result.set(result).expect("a lookup ends once");
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::sync::atomic::{AtomicU16, Ordering};

    use super::*;

    #[tokio::test]
    async fn a_slow_lookup_is_shared_outlives_its_caller_and_is_waited_for_only_once() {
        static ANSWER: Barrier = Barrier::new(2);
        static COUNT: AtomicU16 = AtomicU16::new(0);
        static SLOW: Resolver = Resolver::new(|_| {
            let number = COUNT.fetch_add(1, Ordering::Relaxed);
            ANSWER.wait();
            Ok(vec![([127, 0, 0, 1], number).into()])
        });
        let port = async |limit| SLOW.resolve("name:1", limit).await.map(|addresses| addresses[0].port());
        for _ in 0..2 {
            assert_eq!(port(Duration::ZERO).await.unwrap_err().kind(), io::ErrorKind::TimedOut);
        }
        ANSWER.wait();
        assert_eq!(port(Duration::MAX).await.unwrap(), 0);

        lock(&SLOW.names).get_mut("name:1").unwrap().known.as_mut().unwrap().1 -= ADDRESSES_FRESH;
        assert_eq!(port(Duration::MAX).await.unwrap(), 0);
        let refresh = lock(&SLOW.names)["name:1"].lookup.clone().unwrap();
        ANSWER.wait();
        refresh.result.wait().await.as_ref().unwrap();
        assert_eq!(port(Duration::MAX).await.unwrap(), 1);
    }
}
