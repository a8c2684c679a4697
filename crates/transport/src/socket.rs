//! Every socket that a server opens, and the HTTP/2 settings on it.
//!
//! tonic runs each connection in a task that nobody can abort. So a [`Socket`] carries a token, and fails
//! all I/O once that is cancelled, which ends the task.

use std::future::{Ready, poll_fn, ready};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use dadtkv_proto::peer::peer_client::PeerClient;
use futures_util::{StreamExt, stream};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{sleep, timeout};
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};
use tonic::codegen::Service;
use tonic::service::Routes;
use tonic::transport::server::Connected;
use tonic::transport::{Channel, Endpoint, Uri};

use crate::guard::{Caller, Guard};
use crate::machine::{self, Connection, Duplex, Port};
use crate::throttle::{Refusals, Throttle};
use crate::{Member, Tls, limits, lock};

/// A bound port. It is shared with the task that accepts, so that closing it need not wait for that task.
#[derive(Clone)]
pub(crate) struct Listener(Arc<Mutex<Option<Port>>>);

pub(crate) struct Socket {
    stream: Box<dyn Duplex>,
    caller: Caller,
    closed: Pin<Box<WaitForCancellationFutureOwned>>,
}

impl Listener {
    pub(crate) fn new(port: Port) -> Self {
        Self(Arc::new(Mutex::new(Some(port))))
    }

    pub(crate) fn close(&self) {
        lock(&self.0).take();
    }

    /// Serves `routes`. Each connection lasts until `stop` is cancelled, at the longest.
    pub(crate) async fn serve(
        self,
        routes: Routes,
        tls: Option<Tls>,
        stop: CancellationToken,
    ) -> Result<(), crate::Error> {
        let (warnings, refusals) = (Throttle::default(), Refusals::default());
        let accepted = stream::unfold((), |()| async { Some((self.accept(&stop, &warnings).await, ())) });
        let sockets = accepted.map(|socket| socket.secure(tls.as_ref(), &refusals));
        let sockets =
            sockets.buffer_unordered(limits::HANDSHAKES).filter_map(ready).map(io::Result::Ok).boxed();
        let server = tonic::transport::Server::builder()
            .initial_stream_window_size(limits::STREAM_WINDOW_BYTES)
            .initial_connection_window_size(limits::CONNECTION_WINDOW_BYTES)
            .max_frame_size(limits::HTTP2_FRAME_BYTES)
            .max_concurrent_streams(limits::CONNECTION_STREAMS)
            // A client that gives up all its requests at once must not lose its connection for it.
            .http2_max_pending_accept_reset_streams(Some(limits::CONNECTION_STREAMS as usize))
            .http2_keepalive_interval(Some(limits::ACCEPTED_PING_PERIOD))
            .http2_keepalive_timeout(Some(limits::ACCEPTED_PING_PERIOD));
        Ok(server.serve_with_incoming(Guard::new(routes), sockets).await?)
    }

    async fn accept(&self, stop: &CancellationToken, warnings: &Throttle) -> Socket {
        loop {
            let accepted =
                poll_fn(|context| match lock(&self.0).as_mut().map(|it| it.poll_next_unpin(context)) {
                    Some(Poll::Ready(Some(accepted))) => Poll::Ready(accepted),
                    _ => Poll::Pending,
                });
            match accepted.await {
                Ok(connection) => return Socket::new(connection, stop),
                Err(error) => {
                    if warnings.allows() {
                        tracing::warn!("cannot accept a connection: {error}");
                    }
                    // With no file descriptor left, the next attempt would fail at once too.
                    sleep(limits::RETRY_PAUSE_MIN).await;
                }
            }
        }
    }
}

impl Socket {
    /// Opens a connection that lasts until `close` is cancelled, at the longest.
    pub(crate) async fn dial(
        peer: &Member,
        tls: Option<&Tls>,
        close: &CancellationToken,
    ) -> io::Result<Self> {
        let dial = async {
            let mut connection = machine::dial(&peer.address).await?;
            if let Some(tls) = tls {
                connection.stream = tls.connect(connection.stream, &peer.name).await?;
            }
            io::Result::Ok(Self::new(connection, close))
        };
        timeout(limits::DIAL_TIMEOUT, dial).await?
    }

    /// Takes an accepted connection through its handshake, or logs why not.
    async fn secure(self, tls: Option<&Tls>, refusals: &Refusals) -> Option<Self> {
        let Some(tls) = tls else { return Some(self) };
        let Socket { stream, caller: Caller { address, close, .. }, closed } = self;
        match timeout(limits::DIAL_TIMEOUT, tls.accept(stream)).await.unwrap_or_else(|late| Err(late.into()))
        {
            Ok((stream, holder)) => Some(Socket {
                stream,
                caller: Caller { address, holder: Some(holder.into()), close },
                closed,
            }),
            Err(error) => {
                let cause = error.to_string();
                if refusals.allows(&cause) {
                    let hint = if cause.contains("corrupt message") { "; does it use TLS?" } else { "" };
                    tracing::warn!(%address, "refused a connection: {cause}{hint}");
                }
                None
            }
        }
    }

    fn new(Connection { stream, peer }: Connection, close: &CancellationToken) -> Self {
        // A child token has a lock of its own, so connections do not contend.
        let close = close.child_token();
        let caller = Caller { address: peer, holder: None, close: Arc::new(close.clone()) };
        Self { stream, caller, closed: Box::pin(close.cancelled_owned()) }
    }

    /// A client on this connection alone: it never dials again by itself.
    pub(crate) fn into_client(self) -> PeerClient<Channel> {
        let channel = Endpoint::from_static("http://peer")
            .initial_stream_window_size(limits::STREAM_WINDOW_BYTES)
            .initial_connection_window_size(limits::CONNECTION_WINDOW_BYTES)
            .max_frame_size(limits::HTTP2_FRAME_BYTES)
            .http2_keep_alive_interval(limits::LINK_PING_INTERVAL)
            .keep_alive_timeout(limits::LINK_PING_TIMEOUT)
            .keep_alive_while_idle(true)
            .connect_with_connector_lazy(Dialled(Some(self)));
        PeerClient::new(channel).max_decoding_message_size(limits::FRAME_BYTES)
    }

    fn open_stream(&mut self, context: &mut Context<'_>) -> io::Result<Pin<&mut Box<dyn Duplex>>> {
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
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl Connected for Socket {
    type ConnectInfo = Caller;

    fn connect_info(&self) -> Self::ConnectInfo {
        self.caller.clone()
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
