//! The `Monitor` service: this LM's own view, from before the cluster is founded.

use dadtkv_core::lease::LeaseTable;
use dadtkv_core::level::Levels;
use dadtkv_core::{LmId, ServerId};
use dadtkv_proto::v1::{
    LeaseRequest, LmStatus, ServerInfo, StatusRequest, StatusResponse, monitor_server, status_response,
};
use dadtkv_transport::{Conditions, Roster};
use tokio::sync::watch;
use tonic::{Request, Response, Status};

use crate::store::StateMachine;

/// What the server's loop has last made known.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Shown {
    pub(crate) leader: Option<LmId>,
    pub(crate) is_ready: bool,
}

pub(crate) struct Monitor {
    pub(crate) id: LmId,
    pub(crate) rosters: watch::Receiver<Roster>,
    pub(crate) levels: watch::Receiver<Levels>,
    pub(crate) machine: StateMachine,
    pub(crate) shown: watch::Receiver<Shown>,
    pub(crate) conditions: watch::Receiver<Conditions>,
}

impl Monitor {
    fn describe(&self, table: &LeaseTable, leader: Option<LmId>, limit: usize) -> LmStatus {
        let requests = table.requests().take(limit).map(|(tm, keys)| LeaseRequest {
            tm: self.rosters.borrow().name(ServerId::Tm(tm)).to_owned(),
            keys: keys.iter().take(limit).map(|key| key.as_str().to_owned()).collect(),
            key_count: keys.len() as u64,
        });
        LmStatus {
            leader: leader.map(|leader| self.rosters.borrow().name(ServerId::Lm(leader)).to_owned()),
            epoch: table.epoch().0,
            request_count: table.requests().count() as u64,
            requests: requests.collect(),
        }
    }
}

#[tonic::async_trait]
impl monitor_server::Monitor for Monitor {
    async fn status(&self, request: Request<StatusRequest>) -> Result<Response<StatusResponse>, Status> {
        let limit = usize::try_from(request.get_ref().limit).unwrap_or(usize::MAX);
        let Shown { leader, is_ready } = *self.shown.borrow();
        let Conditions { slot, suspected, .. } = self.conditions.borrow().clone();
        let status = self.machine.read(|table| self.describe(table, leader, limit));
        let mut response = Response::new(StatusResponse {
            name: self.rosters.borrow().name(ServerId::Lm(self.id)).to_owned(),
            slot: slot.0,
            suspected,
            ready: is_ready,
            tier: Some(status_response::Tier::Lm(status)),
        });
        ServerInfo::new(*self.levels.borrow()).write_header(response.metadata_mut());
        Ok(response)
    }
}
