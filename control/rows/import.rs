//! `control import`. It reads its file twice: once to check every row, and once to write them.
//!
//! Every write is a plain put, so an import that was cut short can simply be run again.

use std::collections::{HashSet, VecDeque};
use std::fs::File;
use std::io::{self, Seek};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Instant, SystemTime};

use anyhow::{Context, anyhow, bail};
use dadtkv_client::{Client, Key, Outcome, Placement, Transaction};
use encoding_rs::Encoding;
use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use serde_json::json;
use tokio::sync::mpsc;

use super::{Format, Lines, Row, counted, lines, text};
use crate::progress::{Progress, until_interrupted};
use crate::target::BulkArguments;
use crate::{BadArguments, output};

/// A batch is sent once it has this many rows, or this many bytes. Its last row then still fits in a transaction.
const BATCH_ROWS: usize = 5000;
const BATCH_BYTES: usize = 1 << 20;

/// The most batches that are written at once. The next waits until the oldest has committed.
const BATCHES_IN_FLIGHT: usize = 4;

/// The most problems that are shown. The rest are only counted.
const SHOWN_PROBLEMS: u64 = 100;

#[derive(clap::Args)]
pub(crate) struct Import {
    /// JSON lines as `scan --json` prints them, or CSV with the columns key, value and optionally type. - is standard input
    file: PathBuf,
    /// The file's format [default: what its name or its first line suggests]
    #[arg(long)]
    format: Option<Format>,
    /// The file's encoding, if it is neither UTF-8 nor UTF-16, such as windows-1252
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    encoding: Option<&'static Encoding>,
    /// Only check the file, with no cluster
    #[arg(long)]
    check: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    client: BulkArguments,
}

fn encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes()).ok_or("no encoding has this name")
}

/// A file that can be read twice.
struct Source {
    name: String,
    file: File,
    format: Option<Format>,
    encoding: Option<&'static Encoding>,
    /// A row that had expired by then is left out, since to write it would only delete its key.
    opened_at: SystemTime,
}

/// Rows of one partition, so that they need no two-phase commit.
#[derive(Default)]
struct Batch {
    transaction: Transaction,
    keys: HashSet<Key>,
    size_bytes: usize,
}

impl Source {
    /// A pipe is first copied to a temporary file that has no name.
    fn open(Import { file: path, format, encoding, .. }: &Import) -> anyhow::Result<Source> {
        let is_input = path.as_os_str() == "-";
        let name = if is_input { "standard input".to_owned() } else { path.display().to_string() };
        let spool = |pipe: &mut dyn io::Read| {
            tempfile::tempfile().and_then(|mut copy| io::copy(pipe, &mut copy).map(|_| copy))
        };
        let file = match is_input {
            true => spool(&mut io::stdin()),
            false => File::open(path)
                .and_then(|mut file| if file.metadata()?.is_file() { Ok(file) } else { spool(&mut file) }),
        };
        let file = file.map_err(|cause| BadArguments(format!("cannot read {name}: {cause}")))?;
        Ok(Source {
            name,
            file,
            format: format.or(Format::of_name(path)),
            encoding: *encoding,
            opened_at: SystemTime::now(),
        })
    }

    fn lines(&self, notice: impl FnOnce(String)) -> io::Result<Lines<'_>> {
        (&self.file).rewind()?;
        lines(text::decoded(&self.file, self.encoding)?, self.format, notice)
    }

    /// Reports each problem, and returns how many rows there are if there is none.
    fn check(&self) -> anyhow::Result<u64> {
        let (name, unreadable) = (&self.name, || format!("cannot read {}", self.name));
        let mut progress =
            Progress::new(self.file.metadata().with_context(unreadable)?.len(), "bytes checked");
        let (mut row_count, mut problems, mut problem_count) = (0, Vec::new(), 0);
        let mut expired_count = 0;
        for line in self
            .lines(|text| output::note(format_args!("notice: {name}: {text}")))
            .with_context(unreadable)?
        {
            let line = line.with_context(unreadable)?;
            expired_count += u64::from(line.1.as_ref().is_ok_and(|row| row.has_expired(self.opened_at)));
            if let (number, Err(cause)) = line {
                problem_count += 1;
                problems.extend(
                    (problem_count <= SHOWN_PROBLEMS).then(|| format!("{name}, line {number}: {cause}")),
                );
            }
            row_count += 1;
            if row_count % BATCH_ROWS as u64 == 0 {
                progress.set((&self.file).stream_position().with_context(unreadable)?);
            }
        }
        drop(progress);
        if expired_count > 0 {
            let rows = counted(expired_count, "row");
            output::note(format_args!("notice: {name}: left out: {rows} whose expiresAtMs has passed"));
        }
        problems.iter().for_each(output::note);
        match problem_count {
            0 => Ok(row_count - expired_count),
            1 => bail!(BadArguments(format!("{name} has a problem, so nothing was written"))),
            count if count <= SHOWN_PROBLEMS => {
                bail!(BadArguments(format!("{name} has {count} problems, so nothing was written")))
            }
            count => bail!(BadArguments(format!(
                "{name} has {count} problems, of which {SHOWN_PROBLEMS} are shown, so nothing was written"
            ))),
        }
    }

    /// Sends the rows in batches, until nobody takes them any more.
    fn send(&self, placement: &Placement, sender: &mpsc::Sender<Batch>) -> anyhow::Result<()> {
        let mut open = Vec::from_iter(placement.ids().map(|_| Batch::default()));
        for line in self.lines(drop)? {
            let (number, row) = line?;
            let row = row.map_err(|cause| {
                anyhow!("{} has changed since it was checked; line {number}: {cause}", self.name)
            })?;
            if row.has_expired(self.opened_at) {
                continue;
            }
            let batch = &mut open[placement.of_key(&row.key).index()];
            batch.add(row);
            if batch.is_full() && sender.blocking_send(std::mem::take(batch)).is_err() {
                return Ok(());
            }
        }
        open.into_iter()
            .filter(|batch| !batch.keys.is_empty())
            .for_each(|batch| drop(sender.blocking_send(batch)));
        Ok(())
    }
}

impl Batch {
    fn add(&mut self, Row { key, value, expiry }: Row) {
        self.size_bytes += key.as_str().len() + value.size_bytes();
        self.keys.insert(key.clone());
        self.transaction = expiry
            .into_iter()
            .fold(std::mem::take(&mut self.transaction).write(key, value), Transaction::expiring);
    }

    fn is_full(&self) -> bool {
        self.transaction.writes.len() >= BATCH_ROWS || self.size_bytes >= BATCH_BYTES
    }
}

/// Returns how many rows the transaction has written.
async fn commit(client: &Client, transaction: Transaction) -> anyhow::Result<u64> {
    match client.transact(&transaction).await? {
        Outcome::Committed { .. } => Ok(transaction.writes.len() as u64),
        Outcome::Aborted { cause, .. } => Err(cause.into()),
    }
}

/// Writes the rows of `source`, and counts in `done` those that have committed.
async fn write(client: &Client, source: Source, row_count: u64, done: &mut u64) -> anyhow::Result<()> {
    let (placement, (sender, mut batches)) = (client.placement().await?, mpsc::channel(1));
    let reader = tokio::task::spawn_blocking(move || source.send(&placement, &sender));
    let (mut progress, mut commits) = (Progress::new(row_count, "rows"), FuturesOrdered::new());
    let (mut keys_in_flight, mut next) = (VecDeque::<HashSet<Key>>::new(), None::<Batch>);
    loop {
        // Of two rows with one key the later wins, so it waits until the earlier has committed.
        let may_start = |batch: &mut Batch| {
            keys_in_flight.len() < BATCHES_IN_FLIGHT
                && keys_in_flight.iter().all(|keys| keys.is_disjoint(&batch.keys))
        };
        if let Some(Batch { transaction, keys, .. }) = next.take_if(may_start) {
            keys_in_flight.push_back(keys);
            commits.push_back(commit(client, transaction));
        }
        tokio::select! {
            Some(batch) = batches.recv(), if next.is_none() => next = Some(batch),
            Some(committed) = commits.next() => {
                *done += committed?;
                keys_in_flight.pop_front();
                progress.set(*done);
            }
            else => return reader.await?,
        }
    }
}

pub(crate) async fn import(arguments: Import) -> anyhow::Result<ExitCode> {
    let began_at = Instant::now();
    let client = if arguments.check { None } else { Some(arguments.client.connect().await?) };
    let source = Source::open(&arguments)?;
    let (name, row_count, mut done) = (source.name.clone(), source.check()?, 0);
    if let Some(client) = &client {
        let written = until_interrupted(write(client, source, row_count, &mut done)).await;
        written.with_context(|| {
            format!(
                "the import stopped with at least {done} of {row_count} rows written, and to repeat it is safe"
            )
        })?;
    }
    let (seconds, verb) =
        (began_at.elapsed().as_secs_f64(), if arguments.check { "checked in" } else { "imported from" });
    match arguments.json {
        true => {
            output::print(output::json(&json!({"file": name, "rowCount": row_count, "seconds": seconds}))?)?
        }
        false => {
            output::print(format_args!("{} {verb} {name}, in {seconds:.1} s", counted(row_count, "row")))?
        }
    };
    Ok(ExitCode::SUCCESS)
}
