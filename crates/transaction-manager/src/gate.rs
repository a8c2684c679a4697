//! Reads the messages of a client's request, and keeps a single call only if there is room for it.
//!
//! The gate reads the length that opens a gRPC message before the rest. A call never waits for room to be read: its
//! unread bytes would use up the window of its connection, and stall the calls that are to make room.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes, BytesMut};
use http_body::Body as _;
use http_body_util::BodyExt;
use tonic::Status;
use tonic::body::Body;

use crate::budget::{Resource, Room};
use crate::clients::{Client, Transfer};
use crate::grpc::{PREFIX_BYTES, busy, invalid};
use crate::limits::{CALL_OVERHEAD_BYTES, REQUEST_BYTES};

/// The body of a request, as messages.
pub(crate) struct Messages {
    body: Body,
    client: Arc<Client>,
    /// What has come and is not yet looked at.
    unread: Bytes,
    /// The start of a prefix or a message that comes in pieces. Most come whole, and are not copied.
    partial: BytesMut,
    /// The size of the message whose prefix has been read.
    declared_bytes: Option<usize>,
    /// The rest of a prefix or a message that the client has begun.
    awaited: Option<Transfer>,
}

fn cut_short() -> Status {
    invalid("the request ends before its message does")
}

impl Messages {
    pub(crate) fn new(body: Body, client: Arc<Client>) -> Self {
        let (unread, partial) = Default::default();
        Messages { body, client, unread, partial, declared_bytes: None, awaited: None }
    }

    /// Stops waiting for the client until the next read, so that it is not blamed while the TM does not read.
    pub(crate) fn pause(&mut self) {
        self.awaited = None;
    }

    /// The next `count` bytes. Unless the client owes them, the request may end before the first, which gives `None`.
    fn poll_bytes(
        &mut self,
        context: &mut Context<'_>,
        count: usize,
        is_due: bool,
    ) -> Poll<Result<Option<Bytes>, Status>> {
        loop {
            if self.partial.is_empty() && self.unread.len() >= count {
                self.awaited = None;
                return Poll::Ready(Ok(Some(self.unread.split_to(count))));
            }
            if !self.unread.is_empty() {
                let missing = count - self.partial.len();
                let piece = self.unread.split_to(missing.min(self.unread.len()));
                self.partial.reserve(missing);
                self.partial.extend_from_slice(&piece);
                drop(self.awaited.as_mut().map(|awaited| awaited.split(piece.len())));
                if piece.len() == missing {
                    self.awaited = None;
                    return Poll::Ready(Ok(Some(std::mem::take(&mut self.partial).freeze())));
                }
            }
            // Even an empty rest would keep the connection's buffer from being used again.
            self.unread = Bytes::new();
            let is_due = is_due || !self.partial.is_empty();
            match Pin::new(&mut self.body).poll_frame(context) {
                Poll::Ready(Some(frame)) => self.unread = frame?.into_data().unwrap_or_default(),
                Poll::Ready(None) => return Poll::Ready(if is_due { Err(cut_short()) } else { Ok(None) }),
                Poll::Pending => {
                    if is_due && self.awaited.is_none() {
                        self.awaited = Some(self.client.transfer(count - self.partial.len()));
                    }
                    return Poll::Pending;
                }
            }
        }
    }

    /// The size of the next message, if there is one.
    fn poll_prefix(
        &mut self,
        context: &mut Context<'_>,
        is_due: bool,
    ) -> Poll<Result<Option<usize>, Status>> {
        let Some(mut prefix) = ready!(self.poll_bytes(context, PREFIX_BYTES, is_due))? else {
            return Poll::Ready(Ok(None));
        };
        Poll::Ready(match prefix.get_u8() {
            0 => Ok(Some(prefix.get_u32() as usize)),
            // A request that names an encoding has been refused already.
            flag => Err(Status::internal(format!(
                "a message has the compressed flag {flag}, and the request names no compression in grpc-encoding"
            ))),
        })
    }

    /// The next message of a stream, which may have up to `limit_bytes`.
    pub(crate) fn poll_message(
        &mut self,
        context: &mut Context<'_>,
        limit_bytes: usize,
    ) -> Poll<Result<Option<Bytes>, Status>> {
        if self.declared_bytes.is_none() {
            self.declared_bytes = ready!(self.poll_prefix(context, false))?;
        }
        let Some(size_bytes) = self.declared_bytes else { return Poll::Ready(Ok(None)) };
        if size_bytes > limit_bytes {
            let cause =
                format!("{size_bytes} bytes in a message of a stream, and the limit is {limit_bytes}");
            return Poll::Ready(Err(Status::out_of_range(cause)));
        }
        let message = ready!(self.poll_bytes(context, size_bytes, true));
        self.declared_bytes = None;
        Poll::Ready(message)
    }

    /// Reads the one message of a single call, if the client has room for it in `budget`.
    pub(crate) async fn receive(mut self, budget: Resource) -> Result<(Bytes, Room), Status> {
        match self.read(budget).await {
            Ok(received) => Ok(received),
            Err(refusal) => Err(self.refuse(refusal).await),
        }
    }

    /// Drops the rest of a single call. One that is left unread is reset, and many resets cost a client its connection.
    pub(crate) async fn refuse(mut self, refusal: Status) -> Status {
        (self.unread, self.partial) = Default::default();
        loop {
            self.awaited = Some(self.client.transfer(1));
            if !matches!(self.body.frame().await, Some(Ok(_))) {
                return refusal;
            }
        }
    }

    async fn read(&mut self, budget: Resource) -> Result<(Bytes, Room), Status> {
        let busy = || busy("calls are in flight");
        let mut room = self.client.account.try_take(budget, CALL_OVERHEAD_BYTES).ok_or_else(busy)?;
        let size_bytes = poll_fn(|context| self.poll_prefix(context, true)).await?.ok_or_else(cut_short)?;
        if size_bytes > REQUEST_BYTES {
            return Err(invalid(format!(
                "{size_bytes} bytes in a request, and the limit is {REQUEST_BYTES}"
            )));
        }
        room.try_grow(size_bytes).then_some(()).ok_or_else(busy)?;
        let message = poll_fn(|context| self.poll_bytes(context, size_bytes, true)).await?;
        let _end = self.client.transfer(1);
        match poll_fn(|context| self.poll_bytes(context, 1, false)).await? {
            Some(_) => Err(invalid("the request has more than one message")),
            None => Ok((message.ok_or_else(cut_short)?, room)),
        }
    }
}

#[cfg(test)]
mod tests {
    use http_body::Frame;
    use http_body_util::StreamBody;
    use tokio_stream::StreamExt;

    use super::*;
    use crate::budget::{Account, Budgets};

    /// Each piece comes only after a wait.
    fn messages(pieces: &[&[u8]]) -> Messages {
        let frame = async |piece| {
            tokio::task::yield_now().await;
            Ok::<_, Status>(Frame::data(piece))
        };
        let pieces = Vec::from_iter(pieces.iter().map(|piece| Bytes::copy_from_slice(piece)));
        let body = StreamBody::new(tokio_stream::iter(pieces).then(frame));
        Messages::new(Body::new(body), Client::new(Account::new(0, Budgets::new(), Arc::default())))
    }

    async fn receive(pieces: &[&[u8]]) -> Result<Bytes, Status> {
        Ok(messages(pieces).receive(Resource::CallBytes).await?.0)
    }

    fn cuts(bytes: &[u8]) -> impl Iterator<Item = [&[u8]; 3]> {
        let cut = move |second| {
            (0..=second).map(move |first| [&bytes[..first], &bytes[first..second], &bytes[second..]])
        };
        (0..=bytes.len()).flat_map(cut)
    }

    #[tokio::test]
    async fn a_message_is_the_same_however_it_is_cut() {
        for pieces in cuts(b"\0\0\0\0\x03abc") {
            assert_eq!(receive(&pieces).await.unwrap(), "abc");
        }
    }

    #[tokio::test]
    async fn a_stream_is_the_same_however_it_is_cut() {
        for pieces in cuts(b"\0\0\0\0\x03abc\0\0\0\0\0\0\0\0\0\x01d") {
            let mut stream = messages(&pieces);
            for expected in [Some("abc"), Some(""), Some("d"), None] {
                let message = poll_fn(|context| stream.poll_message(context, 3)).await.unwrap();
                assert_eq!(message, expected.map(Bytes::from));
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
