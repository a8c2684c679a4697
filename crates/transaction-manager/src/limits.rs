//! The bounds on what clients can make a TM hold outside its state machine, each with its reason and what
//! happens past it.

use std::time::Duration;

use dadtkv_core::limits::{TRANSACTION_BYTES, TRANSACTION_OPERATIONS};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// The largest request: the largest transaction, and the wrapping of each read and write. A larger one is
/// refused as invalid, and none of it is kept.
pub(crate) const REQUEST_BYTES: usize = TRANSACTION_BYTES + 40 * TRANSACTION_OPERATIONS;

/// The most bytes of calls in flight to one service, over all connections. Further calls are told that the
/// TM is busy.
pub(crate) const CALLS_BYTES: usize = 128 * MIB;

/// What a call counts for besides its request, which makes 32,768 the most in flight. It includes a reply
/// of up to this size.
pub(crate) const CALL_OVERHEAD_BYTES: usize = 4 * KIB;

/// The most bytes of larger replies that are encoded and not yet sent, since a small request may read 16 MiB.
/// Further replies wait their turn.
pub(crate) const REPLIES_BYTES: usize = 64 * MIB;

/// The most streams of calls that are open at once. Each may buffer a message of calls and a few of answers,
/// which [`CALLS_BYTES`] does not count. Further ones are refused, and the library then makes single calls.
pub(crate) const STREAMS: usize = 256;

/// The bytes of one stream's calls whose answers are not yet on their way, which is about 6,000 small ones.
/// Past it the stream is not read, so a client that takes no answers holds only this much of [`CALLS_BYTES`].
pub(crate) const STREAM_CALLS_BYTES: usize = 4 * MIB;

/// What a call on a stream counts for besides its request and its keys: its ticket and its outcome.
pub(crate) const STREAMED_CALL_OVERHEAD_BYTES: usize = 256;

/// What each key of a call on a stream counts for besides its text: its place in the transaction and in the outcome.
pub(crate) const STREAMED_KEY_OVERHEAD_BYTES: usize = 96;

/// A message of answers is sent once it has this many bytes, since the client sees none until it has all.
pub(crate) const ANSWERS_BYTES: usize = 64 * KIB;

/// The buffer in which the driver encodes, which has room for a full batch. A larger value takes the buffer with it.
pub(crate) const SCRATCH_BYTES: usize = 2 * MIB;

/// The most statuses that are worked out at once, since each copies the list of leases and takes a thread.
/// Further ones wait their turn.
pub(crate) const STATUS_CALLS: usize = 4;

/// The most calls, or batches of them, between the services and the driver. Further callers wait.
pub(crate) const QUEUED_REQUESTS: usize = 1024;

/// The most scans that are streamed at once. Each keeps what has changed in the store since its snapshot.
/// Further ones are told that the TM is busy.
pub(crate) const SCANS: usize = 64;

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

/// In a cluster of several partitions, the most bytes of large results that clients have yet to take. Further
/// calls with such a result are told that the TM is busy.
pub(crate) const COPIES_BYTES: usize = 128 * MIB;

/// The smallest result that counts against [`COPIES_BYTES`]. The bound on calls covers smaller ones.
pub(crate) const COPY_BYTES: usize = 16 * KIB;

/// How long a TM that is told to stop has for freeing its leases, which takes both quorums. Then it stops anyway.
pub(crate) const STOP_PATIENCE: Duration = Duration::from_secs(3);
