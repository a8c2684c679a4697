//! Every bound on size and time, with its reason and what happens past it.

use std::time::Duration;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// The longest key. Keys are copied into the lease table. A longer one is refused.
pub const KEY_BYTES: usize = 4 * KIB;

/// The largest value. A larger one is refused.
pub const VALUE_BYTES: usize = 8 * MIB;

/// The most conditions, reads and writes in one transaction, whose keys all join the lease queues at
/// once. More are refused.
pub const TRANSACTION_OPERATIONS: usize = 50_000;

/// The most ranges in one transaction. The lease table compares each with every request. More are refused.
pub const TRANSACTION_RANGES: usize = 256;

/// The most bytes of keys and values in one transaction, which travels in one entry. More are refused.
pub const TRANSACTION_BYTES: usize = 16 * MIB;

/// The most bytes of values that one transaction reads, since its result travels in its entry. A
/// transaction that reads more is aborted.
pub const RESULT_BYTES: usize = 16 * MIB;

/// A page ends once it has this many bytes, so that it can travel with small calls. Its reader asks for the rest.
pub const PAGE_BYTES: usize = 256 * KIB;

/// The largest message on any connection. It has room for a full batch followed by the largest
/// transaction and its result. A larger one breaks the call.
pub const MESSAGE_BYTES: usize = 64 * MIB;

/// The most servers in one tier. Every TM talks to every other, and each entry names them all. A
/// configuration with more is refused.
pub const TIER_SERVERS: usize = 64;

/// The most servers that one tier has over a cluster's life, since an id is never used again and each entry names
/// them all. Further changes of members are refused.
pub const MEMBER_IDS: usize = 256;

// A set of partitions is one bit for each, and each has a TM.
const _: () = assert!(TIER_SERVERS <= u64::BITS as usize);

/// The most bytes of recalled keys in one lease view. Each decision of the LMs brings a new view, which repeats them.
/// The rest follow once those are released.
pub const RECALL_BYTES: usize = MIB;

/// The most hints about ranges in a partition's lease views. Past it the oldest go, and their holders are guessed.
pub(crate) const RANGE_HINTS: usize = 256;

/// The largest range that a lease view gives a hint for. A longer one has none, so its keys are requested and not forwarded.
pub(crate) const RANGE_HINT_BYTES: usize = 1024;

/// Work of this many bytes takes long enough to be mistaken for a fault. A TM that has as much under way says so to the
/// others, which then wait longer for it.
pub(crate) const LOAD_BYTES: usize = MIB;

/// How much longer a TM waits for the LMs for each [`LOAD_BYTES`] of a command, before it sends the command again or
/// turns its clients away. A copy of a large command that is only slow would slow it further.
pub(crate) const LOAD_PATIENCE: Duration = Duration::from_millis(250);

/// The shortest time to live of a key. A shorter one is refused.
pub const SHORTEST_TTL: Duration = Duration::from_millis(1);

/// The shortest time to live of a session, which its client has to renew three times as often. A shorter one is refused.
pub const SHORTEST_SESSION_TTL: Duration = Duration::from_millis(100);

/// The longest time to live, which is ten years. A longer one is more likely a mistaken unit, and is refused.
pub const LONGEST_TTL: Duration = Duration::from_secs(3650 * 24 * 3600);

/// The most bytes of a session's key. Each key that is attached to the session repeats it, in the store and in the logs.
pub const SESSION_KEY_BYTES: usize = 128;

/// The longest text of an idempotency key. A longer one is refused.
pub const IDEMPOTENCY_KEY_BYTES: usize = 255;

/// How long the outcome under an idempotency key is kept, unless its request says otherwise. Then the key counts as new.
pub const IDEMPOTENCY_TTL: Duration = Duration::from_secs(24 * 3600);

/// The largest outcome that an idempotency key keeps, which has to fit in a value. A transaction with a larger one is aborted.
pub const KEPT_OUTCOME_BYTES: usize = VALUE_BYTES / 2;

/// The bytes of the latest changes that a TM keeps for watches by default. A cursor from before those is too old.
pub const WATCH_HISTORY_BYTES: usize = 32 * MIB;

/// The most bytes of keys that the history lists for the range deletes of one entry, at 64 bytes more for each key.
/// Past it, the watches on those ranges end, and say to scan again.
pub const LISTED_DELETIONS_BYTES: usize = 16 * MIB;

/// The bytes of the requests of watches that a replica holds. Further ones go to another replica, or end as unavailable.
pub(crate) const WATCH_REQUEST_BYTES: usize = 128 * MIB;

/// How far a client's clock may be from quorum time and still count as right. Past it, the client's transactions are
/// dated anew, and their stamps count as being in the future if they are ahead.
pub const CLOCK_TOLERANCE: Duration = Duration::from_secs(1);

/// The bounds and timings of one TM. Tests shrink them, so that rare paths are taken often.
///
/// No guarantee but progress depends on any of them, and TMs need not agree on them. Sizes are estimates
/// of memory, which count an overhead for each key and transaction.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Limits {
    /// The most transactions of this TM's own clients that wait for an answer. Further ones are told that the TM is busy.
    /// Calls from other TMs have room of their own, for twice as many and for [`MESSAGE_BYTES`].
    pub waiting_transactions: usize,
    /// The most bytes of those transactions. Further ones are told that the TM is busy.
    pub waiting_bytes: usize,
    /// The most bytes of own entries that are not yet committed. Further writes are told that the TM is
    /// busy. The steps that finish, decide or prolong a two-phase commit may add 1 MiB more.
    pub uncommitted_bytes: usize,
    /// An entry, a message or a chunk of a checkpoint is closed once it has this many bytes.
    pub batch_bytes: usize,
    /// The most bytes sent to one replica and not yet acknowledged. The rest waits, so a frozen replica
    /// costs its peers nothing more. Large transactions share half of it, and wait their turn past that.
    pub window_bytes: usize,
    /// The most bytes of one TM's entries that are decided but cannot be applied yet. Past it, a replica
    /// acknowledges no more of them until it has caught up.
    pub backlog_bytes: usize,
    /// The bytes of each TM's applied entries that are kept for replicas that lag, rounded up to a whole entry. One
    /// that lags further gets entries from the journal, or at format level 1 a checkpoint.
    pub retained_bytes: usize,
    /// The bytes of entries that are kept for a peer which is given a checkpoint, so that those which follow it are still there
    /// when it is done. Format level 1 keeps them in memory, for each TM. Later levels keep them in the journal, and keep twice
    /// the size of the store if that is more.
    pub transfer_retained_bytes: usize,
    /// A checkpoint is written once the log on disk has grown by this much, or by the size of the store
    /// if that is more.
    pub checkpoint_bytes: usize,
    /// The bytes of keys and values. Past it, a transaction that does more than read and delete is aborted.
    pub store_bytes: usize,
    /// The bytes of retry records. Past it the oldest go, and a retry of one of those ends as unknown.
    ///
    /// From format level 2 on, large records first lose their outcomes until they take only half of this, and only
    /// records that are some seconds old go. If the rest take half as much again as this, they lose their outcomes too.
    /// Past twice this, further writes are told that the TM is busy.
    pub record_bytes: usize,
    /// The bytes of keys that a TM holds leases on. Past it, it releases those that it has not used lately.
    pub lease_bytes: usize,
    /// The bytes of keys that other TMs are known to have requested. Past it some are forgotten, and their
    /// holder is guessed.
    pub hint_bytes: usize,
    /// Only a smaller transaction is forwarded, and a read only if its result is smaller too. A larger one moves
    /// its leases, which costs little beside it.
    pub forward_bytes: usize,
    /// How long only one TM's clients must have used some keys before their holder lets the leases go there.
    pub follow: Duration,
    /// The most lease requests that are not yet granted. Further transactions wait their turn.
    pub requests: usize,
    /// The most ungranted lease requests with ranges, each of which the table compares with every other
    /// request. Further transactions wait their turn.
    pub range_requests: usize,
    /// The most bytes of keys in lease requests that are not yet granted. Further transactions wait their turn.
    pub request_bytes: usize,
    /// The bytes of claims. Past it new ones are not recorded, which costs only fairness.
    pub claim_bytes: usize,
    /// How long claims outlast their last renewal. A client that dies holds others up for this long.
    pub claim_lifetime: Duration,
    /// A TM that has more entries than this left to apply requests no lease, since it could not use it.
    pub lag_entries: u64,
    /// How far ahead of quorum time an id's stamp may be. A later one is refused, since its record would outstay all
    /// others. Every record is kept for at least a 120th of this.
    pub stamp_skew: Duration,
    /// How often timers are looked at.
    pub tick: Duration,
    /// How often every other server is asked for a sign of life.
    pub heartbeat: Duration,
    /// How long a call goes unanswered before it is made again.
    pub retry: Duration,
    /// How long a server goes without answering before it is out of reach.
    pub silence: Duration,
    /// How long a live holder may keep a recalled key before its log is sealed. Also how long a
    /// transaction waits for a TM that is behind, or for LMs that decide nothing, before it is sent
    /// elsewhere.
    pub patience: Duration,
    /// The most intents and decisions in a partition's store. Further two-phase commits wait to begin.
    pub undecided: usize,
    /// How long a partition gives no sign of life before a transaction that needs it is turned away. Also how long
    /// a transaction waits for an intent before its client is told to come again.
    pub partition_silence: Duration,
    /// How long a partition that does give signs of life has for a vote. Then the attempt is aborted.
    pub step_deadline: Duration,
    /// How long an attempt stays pending while its coordinator is silent. Then it is aborted.
    pub pending_lifetime: Duration,
    /// How many times longer the timeouts among these limits may become while round trips, flushes or the LMs
    /// are slow.
    pub stretch: u32,
}

// `Limits` is released and exhaustive, so it cannot gain a field. These bounds follow from its fields instead.
impl Limits {
    /// How far the floor of the retry records stays behind quorum time, which is 5 s by default. That is time enough for
    /// a call to fail over to another TM.
    pub(crate) fn record_retention(&self) -> Duration {
        self.stamp_skew / 120
    }

    /// The bytes of retry records with stamps in the future. Past it, further writes with such stamps are refused.
    pub(crate) fn future_record_bytes(&self) -> usize {
        self.record_bytes / 8
    }

    /// The bytes of retry records that are too recent to go, and have no outcome left to lose. Past it, further writes
    /// are told that the TM is busy. By default that takes 370,000 commits a second.
    pub(crate) fn most_record_bytes(&self) -> usize {
        self.record_bytes.saturating_mul(2).saturating_add(self.batch_bytes)
    }

    /// The most transactions whose dates a TM remembers. It looks at each of them at every tick. Past it, a
    /// transaction whose client's clock is ahead may wait for younger ones.
    pub(crate) fn remembered_dates(&self) -> usize {
        (self.claim_bytes / 64).min(16_384)
    }

    /// How many keys a TM requests one by one before it looks for a range that has many of them, which is 1,024 by
    /// default. Smaller workloads keep one lease for each key.
    pub(crate) fn keys_before_range(&self) -> usize {
        (self.hint_bytes / (8 * KIB)).max(2)
    }

    /// The most range leases of one TM. Past it, the TM releases some. Each key that is carved out of a range adds one.
    pub(crate) fn range_leases(&self) -> usize {
        (self.lease_bytes / 64).min(16_384)
    }

    /// From how many bytes of values on the sender of a forwarded page says which of them it has.
    pub(crate) fn known_page_bytes(&self) -> usize {
        self.forward_bytes / 64
    }

    /// The bytes of the read sets that a TM watches. Past it, the least recently used goes, and its transaction sends its reads as
    /// conditions again.
    pub(crate) fn read_set_bytes(&self) -> usize {
        self.claim_bytes
    }

    /// How long a replica holds the request of a watch that has no changes, which is 2.4 s by default. The watch then gets a
    /// fresh cursor.
    pub(crate) fn watch_progress(&self) -> Duration {
        2 * self.patience
    }

    /// A reply to a watch takes no more transactions once it has this many bytes, which is 128 KiB by default.
    pub(crate) fn watch_reply_bytes(&self) -> usize {
        (self.batch_bytes / 8).max(1)
    }

    /// How many changes of the history a replica looks at between two groups of inputs, which is 32,768 by default. That
    /// takes about a millisecond, and the other watches wait for the next turn.
    pub(crate) fn watch_work(&self) -> usize {
        (self.batch_bytes / 32).max(1)
    }

    /// One expiry takes no more keys once it has this many bytes, which is about 4,000 short keys by default. Writers wait
    /// for a few milliseconds behind it.
    pub(crate) fn expiry_bytes(&self) -> usize {
        (self.batch_bytes / 4).clamp(1, MIB)
    }

    /// A group commit takes no more transactions once it has this many bytes of them, and the rest form another. It is also
    /// the most that a group reads in one partition. A group that would read more is committed one by one.
    pub(crate) fn group_bytes(&self) -> usize {
        (self.batch_bytes / 4).max(KIB)
    }
}

impl Default for Limits {
    fn default() -> Self {
        Limits {
            waiting_transactions: 16_384,
            waiting_bytes: 128 * MIB,
            uncommitted_bytes: 32 * MIB,
            batch_bytes: MIB,
            window_bytes: 8 * MIB,
            backlog_bytes: 64 * MIB,
            retained_bytes: 8 * MIB,
            transfer_retained_bytes: 128 * MIB,
            checkpoint_bytes: 16 * MIB,
            store_bytes: usize::MAX,
            record_bytes: 64 * MIB,
            lease_bytes: 96 * MIB,
            hint_bytes: 8 * MIB,
            forward_bytes: 64 * KIB,
            follow: Duration::from_millis(500),
            requests: 1024,
            range_requests: 16,
            request_bytes: 16 * MIB,
            claim_bytes: 32 * MIB,
            claim_lifetime: Duration::from_secs(3),
            lag_entries: 1024,
            stamp_skew: Duration::from_secs(600),
            tick: Duration::from_millis(50),
            heartbeat: Duration::from_millis(100),
            retry: Duration::from_millis(150),
            silence: Duration::from_millis(600),
            patience: Duration::from_millis(1200),
            undecided: 65_536,
            partition_silence: Duration::from_millis(1500),
            step_deadline: Duration::from_secs(5),
            pending_lifetime: Duration::from_millis(1500),
            stretch: 4,
        }
    }
}
