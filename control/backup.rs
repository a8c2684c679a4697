//! `control backup` and `control restore`: all keys and values of one instant, in a file.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use dadtkv_backup::{Backup, Progress, Restore};
use dadtkv_client::{Client, Options};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;

use crate::output;
use crate::supervision::Interrupts;
use crate::target::ClientArguments;

/// How often progress is shown where there is no terminal to draw on.
const NOTE_PERIOD: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[command(
    mut_arg("timeout_ms", |it| it.help("Give a transaction up after this long [default: 60000]")),
    mut_arg("attempt_timeout_ms", |it| it.help("Try the next transaction manager after this long [default: 10000]"))
)]
pub(crate) struct Arguments {
    /// The backup
    file: PathBuf,
    #[command(flatten)]
    client: ClientArguments,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

impl Arguments {
    async fn connect(&self) -> anyhow::Result<Client> {
        let mut options = Options::default();
        // A snapshot waits for every lease to come back, and a batch for thousands to be granted.
        (options.timeout, options.attempt_timeout) = (Duration::from_secs(60), Duration::from_secs(10));
        self.client.connect(options).await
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

/// Shows progress as a bar on a terminal, and otherwise as a line every [`NOTE_PERIOD`].
fn show_progress() -> impl FnMut(Progress) {
    let mut shown = None;
    move |Progress { done, total, .. }| {
        let (bar, noted_at) = shown.get_or_insert_with(|| (progress_bar(total), Instant::now()));
        bar.set_position(done);
        if bar.is_hidden() && noted_at.elapsed() >= NOTE_PERIOD {
            *noted_at = Instant::now();
            output::note(format_args!("{done} of {total} keys"));
        }
    }
}

fn progress_bar(key_count: u64) -> ProgressBar {
    let style =
        ProgressStyle::with_template("{wide_bar} {pos} of {len} keys").expect("the template is valid");
    ProgressBar::new(key_count).with_style(style).with_finish(ProgressFinish::AndClear)
}

async fn until_interrupted<T>(
    work: impl Future<Output = Result<T, dadtkv_backup::Error>>,
) -> anyhow::Result<T> {
    let mut interrupts = Interrupts::listen()?;
    tokio::select! {
        result = work => Ok(result?),
        () = interrupts.next() => bail!("interrupted"),
    }
}

pub(crate) async fn save(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let (began_at, client) = (Instant::now(), arguments.connect().await?);
    let key_count = until_interrupted(dadtkv_backup::save(&client, &arguments.file, show_progress())).await;
    arguments.report("saved in", key_count.context("no backup was written")?, began_at)
}

pub(crate) async fn restore(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let (began_at, backup) = (Instant::now(), Backup::open(&arguments.file)?);
    let key_count = backup.key_count();
    let restore = Restore::begin(arguments.connect().await?, backup).await?;
    until_interrupted(restore.finish(show_progress())).await.context(
        "the restore has not finished, and the cluster serves nothing until this command is run again",
    )?;
    arguments.report("restored from", key_count, began_at)
}
