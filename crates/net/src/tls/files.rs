//! The files of a folder of certificates, under the names that `control certs` or cert-manager gives them.

use std::path::{Path, PathBuf};
use std::{fs, io};

use tokio_rustls::rustls::pki_types::pem::PemObject;

/// A file that cannot be used for TLS.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("cannot use {path:?} for TLS: {cause}")]
pub struct BadFile {
    /// The file.
    pub path: PathBuf,
    /// What is wrong with it.
    pub cause: String,
}

/// What a folder held when it was read.
#[derive(Clone, PartialEq, Eq)]
pub struct Files {
    /// The authorities to trust.
    pub authority: File,
    /// The holder's certificate, and then those of any intermediate authorities.
    pub certificate: File,
    /// The holder's private key.
    pub key: File,
    /// The authorities' lists of revoked certificates.
    pub revocations: Option<File>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct File {
    pub path: PathBuf,
    pub bytes: Vec<u8>,
}

impl Files {
    /// Reads `folder`.
    pub fn read(folder: &Path) -> Result<Files, BadFile> {
        let find = |names: [&str; 2]| {
            let [usual, other] = names.map(|name| folder.join(name));
            if !usual.exists() && other.exists() { other } else { usual }
        };
        let revocations = Some(find(["crl.pem", "ca.crl"])).filter(|path| path.exists());
        Ok(Files {
            authority: File::read(find(["ca.pem", "ca.crt"]))?,
            certificate: File::read(find(["cert.pem", "tls.crt"]))?,
            key: File::read(find(["key.pem", "tls.key"]))?,
            revocations: revocations.map(File::read).transpose()?,
        })
    }
}

impl File {
    fn read(path: PathBuf) -> Result<File, BadFile> {
        let bad = |error: io::Error| BadFile { path: path.clone(), cause: error.to_string() };
        let bytes = fs::read(&path).map_err(bad)?;
        Ok(File { bytes: bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec(), path })
    }

    pub fn bad(&self, cause: impl ToString) -> BadFile {
        BadFile { path: self.path.clone(), cause: cause.to_string() }
    }

    /// The file's sections of one kind, of which there must be one at least.
    pub(super) fn sections<T: PemObject>(&self, kind: &str) -> Result<Vec<T>, BadFile> {
        let has = |text: &str| self.bytes.windows(text.len()).any(|it| it == text.as_bytes());
        match T::pem_slice_iter(&self.bytes).collect::<Result<Vec<T>, _>>() {
            Ok(sections) if !sections.is_empty() => Ok(sections),
            _ if !has("-----BEGIN ") => Err(self.bad("it is not PEM")),
            _ if has("ENCRYPTED") => Err(self.bad("it is encrypted; store the key with no passphrase")),
            Ok(_) => Err(self.bad(format!("it has no {kind}"))),
            Err(error) => Err(self.bad(format!("it is cut short or damaged: {error}"))),
        }
    }
}
