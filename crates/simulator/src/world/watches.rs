//! How a client of a world watches.

use dadtkv_core::watch::Request;
use dadtkv_core::{Frontier, PartitionId, ServerId, TmId};
use rand::seq::IndexedRandom;

use super::network::Packet;
use super::{CallId, World};
use crate::RarePath;

/// The attempts of watches count from here, so that they differ from those of the same client's transactions.
const FIRST_ATTEMPT: u64 = 1 << 40;

impl World {
    /// Sends the request of a watch. Its reply comes as an alarm of the call that this returns.
    pub(crate) fn watch(&mut self, client: usize, to: TmId, request: Request) -> CallId {
        self.env.watch_count += 1;
        let from = CallId { client, attempt: FIRST_ATTEMPT + self.env.watch_count };
        self.env.send(Packet::Watch { from, to, request });
        from
    }

    /// A TM to watch at, which is seldom one that has left.
    pub(crate) fn any_tm(&mut self) -> TmId {
        let tms = match self.env.chance(0.9) {
            true => Vec::from_iter(self.members().into_iter().filter_map(ServerId::tm)),
            false => self.tm_ids().collect(),
        };
        *tms.choose(&mut self.env.rng).expect("there is a TM")
    }

    /// Has every TM keep only this many bytes of changes for watches.
    pub fn limit_history(&mut self, limit_bytes: usize) {
        self.env.history_bytes = Some(limit_bytes);
        self.tms
            .iter_mut()
            .for_each(|tm| tm.input(&mut self.env, |node| node.handle_history_limit(limit_bytes)));
    }

    /// Whether a replica has had a reason to drop changes.
    pub(crate) fn may_have_lost_changes(&self) -> bool {
        self.env.history_bytes.is_some() || self.env.coverage.count(RarePath::CheckpointReceived) > 0
    }

    /// All that the running replicas of `partition` have applied.
    pub(crate) fn applied_in(&self, partition: PartitionId) -> Frontier {
        let mut applied = Frontier::default();
        let nodes = self.partitions().members(partition).filter_map(|tm| self.node(tm));
        nodes.for_each(|node| applied.merge(node.store().applied()));
        applied
    }
}
