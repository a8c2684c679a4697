//! Bounds the memory of a service's calls, from the first byte of a request to the last of its reply.
//!
//! The gate reads the length that opens a gRPC message, and keeps the rest only if it has room. A call never
//! waits for room: its unread bytes would use up the window of its connection, and stall the calls that are to
//! make room.

use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};
use http_body_util::BodyExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::Status;
use tonic::body::Body;

use crate::grpc::{PREFIX_BYTES, invalid};
use crate::limits::{CALL_OVERHEAD_BYTES, CALLS_BYTES, REPLIES_BYTES, REQUEST_BYTES};

/// Bytes of a budget, which return to it when this is dropped.
pub(crate) type Room = OwnedSemaphorePermit;

/// The budget for the calls to one service.
pub(crate) struct Gate(Arc<Semaphore>);

/// The budget for large replies.
pub(crate) struct Replies(Arc<Semaphore>);

struct Counted<R> {
    bytes: Vec<u8>,
    _room: R,
}

impl<R> AsRef<[u8]> for Counted<R> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Bytes of a reply, which keep their room until the connection has sent them.
pub(crate) fn counted(bytes: Vec<u8>, room: impl Send + 'static) -> Bytes {
    Bytes::from_owner(Counted { bytes, _room: room })
}

impl Replies {
    pub(crate) fn new() -> Self {
        Replies(Arc::new(Semaphore::new(REPLIES_BYTES)))
    }

    /// Whether a reply of this size must be admitted before it is encoded.
    pub(crate) fn is_large(size_bytes: usize) -> bool {
        size_bytes > CALL_OVERHEAD_BYTES
    }

    /// Waits until there is room to encode a reply.
    pub(crate) fn admit(&self, size_bytes: usize) -> impl Future<Output = Room> + use<> {
        let room = self.0.clone().acquire_many_owned(size_bytes.min(REPLIES_BYTES) as u32);
        async { room.await.expect("it is never closed") }
    }
}

impl Gate {
    pub(crate) fn new() -> Self {
        Gate(Arc::new(Semaphore::new(CALLS_BYTES)))
    }

    /// Room for calls of this size, if there is that much.
    pub(crate) fn take(&self, size_bytes: usize) -> Option<Room> {
        self.0.clone().try_acquire_many_owned(size_bytes.try_into().ok()?).ok()
    }

    /// Reads the one message of a request, if there is room for it.
    pub(crate) async fn receive(&self, mut body: Body) -> Result<(Bytes, Room), Status> {
        let received = self.read(&mut body).await;
        if received.is_err() {
            // A stream that is left unread is reset, and many resets cost a client its connection.
            while let Some(Ok(_)) = body.frame().await {}
        }
        received
    }

    async fn read(&self, body: &mut Body) -> Result<(Bytes, Room), Status> {
        let busy = || Status::resource_exhausted("the server is busy: too many calls are in flight");
        let mut room = self.take(CALL_OVERHEAD_BYTES).ok_or_else(busy)?;
        // Most messages come in one piece, and are not copied.
        let (mut whole, mut pieces, mut declared_bytes) = (Bytes::new(), BytesMut::new(), None);
        while let Some(frame) = body.frame().await {
            let piece = frame?.into_data().unwrap_or_default();
            if whole.is_empty() && pieces.is_empty() {
                whole = piece;
            } else if !piece.is_empty() {
                pieces.reserve((PREFIX_BYTES + declared_bytes.unwrap_or(0)).saturating_sub(pieces.len()));
                pieces.extend_from_slice(&std::mem::take(&mut whole));
                pieces.extend_from_slice(&piece);
            }
            let message: &[u8] = if pieces.is_empty() { &whole } else { &pieces };
            if let (None, Some(&prefix)) = (declared_bytes, message.first_chunk()) {
                let size_bytes = declared_size_bytes(prefix)?;
                room.merge(self.take(size_bytes).ok_or_else(busy)?);
                declared_bytes = Some(size_bytes);
            }
            if message.len() > PREFIX_BYTES + declared_bytes.unwrap_or(0) {
                return Err(invalid("the request has more than one message"));
            }
        }
        let mut message = if pieces.is_empty() { whole } else { pieces.freeze() };
        if declared_bytes.is_none_or(|size_bytes| message.len() < PREFIX_BYTES + size_bytes) {
            return Err(invalid("the request ends before its message does"));
        }
        message.advance(PREFIX_BYTES);
        Ok((message, room))
    }
}

fn declared_size_bytes([flag, length @ ..]: [u8; PREFIX_BYTES]) -> Result<usize, Status> {
    match u32::from_be_bytes(length) as usize {
        _ if flag != 0 => Err(Status::unimplemented("the server takes no compressed messages")),
        size_bytes @ ..=REQUEST_BYTES => Ok(size_bytes),
        size_bytes => {
            Err(invalid(format!("{size_bytes} bytes in a request, and the limit is {REQUEST_BYTES}")))
        }
    }
}

#[cfg(test)]
mod tests {
    use http_body::Frame;
    use http_body_util::StreamBody;

    use super::*;

    async fn receive(pieces: &[&[u8]]) -> Result<Bytes, Status> {
        let frame = |piece: &&[u8]| Ok::<_, Status>(Frame::data(Bytes::copy_from_slice(piece)));
        let body = StreamBody::new(tokio_stream::iter(Vec::from_iter(pieces.iter().map(frame))));
        Ok(Gate::new().receive(Body::new(body)).await?.0)
    }

    #[tokio::test]
    async fn a_message_is_the_same_however_it_is_cut() {
        let bytes = b"\0\0\0\0\x03abc";
        for second in 0..=bytes.len() {
            for first in 0..=second {
                let pieces = [&bytes[..first], &bytes[first..second], &bytes[second..]];
                assert_eq!(receive(&pieces).await.unwrap(), "abc");
            }
        }
    }

    #[tokio::test]
    async fn anything_but_one_plain_message_is_refused_with_the_cause() {
        for (bytes, cause) in [
            (&b""[..], "ends before"),
            (b"\0\0\0\0\x03ab", "ends before"),
            (b"\0\0\0\0\x01ab", "more than one"),
            (b"\x01\0\0\0\x01a", "compressed"),
        ] {
            let refusal = receive(&[bytes]).await.unwrap_err();
            assert!(refusal.message().contains(cause), "{refusal}");
        }
    }
}
