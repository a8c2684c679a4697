//! Every socket that a server dials or accepts, and the HTTP/2 settings on those that it dials.
//!
//! tonic runs each connection in a task that nobody can abort. So a [`Socket`] carries a token, and fails
//! all I/O once that is cancelled, which ends the task.

use std::future::{Ready, ready};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use dadtkv_net::{Admitted, HYPER_PING_TIMEOUT, KeepAlive, Side, TransferClock, within};
use dadtkv_proto::peer::peer_client::PeerClient;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};
use tonic::codegen::Service;
use tonic::transport::server::Connected;
use tonic::transport::{Channel, Endpoint, Uri};

use crate::guard::Caller;
use crate::machine::{self, Connection, Duplex};
use crate::tls::Peer;
use crate::{Member, Tls, limits};

type Stream = KeepAlive<Box<dyn Duplex>>;

pub(crate) struct Socket {
    stream: Stream,
    /// Who has dialled, and the connection's place at the port. A socket that this server dialled has neither.
    accepted: Option<(Caller, Admitted)>,
    /// The certificate of the server that was dialled.
    _peer: Option<Arc<Peer>>,
    closed: Pin<Box<WaitForCancellationFutureOwned>>,
}

impl Socket {
    /// Opens a connection that lasts until `close` is cancelled, at the longest.
    pub(crate) async fn dial(
        peer: &Member,
        tls: Option<&Tls>,
        close: &CancellationToken,
    ) -> io::Result<Self> {
        let Connection { mut stream, .. } = machine::dial(&peer.address).await?;
        // A child token has a lock of its own, so connections do not contend.
        let (close, mut _peer) = (close.child_token(), None);
        if let Some(tls) = tls {
            let secured =
                within(limits::DIAL_TIMEOUT, "the TLS handshake", tls.connect(stream, &peer.name, &close))
                    .await?;
            (stream, _peer) = (secured.0, Some(secured.1));
        }
        let stream =
            KeepAlive::new(stream, Side::Client(TransferClock::default()), limits::LINK_PING_TIMEOUT);
        Ok(Self { stream, accepted: None, _peer, closed: Box::pin(close.cancelled_owned()) })
    }

    /// A connection from `caller` that lasts until `close` is cancelled, at the longest.
    pub(crate) fn accepted(
        stream: Box<dyn Duplex>,
        caller: Caller,
        admitted: Admitted,
        close: CancellationToken,
    ) -> Self {
        let stream = KeepAlive::new(stream, Side::Server(caller.usage.clone()), limits::ACCEPTED_PING_PERIOD);
        Self {
            stream,
            accepted: Some((caller, admitted)),
            _peer: None,
            closed: Box::pin(close.cancelled_owned()),
        }
    }

    /// A client on this connection alone: it never dials again by itself.
    pub(crate) fn into_client(self) -> PeerClient<Channel> {
        let channel = Endpoint::from_static("http://peer")
            .initial_stream_window_size(limits::STREAM_WINDOW_BYTES)
            .initial_connection_window_size(limits::CONNECTION_WINDOW_BYTES)
            .max_frame_size(limits::HTTP2_FRAME_BYTES)
            .http2_keep_alive_interval(limits::LINK_PING_INTERVAL)
            .keep_alive_timeout(HYPER_PING_TIMEOUT)
            .keep_alive_while_idle(true)
            .connect_with_connector_lazy(Dialled(Some(self)));
        PeerClient::new(channel).max_decoding_message_size(limits::FRAME_BYTES)
    }

    fn open_stream(&mut self, context: &mut Context<'_>) -> io::Result<Pin<&mut Stream>> {
        match self.closed.as_mut().poll(context) {
            Poll::Ready(()) => Err(io::ErrorKind::ConnectionAborted.into()),
            Poll::Pending => Ok(Pin::new(&mut self.stream)),
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.open_stream(context)?.poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.open_stream(context)?.poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.open_stream(context)?.poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.open_stream(context)?.poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.open_stream(context)?.poll_shutdown(context)
    }
}

impl Connected for Socket {
    type ConnectInfo = Caller;

    fn connect_info(&self) -> Self::ConnectInfo {
        self.accepted.as_ref().expect("only accepted sockets are served").0.clone()
    }
}

/// Hands tonic a connection that is already open.
struct Dialled(Option<Socket>);

impl Service<Uri> for Dialled {
    type Response = TokioIo<Socket>;
    type Error = io::Error;
    type Future = Ready<io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Uri) -> Self::Future {
        ready(self.0.take().map(TokioIo::new).ok_or_else(|| io::ErrorKind::NotConnected.into()))
    }
}
