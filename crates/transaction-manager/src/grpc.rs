//! gRPC's responses, made of bytes that the services have encoded.
//!
//! tonic's generated servers would copy each message into a buffer of their own, which no budget could follow,
//! and allocate several times for each call.

use std::fmt::Display;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::Frame;
use tokio_stream::Stream;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::header::CONTENT_TYPE;
use tonic::codegen::http::{self, HeaderMap, HeaderValue};
use tonic::metadata::GRPC_CONTENT_TYPE;

/// A gRPC message opens with a flag and its length.
pub(crate) const PREFIX_BYTES: usize = 5;

pub(crate) type Response = http::Response<Body>;

pub(crate) fn invalid(cause: impl Display) -> Status {
    Status::invalid_argument(cause.to_string())
}

pub(crate) fn stopping() -> Status {
    Status::unavailable("the server is stopping")
}

/// A message with its prefix. `write` is expected to append `size_bytes`, but need not.
pub(crate) fn frame(size_bytes: usize, write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(PREFIX_BYTES + size_bytes);
    bytes.extend_from_slice(&[0; PREFIX_BYTES]);
    write(&mut bytes);
    let length = u32::try_from(bytes.len() - PREFIX_BYTES).expect("the limits keep a message far smaller");
    bytes[1..PREFIX_BYTES].copy_from_slice(&length.to_be_bytes());
    bytes
}

/// The response that sends these [frames](frame) as the client takes them, up to the first error.
pub(crate) fn respond(
    frames: impl Stream<Item = Result<Bytes, Status>> + Send + Unpin + 'static,
) -> Response {
    let mut response = Response::new(Body::new(Frames(Some(frames))));
    response.headers_mut().insert(CONTENT_TYPE, GRPC_CONTENT_TYPE);
    response
}

/// The body of a response. The stream is gone once the status has been sent.
struct Frames<S>(Option<S>);

impl<S: Stream<Item = Result<Bytes, Status>> + Unpin> http_body::Body for Frames<S> {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Some(frames) = &mut self.0 else { return Poll::Ready(None) };
        let mut trailers = HeaderMap::new();
        match ready!(Pin::new(frames).poll_next(context)) {
            Some(Ok(bytes)) => return Poll::Ready(Some(Ok(Frame::data(bytes)))),
            Some(Err(status)) => status.add_header(&mut trailers)?,
            None => drop(trailers.insert(Status::GRPC_STATUS, const { HeaderValue::from_static("0") })),
        }
        self.0 = None;
        Poll::Ready(Some(Ok(Frame::trailers(trailers))))
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_none()
    }
}
