//! `control backup` and `control restore`: all keys and values of one instant, in a file.

pub(crate) mod salvage;
mod stream;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::Context;
use dadtkv_backup::Restore;
use serde_json::json;

use self::stream::Destination;
use crate::output;
use crate::progress::{Progress, until_interrupted};
use crate::target::BulkArguments;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The backup, which may be a pipe. - is standard output or input
    file: PathBuf,
    #[command(flatten)]
    client: BulkArguments,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub(crate) struct RestoreArguments {
    #[command(flatten)]
    backup: Arguments,
    /// Only check that the backup is whole, with no cluster
    #[arg(long)]
    check: bool,
}

impl Arguments {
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
    let mut destination = Destination::new(&arguments.file, arguments.json)?;
    let (began_at, client) = (Instant::now(), arguments.client.connect().await?);
    let key_count =
        until_interrupted(dadtkv_backup::save(&client, destination.file(), show_progress())).await;
    let key_count = key_count.context("no backup was written")?;
    destination.deliver().await?;
    if destination.is_output() {
        Ok(ExitCode::SUCCESS)
    } else {
        arguments.report("saved in", key_count, began_at)
    }
}

pub(crate) async fn restore(
    RestoreArguments { backup: arguments, check }: RestoreArguments,
) -> anyhow::Result<ExitCode> {
    let began_at = Instant::now();
    let backup = stream::open(&arguments.file)?;
    let key_count = backup.key_count();
    if check {
        return arguments.report("found whole in", key_count, began_at);
    }
    let restore = Restore::begin(arguments.client.connect().await?, backup).await?;
    until_interrupted(restore.finish(show_progress())).await.context(
        "the restore has not finished, and the cluster serves nothing until this command is run again",
    )?;
    arguments.report("restored from", key_count, began_at)
}
