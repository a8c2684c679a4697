//! `control backup` and `control restore`: all keys and values of one instant, in a file.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, bail};
use dadtkv_backup::{Backup, Restore};
use serde_json::json;
use tempfile::TempDir;

use crate::progress::{Progress, until_interrupted};
use crate::target::BulkArguments;
use crate::{BadArguments, output};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The backup. - is standard output or input
    file: PathBuf,
    #[command(flatten)]
    client: BulkArguments,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

impl Arguments {
    /// A stream goes through a temporary file, since a backup is of use only once it is whole and checked.
    fn is_stream(&self) -> bool {
        self.file.as_os_str() == "-"
    }

    fn report(&self, text: &str, key_count: u64, began_at: Instant) -> anyhow::Result<ExitCode> {
        let (file, seconds) = (self.file.display().to_string(), began_at.elapsed().as_secs_f64());
        match self.json {
            true => output::print(output::json(
                &json!({"file": file, "keyCount": key_count, "seconds": seconds}),
            )?)?,
            false => output::print(format_args!("{key_count} keys {text} {file}, in {seconds:.1} s"))?,
        };
        Ok(ExitCode::SUCCESS)
    }
}

fn show_progress() -> impl FnMut(dadtkv_backup::Progress) {
    let mut shown = None;
    move |it| shown.get_or_insert_with(|| Progress::new(it.total, "keys")).set(it.done)
}

pub(crate) async fn save(arguments: Arguments) -> anyhow::Result<ExitCode> {
    if arguments.is_stream() && (arguments.json || io::stdout().is_terminal()) {
        bail!(BadArguments(
            "a backup on standard output needs a pipe or a file there, and no --json".to_owned()
        ));
    }
    let (began_at, client) = (Instant::now(), arguments.client.connect().await?);
    let folder = arguments
        .is_stream()
        .then(|| TempDir::with_prefix("dadtkv-"))
        .transpose()
        .context("cannot create a temporary folder")?;
    let path = folder.as_ref().map_or(arguments.file.clone(), |it| it.path().join("backup"));
    let key_count = until_interrupted(dadtkv_backup::save(&client, &path, show_progress())).await;
    let key_count = key_count.context("no backup was written")?;
    let Some(mut whole) = folder.map(|_deleted| File::open(path)).transpose()? else {
        return arguments.report("saved in", key_count, began_at);
    };
    let copied = tokio::task::spawn_blocking(move || {
        io::copy(&mut whole, &mut io::stdout()).and_then(|_| io::stdout().flush())
    });
    until_interrupted(copied).await?.context("cannot write the backup")?;
    Ok(ExitCode::SUCCESS)
}

/// The backup on standard input, in a file that has no name.
fn open_input() -> anyhow::Result<Backup> {
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut io::stdin(), &mut copy)?;
    Ok(Backup::open(format!("/dev/fd/{}", copy.as_raw_fd()))?)
}

pub(crate) async fn restore(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let began_at = Instant::now();
    let backup = match arguments.is_stream() {
        true => open_input().context("cannot restore from standard input")?,
        false => Backup::open(&arguments.file)?,
    };
    let key_count = backup.key_count();
    let restore = Restore::begin(arguments.client.connect().await?, backup).await?;
    until_interrupted(restore.finish(show_progress())).await.context(
        "the restore has not finished, and the cluster serves nothing until this command is run again",
    )?;
    arguments.report("restored from", key_count, began_at)
}
