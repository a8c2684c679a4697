//! Mutual TLS: both ends must have a certificate from an authority that the other trusts.
//!
//! A server follows its folder while it serves (`reload`). Once the authorities or the revocations have changed, it ends the
//! connections whose handshakes would no longer have passed.

mod holder;
mod prefixes;
mod reload;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Weak};

use dadtkv_net::tls::{BadFile, Credentials, Files, Validity, explain, explain_handshake};
use tokio::sync::Notify;
use tokio_rustls::rustls::pki_types::{CertificateDer, UnixTime};
use tokio_rustls::rustls::{self, CertificateError, CommonState};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tokio_util::sync::CancellationToken;

pub(crate) use self::holder::Holder;
pub use self::holder::Rank;
pub use self::prefixes::Prefixes;
use crate::limits::EXPIRY_WARNING_INTERVAL;
use crate::machine::Duplex;
use crate::throttle::Throttle;
use crate::{Error, lock};

/// A server's certificate, and the authorities that it trusts.
#[derive(Clone)]
pub struct Tls(Arc<Shared>);

struct Shared {
    folder: PathBuf,
    name: String,
    state: Mutex<State>,
    reload_requested: Notify,
    expiry_warnings: Throttle,
}

struct State {
    loaded: Arc<Loaded>,
    /// The other ends of the open connections, among those of some that have closed.
    peers: Vec<Weak<Peer>>,
}

/// One reading of the folder.
struct Loaded {
    files: Files,
    credentials: Credentials,
    validity: Validity,
    acceptor: TlsAcceptor,
    http_acceptor: TlsAcceptor,
}

/// The other end of one connection. The connection is checked again at each reload for as long as this is kept.
#[derive(Debug)]
pub(crate) struct Peer {
    pub(crate) holder: Holder,
    chain: Vec<CertificateDer<'static>>,
    has_dialled: bool,
    /// The time of the handshake. A connection outlasts the expiry of its certificate.
    since: UnixTime,
    close: CancellationToken,
}

impl Loaded {
    /// The certificate must be that of the member `name`, and good today. One that is `in_use` already may since have expired
    /// or been revoked, which must not keep a new list of revocations out.
    fn new(files: Files, name: &str, in_use: bool) -> Result<Loaded, BadFile> {
        let (credentials, now) = (Credentials::new(&files)?, UnixTime::now());
        let (chain, bad) = (&credentials.chain, |cause| files.certificate.bad(cause));
        let checked =
            credentials.check_client(chain, now).and_then(|()| credentials.check_server(chain, now));
        let has_lapsed = |error: &rustls::Error| {
            matches!(
                error,
                rustls::Error::InvalidCertificate(
                    CertificateError::Revoked | CertificateError::ExpiredContext { .. }
                )
            )
        };
        let checked = checked.or_else(|error| if in_use && has_lapsed(&error) { Ok(()) } else { Err(error) });
        let not_own = |cause| bad(format!("it is not the certificate of the member {name:?}: {cause}"));
        // An authority's certificate in the wrong place has no holder either, and its own cause says more.
        let is_authority = checked.as_ref().is_err_and(|error| explain(error).contains("CA:TRUE"));
        match Holder::of(&chain[0]) {
            _ if is_authority => {}
            Ok(holder) if holder.name == name && holder.rank == Rank::Member => {}
            Ok(Holder { name, rank, .. }) => {
                let fields =
                    "the CN and the OU of its subject, or a URI dadtkv:RANK:NAME in its subjectAltName";
                return Err(not_own(format!("it names the {} {name:?}, by {fields}", rank.name())));
            }
            Err(cause) => return Err(not_own(cause)),
        }
        checked.map_err(|error| match (&error, &files.revocations) {
            (rustls::Error::InvalidCertRevocationList(_), Some(file)) => file.bad(error),
            _ => bad(explain(&error)),
        })?;
        let acceptor = |protocols: &[&str]| {
            let mut settings = credentials.server.clone();
            settings.alpn_protocols = protocols.iter().map(|it| it.as_bytes().to_vec()).collect();
            TlsAcceptor::from(Arc::new(settings))
        };
        let (acceptor, http_acceptor) = (acceptor(&["h2"]), acceptor(&["http/1.1", "http/1.0"]));
        Ok(Loaded {
            validity: Validity::of(chain).map_err(bad)?,
            files,
            credentials,
            acceptor,
            http_acceptor,
        })
    }

    fn check(&self, peer: &Peer) -> Result<(), rustls::Error> {
        match peer.has_dialled {
            true => self.credentials.check_client(&peer.chain, peer.since),
            false => self.credentials.check_server(&peer.chain, peer.since),
        }
    }
}

impl Tls {
    /// Reads `ca.pem`, `cert.pem`, `key.pem` and any `crl.pem` from `folder`, or else `ca.crt`, `tls.crt`, `tls.key` and
    /// `ca.crl`. The certificate must be that of the member `name`, and good today.
    ///
    /// A server that runs reads the folder again every second, and takes up a change unless the new files are bad.
    pub fn load(folder: &Path, name: &str) -> Result<Tls, Error> {
        let loaded = Files::read(folder).and_then(|files| Loaded::new(files, name, false));
        let loaded = loaded.map_err(|BadFile { path, cause }| Error::Tls { path, cause })?.into();
        Ok(Tls(Arc::new(Shared {
            folder: folder.into(),
            name: name.into(),
            state: Mutex::new(State { loaded, peers: Vec::new() }),
            reload_requested: Notify::new(),
            expiry_warnings: Throttle::default(),
        })))
    }

    /// Has the server read its folder now, and log the result.
    pub fn reload(&self) {
        self.0.reload_requested.notify_one();
    }

    fn loaded(&self) -> Arc<Loaded> {
        lock(&self.0.state).loaded.clone()
    }

    /// Cancels `close` if the certificate of the other end is revoked later.
    pub(crate) async fn accept(
        &self,
        stream: Box<dyn Duplex>,
        is_http: bool,
        close: &CancellationToken,
    ) -> io::Result<(Box<dyn Duplex>, Arc<Peer>)> {
        let loaded = self.loaded();
        let acceptor = if is_http { &loaded.http_acceptor } else { &loaded.acceptor };
        let stream = acceptor.accept(stream).await.map_err(explain_handshake)?;
        let peer = self.admit(&loaded, stream.get_ref().1, true, close)?;
        if Validity::of(&peer.chain).is_ok_and(|it| it.is_due(peer.since.as_secs() as i64))
            && self.0.expiry_warnings.allows_every(EXPIRY_WARNING_INTERVAL)
        {
            tracing::warn!(
                "the certificate with which {:?} connects expires within 30 days",
                peer.holder.name
            );
        }
        Ok((Box::new(stream), peer))
    }

    /// Like [`accept`](Self::accept), and fails unless the other end is the member `name`.
    pub(crate) async fn connect(
        &self,
        stream: Box<dyn Duplex>,
        name: &str,
        close: &CancellationToken,
    ) -> io::Result<(Box<dyn Duplex>, Arc<Peer>)> {
        let loaded = self.loaded();
        let connector = TlsConnector::from(loaded.credentials.client.clone());
        let stream =
            connector.connect(Credentials::server_name(), stream).await.map_err(explain_handshake)?;
        let peer = self.admit(&loaded, stream.get_ref().1, false, close)?;
        match &peer.holder {
            Holder { name: found, rank: Rank::Member, .. } if found == name => Ok((Box::new(stream), peer)),
            Holder { name: found, .. } => Err(invalid(format!("it has the certificate of {found:?}"))),
        }
    }

    /// Registers a connection whose handshake went by `used`.
    fn admit(
        &self,
        used: &Arc<Loaded>,
        connection: &CommonState,
        has_dialled: bool,
        close: &CancellationToken,
    ) -> io::Result<Arc<Peer>> {
        let chain = connection.peer_certificates().unwrap_or_default().to_vec();
        let holder = Holder::of(chain.first().ok_or_else(|| invalid("it has no certificate".into()))?);
        let holder = holder.map_err(|cause| invalid(format!("invalid peer certificate: {cause}")))?;
        let peer =
            Arc::new(Peer { holder, chain, has_dialled, since: UnixTime::now(), close: close.clone() });
        let mut state = lock(&self.0.state);
        if !Arc::ptr_eq(used, &state.loaded) {
            state.loaded.check(&peer).map_err(|error| invalid(explain(&error)))?;
        }
        if state.peers.len() == state.peers.capacity() {
            state.peers.retain(|peer| peer.strong_count() > 0);
            let open_count = state.peers.len();
            state.peers.reserve(open_count);
        }
        state.peers.push(Arc::downgrade(&peer));
        Ok(peer)
    }
}

fn invalid(cause: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}
