//! gRPC's responses, made of bytes that the services have encoded.
//!
//! tonic's generated servers would copy each message into a buffer of their own, which no budget could follow,
//! and allocate several times for each call.

use std::fmt::Display;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::Frame;
use tokio_stream::Stream;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::header::CONTENT_TYPE;
use tonic::codegen::http::{self, HeaderMap, HeaderValue};
use tonic::metadata::{GRPC_CONTENT_TYPE, MetadataValue};

use crate::clients::Client;
use crate::pieces::Pieces;

/// A gRPC message opens with a flag and its length.
pub(crate) const PREFIX_BYTES: usize = 5;

pub(crate) type Response = http::Response<Body>;

pub(crate) fn invalid(cause: impl Display) -> Status {
    Status::invalid_argument(cause.to_string())
}

pub(crate) fn stopping() -> Status {
    Status::unavailable("the server is stopping")
}

/// Tells a client that there are too many of `what`, of its own or in all.
pub(crate) fn busy(what: &str) -> Status {
    Status::resource_exhausted(format!("the server is busy: too many {what}"))
}

/// Refuses a request that names a compression, and tells the client that the server has none.
pub(crate) fn check_encoding(headers: &HeaderMap) -> Result<(), Status> {
    let Some(encoding) = headers.get("grpc-encoding").filter(|it| *it != "identity") else { return Ok(()) };
    let mut status =
        Status::unimplemented(format!("the server does not support the compression {encoding:?}"));
    status.metadata_mut().insert("grpc-accept-encoding", MetadataValue::from_static("identity"));
    Err(status)
}

/// What opens a message of this size.
pub(crate) fn prefix(size_bytes: usize) -> [u8; PREFIX_BYTES] {
    let [a, b, c, d] =
        u32::try_from(size_bytes).expect("the limits keep a message far smaller").to_be_bytes();
    [0, a, b, c, d]
}

/// A message with its prefix. `write` is expected to append `size_bytes`, but need not.
pub(crate) fn frame(size_bytes: usize, write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(PREFIX_BYTES + size_bytes);
    append_frame(&mut bytes, write);
    bytes
}

/// Appends to `bytes` the message that `write` appends, with its prefix.
pub(crate) fn append_frame(bytes: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    let start = bytes.len();
    bytes.extend_from_slice(&[0; PREFIX_BYTES]);
    write(bytes);
    let prefix = prefix(bytes.len() - start - PREFIX_BYTES);
    bytes[start..][..PREFIX_BYTES].copy_from_slice(&prefix);
}

struct Counted<B, R> {
    bytes: B,
    _room: R,
}

impl<B: AsRef<[u8]>, R> AsRef<[u8]> for Counted<B, R> {
    fn as_ref(&self) -> &[u8] {
        self.bytes.as_ref()
    }
}

/// Bytes of a reply, which keep their room until the connection has sent them.
pub(crate) fn counted(bytes: impl AsRef<[u8]> + Send + 'static, room: impl Send + 'static) -> Bytes {
    Bytes::from_owner(Counted { bytes, _room: room })
}

/// The response that sends these [frames](frame) as `client` takes them, up to the first error.
pub(crate) fn respond(
    client: Arc<Client>,
    frames: impl Stream<Item = Result<Bytes, Status>> + Send + Unpin + 'static,
) -> Response {
    let mut response = Response::new(Body::new(Frames(Some(Pieces::new(client, frames)))));
    response.headers_mut().insert(CONTENT_TYPE, GRPC_CONTENT_TYPE);
    response
}

/// The body of a response. The pieces are gone once the status has been sent.
struct Frames<S>(Option<Pieces<S>>);

impl<S: Stream<Item = Result<Bytes, Status>> + Unpin> http_body::Body for Frames<S> {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Frames(rest) = self.get_mut();
        let Some(pieces) = rest else { return Poll::Ready(None) };
        Poll::Ready(Some(match ready!(Pin::new(pieces).poll_next(context)) {
            Some(Ok(piece)) => Ok(Frame::data(piece)),
            ending => {
                *rest = None;
                trailers(ending.and_then(Result::err)).map(Frame::trailers)
            }
        }))
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_none()
    }
}

fn trailers(error: Option<Status>) -> Result<HeaderMap, Status> {
    let mut trailers = HeaderMap::new();
    match error {
        Some(status) => status.add_header(&mut trailers)?,
        None => drop(trailers.insert(Status::GRPC_STATUS, const { HeaderValue::from_static("0") })),
    }
    Ok(trailers)
}
