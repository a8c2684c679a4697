//! `control certs`: makes an authority, and a folder for each holder of a certificate.
//!
//! It adds what is missing and changes nothing that is there, so it is also how a new server or client gets its own.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use anyhow::{Context, bail, ensure};
use dadtkv_proto::SERVER_NAME;
use dadtkv_scenario::Cluster;
use dadtkv_transport::{Prefixes, Rank};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose, SanType,
};

use crate::target::ConfigOption;
use crate::{BadArguments, output};

/// The folder of the authority's own key, which no server or client needs.
const AUTHORITY: &str = "authority";
const AUTHORITY_DAYS: u32 = 20 * 365;
const DAY: Duration = Duration::from_secs(24 * 3600);

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("prefixes").args(["read", "write"]).multiple(true).requires("limited"))]
pub(crate) struct Arguments {
    #[command(flatten)]
    config: ConfigOption,
    /// Where the authority and the holders have their folders
    #[arg(long, value_name = "DIR", default_value = "certs")]
    out: PathBuf,
    /// A client that may read, write and change the members; may be repeated
    #[arg(long, value_name = "NAME", default_value = "admin", value_parser = holder_name)]
    admin: Vec<String>,
    /// A client that may read and write; may be repeated
    #[arg(long, value_name = "NAME", default_value = "client", value_parser = holder_name)]
    client: Vec<String>,
    /// A client that may only read; may be repeated
    #[arg(long, value_name = "NAME", default_value = "reader", value_parser = holder_name)]
    reader: Vec<String>,
    /// A client that may use only the keys that --read and --write give it
    #[arg(long, value_name = "NAME", value_parser = holder_name, requires = "prefixes")]
    limited: Option<String>,
    /// The limited client may read the keys that start with this; may be repeated
    #[arg(long, value_name = "PREFIX")]
    read: Vec<String>,
    /// The limited client may read and write the keys that start with this; may be repeated
    #[arg(long, value_name = "PREFIX")]
    write: Vec<String>,
    /// How long new certificates are good for
    #[arg(long, default_value_t = 730, value_parser = clap::value_parser!(u32).range(1..=3650))]
    days: u32,
}

fn holder_name(name: &str) -> Result<String, &'static str> {
    let is_plain = name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c)) && !name.starts_with('.');
    match is_plain && (1..=64).contains(&name.len()) {
        true => Ok(name.to_owned()),
        false => Err("a name has up to 64 letters, digits, `-`, `_` and `.`, and does not start with `.`"),
    }
}

pub(crate) fn main(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let Arguments { config, out, admin, client, reader, limited, read, write, days } = &arguments;
    let (cluster, mut prefixes) = (Cluster::load(&config.path())?, Prefixes::default());
    (prefixes.read, prefixes.write) = (read.iter().cloned().collect(), write.iter().cloned().collect());
    let prefixes_of = |name: &String| (limited.as_ref() == Some(name)).then_some(&prefixes);
    let mut holders =
        Vec::from_iter(cluster.servers().iter().map(|it| (&it.name, Rank::Member, Some(&it.host))));
    for (names, rank) in [(admin, Rank::Admin), (client, Rank::Client), (reader, Rank::Reader)] {
        holders.extend(names.iter().map(|name| (name, rank, None)));
    }
    holders.extend(limited.iter().map(|name| (name, Rank::Client, None)));
    for (place, (name, rank, _)) in holders.iter().enumerate() {
        if *name == AUTHORITY || holders[..place].iter().any(|(other, ..)| other == name) {
            bail!(BadArguments(format!("two certificates would have the name {name:?}")));
        }
        let folder = out.join(name);
        if folder.exists() && Rank::in_folder(&folder) != Some(*rank) {
            bail!(BadArguments(format!(
                "{} exists, and has no {} certificate",
                folder.display(),
                rank.name()
            )));
        }
        if folder.exists() && Prefixes::in_folder(&folder).as_ref() != prefixes_of(name) {
            bail!(BadArguments(format!(
                "the certificate in {} allows other keys; delete the folder to make a new one, and the old one stays valid",
                folder.display()
            )));
        }
    }

    fs::create_dir_all(out).with_context(|| format!("cannot create {}", out.display()))?;
    let (authority, issuer) = authority(out)?;
    for (name, rank, host) in holders {
        let folder = out.join(name);
        if folder.exists() {
            output::print(format_args!("kept  {}", folder.display()))?;
            continue;
        }
        let mut params = params(name, *days)?;
        let unit = prefixes_of(name).map_or(rank.name(), |_| Prefixes::UNIT);
        params.distinguished_name.push(DnType::OrganizationalUnitName, unit);
        for uri in prefixes_of(name).iter().flat_map(|prefixes| prefixes.uris()) {
            params.subject_alt_names.push(SanType::URI(uri.try_into()?));
        }
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        params.use_authority_key_identifier_extension = true;
        if let Some(host) = host {
            params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
            // Our own clients go by the first name. Others check the host that they dial.
            let names = [SERVER_NAME, host.trim_matches(['[', ']', '.'])].map(String::from);
            params.subject_alt_names = CertificateParams::new(names)?.subject_alt_names;
        }
        let key = KeyPair::generate()?;
        let certificate = params.signed_by(&key, &issuer)?.pem();
        store(
            &folder,
            &[("ca.pem", &authority), ("cert.pem", &certificate), ("key.pem", &key.serialize_pem())],
        )?;
        output::print(format_args!("made  {}  ({unit}, for {days} days)", folder.display()))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn params(name: &str, days: u32) -> anyhow::Result<CertificateParams> {
    let now = rcgen::date_time_ymd(1970, 1, 1) + SystemTime::UNIX_EPOCH.elapsed()?;
    let mut params = CertificateParams::default();
    // Another host's clock may be behind this one's.
    (params.not_before, params.not_after) = (now - DAY, now + DAY * days);
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    Ok(params)
}

/// The authority's certificate, and what signs in its name.
fn authority(out: &Path) -> anyhow::Result<(String, Issuer<'static, KeyPair>)> {
    let folder = out.join(AUTHORITY);
    if !folder.exists() {
        let has_holders = fs::read_dir(out)?.flatten().any(|entry| entry.path().join("cert.pem").exists());
        ensure!(
            !has_holders,
            "{} is missing, and the certificates beside it would not trust a new one; put it back, or name another \
             folder with --out",
            folder.display()
        );
        let mut params = params(&format!("DADTKV authority {:016x}", rand::random::<u64>()), AUTHORITY_DAYS)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let key = KeyPair::generate()?;
        store(&folder, &[("ca.pem", &params.self_signed(&key)?.pem()), ("key.pem", &key.serialize_pem())])?;
        output::print(format_args!("made  {}  (keep it off the servers)", folder.display()))?;
    }
    let read = || {
        let certificate = fs::read_to_string(folder.join("ca.pem")).context("ca.pem")?;
        let key = KeyPair::from_pem(&fs::read_to_string(folder.join("key.pem")).context("key.pem")?)?;
        anyhow::Ok((certificate.clone(), Issuer::from_ca_cert_pem(&certificate, key)?))
    };
    read().with_context(|| format!("cannot use the authority in {}", folder.display()))
}

/// Makes `folder` appear whole or not at all, for its owner alone.
fn store(folder: &Path, files: &[(&str, &str)]) -> anyhow::Result<()> {
    let write = || {
        let parent = folder.parent().expect("it lies in the folder of --out");
        let draft =
            tempfile::Builder::new().permissions(fs::Permissions::from_mode(0o700)).tempdir_in(parent)?;
        for (name, text) in files {
            let mut file =
                File::options().write(true).create_new(true).mode(0o600).open(draft.path().join(name))?;
            file.write_all(text.as_bytes())?;
            file.sync_all()?;
        }
        File::open(draft.path())?.sync_all()?;
        fs::rename(draft.path(), folder)?;
        File::open(parent)?.sync_all()
    };
    write().with_context(|| format!("cannot write {}", folder.display()))
}
