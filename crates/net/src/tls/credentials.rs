//! A holder's certificate and key, and the checks of the other end.

use std::sync::Arc;

use tokio_rustls::rustls::client::WebPkiServerVerifier;
use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::danger::ClientCertVerifier;
use tokio_rustls::rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, ServerConfig,
    SignatureScheme,
};

use super::{BadFile, Files, SERVER_NAME, Subject};

/// What the files of a folder mean.
pub struct Credentials {
    /// The holder's certificate, and then those of any intermediate authorities.
    pub chain: Vec<CertificateDer<'static>>,
    /// The settings for dialling a server.
    pub client: Arc<ClientConfig>,
    /// The settings for accepting a connection, with no application protocol.
    pub server: ServerConfig,
    clients: Arc<dyn ClientCertVerifier>,
    servers: Arc<MemberVerifier>,
}

/// Accepts a server by its rank, whatever its host names. A company's authority would not issue [`SERVER_NAME`].
#[derive(Debug)]
struct MemberVerifier(Arc<WebPkiServerVerifier>);

impl Credentials {
    /// Fails unless each file is sound, and the key goes with the certificate. Like tonic, it prefers the cryptography that
    /// the application has installed.
    pub fn new(Files { authority, certificate, key, revocations }: &Files) -> Result<Self, BadFile> {
        #[allow(deprecated, reason = "the other provider needs more than a C compiler to build")]
        let provider =
            CryptoProvider::get_default().cloned().unwrap_or_else(|| Arc::new(ring::default_provider()));
        let mut roots = RootCertStore::empty();
        if roots.add_parsable_certificates(authority.sections("certificate")?).0 == 0 {
            return Err(authority.bad("none of its certificates can be read"));
        }
        let (roots, chain) = (Arc::new(roots), certificate.sections("certificate")?);
        let lists = revocations
            .as_ref()
            .map(|file| file.sections("revocation list"))
            .transpose()?
            .unwrap_or_default();
        let bad_list = |error| {
            let advice = "a list must be of version 2, with a cRLNumber";
            revocations.as_ref().unwrap_or(authority).bad(format!("{error}; {advice}"))
        };
        let clients = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let clients =
            clients.with_crls(lists.clone()).allow_unknown_revocation_status().build().map_err(bad_list)?;
        let servers = WebPkiServerVerifier::builder_with_provider(roots, provider.clone()).with_crls(lists);
        let servers =
            Arc::new(MemberVerifier(servers.allow_unknown_revocation_status().build().map_err(bad_list)?));

        let secret: PrivateKeyDer<'_> = key.sections("private key")?.swap_remove(0);
        let own = CertifiedKey::from_der(chain.clone(), secret, &provider).map_err(|error| match error {
            Error::InconsistentKeys(_) => {
                key.bad(format!("it is not the key of the first certificate in {:?}", certificate.path))
            }
            Error::InvalidCertificate(_) => certificate.bad(super::explain(&error)),
            _ => key.bad(format!("{error}; use RSA of 2048 bits or more, P-256, P-384 or Ed25519")),
        })?;
        let own = Arc::new(SingleCertAndKey::from(own));
        let client =
            ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
        let client =
            client.map_err(|it| key.bad(it))?.dangerous().with_custom_certificate_verifier(servers.clone());
        let mut client = client.with_client_cert_resolver(own.clone());
        client.alpn_protocols = vec![b"h2".into()];
        let server = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let mut server = server
            .map_err(|it| key.bad(it))?
            .with_client_cert_verifier(clients.clone())
            .with_cert_resolver(own);
        // A resumed session would outlive its certificate.
        (server.send_tls13_tickets, server.session_storage) = (0, Arc::new(NoServerSessionStorage {}));
        Ok(Credentials { chain, client: client.into(), server, clients, servers })
    }

    /// Checks the chain of one who dials, as a handshake at `time` would.
    pub fn check_client(&self, chain: &[CertificateDer<'_>], time: UnixTime) -> Result<(), Error> {
        let (own, rest) = chain.split_first().ok_or(Error::NoCertificatesPresented)?;
        self.clients.verify_client_cert(own, rest, time).map(drop)
    }

    /// Checks the chain of one who is dialled, as a handshake at `time` would.
    pub fn check_server(&self, chain: &[CertificateDer<'_>], time: UnixTime) -> Result<(), Error> {
        let (own, rest) = chain.split_first().ok_or(Error::NoCertificatesPresented)?;
        self.servers.verify_server_cert(own, rest, &Self::server_name(), &[], time).map(drop)
    }

    /// Why a server with the same authorities would refuse this holder now, if it would.
    pub fn flaw(&self) -> Option<String> {
        let refusal = self.check_client(&self.chain, UnixTime::now()).err();
        refusal.map(|error| super::explain(&error)).or_else(|| Subject::of(&self.chain[0]).err())
    }

    /// The name to dial any server by.
    pub fn server_name() -> ServerName<'static> {
        ServerName::try_from(SERVER_NAME).expect("it is a host name")
    }
}

impl ServerCertVerifier for MemberVerifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        rest: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp_response: &[u8],
        time: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        // Rustls checks the name last, so with this error the chain, its dates and its revocations have passed.
        match self.0.verify_server_cert(own, rest, name, ocsp_response, time) {
            Err(Error::InvalidCertificate(
                CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
            )) if Subject::of(own).is_ok_and(|holder| holder.rank == "member") => {
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}
