//! Where a server is, and what to call it.

use std::fmt;
use std::pin::Pin;
use std::time::Duration;

use dadtkv_net::{HYPER_PING_TIMEOUT, LOOKUP_TIMEOUT, TransferClock};
use tonic::codegen::http::HeaderValue;
use tonic::codegen::http::uri::Scheme;
use tonic::transport::{self, Channel, Uri};

use crate::connection::{PING_AFTER, PING_TIMEOUT, root_cause};
use crate::connector::{CONNECT_TIMEOUT, Connector};
use crate::{SetupError, Tls, Trouble};

/// The largest frame that a server may send. Each takes a system call, and HTTP/2's default of 16 KiB is less than many a page.
const FRAME_BYTES: u32 = 256 << 10;

/// Opens a channel with the given settings.
type Connect =
    fn(transport::Endpoint) -> Pin<Box<dyn Future<Output = Result<Channel, transport::Error>> + Send>>;

/// The address of a server, and the name that errors give it.
#[derive(Clone, Debug)]
pub struct Endpoint {
    name: String,
    /// The host and the port, as `host:port`.
    address: String,
    uri: Uri,
    tls: Option<Tls>,
    /// Takes the place of the library's own connector.
    connect: Option<Connect>,
    /// Names the only cluster that may answer.
    user_agent: Option<HeaderValue>,
}

impl Endpoint {
    /// The server at `url`, which is `http://host:port` or just `host:port`. Its name is that address.
    pub fn new(url: &str) -> Result<Self, SetupError> {
        let bad = |cause: &str| SetupError::BadUrl { url: url.to_owned(), cause: cause.to_owned() };
        let (scheme, rest) = url.trim().split_once("://").unwrap_or(("http", url.trim()));
        if !scheme.eq_ignore_ascii_case("http") {
            return Err(bad("write http:// or no scheme; a certificate is what turns TLS on"));
        }
        let uri = format!("http://{rest}").parse::<Uri>().map_err(|error| bad(&error.to_string()))?;
        match (uri.host(), uri.port_u16()) {
            (Some(host), Some(port @ 1..)) if !host.is_empty() => {
                let address = format!("{host}:{port}");
                Ok(Endpoint {
                    name: address.clone(),
                    address,
                    uri,
                    tls: None,
                    connect: None,
                    user_agent: None,
                })
            }
            _ => Err(bad("it needs a host and a port from 1 to 65535")),
        }
    }

    /// Gives the server another name.
    #[must_use]
    pub fn named(self, name: impl Into<String>) -> Self {
        Endpoint { name: name.into(), ..self }
    }

    /// Reaches the server over mutual TLS.
    #[must_use]
    pub fn secured(self, tls: &Tls) -> Self {
        Endpoint { tls: Some(tls.clone()), ..self }
    }

    /// The settings for a gRPC channel of your own, as for a service that this library does not wrap. Under TLS, such a
    /// channel needs the host name `dadtkv` in the server's certificate, which [`channel`](Self::channel) does not.
    pub fn grpc(&self) -> transport::Endpoint {
        let settings = Channel::builder(self.origin());
        let Some(tls) = &self.tls else { return settings };
        settings.tls_config(tls.settings()).expect("it was tried when it was read")
    }

    /// A gRPC channel that connects as the library does, when it first needs to. Each step of connecting has a time
    /// limit, and a call then has `timeout` for its response to begin.
    pub fn channel(&self, timeout: Duration) -> Channel {
        let (settings, connector) = self.connector(PING_TIMEOUT, TransferClock::default());
        settings.timeout(timeout).connect_with_connector_lazy(connector)
    }

    /// Waits until the server's name has been looked up, for at most 15 s. A call with a short time limit then need not
    /// spend it on a slow name server. A failure shows in that call.
    pub async fn resolve(&self) {
        if self.connect.is_none() {
            drop(dadtkv_net::resolve(&self.address, LOOKUP_TIMEOUT).await);
        }
    }

    /// Another server of the same cluster, which is reached with the same certificate.
    pub fn sibling(&self, name: &str, address: &str) -> Result<Self, SetupError> {
        Ok(Endpoint { tls: self.tls.clone(), connect: self.connect, ..Endpoint::new(address)?.named(name) })
    }

    /// Has a server of any other cluster refuse every call. A cluster's id that is no header is ignored.
    pub(crate) fn only_in(self, cluster_id: &str) -> Self {
        Endpoint { user_agent: format!("{}{cluster_id}", dadtkv_proto::CLUSTER_AGENT).parse().ok(), ..self }
    }

    /// Whether the server is reached over TCP.
    pub(crate) fn is_real(&self) -> bool {
        self.connect.is_none()
    }

    /// The name by which the server knows this client, which is empty without TLS.
    pub(crate) fn client_name(&self) -> &str {
        self.tls.as_ref().map_or("", |tls| &tls.name)
    }

    pub(crate) fn prefetch(&self) {
        if self.connect.is_none() {
            dadtkv_net::prefetch(&self.address);
        }
    }

    /// Opens a channel whose server has `ping_timeout` to give a sign of life.
    pub(crate) async fn open(
        &self,
        ping_timeout: Duration,
        transfers: TransferClock,
    ) -> Result<Channel, Trouble> {
        let channel = match self.connect {
            Some(connect) => {
                let settings =
                    self.grpc().connect_timeout(CONNECT_TIMEOUT).http2_keep_alive_interval(PING_AFTER);
                connect(settings.keep_alive_timeout(ping_timeout)).await
            }
            None => {
                let (settings, connector) = self.connector(ping_timeout, transfers);
                settings.connect_with_connector(connector).await
            }
        };
        channel.map_err(|error| Trouble::Unreachable(root_cause(&error)))
    }

    /// The trouble of a caller whose own time ran out while it was connecting.
    pub(crate) fn connecting_timed_out(&self) -> Trouble {
        let step = if self.is_resolving() { "the lookup of its name" } else { "connecting" };
        Trouble::Unreachable(format!("{step} timed out"))
    }

    pub(crate) fn is_resolving(&self) -> bool {
        dadtkv_net::is_resolving(&self.address)
    }

    /// The channel dials an `http` address even under TLS, or tonic would add TLS of its own to the connector's.
    fn connector(
        &self,
        ping_timeout: Duration,
        transfers: TransferClock,
    ) -> (transport::Endpoint, Connector) {
        let settings = Channel::builder(self.uri.clone())
            .origin(self.origin())
            .http2_keep_alive_interval(PING_AFTER)
            .keep_alive_timeout(HYPER_PING_TIMEOUT)
            .max_frame_size(FRAME_BYTES);
        let settings =
            self.user_agent.iter().fold(settings, |it, agent| it.user_agent(agent).expect("it is a header"));
        (
            settings,
            Connector { address: self.address.clone(), tls: self.tls.clone(), ping_timeout, transfers },
        )
    }

    fn origin(&self) -> Uri {
        let mut parts = self.uri.clone().into_parts();
        parts.scheme = Some(if self.tls.is_some() { Scheme::HTTPS } else { Scheme::HTTP });
        Uri::from_parts(parts).expect("only the scheme has changed")
    }

    /// Reaches the server by other means than TCP, such as the sockets of a simulation.
    #[doc(hidden)]
    #[must_use]
    pub fn connected_by(self, connect: Connect) -> Self {
        Endpoint { connect: Some(connect), ..self }
    }

    /// The server's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether both are the same address, whatever their names.
    pub fn has_address_of(&self, other: &Endpoint) -> bool {
        self.uri.authority() == other.uri.authority()
    }
}

impl PartialEq for Endpoint {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && self.uri == other.uri
    }
}

impl Eq for Endpoint {}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_scheme_is_optional() {
        for url in ["localhost:10001", " HTTP://localhost:10001/ "] {
            assert_eq!(Endpoint::new(url).unwrap().name(), "localhost:10001");
        }
        assert_eq!(Endpoint::new("[::1]:7").unwrap().name(), "[::1]:7");
    }

    #[test]
    fn a_bad_url_is_refused_with_its_cause() {
        for (url, cause) in
            [("localhost", "port"), ("localhost:0", "port"), ("ftp://a:1", "http://"), ("a b:1", "invalid")]
        {
            let message = Endpoint::new(url).unwrap_err().to_string();
            assert!(message.contains(url) && message.contains(cause), "{message}");
        }
    }
}
