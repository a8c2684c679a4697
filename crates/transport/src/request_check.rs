//! Tells the caller of a streaming service why its request cannot be read.
//!
//! tonic's reflection ends a call as a success if a message is too large or is marked as compressed.

use std::convert::Infallible;
use std::future::ready;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use bytes::Bytes;
use dadtkv_proto::wire::Verbatim;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryFutureExt};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tonic::body::Body;
use tonic::codegen::Service;
use tonic::codegen::http::{HeaderMap, Request, Response};
use tonic::server::NamedService;
use tonic::{Status, Streaming};

/// Ends a service's request at the first message that is unreadable or past a limit, and its reply with the cause.
#[derive(Clone)]
pub(crate) struct RequestCheck<S> {
    pub(crate) service: S,
    pub(crate) limit_bytes: usize,
}

impl<S: NamedService> NamedService for RequestCheck<S> {
    const NAME: &'static str = S::NAME;
}

impl<S> Service<Request<Body>> for RequestCheck<S>
where
    S: Service<Request<Body>, Response = Response<Body>, Error = Infallible, Future: Send + 'static>,
{
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.service.poll_ready(context)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let (refusal, limit_bytes) = (Arc::<OnceLock<Status>>::default(), Some(self.limit_bytes));
        let pass_on = |refusal: &mut Arc<OnceLock<Status>>, message: Result<Bytes, Status>| {
            let frame =
                |it: Bytes| Frame::data([&[0][..], &(it.len() as u32).to_be_bytes(), &it].concat().into());
            ready(
                message.map_err(|status| refusal.set(status)).ok().map(frame).map(Ok::<Frame<Bytes>, Status>),
            )
        };
        let request = request.map(|body| {
            let messages = Streaming::new_request(Verbatim, body, None, limit_bytes);
            Body::new(StreamBody::new(messages.scan(refusal.clone(), pass_on)))
        });
        let tell = move |frame: Frame<Bytes>| {
            let mut trailers = HeaderMap::new();
            match refusal.get() {
                Some(status) if frame.is_trailers() && status.add_header(&mut trailers).is_ok() => {
                    Frame::trailers(trailers)
                }
                _ => frame,
            }
        };
        self.service
            .call(request)
            .map_ok(|response| response.map(|body| Body::new(body.map_frame(tell))))
            .boxed()
    }
}
