//! Gets the keys out of stopped TMs' directories, with no cluster.
//!
//! ```text
//! directories ── merge their stores ──► apply what is decided ──► apply what no seal has dropped ──► end the intents
//! ```
//!
//! An acknowledged entry is on a quorum, so a quorum of a partition's directories has it. None of them may know that it was
//! committed, so a salvage keeps every entry that is still undecided, as a sealer does. It leaves out only those that a seal has
//! dropped, since their keys may have gone to another TM. Each entry that was written after a seal tells of it
//! (`state/seals.rs`), so whatever is kept has one serial order.
//!
//! Format level 1 tells of no seals. There an undecided entry is left out if it conflicts with one that is already applied, and
//! the logs that some directory has fenced go last. A conflict with a deletion or a read does not show, so the entries that are
//! kept of such a log are counted, for a warning.
//!
//! An intent is committed if its home partition has that decision, and is otherwise dropped (presumed abort). With a quorum of
//! every partition, a decision implies that each participant has either its intent or its writes. With fewer directories, a
//! transaction across partitions may be torn.

mod intents;
mod salvaged;
mod tails;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use self::salvaged::Salvaged;
use self::tails::Tails;
use crate::limits::Limits;
use crate::restore::mark_of;
use crate::tm::format::DiskRecord;
use crate::tm::replication::{RecoveryError, Replica};
use crate::tm::state::Store;
use crate::{PartitionId, Placement, TmId};

/// A salvage that is still reading directories.
#[derive(Debug)]
pub struct Salvage {
    placement: Placement,
    partitions: BTreeMap<PartitionId, (Store, Tails)>,
}

/// One TM's directory, as far as it has been read.
#[derive(Debug)]
pub struct Survivor {
    partition: PartitionId,
    replica: Replica,
}

impl Survivor {
    /// Takes the directory's next record. One that fails leaves the earlier ones of use.
    pub fn push(&mut self, record: DiskRecord) -> Result<(), RecoveryError> {
        self.replica.recover(record)
    }
}

impl Salvage {
    /// A salvage of a cluster whose keys live by `placement`.
    pub fn new(placement: Placement) -> Self {
        Salvage { placement, partitions: BTreeMap::new() }
    }

    fn empty_store(&self, partition: PartitionId) -> Store {
        Store::new(mark_of(&self.placement, partition))
    }

    /// Begins to read the directory of a TM of `partition`.
    pub fn survivor(&self, partition: PartitionId) -> Survivor {
        let limits = Arc::new(Limits { retained_bytes: 0, ..Limits::default() });
        Survivor { partition, replica: Replica::new(TmId(0), limits, 0, self.empty_store(partition)) }
    }

    /// Adds a directory that has been read at least to the end of its checkpoint.
    pub fn add(&mut self, Survivor { partition, replica }: Survivor) {
        let (empty, (store, copies, known)) = (self.empty_store(partition), replica.into_parts());
        let (merged, tails) = self.partitions.entry(partition).or_insert((empty, Tails::default()));
        merged.merge(store);
        tails.add(copies, &known);
    }

    /// The result for each partition of which a directory was added.
    pub fn finish(self) -> BTreeMap<PartitionId, Salvaged> {
        let apply = |(partition, (store, tails)): (_, (Store, Tails))| (partition, tails.apply_to(store));
        let mut partitions = self.partitions.into_iter().map(apply).collect();
        intents::end_all(&mut partitions);
        partitions
    }
}
