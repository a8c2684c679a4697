//! The sockets, random numbers and wall clock of the machine that a server runs on.
//!
//! They are the operating system's, unless a test has put a [`Simulated`] machine on the current thread.
//! That is a call at run time and not a Cargo feature, so no build can give a server simulated sockets by
//! accident. It goes by thread because openraft asks for random numbers with nothing to say who asks.

use std::cell::RefCell;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};

thread_local! {
    static SIMULATED: RefCell<Option<Rc<dyn Simulated>>> = const { RefCell::new(None) };
}

/// What a simulation gives its servers in place of the operating system's.
pub trait Simulated {
    /// Binds `address`.
    fn listen(&self, address: &str) -> BoxFuture<'static, io::Result<Port>>;
    /// Connects to `address`.
    fn dial(&self, address: &str) -> BoxFuture<'static, io::Result<Connection>>;
    /// The next random number.
    fn random(&self) -> u64;
    /// The time since 1970.
    fn wall_time(&self) -> Duration;
}

/// The connections that a bound port accepts. Dropping it frees the port.
pub type Port = BoxStream<'static, io::Result<Connection>>;

/// An open connection.
pub struct Connection {
    /// The connection's bytes, in both directions.
    pub stream: Box<dyn Duplex>,
    /// The address of its other end.
    pub peer: SocketAddr,
}

/// A stream of bytes in both directions.
pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

/// Puts every server of the current thread on `machine`, until the thread ends or another takes its place.
pub fn simulate(machine: Rc<dyn Simulated>) {
    SIMULATED.set(Some(machine));
}

/// A random number.
pub fn random() -> u64 {
    simulated().map_or_else(rand::random, |machine| machine.random())
}

/// The time since 1970, or zero if the clock is set before that.
pub fn wall_time() -> Duration {
    simulated().map_or_else(|| SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(), |it| it.wall_time())
}

fn simulated() -> Option<Rc<dyn Simulated>> {
    SIMULATED.with_borrow(Clone::clone)
}

/// tokio sets `SO_REUSEADDR`, so the connections that a killed process left do not hold the port.
pub(crate) fn listen(address: &str) -> BoxFuture<'_, io::Result<Port>> {
    match simulated() {
        Some(machine) => machine.listen(address),
        None => async move { TcpListener::bind(address).await.map(accept_from) }.boxed(),
    }
}

pub(crate) fn adopt(listener: std::net::TcpListener) -> io::Result<Port> {
    listener.set_nonblocking(true)?;
    TcpListener::from_std(listener).map(accept_from)
}

pub(crate) fn dial(address: &str) -> BoxFuture<'_, io::Result<Connection>> {
    simulated().map_or_else(|| dial_tcp(address).boxed(), |machine| machine.dial(address))
}

async fn dial_tcp(address: &str) -> io::Result<Connection> {
    let stream = TcpStream::connect(address).await?;
    let peer = stream.peer_addr()?;
    // Dialling a free local port can be given that very port, and would keep it from its server.
    if stream.local_addr()? == peer {
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    without_delay((stream, peer))
}

fn accept_from(listener: TcpListener) -> Port {
    stream::poll_fn(move |context| listener.poll_accept(context).map(|it| Some(it.and_then(without_delay))))
        .boxed()
}

fn without_delay((stream, peer): (TcpStream, SocketAddr)) -> io::Result<Connection> {
    stream.set_nodelay(true)?;
    Ok(Connection { stream: Box::new(stream), peer })
}
