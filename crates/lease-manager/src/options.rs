//! The timings and sizes of an LM, and the openraft settings that follow from them.

use std::ops::Range;
use std::time::Duration;

use openraft::{Config, SnapshotPolicy};

use crate::Error;

/// The timings and sizes of an LM. All LMs of a cluster should have the same. Safety depends on none.
#[derive(Clone, Debug)]
pub struct Options {
    /// How often an idle leader calls its followers.
    pub heartbeat_interval: Duration,
    /// The end of this range is the *leader's lease*: for that long after hearing from the leader, a
    /// follower votes for nobody else. It then waits a random time in the range, and stands itself.
    pub election_timeout: Range<Duration>,
    /// When the link to the leader breaks, the followers stand one after another, this far apart.
    pub succession_interval: Duration,
    /// How long the other LMs of a new cluster leave the first election to the first LM.
    pub founding_patience: Duration,
    /// How long a small call to another LM may take, its flush included. Keep it above four leases, or
    /// the retries of a leader that cannot hear leave the others no quiet time to replace it.
    pub call_timeout: Duration,
    /// An LM whose disk is this far behind takes no further part until it has caught up. That bounds
    /// what waits to be written, and makes a leader with a stuck disk give way.
    pub disk_patience: Duration,
    /// The most bytes in one batch, in one call with entries, and in one chunk of a snapshot. A larger
    /// command or entry travels alone.
    pub message_bytes: usize,
    /// A snapshot is taken after this many entries. A quarter as many stay in memory behind it, for
    /// followers that lag a little.
    pub snapshot_after_entries: u64,
    /// A snapshot is also taken after this many bytes of entries, or after as many as the last snapshot
    /// had if that is more. A quarter as many stay in memory behind it.
    pub snapshot_after_bytes: usize,
}

impl Default for Options {
    fn default() -> Self {
        Options {
            heartbeat_interval: Duration::from_millis(150),
            election_timeout: Duration::from_millis(400)..Duration::from_millis(700),
            succession_interval: Duration::from_millis(75),
            founding_patience: Duration::from_secs(3),
            call_timeout: Duration::from_secs(5),
            disk_patience: Duration::from_secs(2),
            message_bytes: 1 << 20,
            snapshot_after_entries: 8192,
            snapshot_after_bytes: 8 << 20,
        }
    }
}

impl Options {
    /// How long a leader counts as alive after it was last heard.
    pub(crate) fn leader_lease(&self) -> Duration {
        self.election_timeout.end
    }

    /// The crate's documentation gives the reason for each setting.
    pub(crate) fn raft_config(&self) -> Result<Config, Error> {
        let milliseconds = |time: Duration| u64::try_from(time.as_millis()).unwrap_or(u64::MAX);
        if milliseconds(self.heartbeat_interval) == 0 {
            return Err(Error::Options("heartbeat_interval is under a millisecond".into()));
        }
        if !(1..=crate::limits::COMMAND_BYTES).contains(&self.message_bytes) {
            let most = crate::limits::COMMAND_BYTES;
            return Err(Error::Options(format!("message_bytes is not between 1 and {most}")));
        }
        if self.snapshot_after_entries == 0 {
            return Err(Error::Options("snapshot_after_entries is 0".into()));
        }
        let config = Config {
            cluster_name: "dadtkv".into(),
            heartbeat_interval: milliseconds(self.heartbeat_interval),
            election_timeout_min: milliseconds(self.election_timeout.start),
            election_timeout_max: milliseconds(self.election_timeout.end),
            enable_leader_restore: Some(false),
            enable_pre_vote: Some(true),
            quorum_loss_probe_interval: None,
            allow_log_reversion: Some(false),
            // Elections are off until `Elections` has seen whether this LM should leave the first one to another.
            enable_elect: false,
            snapshot_policy: SnapshotPolicy::Never,
            max_in_snapshot_log_to_keep: self.snapshot_after_entries / 4,
            // `Peer` does the waiting after a failed call, since it can tell when to stop.
            backoff: "5ms 5ms 5ms".into(),
            ..Config::default()
        };
        config.validate().map_err(|error| Error::Options(error.to_string()))
    }
}
