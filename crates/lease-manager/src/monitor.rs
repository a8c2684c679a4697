//! The `Monitor` service: this LM's own view, from before the cluster is founded.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use dadtkv_core::lease::LeaseTable;
use dadtkv_core::level::Levels;
use dadtkv_core::{LmId, Permissions, ServerId, is_idempotency_record};
use dadtkv_proto::v1::{LeaseRequest, LmStatus, ServerInfo, StatusResponse, monitor_server, status_response};
use dadtkv_proto::wire::{self, Verbatim};
use dadtkv_transport::{CallLimit, Caller, Conditions, Roster};
use prost::Message;
use tokio::sync::watch;
use tonic::body::Body;
use tonic::codegen::{BoxFuture, Service, http};
use tonic::server::{Grpc, NamedService, UnaryService};
use tonic::{Request, Response, Status};

use crate::limits::{CONNECTION_CALLS, SERVICE_CALLS, STATUS_BYTES, STATUS_ITEM_OVERHEAD_BYTES};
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

/// Takes the place of the generated server, which would decode a request before anything has counted its keys.
#[derive(Clone)]
pub(crate) struct MonitorService(Arc<Monitor>);

impl Monitor {
    pub(crate) fn into_service(self) -> CallLimit<MonitorService> {
        CallLimit::new(MonitorService(Arc::new(self)), SERVICE_CALLS, CONNECTION_CALLS)
    }

    /// The lease table waits for this, which takes time in proportion to the lists that it returns.
    fn describe(&self, table: &LeaseTable, leader: Option<LmId>, limit: usize) -> LmStatus {
        let mut total_bytes = 0;
        let mut listed = |text: &str| {
            total_bytes += text.len() + STATUS_ITEM_OVERHEAD_BYTES;
            (total_bytes <= STATUS_BYTES).then(|| text.to_owned())
        };
        let requests = table.requests().take(limit).map_while(|(tm, keys)| {
            Some(LeaseRequest {
                tm: listed(self.rosters.borrow().name(ServerId::Tm(tm)))?,
                keys: keys
                    .iter()
                    .take(limit)
                    .filter(|key| !is_idempotency_record(key))
                    .map_while(|key| listed(key.as_str()))
                    .collect(),
                key_count: keys.len() as u64,
            })
        });
        LmStatus {
            leader: leader.map(|leader| self.rosters.borrow().name(ServerId::Lm(leader)).to_owned()),
            epoch: table.epoch().0,
            request_count: table.request_count() as u64,
            requests: requests.collect(),
        }
    }

    fn status(&self, request: &[u8], permissions: &Permissions) -> Result<Response<Vec<u8>>, Status> {
        let limit = usize::try_from(wire::read_status_request(request)?.limit).unwrap_or(usize::MAX);
        let Shown { leader, is_ready } = *self.shown.borrow();
        let Conditions { slot, suspected, .. } = self.conditions.borrow().clone();
        let status = self
            .machine
            .read(|table| self.describe(table, leader, if permissions.reads_all() { limit } else { 0 }));
        let status = StatusResponse {
            name: self.rosters.borrow().name(ServerId::Lm(self.id)).to_owned(),
            slot: slot.0,
            suspected,
            ready: is_ready,
            tier: Some(status_response::Tier::Lm(status)),
        };
        let mut response = Response::new(status.encode_to_vec());
        ServerInfo::new(*self.levels.borrow()).write_header(response.metadata_mut());
        Ok(response)
    }
}

impl NamedService for MonitorService {
    const NAME: &'static str = monitor_server::SERVICE_NAME;
}

impl Service<http::Request<Body>> for MonitorService {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Self::Response, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let method = StatusMethod(self.0.clone());
        Box::pin(async move {
            if request.uri().path() != wire::STATUS {
                return Ok(Status::unimplemented("the server has no such method").into_http());
            }
            Ok(Grpc::new(Verbatim).max_decoding_message_size(STATUS_BYTES).unary(method, request).await)
        })
    }
}

struct StatusMethod(Arc<Monitor>);

impl UnaryService<Bytes> for StatusMethod {
    type Response = Vec<u8>;
    type Future = Ready<Result<Response<Vec<u8>>, Status>>;

    fn call(&mut self, request: Request<Bytes>) -> Self::Future {
        let caller: &Caller = request.extensions().get().expect("every request has its caller");
        ready(self.0.status(request.get_ref(), caller.permissions()))
    }
}
