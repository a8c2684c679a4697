//! The bounds on size and time, each with its reason and what happens past it.

use std::time::Duration;

/// The longest that anyone waits for a name. The system gives each dead name server 5 s by default, and has at most
/// three. Past it the caller fails, and the lookup goes on for the next caller.
pub const LOOKUP_TIMEOUT: Duration = Duration::from_secs(15);

/// How long a name's addresses are used with no new lookup, since a server that is down is dialled several times a
/// second.
pub(crate) const ADDRESSES_FRESH: Duration = Duration::from_secs(1);

/// How long a new lookup may take before the name's earlier addresses are used. A healthy name server is faster.
pub(crate) const REFRESH_WAIT: Duration = Duration::from_millis(200);

/// How long a name's earlier addresses may stand in for a slow lookup. Older ones may belong to another host by now, so
/// the caller waits for the lookup.
pub(crate) const ADDRESSES_STALE: Duration = Duration::from_secs(600);

/// The most names whose addresses are kept, which is far more than a cluster has. Past it they are all forgotten.
pub(crate) const NAMES: usize = 1024;

/// The head start of each address of a name, as RFC 8305 advises. Then the next address is dialled beside it.
pub(crate) const ADDRESS_HEAD_START: Duration = Duration::from_millis(250);

/// The ping timeout to give hyper on a connection that has a [`KeepAlive`](crate::KeepAlive). It is so long that the
/// `KeepAlive` alone decides.
pub const HYPER_PING_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

/// The least time between two receipts. It is well below the shortest ping timeout, of 750 ms.
pub(crate) const RECEIPT_INTERVAL: Duration = Duration::from_millis(100);

/// The most bytes that are read ahead while a write is blocked. Past it the other end cannot be heard, and the write
/// has [`UNHEARD_TIMEOUT`] to go on.
pub(crate) const READ_AHEAD_BYTES: usize = 256 << 10;

/// How long a write may stay blocked while the other end cannot be heard. Then the connection fails.
pub(crate) const UNHEARD_TIMEOUT: Duration = Duration::from_secs(20);

/// The most connections that wait to be accepted, unless the system allows fewer. Past it the kernel drops a new one,
/// whose client tries again only after a second. With tokio's 128, one client's burst would do that to the others.
pub(crate) const BACKLOG: u32 = 4096;

/// A full port closes one in this many of its connections at once, so that a flood does not cost a pass over all
/// connections for each new one.
pub(crate) const CONNECTIONS_PER_EVICTION: usize = 64;
