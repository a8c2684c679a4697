//! Opens the connections of a channel, with a time limit on each step.
//!
//! A channel connects again by itself when its connection has closed, in a task that no caller can end. So the limits
//! must be here, and not around the calls.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use dadtkv_net::{KeepAlive, LOOKUP_TIMEOUT, Side, TransferClock};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tonic::codegen::Service;
use tonic::transport::Uri;

use crate::Tls;

/// How long each address of a server has to accept a connection. The longest round trip is well below it.
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a server has for the TLS handshake, which takes a round trip and some work at both ends.
pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

/// The connector does TLS itself, because [`KeepAlive`] needs the plaintext.
#[derive(Clone)]
pub(crate) struct Connector {
    pub(crate) address: String,
    pub(crate) tls: Option<Tls>,
    pub(crate) ping_timeout: Duration,
    pub(crate) transfers: TransferClock,
}

impl Connector {
    async fn connect(self) -> io::Result<TokioIo<KeepAlive<Box<dyn Duplex>>>> {
        let addresses = dadtkv_net::resolve(&self.address, LOOKUP_TIMEOUT).await?;
        let socket = dadtkv_net::dial(&addresses, CONNECT_TIMEOUT).await?;
        let stream: Box<dyn Duplex> = match &self.tls {
            Some(tls) => Box::new(
                dadtkv_net::within(HANDSHAKE_TIMEOUT, "the TLS handshake", tls.connect(socket)).await?,
            ),
            None => Box::new(socket),
        };
        Ok(TokioIo::new(KeepAlive::new(stream, Side::Client(self.transfers), self.ping_timeout)))
    }
}

impl Service<Uri> for Connector {
    type Response = TokioIo<KeepAlive<Box<dyn Duplex>>>;
    type Error = io::Error;
    type Future = Pin<Box<dyn Future<Output = io::Result<Self::Response>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Uri) -> Self::Future {
        Box::pin(self.clone().connect())
    }
}
