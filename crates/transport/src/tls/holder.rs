//! What the holder of a certificate may do: its [`Rank`], and for a client perhaps some [`Prefixes`].

use std::path::Path;
use std::sync::Arc;

use dadtkv_core::Permissions;
use dadtkv_net::tls::Subject;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;

use super::Prefixes;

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

    /// The error names the field that is wrong.
    pub(super) fn of(certificate: &CertificateDer) -> Result<Holder, String> {
        let Subject { name, rank: unit, uris } = Subject::of(certificate)?;
        let rank = [Rank::Member, Rank::Admin, Rank::Reader].into_iter().find(|it| it.name() == unit);
        let rank = rank.unwrap_or(Rank::Client);
        let prefixes =
            Some(Prefixes::of(&uris)?).filter(|it| unit == Prefixes::UNIT || *it != Prefixes::default());
        let (mut read, mut write) = match prefixes.clone() {
            Some(Prefixes { read, write }) => (Vec::from_iter(read), Vec::from_iter(write)),
            None => (Vec::new(), vec![String::new()]),
        };
        if matches!(rank, Rank::Reader | Rank::Member) {
            read.append(&mut write);
        }
        Ok(Holder { permissions: Permissions::new(&name, read, write).into(), name, rank, prefixes })
    }
}
