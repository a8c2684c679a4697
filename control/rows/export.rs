//! `control export`: one snapshot, streamed as rows.

use std::collections::HashMap;
use std::fs::{File, Permissions};
use std::io::{self, IsTerminal};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, bail};
use dadtkv_client::{Client, Key, KeyRange, Lifetime};
use tempfile::NamedTempFile;

use super::{Format, cells, counted, json};
use crate::access::ranges::Ends;
use crate::output::{self, Printer};
use crate::progress::{Progress, until_interrupted};
use crate::target::BulkArguments;
use crate::{BadArguments, spelling};

/// The most sessions whose deadlines are remembered. Past it they are all looked up again.
const SESSIONS: usize = 10_000;

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Export {
    /// Export the keys that start with this. With no prefix and no range, all keys are exported
    #[arg(conflicts_with_all = ["from", "to"])]
    prefix: Option<String>,
    #[command(flatten)]
    ends: Ends,
    /// The file to write, which appears only once it is whole. - is standard output
    #[arg(long, value_name = "FILE", default_value = "-")]
    out: PathBuf,
    /// The format [default: what the file's name suggests, or else json]
    #[arg(long)]
    format: Option<Format>,
    /// Start CSV with a byte-order mark, without which Excel misreads all but ASCII
    #[arg(long)]
    bom: bool,
    #[command(flatten)]
    client: BulkArguments,
}

/// Finds when keys expire. One that is attached to a session gets the deadline that the session has now, since no client will
/// renew its copy.
struct Deadlines<'a> {
    client: &'a Client,
    of_sessions: HashMap<Key, Option<u64>>,
}

impl Deadlines<'_> {
    async fn of(&mut self, lifetime: Option<&Lifetime>) -> anyhow::Result<Option<u64>> {
        let Some(session) = lifetime.and_then(Lifetime::session) else {
            return Ok(lifetime.and_then(Lifetime::deadline_ns));
        };
        if let Some(known) = self.of_sessions.get(session) {
            return Ok(*known);
        }
        // A session that has ended, or that the certificate may not read, counts as overdue.
        let deadline_ns = match self.client.get_with_lifetime(session).await {
            Ok(Some((_, lifetime))) => lifetime.and_then(|it| it.lifetime.deadline_ns()),
            Ok(None) | Err(dadtkv_client::Error::Denied(_)) => Some(0),
            Err(error) => return Err(error.into()),
        };
        if self.of_sessions.len() >= SESSIONS {
            self.of_sessions.clear();
        }
        Ok(*self.of_sessions.entry(session.clone()).or_insert(deadline_ns))
    }
}

/// Prints the rows of `range`, and returns how many there were.
async fn print(
    client: &Client,
    range: KeyRange,
    format: Format,
    printer: &mut Printer,
    is_on_screen: bool,
) -> anyhow::Result<u64> {
    let (mut scan, mut deadlines) =
        (client.snapshot(range).await?, Deadlines { client, of_sessions: HashMap::new() });
    let mut progress = (!is_on_screen).then(|| Progress::new(scan.summary().count, "keys"));
    let (mut count, mut expiring_count) = (0, 0);
    while printer.is_heard()
        && let Some((key, item)) = scan.next().await?
    {
        let line = if format == Format::Json {
            output::json(&json::Written::new(&key, item, deadlines.of(scan.lifetime(&key)).await?))?
        } else if is_on_screen && key.as_str().contains(char::is_control) {
            bail!(BadArguments(format!(
                "the key {} could upset the terminal; give --out",
                spelling::key(&key)
            )));
        } else {
            expiring_count += u64::from(scan.lifetime(&key).is_some());
            cells::line(&key, &item.value)
        };
        printer.line(line).await?;
        count += 1;
        progress.iter_mut().for_each(|progress| progress.set(count));
    }
    drop((progress, printer.flush().await?));
    if expiring_count > 0 {
        output::note(format_args!(
            "warning: {expiring_count} of the keys expire, which only the JSON format records"
        ));
    }
    Ok(count)
}

/// The file to write, and the temporary one that it is until it is whole. A device or a pipe is written as it is.
fn create(path: &Path) -> io::Result<(File, Option<NamedTempFile>)> {
    let existing = path.metadata().ok();
    if existing.as_ref().is_some_and(|it| !it.is_file()) {
        return Ok((File::create(path)?, None));
    }
    let folder = path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let permissions = existing.map_or(Permissions::from_mode(0o666), |it| it.permissions());
    let draft = tempfile::Builder::new().permissions(permissions).tempfile_in(folder)?;
    Ok((draft.as_file().try_clone()?, Some(draft)))
}

pub(crate) async fn export(
    Export { prefix, ends, out, format, bom, client }: Export,
) -> anyhow::Result<ExitCode> {
    let is_of_other_table = |ending| out.extension().is_some_and(|it| it.eq_ignore_ascii_case(ending));
    if format.is_none() && ["tsv", "xls", "xlsx", "ods"].into_iter().any(is_of_other_table) {
        bail!(BadArguments("an export is CSV or JSON lines, so end its name in .csv or .jsonl".to_owned()));
    }
    let is_like_a_file = prefix.as_deref().and_then(|prefix| Format::of_name(prefix.as_ref())).is_some();
    let (began_at, client) = (Instant::now(), client.connect().await?);
    let (format, is_output) =
        (format.or(Format::of_name(&out)).unwrap_or(Format::Json), out.as_os_str() == "-");
    // A symbolic link stays, and its target is replaced.
    let (name, path) = (out.display().to_string(), out.canonicalize().unwrap_or(out));
    let unwritable = || format!("cannot write {name}");
    let (file, draft) = (!is_output).then(|| create(&path)).transpose().with_context(unwritable)?.unzip();
    let mut printer = file.map_or_else(Printer::new, |file| Printer::to_file(file, &name));
    if format == Format::Csv {
        printer.line(format_args!("{}{}", if bom { "\u{feff}" } else { "" }, cells::HEADER)).await?;
    }
    let is_on_screen = is_output && io::stdout().is_terminal();
    let printed =
        until_interrupted(print(&client, ends.or_prefix(prefix), format, &mut printer, is_on_screen)).await;
    let count = printed.context("the export is not complete")?;
    if count == 0 && is_like_a_file {
        output::note("notice: no key has this prefix; to name the file, give --out");
    }
    if let Some(draft) = draft.flatten() {
        draft.as_file().sync_all().and_then(|()| Ok(draft.persist(&path)?)).with_context(unwritable)?;
        output::note(format_args!(
            "{} exported to {name}, in {:.1} s",
            counted(count, "key"),
            began_at.elapsed().as_secs_f64()
        ));
    }
    Ok(ExitCode::SUCCESS)
}
