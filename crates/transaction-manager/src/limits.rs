//! The bounds on what clients can make a TM hold outside its state machine, each with its reason and what
//! happens past it. A client gets only a share of each budget, by the rules of [`crate::budget`].

use std::time::Duration;

use dadtkv_core::limits::{Limits, TRANSACTION_BYTES, TRANSACTION_OPERATIONS};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// The largest request: the largest transaction, and the wrapping of each read and write. A larger one is
/// refused as invalid, and none of it is kept.
pub(crate) const REQUEST_BYTES: usize = TRANSACTION_BYTES + 40 * TRANSACTION_OPERATIONS;

/// The most bytes of calls in flight to `Store`, over all connections. Further calls are told that the
/// TM is busy.
pub(crate) const CALLS_BYTES: usize = 128 * MIB;

/// What a call counts for besides its request, which makes 32,768 the most in flight. It includes a reply
/// of up to this size.
pub(crate) const CALL_OVERHEAD_BYTES: usize = 4 * KIB;

/// The most transactions of clients that are in the state machine, which is as many as that takes. Further ones are
/// told that the TM is busy.
pub(crate) fn transactions() -> usize {
    Limits::default().waiting_transactions
}

/// The most bytes of results that wait for their clients, and that the store may no longer have. Further calls with
/// such a result are told that the TM is busy.
pub(crate) const RESULTS_BYTES: usize = 128 * MIB;

/// How much is written after a result before that counts against [`RESULTS_BYTES`].
pub(crate) const RESULT_GRACE_BYTES: usize = 32 * MIB;

/// A result with no more bytes of values than this is covered by what its call counts for.
pub(crate) const SMALL_RESULT_BYTES: usize = 128;

/// The most bytes of larger replies that are encoded and not yet sent, since a small request may read 16 MiB.
/// Further replies wait their turn.
pub(crate) const REPLIES_BYTES: usize = 64 * MIB;

/// The most streams of calls that are open at once. Each may buffer a message of calls and a few of answers,
/// which [`CALLS_BYTES`] does not count. Further ones are refused, and the library then makes single calls.
pub(crate) const STREAMS: usize = 256;

/// The bytes of one stream's calls whose answers are not yet on their way, which is about 6,000 small ones.
/// Past it the stream is not read, so a client that takes no answers holds only this much of [`CALLS_BYTES`].
pub(crate) const STREAM_CALLS_BYTES: usize = 4 * MIB;

/// The most calls of one stream whose answers are not yet on their way. This is within a client's share of
/// [`transactions`], so past it the stream is not read, and no call is refused.
pub(crate) const STREAM_CALLS: usize = 8000;

/// What a call on a stream counts for besides its request and its keys: its ticket and its outcome.
pub(crate) const STREAMED_CALL_OVERHEAD_BYTES: usize = 256;

/// What each key of a call counts for besides its text: its place in the transaction and in the outcome.
pub(crate) const KEY_OVERHEAD_BYTES: usize = 96;

/// A message of answers is sent once it has this many bytes, since the client sees none until it has all.
pub(crate) const ANSWERS_BYTES: usize = 64 * KIB;

/// The buffer in which the driver encodes, which has room for a full batch. A larger value takes the buffer with it.
pub(crate) const SCRATCH_BYTES: usize = 2 * MIB;

/// The most bytes of calls in flight to `Monitor`, which has a budget of its own so that an overloaded TM still gives
/// its status. Further calls are told that the TM is busy.
pub(crate) const STATUS_CALLS_BYTES: usize = 64 * MIB;

/// The most statuses that are worked out at once, since each takes a thread. Further ones wait their turn.
pub(crate) const STATUSES: usize = 4;

/// The most of those that have a digest or long lists, so that the others never wait for them. Further ones wait their
/// turn.
pub(crate) const LONG_STATUSES: usize = 2;

/// A status whose lists may have more items than this is a long one.
pub(crate) const SHORT_STATUS_ITEMS: usize = 1024;

/// The most bytes in the lists of one status. The lists are cut there.
pub(crate) const STATUS_LISTS_BYTES: usize = 32 * MIB;

/// What an item of such a list counts for besides its key and value.
pub(crate) const STATUS_ITEM_OVERHEAD_BYTES: usize = 32;

/// The most calls, or batches of them, between the services and the driver. Further callers wait.
pub(crate) const QUEUED_REQUESTS: usize = 1024;

/// The most scans that are streamed at once. Each buffers a page and a few pieces, which is about a mebibyte. A further
/// one waits for [`SCAN_TURN_PATIENCE`], and is then told that the TM is busy.
pub(crate) const SCANS: usize = 128;

/// How long a scan waits for its turn. It is time enough for a stalled scan to be ended, and less than the library's
/// time for an attempt.
pub(crate) const SCAN_TURN_PATIENCE: Duration = Duration::from_millis(1500);

/// Snapshots may keep as much memory as the store may, or this much if that is more. Past it the oldest are evicted.
pub(crate) const LEAST_SNAPSHOTS_BYTES: usize = 32 * MIB;

/// A page of a scan is sent once it has this many bytes.
pub(crate) const PAGE_BYTES: usize = 256 * KIB;

/// What an item of a page counts for besides its key and value: its version, its writer and their wrapping.
pub(crate) const ITEM_OVERHEAD_BYTES: usize = 64;

/// How long a scan waits for its client to take a page. Then it ends early, and lets its snapshot go.
pub(crate) const SCAN_PATIENCE: Duration = Duration::from_secs(60);

/// The most snapshots that are kept for the scans of other TMs. Past it one goes, and its scan has to begin again.
pub(crate) const PINS: usize = 256;

/// How long a pinned snapshot is kept with no call from its scan, which may be waiting for its client.
pub(crate) const PIN_LIFETIME: Duration = SCAN_PATIENCE.saturating_mul(2);

/// How often a scan tells each partition that it still wants its snapshot.
pub(crate) const PIN_RENEWAL: Duration = Duration::from_secs(20);

/// How long a scan waits for each attempt to ask a partition. After the last it ends, and its client begins again.
pub(crate) const PIN_TIMEOUTS_MS: [u64; 10] = [200, 200, 200, 400, 400, 400, 800, 800, 1600, 3200];

/// The most bytes of pages that scans across partitions have fetched and not yet sent. Further fetches wait their turn.
pub(crate) const FETCHED_PAGES_BYTES: usize = 128 * MIB;

/// The most bytes of open watches. One with short keys counts about a kibibyte for each of its partitions. Further ones are told
/// that the TM is busy.
pub(crate) const WATCHES_BYTES: usize = 64 * MIB;

/// The most bytes of changes that wait for their watches' clients. Past it changes are dropped, and read again from the history
/// once there is room.
pub(crate) const CHANGES_BYTES: usize = 128 * MIB;

/// The largest request of a watch, which has room for the longest keys and the longest cursor. A larger one ends its stream.
pub(crate) const WATCH_COMMAND_BYTES: usize = 16 * KIB;

/// The most commands of one stream of watches that are read before its answers get their turn.
pub(crate) const WATCH_COMMANDS: usize = 256;

/// The largest body of an HTTP request, which has room for the largest transaction in base64. A larger one is refused.
pub(crate) const HTTP_BODY_BYTES: usize = 2 * TRANSACTION_BYTES;

/// The most that an HTTP connection buffers, which has room for a URL with three of the longest keys. A longer head is refused.
pub(crate) const HTTP_BUFFER_BYTES: usize = 64 * KIB;

/// How long an HTTP connection has for the head of its next request. Then it is closed.
pub(crate) const HTTP_IDLE_LIFETIME: Duration = Duration::from_secs(75);

/// How long a TM tries a transaction of an HTTP request, unless the request says otherwise. Then it answers with a problem.
pub(crate) const HTTP_TIMEOUT: Duration = Duration::from_secs(10);

/// The shortest time that an HTTP request may ask to be tried for. A shorter one is refused, since it would leave the outcomes of a
/// healthy cluster unknown.
pub(crate) const SHORTEST_HTTP_TIMEOUT: Duration = Duration::from_secs(1);

/// The longest time that an HTTP request may ask to be tried for. A longer one is refused.
pub(crate) const LONGEST_HTTP_TIMEOUT: Duration = Duration::from_secs(60);

/// How many keys a page over HTTP lists, unless the request says otherwise.
pub(crate) const HTTP_PAGE_KEYS: u64 = 100;

/// More JSON than this is read and written on another thread, since commits would wait for it.
pub(crate) const INLINE_JSON_BYTES: usize = 512 * KIB;

/// A reply goes to the connection in pieces of this size, each of which shows the client's progress once it is sent.
pub(crate) const PIECE_BYTES: usize = 64 * KIB;

/// A client is stalled until it has moved one part in this many of the bytes that the TM waits for it to send or take.
pub(crate) const STALL_RATIO: usize = 64;

/// How often the TM looks for stalled clients.
pub(crate) const STALL_CHECK_PERIOD: Duration = Duration::from_millis(100);

/// How long a client with no scan may be stalled. Then it is disconnected.
pub(crate) const STALL_PATIENCE: Duration = Duration::from_secs(20);

/// How long a client may be stalled while others lack what it holds. Then it is disconnected.
pub(crate) const STALL_PATIENCE_IN_SHORTAGE: Duration = Duration::from_millis(500);

/// Stalled clients may together hold one part in this many of a budget that others lack. Past it they are disconnected.
pub(crate) const STALLED_HOLDINGS_RATIO: usize = 8;

/// The most stalled clients with streams of calls, since HTTP/2 buffers up to 16 MiB of unread calls for each. Further
/// ones are disconnected.
pub(crate) const STALLED_STREAM_CLIENTS: usize = 8;

/// How long a client must be stalled to count toward [`STALLED_STREAM_CLIENTS`]. Nobody waits for what those hold, and one
/// that reads steadily over a slow link seems stalled for a second or two.
pub(crate) const STREAM_STALL_PATIENCE: Duration = Duration::from_secs(5);

/// How long a TM that is told to stop has for freeing its leases, which takes both quorums. Then it stops anyway.
pub(crate) const STOP_PATIENCE: Duration = Duration::from_secs(3);

/// A TM warns once its clock is this many milliseconds from quorum time. Slow links can make that time lag by half as much.
pub(crate) const CLOCK_WARNING_MS: i64 = 5000;

/// The least time between two warnings of a wrong clock. Those in between are left out.
pub(crate) const CLOCK_WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// How long a TM that has stopped lets its connections close before it frees its store. Its clients move on meanwhile.
pub(crate) const CLOSE_GRACE: Duration = Duration::from_millis(5);
