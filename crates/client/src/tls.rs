//! A client's certificate, and the authorities that it trusts.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fmt, io};

use dadtkv_net::tls::{BadFile, Credentials, Files, SERVER_NAME, Subject, explain_handshake};
use tokio::io::AsyncBufReadExt;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use crate::SetupError;
use crate::client::lock;
use crate::connector::HANDSHAKE_TIMEOUT;

/// How long a server has to judge a certificate, beyond the round trip that the handshake has shown.
const VERDICT_GRACE: Duration = Duration::from_millis(250);

/// What a client needs for mutual TLS. Give it to [`Endpoint::secured`](crate::Endpoint::secured).
#[derive(Clone)]
pub struct Tls {
    folder: PathBuf,
    /// The latest files that were good.
    loaded: Arc<Mutex<(Files, Arc<Credentials>)>>,
    /// The name in the client's certificate, or the empty name if it has none.
    pub(crate) name: Arc<str>,
}

impl Tls {
    /// Reads `ca.pem`, `cert.pem`, `key.pem` and any `crl.pem` from a folder such as `control certs` makes, or else `ca.crt`,
    /// `tls.crt`, `tls.key` and `ca.crl`.
    ///
    /// Each new connection reads the folder again, so a renewed certificate needs no restart. While the files there are bad,
    /// the last good ones are used.
    pub fn from_directory(folder: impl AsRef<Path>) -> Result<Self, SetupError> {
        let bad = |BadFile { path, cause }| SetupError::BadTls { path, cause };
        let files = Files::read(folder.as_ref()).map_err(bad)?;
        let credentials = Credentials::new(&files).map_err(bad)?;
        let name = Subject::of(&credentials.chain[0]).map(|holder| holder.name).unwrap_or_default().into();
        let folder = std::path::absolute(&folder).unwrap_or_else(|_| folder.as_ref().to_owned());
        Ok(Tls { folder, loaded: Arc::new(Mutex::new((files, credentials.into()))), name })
    }

    fn load(&self) -> (Files, Arc<Credentials>) {
        let known = lock(&self.loaded).clone();
        let changed = Files::read(&self.folder).ok().filter(|files| *files != known.0);
        let loaded = changed.and_then(|files| Credentials::new(&files).ok().map(|it| (files, it.into())));
        loaded.inspect(|loaded| lock(&self.loaded).clone_from(loaded)).unwrap_or(known)
    }

    /// The settings for a channel that an application makes itself.
    pub(crate) fn settings(&self) -> ClientTlsConfig {
        let (Files { authority, certificate, key, .. }, _) = self.load();
        ClientTlsConfig::new()
            .domain_name(SERVER_NAME)
            .ca_certificate(Certificate::from_pem(authority.bytes))
            .identity(Identity::from_pem(certificate.bytes, key.bytes))
            .timeout(HANDSHAKE_TIMEOUT)
    }

    /// In TLS 1.3 a client's side of the handshake is over before the server judges its certificate. So this waits for the server's
    /// first bytes, and a refusal is then known to come before any call. A proxy may send none until it is spoken to.
    pub(crate) async fn connect(&self, socket: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let ((_, credentials), began_at) = (self.load(), Instant::now());
        let connector = TlsConnector::from(credentials.client.clone());
        let mut stream =
            connector.connect(Credentials::server_name(), socket).await.map_err(explain_handshake)?;
        let patience = (began_at.elapsed() + VERDICT_GRACE)
            .min(HANDSHAKE_TIMEOUT.saturating_sub(began_at.elapsed()) / 2);
        let Ok(Err(error)) = timeout(patience, stream.fill_buf()).await else { return Ok(stream) };
        Err(match credentials.flaw() {
            Some(flaw) => io::Error::other(format!("it refuses this certificate: {flaw}")),
            None if error.kind() == io::ErrorKind::InvalidData => {
                io::Error::other(format!("it refuses this certificate: {error}"))
            }
            None => error,
        })
    }
}

/// The debug form never shows the private key.
impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Tls")
    }
}
