//! The folder of `--out`, which has a folder for each holder, and one for the authority.
//!
//! ```text
//! NAME/{ca,cert,key,crl}.pem
//! authority/{ca,key}.pem
//! authority/issued/NAME.pem     every certificate that NAME has had, since one that was renewed stays valid
//! authority/revoked.pem         the certificates that each crl.pem is made from
//! authority/next/{ca,key}.pem   the new authority, while one is rotated in
//! ```
//!
//! Each step can be run again after a crash.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use dadtkv_net::tls::{Credentials, Files, Validity};

use super::authority::{Authority, Holder};
use super::files;
use crate::{BadArguments, output};

/// The folder of the authority's own key, which no server or client needs.
pub(super) const AUTHORITY: &str = "authority";

pub(super) struct Folder {
    path: PathBuf,
    current: Authority,
    next: Option<Authority>,
}

impl Folder {
    /// Makes the folder and its authority, unless they exist.
    pub(super) fn create(path: &Path) -> anyhow::Result<()> {
        fs::create_dir_all(path).with_context(|| format!("cannot create {}", path.display()))?;
        let folder = path.join(AUTHORITY);
        if !folder.exists() {
            ensure!(
                holders_in(path)?.is_empty(),
                "{} is missing, and the certificates beside it would not trust a new one; put it back, or name another \
                 folder with --out",
                folder.display()
            );
            Authority::create(&folder)?;
            output::print(format_args!("made  {}  (keep it off the servers)", folder.display()))?;
        }
        Ok(())
    }

    pub(super) fn open(path: &Path) -> anyhow::Result<Self> {
        let (folder, next) = (path.join(AUTHORITY), path.join(AUTHORITY).join("next"));
        ensure!(
            folder.exists(),
            BadArguments(format!("{} is missing; name its parent with --out", folder.display()))
        );
        let next = next.exists().then(|| Authority::read(&next)).transpose()?;
        Ok(Folder { path: path.into(), current: Authority::read(&folder)?, next })
    }

    fn own(&self, name: &str) -> PathBuf {
        self.path.join(AUTHORITY).join(name)
    }

    fn signer(&self) -> &Authority {
        self.next.as_ref().unwrap_or(&self.current)
    }

    pub(super) fn holders(&self) -> anyhow::Result<Vec<String>> {
        holders_in(&self.path)
    }

    fn certificate(&self, name: &str) -> anyhow::Result<String> {
        files::read(&self.path.join(name).join("cert.pem"))
    }

    /// The text of every holder's `ca.pem`, and of its `crl.pem`.
    fn trust(&self) -> anyhow::Result<(String, String)> {
        let (authorities, revoked) = (|| [&self.current].into_iter().chain(&self.next), self.revoked()?);
        let lists = authorities().map(|it| it.revocation_list(&revoked)).collect::<Result<_, _>>()?;
        Ok((authorities().map(|it| &*it.certificate).collect(), lists))
    }

    fn distribute_trust(&self) -> anyhow::Result<()> {
        let (authorities, lists) = self.trust()?;
        for folder in self.holders()?.iter().map(|name| self.path.join(name)) {
            // A file that has been left out of a copy would stay behind, so a list is never taken away.
            for (file, text) in
                [("ca.pem", &authorities), ("crl.pem", &lists)].iter().filter(|it| !it.1.is_empty())
            {
                files::write(&folder.join(file), text)?;
            }
        }
        Ok(())
    }

    fn revoked(&self) -> anyhow::Result<String> {
        files::read_or_empty(&self.own("revoked.pem"))
    }

    pub(super) fn is_revoked(&self, name: &str) -> anyhow::Result<bool> {
        let (certificate, revoked) = (self.certificate(name)?, self.revoked()?);
        Ok(files::certificates(&certificate).next().is_some_and(|it| revoked.contains(it)))
    }

    /// Why the certificate of `holder` should be renewed, if it should.
    pub(super) fn flaw(&self, Holder { name, host, .. }: &Holder) -> anyhow::Result<Option<String>> {
        let credentials = match Files::read(&self.path.join(name)).and_then(|files| Credentials::new(&files))
        {
            Ok(credentials) => credentials,
            Err(bad) => return Ok(Some(bad.to_string())),
        };
        let (validity, now) =
            (Validity::of(&credentials.chain).map_err(anyhow::Error::msg)?, jiff::Timestamp::now());
        let date = jiff::Timestamp::from_second(validity.not_after)?.strftime("%F");
        Ok(match host {
            _ if validity.not_after < now.as_second() => Some(format!("it has expired, on {date}")),
            _ if validity.is_due(now.as_second()) => Some(format!("it expires on {date}")),
            Some(host) if !validity.names(host) => Some(format!("it names an old address, and not {host}")),
            _ if !self.signer().has_issued(&self.certificate(name)?)? => {
                Some("it is from another authority".into())
            }
            _ => None,
        })
    }

    /// Gives `holder` a new key and a new certificate, in place of any that it has.
    pub(super) fn issue(&self, holder: &Holder, days: u32) -> anyhow::Result<()> {
        let (folder, (certificate, key)) = (self.path.join(&holder.name), self.signer().issue(holder, days)?);
        let (authorities, lists) = self.trust()?;
        let all =
            [("ca.pem", &*authorities), ("crl.pem", &lists), ("key.pem", &key), ("cert.pem", &certificate)];
        let earlier = files::read_or_empty(&folder.join("cert.pem"))?;
        files::append(&self.own(&format!("issued/{}.pem", holder.name)), &(earlier + &certificate))?;
        if !folder.exists() {
            return files::create(&folder, &all);
        }
        all.iter()
            .filter(|it| !it.1.is_empty())
            .try_for_each(|(file, text)| files::write(&folder.join(file), text))
    }

    /// Revokes every certificate that the holder `name` has had, or else those in the file of that name. Returns how many.
    pub(super) fn revoke(&self, name: &str) -> anyhow::Result<usize> {
        let sources = match name.contains('/') || name.ends_with(".pem") || name.ends_with(".crt") {
            true => vec![PathBuf::from(name)],
            false => vec![self.own(&format!("issued/{name}.pem")), self.path.join(name).join("cert.pem")],
        };
        let text =
            sources.iter().map(|path| files::read_or_empty(path)).collect::<anyhow::Result<String>>()?;
        let mut ours = Vec::new();
        for certificate in files::certificates(&text) {
            if !ours.contains(&certificate)
                && (self.current.has_issued(certificate)? || self.signer().has_issued(certificate)?)
            {
                ours.push(certificate);
            }
        }
        ensure!(
            !ours.is_empty(),
            BadArguments(format!("{name:?} is no holder and no certificate of this authority"))
        );
        files::append(&self.own("revoked.pem"), &ours.concat())?;
        self.distribute_trust().map(|()| ours.len())
    }

    /// Makes a new authority, and has every holder trust both.
    pub(super) fn begin_rotation(self) -> anyhow::Result<()> {
        if self.next.is_none() {
            Authority::create(&self.own("next"))?;
        }
        Folder::open(&self.path)?.distribute_trust()
    }

    /// Has every holder trust only the new authority, and deletes the old one's key.
    pub(super) fn end_rotation(self) -> anyhow::Result<()> {
        let Some(next) = &self.next else {
            bail!(BadArguments("no rotation has begun; run --rotate begin".into()))
        };
        for name in self.holders()? {
            if !self.is_revoked(&name)? && !next.has_issued(&self.certificate(&name)?)? {
                bail!(BadArguments(format!(
                    "{} still has a certificate of the old authority; run --renew first, or delete that folder",
                    self.path.join(name).display()
                )));
            }
        }
        files::write(&self.own("key.pem"), &next.key)?;
        files::write(&self.own("ca.pem"), &next.certificate)?;
        Folder { next: None, ..Folder::open(&self.path)? }.distribute_trust()?;
        fs::remove_dir_all(self.own("next"))
            .with_context(|| format!("cannot remove {}", self.own("next").display()))
    }
}

fn holders_in(path: &Path) -> anyhow::Result<Vec<String>> {
    let folders = fs::read_dir(path)?.flatten().filter(|entry| entry.path().join("cert.pem").exists());
    let mut names = Vec::from_iter(folders.filter_map(|entry| entry.file_name().into_string().ok()));
    names.retain(|name| !name.starts_with('.'));
    names.sort();
    Ok(names)
}
