//! Keeps each caller to the services that its certificate allows, and to the cluster that it means.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll};

use dadtkv_core::Permissions;
use dadtkv_net::Usage;
use dadtkv_proto::CLUSTER_AGENT;
use dadtkv_proto::peer::peer_server::SERVICE_NAME as PEER_SERVICE;
use futures_util::future::Either;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::Service;
use tonic::codegen::http::header::USER_AGENT;
use tonic::codegen::http::{Extensions, Request, Response};
use tonic::service::Routes;

use crate::Rank;
use crate::node::Node;
use crate::throttle::Throttle;
use crate::tls::{Holder, Peer};

/// The other end of a connection. Every request has it among its extensions.
#[derive(Clone, Debug)]
pub struct Caller {
    pub(crate) address: SocketAddr,
    /// `None` without TLS, where anyone may do anything.
    pub(crate) peer: Option<Arc<Peer>>,
    /// Closes the connection. Each request clones it, which takes a lock unless the token is behind an `Arc`.
    pub(crate) close: Arc<CancellationToken>,
    pub(crate) usage: Arc<Usage>,
}

impl Caller {
    /// The address of the connection's other end.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// A number that no other connection has while this value exists. An address may be used again.
    pub fn connection_id(&self) -> usize {
        Arc::as_ptr(&self.close).addr()
    }

    /// Closes the connection, which ends all its calls and frees what it has buffered.
    pub fn disconnect(&self) {
        self.close.cancel();
    }

    /// Whether the caller of the request that has these extensions may do more than read.
    pub fn may_write(extensions: &Extensions) -> bool {
        Self::holder(extensions).is_none_or(|holder| holder.rank != Rank::Reader)
    }

    /// Which keys the caller may read and write.
    pub fn permissions(&self) -> &Arc<Permissions> {
        static ANONYMOUS: LazyLock<Arc<Permissions>> = LazyLock::new(|| Permissions::all("").into());
        self.peer.as_ref().map_or(&ANONYMOUS, |peer| &peer.holder.permissions)
    }

    pub(crate) fn holder(extensions: &Extensions) -> Option<&Holder> {
        Some(&extensions.get::<Caller>()?.peer.as_ref()?.holder)
    }
}

/// A service that is not listed is closed to all.
fn allows(rank: Rank, service: &str) -> bool {
    match service {
        PEER_SERVICE => rank == Rank::Member,
        "dadtkv.v1.Admin" => rank == Rank::Admin,
        "dadtkv.v1.Store" | "dadtkv.v1.Transactions" | "dadtkv.v1.Watches" => rank != Rank::Member,
        "dadtkv.v1.Monitor" | "dadtkv.v1.Discovery" | "grpc.health.v1.Health" => true,
        _ => service.starts_with("grpc.reflection."),
    }
}

#[derive(Clone)]
pub(crate) struct Guard {
    routes: Routes,
    node: Arc<Node>,
    /// Throttles the log of refusals for each rank apart, so that no noisy caller hides another kind.
    warnings: Arc<[Throttle; 4]>,
}

impl Guard {
    pub(crate) fn new(routes: Routes, node: Arc<Node>) -> Self {
        Guard { routes: routes.prepare(), node, warnings: Arc::default() }
    }

    fn is_for_other_cluster(&self, request: &Request<Body>) -> bool {
        let meant = request
            .headers()
            .get(USER_AGENT)
            .and_then(|it| it.as_bytes().strip_prefix(CLUSTER_AGENT.as_bytes()));
        meant.is_some_and(|meant| {
            self.node.credentials.get().is_none_or(|own| !meant.starts_with(own.cluster_id.as_bytes()))
        })
    }
}

impl Service<Request<Body>> for Guard {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future =
        Either<<Routes as Service<Request<Body>>>::Future, Ready<Result<Response<Body>, Infallible>>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Service::<Request<Body>>::poll_ready(&mut self.routes, context)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        if self.is_for_other_cluster(&request) {
            return Either::Right(ready(Ok(
                Status::unimplemented("the server is of another cluster").into_http()
            )));
        }
        let Caller { address, peer, usage, .. } =
            request.extensions().get().expect("every socket has a caller");
        let service = request.uri().path().split('/').nth(1).unwrap_or_default();
        let Some(holder) =
            peer.as_ref().map(|peer| &peer.holder).filter(|holder| !allows(holder.rank, service))
        else {
            if service == PEER_SERVICE {
                usage.prefer();
            }
            return Either::Left(self.routes.call(request));
        };
        let cause =
            format!("the {} certificate of {:?} cannot call {service:?}", holder.rank.name(), holder.name);
        if self.warnings[holder.rank as usize].allows() {
            tracing::warn!(%address, "refused a call: {cause}");
        }
        Either::Right(ready(Ok(Status::permission_denied(cause).into_http())))
    }
}
