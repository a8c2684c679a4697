//! Opens a TCP connection to whichever address of a name answers first, as in Happy Eyeballs (RFC 8305).
//!
//! hyper-util's connector races only IPv4 against IPv6. It tries the addresses of one family in turn, and divides its
//! time limit among them.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::limits::ADDRESS_HEAD_START;

/// Runs one step of connecting, and names the step if it takes longer than `limit`.
pub async fn within<T>(
    limit: Duration,
    step: &str,
    run: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    let late = |_| io::Error::new(io::ErrorKind::TimedOut, format!("{step} timed out"));
    timeout(limit, run).await.map_err(late)?
}

/// Connects to one of `addresses`, each of which has `limit` to answer. If all fail, the error is that of the last.
pub async fn dial(addresses: &[SocketAddr], limit: Duration) -> io::Result<TcpStream> {
    let mut dials = FuturesUnordered::new();
    let mut failure = io::Error::other("its name has no address");
    for &address in addresses {
        dials.push(within(limit, "connecting", connect(address)));
        match timeout(ADDRESS_HEAD_START, dials.select_next_some()).await {
            Ok(Ok(stream)) => return Ok(stream),
            Ok(Err(error)) => failure = error,
            Err(_) => {}
        }
    }
    while let Some(dialled) = dials.next().await {
        match dialled {
            Ok(stream) => return Ok(stream),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

async fn connect(address: SocketAddr) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    // Dialling a free local port can be given that very port, and would keep it from its server.
    if stream.local_addr()? == stream.peer_addr()? {
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    stream.set_nodelay(true)?;
    Ok(stream)
}
