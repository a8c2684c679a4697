//! The fixed bounds of an LM. Those that can be changed are in [`Options`](crate::Options).

use std::time::Duration;

const MIB: usize = 1 << 20;

/// The largest command. An entry that no message can carry would stop replication for good, so a larger
/// command is dropped. The largest transaction needs half of this.
pub(crate) const COMMAND_BYTES: usize = dadtkv_core::limits::MESSAGE_BYTES / 2;

/// The most bytes of commands that wait on the leader for a batch. More are dropped, and the TMs send
/// them again.
pub(crate) const BACKLOG_BYTES: usize = COMMAND_BYTES;

/// The most batches that are proposed and not yet applied. More than one lets a command start without
/// waiting for an earlier flush; few keep batches large under load. Later commands wait in the backlog.
pub(crate) const PROPOSALS_IN_FLIGHT: usize = 4;

/// How long a new cluster waits for the rise of its format level, from when it has a leader. Then it starts at the
/// first level, and rises later.
pub(crate) const FIRST_RISE_PATIENCE: Duration = Duration::from_secs(1);

/// The most calls of other LMs that are being answered. They pile up only while the disk stalls. More
/// are dropped, and their callers try again.
pub(crate) const ANSWERS_IN_FLIGHT: usize = 256;

/// How long openraft waits for a vote, at least. It covers the slowest round trip and the voter's flush several times
/// over. A later vote is lost, and the candidate stands again.
pub(crate) const VOTE_PATIENCE: Duration = Duration::from_secs(5);

/// The most inputs that are read before the leader proposes, so that a flood cannot put a batch off.
pub(crate) const INPUTS_PER_TURN: usize = 256;

/// The slowest transfer that is still waited for. A call gets time for its size at this rate, on top of
/// [`Options::call_timeout`](crate::Options::call_timeout).
pub(crate) const SLOWEST_BYTES_PER_SECOND: usize = MIB;

/// The most bytes of a snapshot in one piece of a checkpoint, which is read whole. The rest goes in
/// further pieces.
pub(crate) const CHECKPOINT_CHUNK_BYTES: usize = MIB;

/// The largest call with entries that is repeated when it seems lost. A larger one may only be slow, and waits for
/// its timeout.
pub(crate) const REPEATED_BYTES: usize = 64 << 10;

/// How many entries a new LM may lack and still be made a voter.
pub(crate) const LEARNER_LAG_ENTRIES: u64 = 256;

/// The most calls of operators that wait for the server's loop. Further ones are told that it is not ready.
pub(crate) const ADMIN_CALLS: usize = 16;

/// The largest request to `Admin`, which names one member. A larger one is refused unread.
pub(crate) const ADMIN_REQUEST_BYTES: usize = 64 << 10;

/// The most calls to `Admin`, or to `Monitor`, that are served at once. Further ones wait.
pub(crate) const SERVICE_CALLS: usize = 16;

/// The most of those calls that one connection has. Further ones wait.
pub(crate) const CONNECTION_CALLS: usize = 4;

/// The largest request for a status, and the most bytes in the lists of its reply. A larger request is refused unread,
/// and longer lists are cut.
pub(crate) const STATUS_BYTES: usize = 4 * MIB;

/// What a request or a key in those lists counts for besides its text.
pub(crate) const STATUS_ITEM_OVERHEAD_BYTES: usize = 32;

/// The longest name and address of a new member, which every lease view carries. Longer ones are refused.
pub(crate) const NEWCOMER_BYTES: usize = 330;
