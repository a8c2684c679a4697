//! Where a server is, and what to call it.

use std::fmt;
use std::pin::Pin;

use tonic::codegen::http::uri::Scheme;
use tonic::transport::{self, Channel, Uri};

use crate::{SetupError, Tls};

/// Opens a channel with the given settings.
type Connect =
    fn(transport::Endpoint) -> Pin<Box<dyn Future<Output = Result<Channel, transport::Error>> + Send>>;

/// The address of a server, and the name that errors give it.
#[derive(Clone, Debug)]
pub struct Endpoint {
    name: String,
    uri: Uri,
    tls: Option<Tls>,
    pub(crate) connect: Connect,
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
                let connect: Connect = |settings| Box::pin(async move { settings.connect().await });
                Ok(Endpoint { name: format!("{host}:{port}"), uri, tls: None, connect })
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

    /// The settings for a gRPC channel of your own, as for a service that this library does not wrap.
    pub fn grpc(&self) -> transport::Endpoint {
        let Some(Tls(config)) = &self.tls else { return Channel::builder(self.uri.clone()) };
        let mut parts = self.uri.clone().into_parts();
        parts.scheme = Some(Scheme::HTTPS);
        let settings = Channel::builder(Uri::from_parts(parts).expect("only the scheme has changed"));
        settings.tls_config(config.clone()).expect("it was tried when it was read")
    }

    /// Reaches the server by other means than TCP, such as the sockets of a simulation.
    #[doc(hidden)]
    #[must_use]
    pub fn connected_by(self, connect: Connect) -> Self {
        Endpoint { connect, ..self }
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
