//! `control backup` and `control restore`: all keys and values of one instant, in a file.

mod file;
mod loader;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use dadtkv_client::{Client, KeyRange, Options};
pub(crate) use file::BadFile;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;

use self::file::{Reader, Summary, Writer};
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

struct Progress {
    bar: ProgressBar,
    noted_at: Instant,
}

impl Progress {
    fn new(key_count: u64) -> Self {
        let style =
            ProgressStyle::with_template("{wide_bar} {pos} of {len} keys").expect("the template is valid");
        let bar = ProgressBar::new(key_count).with_style(style).with_finish(ProgressFinish::AndClear);
        Progress { bar, noted_at: Instant::now() }
    }

    fn add(&mut self, key_count: u64) {
        self.bar.inc(key_count);
        if self.bar.is_hidden() && self.noted_at.elapsed() >= NOTE_PERIOD {
            self.noted_at = Instant::now();
            output::note(format_args!("{} of {} keys", self.bar.position(), self.bar.length().unwrap_or(0)));
        }
    }
}

async fn until_interrupted<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let mut interrupts = Interrupts::listen()?;
    tokio::select! {
        result = work => result,
        () = interrupts.next() => bail!("interrupted"),
    }
}

pub(crate) async fn save(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let (began_at, client) = (Instant::now(), arguments.connect().await?);
    let key_count = until_interrupted(write_snapshot(&client, &arguments.file)).await;
    arguments.report("saved in", key_count.context("no backup was written")?, began_at)
}

async fn write_snapshot(client: &Client, path: &Path) -> anyhow::Result<u64> {
    let unwritable = || format!("cannot write {}", path.display());
    let mut writer = Writer::create(path).with_context(unwritable)?;
    let mut scan = client.scan(KeyRange::all()).await?;
    let key_count = scan.summary().count;
    writer.start(Summary { id: rand::random(), key_count }).with_context(unwritable)?;
    let mut progress = Progress::new(key_count);
    while let Some((key, item)) = scan.next().await? {
        writer.add(key, item.value).with_context(unwritable)?;
        progress.add(1);
    }
    writer.finish().with_context(unwritable).map(|()| key_count)
}

pub(crate) async fn restore(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let (began_at, reader) = (Instant::now(), Reader::open(&arguments.file)?);
    let Summary { id, key_count } = reader.summary;
    let loader = loader::Loader::begin(arguments.connect().await?, id).await?;
    until_interrupted(loader.load(reader, Progress::new(key_count))).await.context(
        "the restore has not finished, and the cluster serves nothing until this command is run again",
    )?;
    arguments.report("restored from", key_count, began_at)
}
