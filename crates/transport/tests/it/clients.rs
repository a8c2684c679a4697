//! The routes that a server offers to clients.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::{join_all, poll_fn};
use tokio::sync::Barrier;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::codegen::{BoxFuture, Service};
use tonic::server::NamedService;
use tonic::service::Routes;
use tonic::transport::Endpoint;
use tonic::{Code, Status};

use crate::cluster::{Cluster, soon};

/// Answers only once a number of requests are in flight together.
#[derive(Clone)]
struct Gathering(Arc<Barrier>);

impl NamedService for Gathering {
    const NAME: &str = "test.Gathering";
}

impl Service<Request<Body>> for Gathering {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Self::Response, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Request<Body>) -> Self::Future {
        let barrier = self.0.clone();
        Box::pin(async move {
            barrier.wait().await;
            Ok(Status::ok("").into_http())
        })
    }
}

#[tokio::test]
async fn one_connection_carries_many_requests_at_once() {
    const REQUESTS: usize = 2000;
    let cluster = Cluster::new(&["a"]);
    let routes = Routes::new(Gathering(Arc::new(Barrier::new(REQUESTS))));
    let _running = cluster.bind("a").await.unwrap().start(&Default::default(), routes).await.unwrap();
    let endpoint = Endpoint::from_shared(format!("http://{}", cluster.members[0].address)).unwrap();
    let channel = endpoint.connect().await.unwrap();
    soon(join_all((0..REQUESTS).map(|_| async {
        let mut channel = channel.clone();
        poll_fn(|context| channel.poll_ready(context)).await.unwrap();
        let request = Request::post("/test.Gathering/Join").body(Body::empty()).unwrap();
        let response = channel.call(request).await.unwrap();
        assert_eq!(Status::from_header_map(response.headers()).unwrap().code(), Code::Ok);
    })))
    .await;
}
