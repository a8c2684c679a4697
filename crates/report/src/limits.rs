//! Every bound on a recording and its report. A report says when it has met one.

/// The most events of servers that a run records, about 200 MB. Its own faults and slots are recorded past that too.
pub const EVENTS: u64 = 2_000_000;
/// The most steps of transactions that a run records, about 1 GB. A transaction has three to ten.
pub const STEPS: u64 = 8_000_000;
/// The longest line of a recording. An event names at most 256 keys.
pub(crate) const LINE_BYTES: u64 = 16 << 20;

/// A transaction that takes this long is slow, and gets a sentence.
pub const SLOW_NS: u64 = 100_000_000;
/// The most slow or failed transactions in a report. Failed ones come first, and then the slowest.
pub const NOTABLE_CALLS: usize = 5000;
/// The most other transactions that are kept because a log was being sealed while they ran.
pub(crate) const SEAL_CALLS: usize = 1000;
/// The rest are an even sample, up to this many in all.
pub const CALLS: usize = 10_000;
/// What all of those may take. With the bounds below, that keeps a report under 10 MB.
pub(crate) const CALL_BYTES: usize = 6_000_000;
/// The most reads, writes, retries and kinds of wait that are shown of one transaction.
pub(crate) const CALL_ROWS: usize = 12;
/// The most pauses in the list, the longest first. Each transaction keeps its own sentence.
pub(crate) const PAUSES: usize = 100;

/// The most keys with a lane. Those whose lease moved most come first.
pub const KEYS: usize = 1000;
/// The most ranges with a lane, in the order of their keys.
pub(crate) const RANGES: usize = 50;
/// The most leases in those lanes. A lane with more than its share keeps its longest.
pub(crate) const TENURES: usize = 30_000;
/// The most bands, and the most marks, in the lanes of all servers.
pub(crate) const LANE_ITEMS: usize = 3000;
/// The most slots that are marked.
pub(crate) const SLOTS: usize = 2000;
/// The most expectations that are listed, with those that fail first, and the most warnings.
pub(crate) const REMARKS: usize = 200;
/// The most points of a chart.
pub(crate) const POINTS: u64 = 300;
/// The most characters of a key or a sentence's quoted part.
pub(crate) const CHARACTERS: usize = 200;
