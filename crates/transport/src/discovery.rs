//! The `Discovery` service, by which a client that knows one server learns of the others.

use std::sync::Arc;

use dadtkv_core::ServerId;
use dadtkv_core::membership::Role;
use dadtkv_proto::v1::discovery_server::{self, DiscoveryServer};
use dadtkv_proto::v1::member::State;
use dadtkv_proto::v1::{self, DiscoverRequest, DiscoverResponse};
use tonic::{Request, Response, Status};

use crate::limits::{DISCOVERY_CALLS, NAME_REQUEST_BYTES};
use crate::node::Node;
use crate::{CallLimit, Roster};

pub(crate) struct Discovery(Arc<Node>);

pub(crate) fn service(node: Arc<Node>) -> CallLimit<DiscoveryServer<Discovery>> {
    let service = DiscoveryServer::new(Discovery(node)).max_decoding_message_size(NAME_REQUEST_BYTES);
    CallLimit::new(service, DISCOVERY_CALLS.0, DISCOVERY_CALLS.1)
}

#[tonic::async_trait]
impl discovery_server::Discovery for Discovery {
    async fn discover(&self, _: Request<DiscoverRequest>) -> Result<Response<DiscoverResponse>, Status> {
        let (roster, mut response) = (self.0.roster(), DiscoverResponse::default());
        let credentials = self.0.credentials.get().filter(|_| roster.tm_count() > 0);
        let credentials = credentials.ok_or_else(|| Status::unavailable("the server has no cluster yet"))?;
        (response.cluster_id, response.name) = (credentials.cluster_id.clone(), self.0.name.clone());
        (response.number, response.members) = (roster.number(), members(&self.0, &roster));
        Ok(Response::new(response))
    }
}

/// The servers of `roster`, as `node` sees them.
pub(crate) fn members(node: &Node, roster: &Roster) -> Vec<v1::Member> {
    let membership = roster.membership();
    let describe = |id| {
        let state = match membership.role(id) {
            _ if membership.vacancy().is_some_and(|(vacant, _)| vacant == id) => State::Expected,
            _ if membership.change().is_some_and(|change| change.removes == Some(id)) => State::Leaving,
            Some(Role::Joining) => State::Joining,
            _ => State::Voter,
        };
        let (is_lm, number) = match id {
            ServerId::Tm(tm) => (false, tm.0),
            ServerId::Lm(lm) => (true, lm.0),
        };
        let crate::Member { name, address, partition, .. } = roster.member(id).clone();
        v1::Member {
            name,
            id: number.into(),
            is_lm,
            partition,
            address,
            state: state.into(),
            is_up: node.is_linked(id),
        }
    };
    roster.servers().map(describe).collect()
}
