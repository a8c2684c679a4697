//! Hands a reply to its connection a piece at a time, so that the TM can tell a slow client from a stalled one.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use tokio_stream::Stream;

use crate::clients::{Client, Transfer};
use crate::grpc::counted;
use crate::limits::PIECE_BYTES;

/// The bytes of some messages. Each piece counts as the client's progress once it is sent.
pub(crate) struct Pieces<S> {
    messages: S,
    client: Arc<Client>,
    /// What the connection has yet to be given of the latest message.
    rest: Option<(Bytes, Transfer)>,
}

impl<S> Pieces<S> {
    pub(crate) fn new(client: Arc<Client>, messages: S) -> Self {
        Pieces { messages, client, rest: None }
    }
}

impl<E, S: Stream<Item = Result<Bytes, E>> + Unpin> Stream for Pieces<S> {
    type Item = Result<Bytes, E>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Pieces { messages, client, rest } = self.get_mut();
        let (mut bytes, mut transfer) = match rest.take() {
            Some(rest) => rest,
            None => match ready!(Pin::new(messages).poll_next(context)) {
                Some(Ok(bytes)) => {
                    let transfer = client.transfer(bytes.len());
                    (bytes, transfer)
                }
                ending => return Poll::Ready(ending),
            },
        };
        if bytes.len() > PIECE_BYTES {
            let later = bytes.split_off(PIECE_BYTES);
            let later_transfer = transfer.split(later.len());
            *rest = Some((later, later_transfer));
        }
        Poll::Ready(Some(Ok(counted(bytes, transfer))))
    }
}
