//! Bounds the memory of a service's calls, from the first byte of a request to the last of its reply.
//!
//! tonic buffers every request whole before a service sees it, however many there are. So the gate reads the
//! length that opens a gRPC message, and keeps the rest only if it has room. A call never waits for room:
//! its unread bytes would use up the window of its connection, and stall the calls that are to make room.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::codegen::{BoxFuture, Service};
use tonic::server::NamedService;

use crate::limits::{CALL_OVERHEAD_BYTES, CALLS_BYTES, REPLIES_BYTES, REQUEST_BYTES};

/// A gRPC message opens with a flag and its length.
const PREFIX_BYTES: usize = 5;

/// A service whose calls send one message, behind a budget of its own.
#[derive(Clone)]
pub(crate) struct Gate<S> {
    service: S,
    room: Arc<Semaphore>,
}

/// The budget for large replies.
#[derive(Clone)]
pub(crate) struct Replies(Arc<Semaphore>);

/// Room in a budget, which returns when the last clone is dropped.
#[derive(Clone)]
struct Share {
    _permit: Arc<OwnedSemaphorePermit>,
}

/// Bytes of a reply, which keep their room until the connection has sent them.
struct Counted {
    bytes: Bytes,
    _shares: (Share, Option<Share>),
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Replies {
    pub(crate) fn new() -> Self {
        Replies(Arc::new(Semaphore::new(REPLIES_BYTES)))
    }

    /// Waits until there is room to encode `message`.
    pub(crate) async fn admit<T: prost::Message>(&self, message: T) -> tonic::Response<T> {
        let size_bytes = message.encoded_len().min(REPLIES_BYTES);
        let mut response = tonic::Response::new(message);
        if size_bytes > CALL_OVERHEAD_BYTES {
            let permit = self.0.clone().acquire_many_owned(size_bytes as u32).await;
            response
                .extensions_mut()
                .insert(Share { _permit: Arc::new(permit.expect("it is never closed")) });
        }
        response
    }
}

impl<S> Gate<S> {
    pub(crate) fn new(service: S) -> Self {
        Gate { service, room: Arc::new(Semaphore::new(CALLS_BYTES)) }
    }
}

impl<S: NamedService> NamedService for Gate<S> {
    const NAME: &'static str = S::NAME;
}

impl<S> Service<Request<Body>> for Gate<S>
where
    S: Service<Request<Body>, Response = Response<Body>, Error = Infallible> + Clone + Send + 'static,
    S::Future: Send,
{
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Response<Body>, Infallible>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.service.poll_ready(context)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let Gate { mut service, room } = self.clone();
        Box::pin(async move {
            let (head, mut body) = request.into_parts();
            let (message, call) = match receive(&mut body, &room).await {
                Ok(received) => received,
                Err(refusal) => {
                    // A stream that is left unread is reset, and many resets cost a client its connection.
                    while let Some(Ok(_)) = body.frame().await {}
                    return Ok(refusal.into_http());
                }
            };
            let mut response = service.call(Request::from_parts(head, Body::new(Full::new(message)))).await?;
            let shares = (call, response.extensions_mut().remove::<Share>());
            let count = move |bytes| Bytes::from_owner(Counted { bytes, _shares: shares.clone() });
            Ok(response.map(|body| Body::new(body.map_frame(move |frame| frame.map_data(&count)))))
        })
    }
}

/// Reads the one message of a request, if there is room for it.
async fn receive(body: &mut Body, room: &Arc<Semaphore>) -> Result<(Bytes, Share), Status> {
    let take = |size_bytes: usize| {
        let taken = room.clone().try_acquire_many_owned(size_bytes as u32);
        taken.map_err(|_| Status::resource_exhausted("the server is busy: too many calls are in flight"))
    };
    let mut permit = take(CALL_OVERHEAD_BYTES)?;
    let (mut message, mut declared_bytes) = (Vec::new(), None);
    while let Some(frame) = body.frame().await {
        message.extend_from_slice(&frame?.into_data().unwrap_or_default());
        if let (None, Some(&[_, length @ ..])) = (declared_bytes, message.first_chunk::<PREFIX_BYTES>()) {
            let size_bytes = u32::from_be_bytes(length) as usize;
            if size_bytes > REQUEST_BYTES {
                let cause = format!("{size_bytes} bytes in a request, and the limit is {REQUEST_BYTES}");
                return Err(Status::invalid_argument(cause));
            }
            permit.merge(take(size_bytes)?);
            message.reserve_exact((PREFIX_BYTES + size_bytes).saturating_sub(message.len()));
            declared_bytes = Some(size_bytes);
        }
        if message.len() > PREFIX_BYTES + declared_bytes.unwrap_or(0) {
            return Err(Status::invalid_argument("the request has more than one message"));
        }
    }
    Ok((message.into(), Share { _permit: Arc::new(permit) }))
}
