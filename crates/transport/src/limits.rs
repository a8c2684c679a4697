//! The transport's bounds on size and time, each with its reason and what happens past it.

use std::time::Duration;

use dadtkv_core::limits::MESSAGE_BYTES;

const MIB: usize = 1 << 20;

/// The most bytes waiting for one peer, so that a frozen peer cannot grow our memory. One message of any
/// size may wait beyond it. Further ones are dropped.
pub const QUEUE_BYTES: usize = 32 * MIB;

/// The most bytes of urgent messages waiting for one peer. Further ones wait with the ordinary messages.
pub(crate) const URGENT_BYTES: usize = 256 << 10;

/// The most bytes of one message in one frame, which is as much of it as an urgent message has to wait for. A larger
/// message goes in fragments, if the peer can join them.
pub(crate) const FRAGMENT_BYTES: usize = 256 << 10;

/// The most bytes waiting in the inbox. A larger message waits there alone. Past it the links are not
/// read, and their senders' queues fill.
pub const INBOX_BYTES: usize = 32 * MIB;

/// The most link events waiting in the inbox. Past it a link that changes waits to be dialled again.
pub(crate) const INBOX_EVENTS: usize = 1024;

/// What a message counts for besides its payload, so that empty ones are bounded too.
pub(crate) const PARCEL_OVERHEAD_BYTES: usize = 128;

/// The most bytes batched into one frame, since the receiver sees none until it has all. A larger message
/// travels alone.
pub(crate) const BATCH_BYTES: usize = MIB;

/// The largest frame: the largest message, its wrapping and a watermark. A larger one breaks the link.
pub(crate) const FRAME_BYTES: usize = MESSAGE_BYTES + 2 * PARCEL_OVERHEAD_BYTES;

/// The bytes in flight on one stream: enough for a gigabit at a round trip of 60 ms. Then the sender waits.
pub(crate) const STREAM_WINDOW_BYTES: u32 = 8 << 20;

/// The bytes in flight on one connection, with room for other streams beside a stalled one. h2 also
/// derives from it how many tiny frames may lie unread, about 32,000. Past that the connection breaks.
pub(crate) const CONNECTION_WINDOW_BYTES: u32 = 2 * STREAM_WINDOW_BYTES;

/// The largest HTTP/2 frame. The default of 16 KiB costs a system call for each.
pub(crate) const HTTP2_FRAME_BYTES: u32 = 256 << 10;

/// The most requests in flight on one client's connection. Further ones wait in the client.
pub(crate) const CONNECTION_STREAMS: u32 = 16_384;

/// How long a call waits for its turn at a [`CallLimit`](crate::CallLimit). Then another call that has taken
/// as long is ended.
pub(crate) const LIMITED_CALL_PATIENCE: Duration = Duration::from_millis(500);

/// The largest request to health or reflection, which has only a name. A larger one is refused unread.
pub(crate) const NAME_REQUEST_BYTES: usize = 4 << 10;

/// The most calls to health, which leaves room for a watch from every connection. Further ones wait.
pub(crate) const HEALTH_CALLS: usize = 16_384;

/// The most of those calls that one connection has. Further ones wait.
pub(crate) const CONNECTION_HEALTH_CALLS: usize = 256;

/// The most calls to each version of reflection. Further ones wait.
pub(crate) const REFLECTION_CALLS: usize = 64;

/// The most of those calls that one connection has. Further ones wait.
pub(crate) const CONNECTION_REFLECTION_CALLS: usize = 16;

/// The first pause before a peer is tried again. Each failure doubles it.
pub(crate) const RETRY_PAUSE_MIN: Duration = Duration::from_millis(10);

/// The longest pause before a peer is tried again. A peer that returns ends the pause by dialling us.
pub(crate) const RETRY_PAUSE_MAX: Duration = Duration::from_millis(250);

/// How long a peer has to accept a connection, and then to answer on it. Then the attempt has failed.
pub(crate) const DIAL_TIMEOUT: Duration = Duration::from_secs(3);

/// How long a server that is not founded keeps a link waiting, as it is usually just about to be. Then it
/// refuses the link. This is below [`DIAL_TIMEOUT`], so that the peer hears why.
pub(crate) const FOUNDING_GRACE: Duration = Duration::from_secs(2);

/// How long founding may take before the log says whom it waits for. Servers seldom start at one instant.
pub(crate) const FOUNDING_QUIET: Duration = Duration::from_secs(1);

/// How often a server that waits for a rise of the format level repeats its announcement, which may have been lost.
pub(crate) const ANNOUNCEMENT_INTERVAL: Duration = Duration::from_millis(250);

/// The silence on a link after which its peer is pinged.
pub(crate) const LINK_PING_INTERVAL: Duration = Duration::from_secs(2);

/// How long a peer has to answer a ping. Then the link is down.
pub(crate) const LINK_PING_TIMEOUT: Duration = Duration::from_secs(3);

/// The ping interval and the ping timeout of accepted connections. Those pings only free memory, so slow clients get
/// plenty of time.
pub(crate) const ACCEPTED_PING_PERIOD: Duration = Duration::from_secs(20);

/// How often a message that a link fault delays looks whether the fault has ended.
pub(crate) const DELAY_RECHECK: Duration = Duration::from_millis(20);

/// The least time between two log lines about the same trouble. Those in between are left out.
pub(crate) const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// The most connections that a server keeps, counting those in their TLS handshake. Past it the server closes the least
/// recently used ones of the host that has the most, and its peers' links last.
pub(crate) const CONNECTIONS: usize = 10_000;

/// The file descriptors that accepted connections leave for the disk, the metrics port and the links to up to 127 peers.
/// Under a limit on open files of less than twice this, half of the limit is left.
pub(crate) const RESERVED_FILES: usize = 256;

/// How often a server reads its folder of certificates again.
pub(crate) const TLS_POLL_INTERVAL: Duration = Duration::from_secs(1);

/// The least time between two warnings of a certificate that needs renewing.
pub(crate) const EXPIRY_WARNING_INTERVAL: Duration = Duration::from_secs(3600);

/// How often a server stores its peers' watermarks. It also does so when a peer starts, when a link breaks, and when it stops.
pub(crate) const WATERMARK_INTERVAL: Duration = Duration::from_secs(5);

/// How long a server that is recovering lets a connection wait. Then it closes each at once, so that its clients go elsewhere.
pub(crate) const RECOVERY_GRACE: Duration = Duration::from_millis(100);

/// How often a server that is recovering looks for connections to close.
pub(crate) const RECOVERY_POLL: Duration = Duration::from_millis(5);

/// The longest address that a peer may advertise, which is that of the longest host name. A longer one is ignored.
pub(crate) const ADDRESS_BYTES: usize = 260;

/// The most calls to discovery, and the most of them that one connection has. Further ones wait.
pub(crate) const DISCOVERY_CALLS: (usize, usize) = (1024, 16);
