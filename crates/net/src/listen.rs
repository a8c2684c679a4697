//! Binds a port with room for a burst of connections.

use std::io;
use std::net::SocketAddr;

use tokio::net::{TcpListener, TcpSocket};

use crate::limits::BACKLOG;

/// Listens at the first of `addresses` that can be bound. If none can, the error is that of the last.
pub fn listen(addresses: &[SocketAddr]) -> io::Result<TcpListener> {
    let none = Err(io::Error::other("its name has no address"));
    addresses.iter().fold(none, |bound, &address| bound.or_else(|_| listen_at(address)))
}

fn listen_at(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // Without this, the connections that a killed process left would hold the port.
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}
