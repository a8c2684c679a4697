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

use dadtkv_net::{LOOKUP_TIMEOUT, within};
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use rustix::process::{Resource, getrlimit};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};

use crate::limits::DIAL_TIMEOUT;
use crate::recovering::Recovering;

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

/// How many files the process may have open.
pub(crate) fn open_file_limit() -> usize {
    let limit = getrlimit(Resource::Nofile).current.filter(|_| simulated().is_none());
    limit.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
}

pub(crate) fn listen<'a>(
    address: &'a str,
    recovering: &'a mut Recovering,
) -> BoxFuture<'a, io::Result<Port>> {
    match simulated() {
        Some(machine) => machine.listen(address),
        None => listen_tcp(address, recovering).boxed(),
    }
}

/// Debian and Ubuntu map a host's own name to 127.0.1.1, where no other host can reach the server. To listen on all
/// addresses instead would open the server to networks that nobody has named, so the server only says so.
async fn listen_tcp(address: &str, recovering: &mut Recovering) -> io::Result<Port> {
    let addresses = dadtkv_net::resolve(address, LOOKUP_TIMEOUT).await?;
    let listener = dadtkv_net::listen(&addresses)?;
    recovering.add(&listener)?;
    let bound = listener.local_addr()?;
    let is_meant = address.parse::<SocketAddr>().is_ok() || address.starts_with("localhost:");
    if is_meant || !bound.ip().is_loopback() {
        return Ok(accept_from(listener));
    }
    let others = Vec::from_iter(addresses.into_iter().filter(|it| !it.ip().is_loopback()));
    if let Ok(reachable) = dadtkv_net::listen(&others) {
        recovering.add(&reachable)?;
        return Ok(stream::select(accept_from(listener), accept_from(reachable)).boxed());
    }
    tracing::warn!(
        "{address} is the loopback address {} on this host, so no other host can reach this server. Correct the name in \
         /etc/hosts, or give --listen 0.0.0.0:{}",
        bound.ip(),
        bound.port()
    );
    Ok(accept_from(listener))
}

pub(crate) fn adopt(listener: std::net::TcpListener, recovering: &mut Recovering) -> io::Result<Port> {
    listener.set_nonblocking(true)?;
    recovering.add(&listener)?;
    TcpListener::from_std(listener).map(accept_from)
}

/// Waits for the lookup of `address`, which may take longer than one dial waits for it.
pub(crate) async fn look_up(address: &str) {
    if simulated().is_none() {
        drop(dadtkv_net::resolve(address, LOOKUP_TIMEOUT).await);
    }
}

/// The lookup and the connection each have [`DIAL_TIMEOUT`]. A slower lookup goes on, and serves a later dial.
pub(crate) fn dial(address: &str) -> BoxFuture<'_, io::Result<Connection>> {
    match simulated() {
        Some(machine) => within(DIAL_TIMEOUT, "connecting", machine.dial(address)).boxed(),
        None => dial_tcp(address).boxed(),
    }
}

async fn dial_tcp(address: &str) -> io::Result<Connection> {
    let addresses = dadtkv_net::resolve(address, DIAL_TIMEOUT).await?;
    let stream = dadtkv_net::dial(&addresses, DIAL_TIMEOUT).await?;
    Ok(Connection { peer: stream.peer_addr()?, stream: Box::new(stream) })
}

fn accept_from(listener: TcpListener) -> Port {
    stream::poll_fn(move |context| listener.poll_accept(context).map(|it| Some(it.and_then(without_delay))))
        .boxed()
}

fn without_delay((stream, peer): (TcpStream, SocketAddr)) -> io::Result<Connection> {
    stream.set_nodelay(true)?;
    Ok(Connection { stream: Box::new(stream), peer })
}
