//! `control salvage`: writes a backup from the directories of stopped TMs. [`Salvage`] has the rules.

mod report;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail, ensure};
use dadtkv_core::level::{self, Level};
use dadtkv_core::tm::salvage::Salvage;
use dadtkv_storage::{Directory, Journal, Recovered};
use dadtkv_transport::Owner;

use self::report::Report;
use super::stream::Destination;
use crate::{BadArguments, output};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The data directories of stopped transaction managers of one cluster; give all that are left. They are only read
    #[arg(value_name = "DIR", required = true)]
    directories: Vec<PathBuf>,
    /// The backup to write, which must be a new file or a pipe. - is standard output
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

/// The directory of a member, which stays locked so that no server starts on it.
struct Source {
    directory: Directory,
    owner: Owner,
}

pub(crate) async fn main(Arguments { directories, out, json }: Arguments) -> anyhow::Result<ExitCode> {
    let (mut destination, mut warnings) = (Destination::new(&out, json)?, Vec::new());
    // An earlier backup may be better than what the directories turn out to have.
    if destination.file().metadata().is_ok_and(|it| it.len() > 0) {
        bail!(BadArguments(format!("{} exists; give --out a new name", out.display())));
    }
    let sources = open_all(&directories, &mut warnings)?;
    let roster = sources.iter().map(|it| &it.owner.roster).max_by_key(|roster| roster.membership().number());
    let roster = roster.ok_or_else(|| nothing_usable(&warnings))?;
    let (membership, mut salvage) =
        (roster.membership(), Salvage::new(roster.founding().placement().clone()));
    let (mut used, mut whole) = (BTreeSet::new(), BTreeSet::new());
    for Source { directory, owner } in &sources {
        // An LM's directory has no keys, and may still show another to be an older copy.
        let Some(tm) = owner.id.tm() else { continue };
        let (mut survivor, path) = (salvage.survivor(membership.partition(tm)), directory.path().display());
        match Journal::read(directory, |(Recovered::CheckpointChunk(bytes) | Recovered::Record(bytes))| {
            Ok(survivor.push(level::decode(bytes)?.0)?)
        }) {
            Ok(()) if owner.is_older_copy(directory.position(), sources.iter().map(|it| &it.owner)) => {
                warnings.push(format!("{path} is an older copy, and counts toward no quorum"))
            }
            Ok(()) => _ = whole.insert(owner.id),
            Err(error) if error.is_in_log() => {
                warnings.push(format!(
                    "{path} is used only up to its damage, and counts toward no quorum: {error}"
                ));
            }
            Err(error) => {
                warnings.push(format!("{path} is left out: {error}"));
                continue;
            }
        }
        used.insert(owner.id);
        salvage.add(survivor);
    }
    ensure!(!used.is_empty(), nothing_usable(&warnings));
    let partitions = salvage.finish();
    let items = partitions.values().flat_map(|it| it.items());
    let items = items.map(|(key, value, lifetime)| (key.clone(), value, lifetime.cloned())).collect();
    let key_count = dadtkv_backup::save_items(destination.file(), items).context("no backup was written")?;
    destination.deliver().await?;

    let records_seals =
        sources.iter().filter(|it| used.contains(&it.owner.id)).all(|it| it.owner.level >= Level::SECOND);
    let report =
        Report::new((&out, key_count), (roster, records_seals), (&used, &whole), &partitions, warnings);
    match (json, destination.is_output()) {
        (true, _) => _ = output::print(output::json(&report)?)?,
        (false, true) => output::note(&report),
        (false, false) => _ = output::print(&report)?,
    }
    report.warnings.iter().for_each(|warning| output::note(format_args!("warning: {warning}")));
    Ok(ExitCode::SUCCESS)
}

fn nothing_usable(warnings: &[String]) -> BadArguments {
    let causes = String::from_iter(warnings.iter().map(|it| format!("; {it}")));
    BadArguments(format!("none of these is a transaction manager's directory that can be read{causes}"))
}

fn open_all(paths: &[PathBuf], warnings: &mut Vec<String>) -> anyhow::Result<Vec<Source>> {
    let (mut sources, mut seen) = (Vec::<Source>::new(), BTreeSet::new());
    for path in paths.iter().filter(|path| seen.insert(path.canonicalize().unwrap_or(path.to_path_buf()))) {
        let directory = Directory::open_read_only(path).map_err(|error| match error {
            dadtkv_storage::Error::Locked(_) => BadArguments(format!("{error}; stop its server first")),
            _ => BadArguments(error.to_string()),
        })?;
        match Owner::of(&directory) {
            Ok(Some(owner)) => {
                if let Some(other) = sources.iter().find(|it| it.owner.cluster != owner.cluster) {
                    bail!(of_two_clusters(other.directory.path(), path));
                }
                sources.push(Source { directory, owner });
            }
            Ok(None) => warnings.push(format!(
                "{} is left out: it has no member's identity file; give each server's own directory",
                path.display()
            )),
            Err(error) => warnings.push(format!("{} is left out: {error}", path.display())),
        }
    }
    Ok(sources)
}

fn of_two_clusters(one: &Path, other: &Path) -> BadArguments {
    BadArguments(format!("{} and {} belong to different clusters", one.display(), other.display()))
}
