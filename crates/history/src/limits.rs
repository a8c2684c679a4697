//! Every bound on a history and its verdict, with its reason and what happens past it.

/// The longest line of a file. It has room for the largest transaction or result with every byte
/// escaped as six, and keeps a file of another kind from filling memory. A longer line is refused.
pub const LINE_BYTES: usize = 128 << 20;

/// The most elements in the lists of one line. An element of five bytes may take two hundred in memory, and no transaction or
/// result has nearly as many. A line with more is refused before it is parsed.
pub const LINE_ELEMENTS: usize = 1 << 22;

/// The most writes that the range deletes of a file stand for: one for each key of the history in each range. A file with more
/// is refused.
pub const RANGE_DELETED_KEYS: usize = 1 << 24;

/// The most records, conditions, reads, writes and results in a history, all together. Each that is on one
/// key makes at most three edges of the order graph, whose indexes have 32 bits.
/// A record past it is refused.
pub const HISTORY_ELEMENTS: usize = 1 << 30;

/// The most violations that a verdict lists, since one fault may spoil every later read. The rest are
/// only counted.
pub const VIOLATIONS: usize = 20;

/// The most searches for a shorter cycle among transactions that contradict each other. Each may walk
/// all of them. After that, the shortest so far is reported.
pub const CYCLE_SEARCHES: usize = 8;

/// The most steps of a cycle that an explanation spells out, so that it fits a screen. The violation
/// still names every transaction.
pub const EXPLAINED_STEPS: usize = 12;

/// The most characters of a key, a value or a name in a message, since a value may have millions. The
/// rest become an ellipsis.
pub const QUOTED_CHARACTERS: usize = 200;
