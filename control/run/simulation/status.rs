//! What a simulated server answers when it is asked for its status.

use dadtkv_client::{
    LeaseRequest, LmStatus, Status, StatusQuery, TierStatus, TmStatus, Trouble, Undecided, UndecidedState,
};
use dadtkv_core::tm::format::TwoPhaseRecord;
use dadtkv_core::tm::node::Node;
use dadtkv_core::{Key, LmId, Outcome, Placement, ServerId, TmId};

use super::site::Site;

impl Site<'_> {
    pub(super) fn status(&self, name: &str, query: &StatusQuery) -> Result<Status, Trouble> {
        let (world, plan, server) = (self.world.borrow(), self.plan.borrow(), self.id_of(name));
        let limit = usize::try_from(query.limit).unwrap_or(usize::MAX);
        let (tier, ready) = match server {
            _ if !world.is_up(server) => return Err(Trouble::Unreachable("connection refused".into())),
            _ if world.is_frozen(server) => return Err(Trouble::Silent),
            ServerId::Tm(tm) => {
                let node = world.node(tm).expect("the TM is up");
                let mut status = self.tm_status(node, world.partitions().placement(), query, limit);
                status.partition = self.scenario.cluster.server(name).and_then(|it| it.partition.clone());
                (TierStatus::Tm(status), node.is_ready())
            }
            ServerId::Lm(lm) => (TierStatus::Lm(self.lm_status(lm, limit)), world.lm(lm).0.is_some()),
        };
        let mut status = Status::new(name.to_owned(), tier);
        (status.slot, status.suspected, status.ready) = (plan.slot, plan.suspected_by(name), ready);
        Ok(status)
    }

    fn tm_name(&self, tm: TmId) -> String {
        self.name_of(ServerId::Tm(tm)).to_owned()
    }

    fn tm_status(&self, node: &Node, placement: &Placement, query: &StatusQuery, limit: usize) -> TmStatus {
        let (store, mut status) = (node.store(), TmStatus::default());
        status.items = match query.keys.is_empty() {
            true => store.items().take(limit).map(|(key, item)| (key.clone(), item.value)).collect(),
            false => query.keys.iter().filter_map(|key| Some((key.clone(), store.get(key)?.value))).collect(),
        };
        (status.key_count, status.digest) = (store.key_count() as u64, query.digest.then(|| store.digest()));
        (status.lease_count, status.leases) =
            (node.lease_count() as u64, node.leases().take(limit).cloned().collect());
        status.range_lease_count = node.range_lease_count() as u64;
        status.range_leases = node.range_leases().take(limit).collect();
        let applied = store.applied().iter().filter(|(_, position)| position.length > 0);
        status.applied = applied.map(|(tm, position)| (self.tm_name(tm), position.length)).collect();
        status.undecided_count = store.two_phase_record_count() as u64;
        status.undecided =
            store.two_phase_records().take(limit).map(|record| undecided(placement, record)).collect();
        status
    }

    fn lm_status(&self, lm: LmId, limit: usize) -> LmStatus {
        let world = self.world.borrow();
        let ((leader, table), mut status) = (world.lm(lm), LmStatus::default());
        let request = |(tm, keys): (TmId, &[Key])| {
            let mut request = LeaseRequest::default();
            (request.tm, request.key_count) = (self.tm_name(tm), keys.len() as u64);
            request.keys = keys.iter().take(limit).cloned().collect();
            request
        };
        status.leader = leader.map(|leader| self.name_of(ServerId::Lm(leader)).to_owned());
        (status.epoch, status.request_count) = (table.epoch().0, table.request_count() as u64);
        status.requests = table.requests().take(limit).map(request).collect();
        status
    }
}

fn undecided(placement: &Placement, record: &TwoPhaseRecord) -> Undecided {
    let (attempt, mut undecided) = (record.attempt(), Undecided::default());
    (undecided.id, undecided.home) = (attempt.id, placement.name(attempt.home).to_owned());
    undecided.state = match record {
        TwoPhaseRecord::Intent(_) => Some(UndecidedState::Voted),
        TwoPhaseRecord::Pending(_) => Some(UndecidedState::Pending),
        TwoPhaseRecord::Decided(it) => Some(match it.outcome.outcome {
            Outcome::Committed { .. } => UndecidedState::Committed,
            Outcome::Aborted { .. } => UndecidedState::Aborted,
        }),
        _ => None,
    };
    undecided
}
