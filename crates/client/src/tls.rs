//! A client's certificate, and the authority that it trusts.

use std::fmt;
use std::path::Path;

use dadtkv_proto::SERVER_NAME;
use tonic::transport::{self, Certificate, ClientTlsConfig, Identity};

use crate::SetupError;

/// What a client needs for mutual TLS. Give it to [`Endpoint::secured`](crate::Endpoint::secured).
#[derive(Clone)]
pub struct Tls(pub(crate) ClientTlsConfig);

impl Tls {
    /// Reads `ca.pem`, `cert.pem` and `key.pem` from a folder such as `control certs` makes.
    pub fn from_directory(folder: impl AsRef<Path>) -> Result<Self, SetupError> {
        let bad = |path: &Path, cause: String| SetupError::BadTls { path: path.to_owned(), cause };
        let read = |name: &str| {
            let path = folder.as_ref().join(name);
            let text = std::fs::read_to_string(&path).map_err(|error| bad(&path, error.to_string()))?;
            if text.contains("-----BEGIN ") { Ok(text) } else { Err(bad(&path, "it is not PEM".into())) }
        };
        let config = ClientTlsConfig::new()
            .domain_name(SERVER_NAME)
            .ca_certificate(Certificate::from_pem(read("ca.pem")?))
            .identity(Identity::from_pem(read("cert.pem")?, read("key.pem")?));
        // Building the settings contacts nothing, and detects a key that does not go with its certificate.
        let trial = transport::Endpoint::from_static("https://localhost").tls_config(config.clone());
        trial.map_err(|error| bad(folder.as_ref(), crate::connection::root_cause(&error)))?;
        Ok(Tls(config))
    }
}

/// The debug form never shows the private key.
impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Tls")
    }
}
