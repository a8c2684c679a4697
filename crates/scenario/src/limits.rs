//! Every bound on the files, with its reason and what happens past it.

const MIB: usize = 1 << 20;

/// The largest file, which is held in memory whole. A larger one is refused.
pub const FILE_BYTES: usize = 64 * MIB;

/// The most lines in a file, since a short line takes more room parsed than written. More are refused.
/// A script that comes as a stream has no such limit. The ranges of a configuration must keep to this limit and to
/// [`FILE_BYTES`] when they are written out, one line for each slot.
pub const FILE_LINES: usize = 1_000_000;

/// The longest line. It has room for the largest transaction and its punctuation. A longer one is refused.
pub const LINE_BYTES: usize = dadtkv_core::limits::TRANSACTION_BYTES + 4 * MIB;

/// The longest name of a server or client, which becomes part of file names. A longer one is refused.
pub const NAME_BYTES: usize = 64;

/// The longest host name, as in DNS. A longer one is refused.
pub const HOST_BYTES: usize = 253;

/// The longest path of a script, as on Linux. A longer one is refused.
pub const PATH_BYTES: usize = 4096;

/// The most clients, each of which is a process. More are refused.
pub const CLIENTS: usize = 1000;

/// The most slots, each of which has a row in a run's summary. More are refused.
pub const SLOTS: u32 = 1_000_000;

/// The most `L` lines for one slot, since each message is held against those of its link. More are refused.
pub const LINK_FAULTS: usize = 1000;

/// The most `N` lines for one slot, since each link is held against them all. More are refused.
pub const SPLITS: usize = 100;

/// The most `E` lines, since each commit is held against them all, and the most `EXPECT` lines in a script, each of
/// which has a row in the verdict. More are refused.
pub const EXPECTATIONS: usize = 1000;

/// The most variables of one script, which a script that comes as a stream could otherwise add without end. More are
/// refused.
pub const VARIABLES: usize = 1000;

/// The longest slot, wait or delay: 30 days, so that no sum of them overflows a clock. A longer one is
/// refused.
pub const DURATION_MS: u64 = 30 * 24 * 60 * 60 * 1000;

/// The most problems, and the most warnings, that are kept, so that a wrong file does not flood the
/// terminal. The rest are only counted.
pub const PROBLEMS: usize = 100;

/// The most characters of a user's text that a message repeats in one piece. The rest is cut.
pub const EXCERPT_CHARACTERS: usize = 60;

/// The most commands of one script that the readable plan shows. The rest are counted.
pub const PLAN_COMMANDS: usize = 10;

/// How often a free port is asked for, when each offer is one that the cluster already has. Then the
/// search fails.
pub const PORT_ATTEMPTS: usize = 100;
