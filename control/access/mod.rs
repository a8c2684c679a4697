//! `control get`, `put`, `delete` and `scan`: one transaction each.

mod answers;
mod operands;

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

pub(crate) use answers::{Answers, Entry, Failure};
use dadtkv_client::{Client, Item, Key, KeyRange, Options, Outcome, Transaction, Value, Version};
use operands::{Conditions, Kind};

use crate::target::ClientArguments;
use crate::{BadArguments, output, spelling};

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Get {
    /// The key. One that looks like an option goes after --
    key: String,
    /// Write just the value's bytes, with no quotes, escapes or newline
    #[arg(long, conflicts_with = "json")]
    raw: bool,
    #[command(flatten)]
    access: Access,
}

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Put {
    /// The key. One that looks like an option goes after --
    key: String,
    /// An integer if it is digits, with or without a minus, and otherwise bytes. - reads standard input
    #[arg(required_unless_present = "file")]
    value: Option<OsString>,
    /// Take the value from this file. It is bytes, unless --integer is given
    #[arg(long, conflicts_with = "value")]
    file: Option<PathBuf>,
    #[command(flatten)]
    kind: Kind,
    #[command(flatten)]
    conditions: Conditions,
    #[command(flatten)]
    access: Access,
}

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Delete {
    /// The key. One that looks like an option goes after --
    key: String,
    #[command(flatten)]
    kind: Kind,
    #[command(flatten)]
    conditions: Conditions,
    #[command(flatten)]
    access: Access,
}

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Scan {
    /// List the keys that start with this. With no prefix and no range, all keys are listed
    #[arg(conflicts_with_all = ["from", "to"])]
    prefix: Option<String>,
    /// Start at this key
    #[arg(long, value_name = "KEY")]
    from: Option<String>,
    /// Stop before this key
    #[arg(long, value_name = "KEY")]
    to: Option<String>,
    /// List at most this many keys
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    #[command(flatten)]
    access: Access,
}

/// The options that these commands and the shell share.
#[derive(clap::Args)]
pub(crate) struct Access {
    /// Print JSON, one object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    client: ClientArguments,
}

impl Access {
    pub(crate) async fn open(&self, options: Options) -> anyhow::Result<(Client, Answers)> {
        Ok((self.client.connect(options).await?, Answers::new(self.json)))
    }
}

/// Runs a transaction, and returns what it read and the version of its writes.
pub(crate) async fn transact(
    client: &Client,
    transaction: &Transaction,
) -> Result<(Vec<Option<Item>>, Option<Version>), Failure> {
    match client.transact(transaction).await {
        Ok(Outcome::Committed { reads, version, .. }) => Ok((reads, version)),
        Ok(Outcome::Aborted { cause, .. }) => Err(cause.into()),
        Err(error) if transaction.is_read_only() => Err(Failure::with_no_effect(error)),
        Err(error) => Err(Failure::of_commit(error)),
    }
}

pub(crate) async fn read(client: &Client, key: Key) -> Result<Entry, Failure> {
    let (mut reads, _) = transact(client, &Transaction::new().read(&key)).await?;
    Ok(Entry::stored(key, reads.pop().flatten()))
}

pub(crate) async fn get(Get { key, raw, access }: Get) -> anyhow::Result<ExitCode> {
    let (client, mut answers) = access.open(Options::default()).await?;
    let entry = match read(&client, key.into()).await {
        Ok(entry) => entry,
        Err(failure) => return answers.finish(Err(failure)).await,
    };
    match &entry.value {
        _ if access.json => answers.entry(&entry).await?,
        Some(value) if raw => write_raw(value)?,
        Some(value) => drop(output::print(spelling::value(value))?),
        None => {}
    }
    let success = answers.finish(Ok(())).await?;
    if entry.value.is_none() {
        output::note(format_args!("{} is absent", spelling::key(&entry.key)));
        return Ok(ExitCode::FAILURE);
    }
    Ok(success)
}

fn write_raw(value: &Value) -> anyhow::Result<()> {
    let bytes = match value {
        Value::Integer(integer) => integer.to_string().into(),
        Value::Bytes(bytes) => bytes.clone(),
    };
    let is_harmless = |text: &str| text.chars().all(|c| !c.is_control() || matches!(c, '\n' | '\t'));
    if io::stdout().is_terminal() && !str::from_utf8(&bytes).is_ok_and(is_harmless) {
        let cause =
            "the value is not plain text, and could upset the terminal; redirect it, or leave --raw out";
        return Err(BadArguments(cause.to_owned()).into());
    }
    output::write(&bytes).map(drop)
}

pub(crate) async fn put(Put { key, value, file, kind, conditions, access }: Put) -> anyhow::Result<ExitCode> {
    let transaction = conditions.on(&key, kind)?;
    let value = match value.filter(|word| word != "-") {
        Some(word) => kind.of_word(&word)?,
        None => kind.of_file(file.as_deref().unwrap_or(Path::new("-")))?,
    };
    change(&access, &transaction.write(key, value)).await
}

pub(crate) async fn delete(Delete { key, kind, conditions, access }: Delete) -> anyhow::Result<ExitCode> {
    change(&access, &conditions.on(&key, kind)?.delete(key)).await
}

async fn change(access: &Access, transaction: &Transaction) -> anyhow::Result<ExitCode> {
    let (client, mut answers) = access.open(Options::default()).await?;
    let result = transact(&client, transaction).await;
    if let Ok((_, version)) = result {
        answers.outcome("committed", version).await?;
    }
    answers.finish(result.map(drop)).await
}

pub(crate) async fn scan(Scan { prefix, from, to, limit, access }: Scan) -> anyhow::Result<ExitCode> {
    let range = match (prefix, from.unwrap_or_default(), to) {
        (Some(prefix), ..) => KeyRange::prefix(prefix),
        (None, from, Some(to)) => KeyRange::between(from, to),
        (None, from, None) => KeyRange::starting_at(from),
    };
    let (client, mut answers) = access.open(Options::default()).await?;
    let listed = list(&client, range, limit, &mut answers).await?;
    answers.finish(listed.map(drop)).await
}

/// Lists `range` from one snapshot, and returns how many keys it listed.
pub(crate) async fn list(
    client: &Client,
    range: KeyRange,
    limit: Option<u64>,
    answers: &mut Answers,
) -> anyhow::Result<Result<u64, Failure>> {
    let mut scan = match client.scan(range).await {
        Ok(scan) => scan,
        Err(error) => return Ok(Err(Failure::with_no_effect(error))),
    };
    let next = async || Ok(scan.next().await?.map(|(key, item)| Entry::stored(key, Some(item))));
    answers.entries(next, limit).await
}
