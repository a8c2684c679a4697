//! Every bound on size, with its reason and what happens past it.

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// The largest record or checkpoint chunk: a message of 64 MiB, and room for what wraps it. Recovery
/// holds one in memory. Writing a larger one is an error.
pub const RECORD_BYTES: usize = 65 * MIB;

/// A batch takes no further record once it is this large, so that a long queue is reported in steps.
/// The rest go in the next batch.
pub(crate) const BATCH_BYTES: usize = 4 * MIB;

/// A checkpoint is written and synced in steps of this size, so that the log's own syncs never queue
/// behind hundreds of megabytes.
pub(crate) const CHECKPOINT_STEP_BYTES: usize = 4 * MIB;

/// How much recovery reads with one system call.
pub(crate) const READ_BYTES: usize = 256 * KIB;

/// How large segments are. Each is twice what its predecessor held, within these bounds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SegmentSizes {
    /// The smallest size, which keeps the files of a quiet server small.
    pub(crate) smallest_bytes: u64,
    /// The largest size, which makes the three extra syncs of a new segment rare. Only a larger record gets a
    /// larger segment.
    pub(crate) largest_bytes: u64,
    /// Zeros are written ahead of the records in steps of this size. A sync of blocks that the file
    /// already owns need not commit the file system's own journal.
    pub(crate) fill_bytes: u64,
    /// The largest record or chunk that is copied, to be written together with others. A larger one gets a write of its
    /// own, which costs less than the copy.
    pub(crate) copied_bytes: usize,
}

impl SegmentSizes {
    pub(crate) const REAL: Self = Self {
        smallest_bytes: MIB as u64,
        largest_bytes: 64 * MIB as u64,
        fill_bytes: 256 * KIB as u64,
        copied_bytes: 256 * KIB,
    };

    /// Sizes so small that a simulation of a few records crosses sectors, fill steps and segments.
    pub(crate) const SIMULATED: Self =
        Self { smallest_bytes: 1536, largest_bytes: 4096, fill_bytes: 1024, copied_bytes: 512 };
}
