//! A client's certificate, and the authority that it trusts.

use std::error::Error;
use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use dadtkv_proto::SERVER_NAME;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use crate::SetupError;
use crate::connection::root_cause;
use crate::connector::HANDSHAKE_TIMEOUT;

/// What a client needs for mutual TLS. Give it to [`Endpoint::secured`](crate::Endpoint::secured).
#[derive(Clone)]
pub struct Tls {
    /// For the library's own connections.
    connector: TlsConnector,
    /// For the channels that an application makes itself.
    pub(crate) settings: ClientTlsConfig,
    /// The name in the client's certificate, or the empty name if it has none.
    pub(crate) name: Arc<str>,
}

impl Tls {
    /// Reads `ca.pem`, `cert.pem` and `key.pem` from a folder such as `control certs` makes.
    pub fn from_directory(folder: impl AsRef<Path>) -> Result<Self, SetupError> {
        let bad = |path: &Path, cause: String| SetupError::BadTls { path: path.to_owned(), cause };
        let read = |name: &str| {
            let path = folder.as_ref().join(name);
            let text = std::fs::read_to_string(&path).map_err(|error| bad(&path, error.to_string()))?;
            if text.contains("-----BEGIN ") { Ok(text) } else { Err(bad(&path, "it is not PEM".into())) }
        };
        let (authority, certificate, key) = (read("ca.pem")?, read("cert.pem")?, read("key.pem")?);
        let config = rustls_config(&authority, &certificate, &key);
        let config = config.map_err(|error| bad(folder.as_ref(), root_cause(&*error)))?;
        let name = common_name(&certificate).unwrap_or_default().into();
        let settings = ClientTlsConfig::new()
            .domain_name(SERVER_NAME)
            .ca_certificate(Certificate::from_pem(authority))
            .identity(Identity::from_pem(certificate, key))
            .timeout(HANDSHAKE_TIMEOUT);
        Ok(Tls { connector: Arc::new(config).into(), settings, name })
    }

    pub(crate) async fn connect(&self, socket: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        self.connector.connect(ServerName::try_from(SERVER_NAME).expect("it is a host name"), socket).await
    }
}

fn common_name(certificate: &str) -> Option<String> {
    let first = CertificateDer::from_pem_slice(certificate.as_bytes()).ok()?;
    let (_, parsed) = x509_parser::parse_x509_certificate(&first).ok()?;
    parsed.subject().iter_common_name().next()?.as_str().ok().map(String::from)
}

/// Fails wherever tonic would, as for a key that does not go with its certificate. Like tonic, it prefers the
/// cryptography that the application has installed.
fn rustls_config(authority: &str, certificate: &str, key: &str) -> Result<ClientConfig, Box<dyn Error>> {
    let certificates =
        |pem: &str| CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>();
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates(authority)?);
    #[allow(deprecated, reason = "the other provider needs more than a C compiler to build")]
    let provider =
        CryptoProvider::get_default().cloned().unwrap_or_else(|| Arc::new(ring::default_provider()));
    let mut config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_client_auth_cert(certificates(certificate)?, PrivateKeyDer::from_pem_slice(key.as_bytes())?)?;
    config.alpn_protocols = vec![b"h2".into()];
    Ok(config)
}

/// The debug form never shows the private key.
impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Tls")
    }
}
