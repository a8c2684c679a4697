//! `control certs`: makes an authority, and a folder for each holder of a certificate.
//!
//! By itself it adds what is missing and changes nothing that is there, so it is also how a new server or client gets its own.

mod authority;
mod files;
mod folder;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::bail;
use dadtkv_scenario::Cluster;
use dadtkv_transport::{Prefixes, Rank};

use self::authority::Holder;
use self::folder::{AUTHORITY, Folder};
use crate::target::ConfigOption;
use crate::{BadArguments, output};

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
    /// Renew every certificate that has expired, will within 30 days, names an old address, or is from an old authority
    #[arg(long, group = "action")]
    renew: bool,
    /// Revoke every certificate that this holder has had, or the one in this file; may be repeated
    #[arg(long, value_name = "NAME", group = "action")]
    revoke: Vec<String>,
    /// Replace the authority: begin, then --renew, then end, and copy the folders out after each step
    #[arg(long, value_name = "STEP", group = "action")]
    rotate: Option<Step>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Step {
    /// Make a new authority, and trust both
    Begin,
    /// Trust only the new authority
    End,
}

fn holder_name(name: &str) -> Result<String, &'static str> {
    let is_plain = name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c)) && !name.starts_with('.');
    match is_plain && (1..=64).contains(&name.len()) {
        true => Ok(name.to_owned()),
        false => Err("a name has up to 64 letters, digits, `-`, `_` and `.`, and does not start with `.`"),
    }
}

pub(crate) fn main(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let (open, out) = (|| Folder::open(&arguments.out), arguments.out.display());
    let news = match arguments.rotate {
        Some(Step::Begin) => {
            open()?.begin_rotation()?;
            "a new authority is trusted beside the old one. Copy ca.pem to every server and client, then run --renew".to_owned()
        }
        Some(Step::End) => {
            open()?.end_rotation()?;
            "only the new authority is trusted. Copy ca.pem to every server and client".to_owned()
        }
        None if arguments.revoke.is_empty() => return make(&arguments).map(|()| ExitCode::SUCCESS),
        None => {
            for name in &arguments.revoke {
                let count = open()?.revoke(name)?;
                output::print(format_args!(
                    "revoked  {name}  ({count} certificate{})",
                    if count > 1 { "s" } else { "" }
                ))?;
            }
            format!("each folder in {out} has a new crl.pem. Copy it to every server")
        }
    };
    output::print(news).map(|_| ExitCode::SUCCESS)
}

/// The holders that the configuration and the options name.
fn named_holders(arguments: &Arguments) -> anyhow::Result<Vec<Holder>> {
    let Arguments { config, out, admin, client, reader, limited, read, write, .. } = arguments;
    let (cluster, mut prefixes) = (Cluster::load(&config.path())?, Prefixes::default());
    (prefixes.read, prefixes.write) = (read.iter().cloned().collect(), write.iter().cloned().collect());
    let holder = |name: &String, rank| Holder { name: name.clone(), rank, prefixes: None, host: None };
    let servers = cluster
        .servers()
        .iter()
        .map(|it| Holder { host: Some(it.host.clone()), ..holder(&it.name, Rank::Member) });
    let mut holders = Vec::from_iter(servers);
    for (names, rank) in [(admin, Rank::Admin), (client, Rank::Client), (reader, Rank::Reader)] {
        holders.extend(names.iter().map(|name| holder(name, rank)));
    }
    holders.extend(
        limited.as_ref().map(|name| Holder { prefixes: Some(prefixes), ..holder(name, Rank::Client) }),
    );
    for (place, Holder { name, rank, prefixes, .. }) in holders.iter().enumerate() {
        let folder = out.join(name);
        bail!(BadArguments(match folder.exists() {
            _ if name == AUTHORITY || holders[..place].iter().any(|other| other.name == *name) => {
                format!("two certificates would have the name {name:?}")
            }
            true if Rank::in_folder(&folder) != Some(*rank) => {
                format!("{} exists, and has no {} certificate", folder.display(), rank.name())
            }
            true if Prefixes::in_folder(&folder) != *prefixes => format!(
                "the certificate in {} allows other keys; delete the folder to make a new one. The old one stays valid unless \
                 you first run --revoke {name}",
                folder.display()
            ),
            _ => continue,
        }));
    }
    Ok(holders)
}

fn make(arguments: &Arguments) -> anyhow::Result<()> {
    let (Arguments { out, days, renew, .. }, mut holders) = (arguments, named_holders(arguments)?);
    if !renew {
        Folder::create(out)?;
    }
    let (folder, named_count) = (Folder::open(out)?, holders.len());
    for name in folder.holders()? {
        // A server that the configuration no longer lists has no host to be named.
        let rank = Rank::in_folder(&out.join(&name)).filter(|rank| *rank != Rank::Member);
        if let Some(rank) = rank.filter(|_| holders.iter().all(|it| it.name != name)) {
            holders.push(Holder { prefixes: Prefixes::in_folder(&out.join(&name)), name, rank, host: None });
        }
    }
    for (place, holder) in holders.iter().enumerate() {
        let (path, lifetime) = (out.join(&holder.name), format!("{}, for {days} days", holder.unit()));
        let (verb, remark) = match path.exists().then(|| folder.flaw(holder)).transpose()? {
            None if *renew && holder.rank != Rank::Member => continue,
            None => folder.issue(holder, *days).map(|()| ("made", format!("  ({lifetime})")))?,
            Some(_) if folder.is_revoked(&holder.name)? => {
                ("kept", "  (revoked; delete the folder to make a new one)".into())
            }
            Some(Some(flaw)) if *renew => {
                folder.issue(holder, *days).map(|()| ("renewed", format!("  ({lifetime}; {flaw})")))?
            }
            Some(Some(flaw)) => {
                output::note(format_args!(
                    "warning: {} needs `control certs --renew`: {flaw}",
                    path.display()
                ));
                ("kept", String::new())
            }
            Some(None) if place < named_count => ("kept", String::new()),
            Some(None) => continue,
        };
        output::print(format_args!("{verb}  {}{remark}", path.display()))?;
    }
    Ok(())
}
