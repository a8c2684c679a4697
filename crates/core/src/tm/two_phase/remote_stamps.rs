//! Judges the stamps of relayed writes as their partitions would.
//!
//! This TM's own quorum time, and what the other partition said earlier, only raise a doubt. A refusal and its advice go
//! by what that partition has just said, so the wrong clocks of one partition do not mislead the clients of another.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::limits::Limits;
use crate::retry::StampWindow;
use crate::tm::cluster::QuorumTime;
use crate::tm::format::StampBounds;
use crate::tm::output::Answer;
use crate::{PartitionId, TransactionId};

#[derive(Clone, Debug)]
pub(super) struct RemoteStamps {
    limits: Arc<Limits>,
    /// The latest time and the highest floor that each partition has given with its results.
    heard: BTreeMap<PartitionId, StampBounds>,
    /// The time of this TM's own partition at the last tick.
    own: StampBounds,
}

impl RemoteStamps {
    pub(super) fn new(limits: Arc<Limits>) -> Self {
        RemoteStamps { limits, heard: BTreeMap::new(), own: StampBounds::default() }
    }

    pub(super) fn handle_time(&mut self, time: &QuorumTime) {
        self.own = time.bounds(None);
    }

    pub(super) fn handle_bounds(&mut self, partition: PartitionId, bounds: StampBounds) {
        let known = self.heard.entry(partition).or_default();
        *known = StampBounds { floor: bounds.floor.max(known.floor), ..bounds };
    }

    /// Whether `partition` may well refuse `id`, or has yet to answer any call.
    pub(super) fn is_in_doubt(&self, partition: PartitionId, id: TransactionId) -> bool {
        self.heard.get(&partition).is_none_or(|&heard| {
            let by_own_time = StampBounds { floor: heard.floor, ..self.own };
            self.judge(heard, id).is_some() || self.judge(by_own_time, id).is_some()
        })
    }

    /// The refusal that `partition`, which has just answered a probe, is sure to give to `id`.
    pub(super) fn refusal(&self, partition: PartitionId, id: TransactionId) -> Option<Answer> {
        self.judge(*self.heard.get(&partition)?, id)
    }

    fn judge(&self, bounds: StampBounds, id: TransactionId) -> Option<Answer> {
        let window = StampWindow { floor: bounds.floor, time_ns: bounds.time_ns };
        let is_too_far = bounds.upper_ns.is_some() && window.is_too_far(&self.limits, bounds.upper_ns, id);
        (window.has_expired(id) || is_too_far).then(|| window.refusal(!is_too_far))
    }
}
