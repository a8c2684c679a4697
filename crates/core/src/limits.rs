//! Every bound on size and time, with its reason and what happens past it.

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// The longest key. Keys are copied into the lease table. A longer one is refused.
pub const KEY_BYTES: usize = 4 * KIB;

/// The largest value. A larger one is refused.
pub const VALUE_BYTES: usize = 8 * MIB;

/// The most reads and writes in one transaction, which all join the lease queues at once. More are
/// refused.
pub const TRANSACTION_OPERATIONS: usize = 50_000;

/// The most bytes of keys and values in one transaction, which travels in one entry. More are refused.
pub const TRANSACTION_BYTES: usize = 16 * MIB;

/// The most bytes of values that one transaction reads, since its result travels in its entry. A
/// transaction that reads more is aborted.
pub const RESULT_BYTES: usize = 16 * MIB;

/// The largest message on any connection. It has room for a full batch followed by the largest
/// transaction and its result. A larger one breaks the call.
pub const MESSAGE_BYTES: usize = 64 * MIB;

/// The most servers in one tier. Every TM talks to every other, and each entry names them all. A
/// configuration with more is refused.
pub const TIER_SERVERS: usize = 64;
