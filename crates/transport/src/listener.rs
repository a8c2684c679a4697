//! A server's ports: which connections it keeps, and the HTTP/2 settings on those of gRPC.

use std::collections::VecDeque;
use std::future::{poll_fn, ready};
use std::io;
use std::sync::{Arc, Mutex};
use std::task::Poll;

use dadtkv_net::{Admission, Admitted, HYPER_PING_TIMEOUT, within};
use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use crate::guard::{Caller, Guard};
use crate::machine::{self, Connection, Port};
use crate::node::Node;
use crate::socket::Socket;
use crate::throttle::{Refusals, Throttle};
use crate::{HttpConnection, Tls, limits, lock};

/// The bound ports. They are shared with the task that accepts, so that closing them need not wait for that task.
#[derive(Clone)]
pub(crate) struct Listener(Arc<Mutex<VecDeque<BoundPort>>>);

type BoundPort = (Port, Option<HttpSender>);

/// Takes the connections of the HTTP port. The admission bounds how many wait here.
type HttpSender = mpsc::UnboundedSender<HttpConnection>;

/// A connection before its handshake.
struct Accepted {
    connection: Connection,
    http: Option<HttpSender>,
    admitted: Admitted,
    close: CancellationToken,
}

/// The state of the task that accepts.
struct Acceptor {
    listener: Listener,
    admission: Admission,
    limit: usize,
    stop: CancellationToken,
    accept_warnings: Throttle,
    eviction_warnings: Throttle,
    evictions: metrics::Counter,
}

impl Listener {
    pub(crate) fn new(port: Port) -> Self {
        Self(Arc::new(Mutex::new([(port, None)].into())))
    }

    pub(crate) fn add_http(&self, port: Port) -> mpsc::UnboundedReceiver<HttpConnection> {
        let (sender, connections) = mpsc::unbounded_channel();
        lock(&self.0).push_back((port, Some(sender)));
        connections
    }

    pub(crate) fn close(&self) {
        lock(&self.0).clear();
    }

    /// Serves `routes`. Each connection lasts until the server stops, at the longest.
    pub(crate) async fn serve(self, routes: Routes, node: Arc<Node>) -> Result<(), crate::Error> {
        let (acceptor, refusals) = (Acceptor::new(self, node.stop.clone()), Refusals::default());
        let accepted = stream::unfold((), |()| async { Some((acceptor.next().await, ())) });
        let sockets = accepted.map(|accepted| accepted.secure(node.tls.as_ref(), &refusals));
        // The admission bounds the handshakes. A bound here would let those that hang keep others from being accepted.
        let sockets = sockets.buffer_unordered(usize::MAX).filter_map(ready).map(io::Result::Ok).boxed();
        let server = tonic::transport::Server::builder()
            .initial_stream_window_size(limits::STREAM_WINDOW_BYTES)
            .initial_connection_window_size(limits::CONNECTION_WINDOW_BYTES)
            .max_frame_size(limits::HTTP2_FRAME_BYTES)
            .max_concurrent_streams(limits::CONNECTION_STREAMS)
            // A client that gives up all its requests at once must not lose its connection for it.
            .http2_max_pending_accept_reset_streams(Some(limits::CONNECTION_STREAMS as usize))
            .http2_keepalive_interval(Some(limits::ACCEPTED_PING_PERIOD))
            .http2_keepalive_timeout(Some(HYPER_PING_TIMEOUT));
        Ok(server.serve_with_incoming(Guard::new(routes, node.clone()), sockets).await?)
    }

    async fn accept(&self) -> io::Result<(Connection, Option<HttpSender>)> {
        poll_fn(|context| {
            let mut ports = lock(&self.0);
            // The ports take turns, so that a flood at one cannot keep the other from being heard.
            let first = ports.pop_front();
            ports.extend(first);
            let accepted = ports.iter_mut().find_map(|(port, http)| match port.poll_next_unpin(context) {
                Poll::Ready(Some(accepted)) => Some(accepted.map(|connection| (connection, http.clone()))),
                _ => None,
            });
            accepted.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }
}

impl Acceptor {
    fn new(listener: Listener, stop: CancellationToken) -> Self {
        let files = machine::open_file_limit();
        let limit = limits::CONNECTIONS.min(files - limits::RESERVED_FILES.min(files / 2));
        metrics::gauge!("dadtkv_connection_limit").set(limit as f64);
        Acceptor {
            listener,
            admission: Admission::new(limit),
            limit,
            stop,
            accept_warnings: Throttle::default(),
            eviction_warnings: Throttle::default(),
            evictions: metrics::counter!("dadtkv_connections_evicted_total"),
        }
    }

    async fn next(&self) -> Accepted {
        let evicted = self.admission.room().await;
        self.evictions.increment(evicted.len() as u64);
        if let Some(host) = evicted.last()
            && self.eviction_warnings.allows()
        {
            let limit = self.limit;
            let hint =
                if limit < limits::CONNECTIONS { "; the limit on open files allows no more" } else { "" };
            tracing::warn!(%host, "closed the least recently used of {limit} connections to make room{hint}");
        }
        loop {
            match self.listener.accept().await {
                Ok((connection, http)) => {
                    let close = self.stop.child_token();
                    let admitted = self.admission.admit(connection.peer.ip(), close.clone());
                    return Accepted { connection, http, admitted, close };
                }
                Err(error) => {
                    if self.accept_warnings.allows() {
                        tracing::warn!("cannot accept a connection: {error}");
                    }
                    // With no file descriptor left, the next attempt would fail at once too.
                    sleep(limits::RETRY_PAUSE_MIN).await;
                }
            }
        }
    }
}

impl Accepted {
    /// Takes the connection through its handshake, or logs why not. One of the HTTP port is handed over, and gives no socket.
    async fn secure(self, tls: Option<&Tls>, refusals: &Refusals) -> Option<Socket> {
        let Accepted { connection: Connection { stream, peer: address }, http, admitted, close } = self;
        let (stream, peer) = match tls {
            None => (stream, None),
            Some(tls) => {
                let handshake = within(
                    limits::DIAL_TIMEOUT,
                    "the TLS handshake",
                    tls.accept(stream, http.is_some(), &close),
                );
                let secured = close.run_until_cancelled(handshake).await?.inspect_err(|error| {
                    let cause = error.to_string();
                    if refusals.allows(&cause) {
                        tracing::warn!(%address, "refused a connection: {cause}");
                    }
                });
                secured.map(|(stream, peer)| (stream, Some(peer))).ok()?
            }
        };
        let caller =
            Caller { address, peer, close: Arc::new(close.clone()), usage: admitted.usage().clone() };
        let Some(http) = http else { return Some(Socket::accepted(stream, caller, admitted, close)) };
        drop(http.send(HttpConnection { stream, caller, admitted }));
        None
    }
}
