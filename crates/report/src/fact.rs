//! What a recording holds. The JSON form of these types is the file format.

use std::collections::BTreeSet;

use dadtkv_core::tm::CrashPoint;
use dadtkv_core::{Event, Key, PartitionId, Placement, TmId, TransactionId};
use serde::{Deserialize, Serialize};

/// Who takes part in a run.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Cast {
    /// The TMs, in the order of their ids.
    pub tms: Vec<Seat>,
    /// The names of the LMs.
    pub lms: Vec<String>,
    /// The names of the clients.
    pub clients: Vec<String>,
    /// Whether lease requests wait for the next slot.
    pub per_slot_epochs: bool,
}

/// One TM of a [`Cast`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seat {
    /// The TM's name.
    pub name: String,
    /// The TM's partition, if the cluster names any.
    pub partition: Option<String>,
}

/// Something that befell a server, a client or the whole run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all_fields = "camelCase")]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant explains its fields")]
pub enum Fact {
    /// This slot began, which ends the suspicions, link faults and splits of the last.
    Slot(u32),
    /// The server was killed, or died at this point.
    Crashed(Option<CrashPoint>),
    /// The server was started again.
    Restarted,
    /// The server was frozen.
    Frozen,
    /// The server was resumed.
    Resumed,
    /// The server suspects this one.
    Suspects(String),
    /// What the server sends `to` another, or to any, is lost or late.
    LinkFault { to: Option<String>, loss_percent: u8, delay_ms: u64 },
    /// The server took a step of the protocol.
    Event(Event),
    /// The client's attempt at `tm` failed. `trouble` continues a sentence that starts with that name.
    Retry { id: TransactionId, tm: String, trouble: String },
    /// The client's transaction did not commit.
    Failed { id: TransactionId, cause: String },
    /// The number of the server's events that were dropped because they came too fast.
    Lost(u64),
    /// The file has reached its [limit](crate::limits).
    Full,
    /// The slots are over, and all faults but crashes are lifted.
    Lifted,
    /// The run came to its end.
    Ended(Conclusion),
    /// Nothing passes between these groups of servers and clients.
    Split(Vec<Vec<String>>),
    /// The run is simulated from `seed`, perhaps with a safeguard `broken`.
    Simulated { seed: u64, broken: Option<String> },
    /// Whether the expectation `text` on this line held, and what was found.
    Expectation { file: String, line: usize, text: String, holds: bool, got: String },
    /// Something that the verdict does not cover.
    Warning(String),
}

/// What a run found out that its history does not show.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Conclusion {
    /// The TMs whose stores were compared, unless the run was cut off before that.
    pub compared: Option<Vec<String>>,
    /// What the compared TMs differ in, if they do.
    pub disagreement: Option<String>,
    /// What kept the run from going as it was scripted.
    pub failures: Vec<String>,
}

/// A line of a recording.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Line {
    pub(crate) at_ns: u64,
    /// Empty for the whole run.
    pub(crate) who: String,
    pub(crate) fact: Fact,
}

impl Fact {
    /// The transaction that the fact is about, if it is a step of one.
    pub(crate) fn transaction(&self) -> Option<TransactionId> {
        match *self {
            Fact::Event(
                Event::Waiting { id, .. }
                | Event::Voted { id, .. }
                | Event::Decided { id, .. }
                | Event::Abandoned { id },
            )
            | Fact::Retry { id, .. }
            | Fact::Failed { id, .. } => Some(id),
            _ => None,
        }
    }
}

/// A server's place in [`Cast::servers`]. That of a TM is its id.
pub(crate) type Server = usize;

impl Cast {
    pub(crate) fn servers(&self) -> impl Iterator<Item = &String> {
        self.tms.iter().map(|tm| &tm.name).chain(&self.lms)
    }

    pub(crate) fn find(&self, name: &str) -> Option<Server> {
        self.servers().position(|it| it == name)
    }

    pub(crate) fn name(&self, server: Server) -> &str {
        self.servers().nth(server).map_or("another server", String::as_str)
    }

    pub(crate) fn tm(&self, tm: TmId) -> &str {
        self.name(tm.index())
    }

    pub(crate) fn is_lm(&self, server: Server) -> bool {
        server >= self.tms.len()
    }

    pub(crate) fn partition_of(&self, server: Server) -> Option<&str> {
        Some(self.tms.get(server)?.partition.as_deref().unwrap_or_default())
    }

    /// Ids follow the order of the names.
    fn partitions(&self) -> BTreeSet<&str> {
        self.tms.iter().map(|tm| tm.partition.as_deref().unwrap_or_default()).collect()
    }

    pub(crate) fn partition(&self, partition: PartitionId) -> &str {
        self.partitions().into_iter().nth(partition.index()).unwrap_or_default()
    }

    /// The keys among `keys` that live in the partition of `tm`.
    pub(crate) fn keys_at<'a>(&self, tm: Server, keys: &[&'a Key]) -> Vec<&'a Key> {
        let Some(own) = self.partition_of(tm) else { return Vec::new() };
        let placement = Placement::new(self.partitions().into_iter().map(String::from).collect());
        keys.iter().copied().filter(|key| self.partition(placement.of_key(key)) == own).collect()
    }
}
