//! Mutual TLS, and who a certificate says that its holder is.
//!
//! Both ends must have a certificate from the cluster's own authority. Its subject's common name is the holder's
//! name, and its organizational unit is the holder's [`Rank`]. A client's certificate may be limited to some [`Prefixes`].

use std::io;
use std::path::Path;
use std::sync::Arc;

use dadtkv_core::Permissions;
use dadtkv_proto::SERVER_NAME;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{ClientConfig, CommonState, RootCertStore, ServerConfig, crypto};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::machine::Duplex;
use crate::{Error, Prefixes};

/// What the holder of a certificate may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rank {
    /// Take part in the cluster, under its own name.
    Member,
    /// Read, write and change the members.
    Admin,
    /// Read and write.
    Client,
    /// Read.
    Reader,
}

/// Who is at the other end of a connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Holder {
    pub(crate) name: String,
    pub(crate) rank: Rank,
    prefixes: Option<Prefixes>,
    pub(crate) permissions: Arc<Permissions>,
}

/// A server's certificate, and the authority that it trusts.
#[derive(Clone)]
pub struct Tls {
    acceptor: TlsAcceptor,
    http_acceptor: TlsAcceptor,
    connector: TlsConnector,
}

impl Rank {
    /// The rank in the certificate that `folder` holds, if it has one.
    pub fn in_folder(folder: &Path) -> Option<Rank> {
        Holder::in_folder(folder).map(|holder| holder.rank)
    }

    /// The rank's name in a certificate.
    pub fn name(self) -> &'static str {
        match self {
            Rank::Member => "member",
            Rank::Admin => "admin",
            Rank::Client => "client",
            Rank::Reader => "reader",
        }
    }
}

impl Prefixes {
    /// The prefixes that the certificate in `folder` is limited to, if it has one that is.
    pub fn in_folder(folder: &Path) -> Option<Prefixes> {
        Holder::in_folder(folder)?.prefixes
    }
}

impl Holder {
    fn in_folder(folder: &Path) -> Option<Holder> {
        Holder::of(&CertificateDer::from_pem_file(folder.join("cert.pem")).ok()?).ok()
    }

    /// The error says what the certificate has in place of a holder.
    fn of(certificate: &CertificateDer) -> Result<Holder, String> {
        const NO_HOLDER: &str = "no name or no rank";
        let (_, parsed) = x509_parser::parse_x509_certificate(certificate).map_err(|_| NO_HOLDER)?;
        let unit = parsed.subject().iter_organizational_unit().next().and_then(|it| it.as_str().ok());
        let name =
            parsed.subject().iter_common_name().next().and_then(|it| it.as_str().ok()).ok_or(NO_HOLDER)?;
        let is_limited = unit == Some(Prefixes::UNIT);
        let rank = [Rank::Member, Rank::Admin, Rank::Client, Rank::Reader]
            .into_iter()
            .find(|it| Some(it.name()) == unit);
        let rank = rank.or(is_limited.then_some(Rank::Client)).ok_or(NO_HOLDER)?;
        let prefixes = Some(Prefixes::of(&parsed)?).filter(|it| is_limited || *it != Prefixes::default());
        let (mut read, mut write) = match prefixes.clone() {
            Some(Prefixes { read, write }) => (Vec::from_iter(read), Vec::from_iter(write)),
            None => (Vec::new(), vec![String::new()]),
        };
        if matches!(rank, Rank::Reader | Rank::Member) {
            read.append(&mut write);
        }
        Ok(Holder {
            name: name.to_owned(),
            rank,
            prefixes,
            permissions: Permissions::new(name, read, write).into(),
        })
    }

    fn at_other_end(connection: &CommonState) -> io::Result<Holder> {
        let certificate = connection.peer_certificates().and_then(<[_]>::first);
        let holder = Holder::of(certificate.ok_or_else(|| io::Error::other("it has no certificate"))?);
        holder.map_err(|found| io::Error::other(format!("its certificate gives {found}")))
    }
}

impl Tls {
    /// Reads `ca.pem`, `cert.pem` and `key.pem` from `folder`. The certificate must be that of the member `name`, and
    /// good today.
    pub fn load(folder: &Path, name: &str) -> Result<Tls, Error> {
        let [ca, cert, key] = ["ca.pem", "cert.pem", "key.pem"].map(|file| folder.join(file));
        fn bad<E: ToString>(path: &Path) -> impl Fn(E) -> Error {
            move |cause| Error::Tls { path: path.into(), cause: cause.to_string() }
        }
        let mut roots = RootCertStore::empty();
        for authority in CertificateDer::pem_file_iter(&ca).map_err(bad(&ca))? {
            roots.add(authority.map_err(bad(&ca))?).map_err(bad(&ca))?;
        }
        let own = CertificateDer::from_pem_file(&cert).map_err(bad(&cert))?;
        let secret = PrivateKeyDer::from_pem_file(&key).map_err(bad(&key))?;
        if !Holder::of(&own).is_ok_and(|holder| holder.name == name && holder.rank == Rank::Member) {
            return Err(bad(&cert)(format!("it is not the certificate of the member {name:?}")));
        }

        #[allow(deprecated, reason = "the other provider needs more than a C compiler to build")]
        let (roots, provider) = (Arc::new(roots), Arc::new(crypto::ring::default_provider()));
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build();
        let verifier = verifier.map_err(bad(&ca))?;
        verifier
            .verify_client_cert(&own, &[], tokio_rustls::rustls::pki_types::UnixTime::now())
            .map_err(bad(&cert))?;
        let server =
            ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
        let server = server.map_err(bad(folder))?.with_client_cert_verifier(verifier);
        let mut server = server.with_single_cert(vec![own.clone()], secret.clone_key()).map_err(bad(&key))?;
        let client = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let client = client.map_err(bad(folder))?.with_root_certificates(roots);
        let mut client = client.with_client_auth_cert(vec![own], secret).map_err(bad(&key))?;
        (server.alpn_protocols, client.alpn_protocols) = (vec![b"h2".into()], vec![b"h2".into()]);
        // A resumed session would outlive its certificate.
        server.send_tls13_tickets = 0;
        server.session_storage = Arc::new(tokio_rustls::rustls::server::NoServerSessionStorage {});
        let mut http = server.clone();
        http.alpn_protocols = vec![b"http/1.1".into(), b"http/1.0".into()];
        Ok(Tls {
            acceptor: Arc::new(server).into(),
            http_acceptor: Arc::new(http).into(),
            connector: Arc::new(client).into(),
        })
    }

    pub(crate) async fn accept(
        &self,
        stream: Box<dyn Duplex>,
        is_http: bool,
    ) -> io::Result<(Box<dyn Duplex>, Holder)> {
        let stream = if is_http { &self.http_acceptor } else { &self.acceptor }.accept(stream).await?;
        let holder = Holder::at_other_end(stream.get_ref().1)?;
        Ok((Box::new(stream), holder))
    }

    /// Fails unless the other end is the member `name`.
    pub(crate) async fn connect(&self, stream: Box<dyn Duplex>, name: &str) -> io::Result<Box<dyn Duplex>> {
        let server = ServerName::try_from(SERVER_NAME).expect("it is a host name");
        let stream = self.connector.connect(server, stream).await?;
        match Holder::at_other_end(stream.get_ref().1)? {
            Holder { name: found, rank: Rank::Member, .. } if found == name => Ok(Box::new(stream)),
            Holder { name: found, .. } => Err(io::Error::new(
                io::ErrorKind::InvalidData,
                format!("it has the certificate of {found:?}"),
            )),
        }
    }
}
