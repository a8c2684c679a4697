//! Puts servers and clients on turmoil's sockets and clock, and catches what they would only print.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Once;
use std::task::ready;
use std::time::Duration;
use std::{fmt, io, panic};

use dadtkv_client::Endpoint;
use dadtkv_transport::machine::{self, Connection, Port, Simulated};
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, stream};
use hyper_util::rt::TokioIo;
use rand::RngExt;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Sleep, sleep};
use tonic::codegen::{Context, Poll, Service};
use tonic::transport::{Channel, Uri};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::Writer;
use turmoil::net::{TcpListener, TcpStream};

use crate::cluster::TICK;
use crate::plan::SeededRng;

const PORT: u16 = 10_000;

thread_local! {
    static PANIC: RefCell<Option<String>> = const { RefCell::new(None) };
    /// While a server is being crashed, takes the connections that it drops.
    static ORPHANS: RefCell<Option<Vec<TcpStream>>> = const { RefCell::new(None) };
    /// The bytes that a server can write to one connection in a second, if there is a limit.
    static BANDWIDTH: Cell<Option<usize>> = const { Cell::new(None) };
}

struct Turmoil(RefCell<SeededRng>);

impl Simulated for Turmoil {
    fn listen(&self, _: &str) -> BoxFuture<'static, io::Result<Port>> {
        let accept = |listener: TcpListener| async {
            let accepted = listener.accept().await;
            Some((
                accepted.map(|(stream, peer)| Connection { stream: Box::new(Socket::new(stream)), peer }),
                listener,
            ))
        };
        async move { Ok(stream::unfold(TcpListener::bind(("0.0.0.0", PORT)).await?, accept).boxed()) }.boxed()
    }

    fn dial(&self, address: &str) -> BoxFuture<'static, io::Result<Connection>> {
        let connect = TcpStream::connect(address.to_owned());
        Box::pin(async {
            let stream = connect.await?;
            Ok(Connection { peer: stream.peer_addr()?, stream: Box::new(Socket::new(stream)) })
        })
    }

    fn random(&self) -> u64 {
        self.0.borrow_mut().random()
    }

    fn wall_time(&self) -> Duration {
        turmoil::since_epoch().expect("only a host asks the time")
    }
}

/// Readies this thread for a new simulation.
pub(crate) fn enter(rng: SeededRng, bandwidth: Option<usize>) {
    static PROCESS: Once = Once::new();
    PROCESS.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            PANIC.with_borrow_mut(|first| *first = first.take().or(Some(info.to_string())));
            print(info);
        }));
        if let Ok(filter) = EnvFilter::try_from_default_env() {
            let time: fn(&mut Writer<'_>) -> fmt::Result =
                |line| turmoil::sim_elapsed().map_or(Ok(()), |time| write!(line, "{time:.3?}"));
            tracing_subscriber::fmt()
                .with_ansi(false)
                .with_env_filter(filter)
                .with_timer(time)
                .with_test_writer()
                .init();
        }
    });
    PANIC.take();
    BANDWIDTH.set(bandwidth);
    machine::simulate(Rc::new(Turmoil(RefCell::new(rng))));
}

/// The first panic on this thread. Tokio keeps one in a spawned task to itself.
pub(crate) fn take_panic() -> Option<String> {
    PANIC.take()
}

/// Runs `crash`, and returns the connections that the server had, still open and in a fixed order. Tokio drops
/// its tasks in the order of their ids, which depend on all else that the process has run.
pub(crate) fn orphans_of(crash: impl FnOnce()) -> Vec<TcpStream> {
    ORPHANS.set(Some(Vec::new()));
    crash();
    let mut orphans = ORPHANS.take().unwrap();
    orphans.sort_by_key(|stream| (stream.local_addr().ok(), stream.peer_addr().ok()));
    orphans
}

pub(crate) fn address(host: &str) -> String {
    format!("{host}:{PORT}")
}

/// How a client reaches the server on `host`.
pub(crate) fn endpoint(host: &str) -> Endpoint {
    let endpoint = Endpoint::new(&address(host)).unwrap().named(host);
    endpoint.connected_by(|settings| async move { settings.connect_with_connector(Connector).await }.boxed())
}

/// A channel to the server on `host`, for a service that the library does not wrap.
pub(crate) fn channel(host: &str) -> Channel {
    endpoint(host).grpc().connect_with_connector_lazy(Connector)
}

/// A server's connection.
struct Socket {
    /// It is empty only while the socket is dropped.
    stream: Option<TcpStream>,
    /// Ends when the bytes written so far have had their time, under a limit on bandwidth.
    busy: Option<Pin<Box<Sleep>>>,
}

impl Socket {
    fn new(stream: TcpStream) -> Self {
        Socket { stream: Some(stream), busy: None }
    }

    fn stream(&mut self) -> Pin<&mut TcpStream> {
        Pin::new(self.stream.as_mut().unwrap())
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        ORPHANS.with_borrow_mut(|orphans| orphans.as_mut().map(|orphans| orphans.extend(self.stream.take())));
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.stream().poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let Some(bandwidth) = BANDWIDTH.get() else { return self.stream().poll_write(context, bytes) };
        if let Some(busy) = &mut self.busy {
            ready!(busy.poll_unpin(context));
        }
        let most = TICK.as_millis() as usize * bandwidth / 1000;
        let written = ready!(self.stream().poll_write(context, &bytes[..bytes.len().min(most)]))?;
        // The timer counts whole milliseconds, so a small write is free.
        let millis = (1000 * written / bandwidth) as u64;
        self.busy = (millis > 0).then(|| Box::pin(sleep(Duration::from_millis(millis))));
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream().poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream().poll_shutdown(context)
    }
}

struct Connector;

impl Service<Uri> for Connector {
    type Response = TokioIo<TcpStream>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        TcpStream::connect(address(uri.host().unwrap())).map(|stream| stream.map(TokioIo::new)).boxed()
    }
}
